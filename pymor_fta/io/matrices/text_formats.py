"""Text that declares its matrix: Matrix Market, Harwell–Boeing or Rutherford–Boeing, and what Octave's `save` writes.

The first two are specified at https://math.nist.gov/MatrixMarket/formats.html. SciPy's readers are not used. `mmread`
would take 1.5D3 for 1.5 and 1,5 for 1, and some stray bytes crash it. `hb_read` knows only unsymmetric matrices, few of
Fortran's formats, and numbers with spaces between them.
"""

import io
import re
from collections.abc import Collection
from itertools import islice

import numpy as np
import scipy.sparse as sp

from pymor_fta.io.matrices.arrays import (
    COMPLEX_ENTRIES,
    Matrix,
    check_shape,
    choose_key,
    from_compressed_columns,
    from_triplets,
    lists_a_pair,
    mirrored,
    refuse_key,
)
from pymor_fta.io.matrices.tables.cells import Line, check_number, content_lines, with_plain_exponents
from pymor_fta.io.matrices.tables.table import Table
from pymor_fta.io.matrices.tables.text_table import read_rows, read_table

_BANNER = re.compile(r'^[ \t]*%+[ \t]*Matrix ?Market\b(.*)', re.IGNORECASE | re.MULTILINE)
_BANNER_WORDS = (
    ('matrix', 'vector'),
    ('coordinate', 'array'),
    ('real', 'double', 'integer', 'unsigned-integer', 'pattern'),
    ('general', 'symmetric', 'skew-symmetric', 'hermitian'),
)
# The format has no use for a comma, so it can only be a decimal one.
_PLAIN_CHARACTERS = bytes.maketrans(b'Dd,;', b'ee. ')

_BOEING_HEAD = re.compile(
    r'.*\n *\d+ +(?P<pointer_lines>\d+) +(?P<index_lines>\d+) +(?P<value_lines>\d+)( +(?P<load_lines>\d+))? *\n'
    r'(?P<type>[RCPI][SUHZR][AE]) +(?P<rows>\d+) +(?P<columns>\d+) +(?P<entries>\d+).*\n(?P<formats> *\(.*)\n',
    re.IGNORECASE,
)
# As in (16I5), (4E20.12) or (1P,3D25.16): the width after the letter.
_FORTRAN_FORMAT = re.compile(r'[IEDFG]S?(\d+)', re.IGNORECASE)

CONVERT_OCTAVE = 'load it in Octave, and write it with save -v7'

_OCTAVE_VARIABLE = re.compile(r'^[#%] name: (.*)\n[#%] type: (?:global )?(.*)\n', re.MULTILINE)
_OCTAVE_SIZE = re.compile(r'^[#%] (rows|columns|nnz|ndims): (\d+)', re.MULTILINE)
_OCTAVE_TYPE = re.compile(r'(sparse |float |u?int\d+ )?(diagonal |bool )?(matrix|scalar)|bool')


def read_text(text: str, key: str | None, decimal: str | None, names: Collection[str]) -> Matrix | Table:
    """The matrix in the format that the start of `text` declares, or else its table, as `read_table` gives it."""
    start = text[:4096]
    if _OCTAVE_VARIABLE.search(start):
        return _read_octave(text, key)
    refuse_key(key)
    if _BANNER.search(start):
        return _read_matrix_market(text)
    if head := _BOEING_HEAD.match(start):
        return _read_harwell_boeing(text, head)
    return read_table(text, decimal, names)


def _read_matrix_market(text: str) -> Matrix:
    """Sparse for the coordinate format, dense for the array format."""
    kind, layout, field, symmetry = _read_banner(text)
    axes = ['row', 'column'] if kind == 'matrix' else ['row']
    sizes = _read_sizes(text, [f'{axis}s' for axis in axes] + ['entries'] * (layout == 'coordinate'))
    shape = rows, columns = sizes[0], sizes[1] if kind == 'matrix' else 1
    check_shape(shape, dense=layout == 'array')
    if symmetry != 'general' and rows != columns:
        raise ValueError(f'it is declared {symmetry}, but is {rows} × {columns}')
    sign = -1 if symmetry == 'skew-symmetric' else 1
    if layout == 'array' and symmetry == 'general':
        return _read_entries(text, rows * columns, 1).reshape(shape, order='F')
    if layout == 'array':
        values, upper = _read_entries(text, rows * (rows + sign) // 2, 1), np.zeros(shape)
        upper[np.triu_indices(rows, int(sign < 0))] = values[:, 0]
        return upper.T + sign * np.triu(upper, 1)

    entries = _read_entries(text, sizes[-1], len(axes) + (field != 'pattern'))
    for axis, indices, size in zip(axes, entries.T, shape, strict=False):
        if (invalid := ~((indices >= 1) & (indices <= size) & (indices == np.floor(indices)))).any():
            number, _ = next(islice(content_lines(text), int(invalid.argmax()) + 1, None))
            raise ValueError(f'line {number}: the {axis} index is not a whole number from 1 to {size}')
    ones = np.ones(len(entries))
    values, in_columns = ones if field == 'pattern' else entries[:, -1], entries[:, 1] if kind == 'matrix' else ones
    matrix = from_triplets(values, entries[:, 0] - 1, in_columns - 1, shape)
    if sign < 0 and matrix.diagonal().any():
        raise ValueError('it is declared skew-symmetric, but its diagonal is not zero')
    if symmetry != 'general' and lists_a_pair(matrix):
        raise ValueError(f'it is declared {symmetry} but lists both triangles; declare it general, or list one')
    return matrix if symmetry == 'general' else mirrored(matrix, sign)


def _read_banner(text: str) -> list[str]:
    banner = _BANNER.search(text)
    words = banner.group(1).lower().split() if banner else []
    if 'complex' in words:
        raise ValueError(COMPLEX_ENTRIES)
    if len(words) != len(_BANNER_WORDS):
        raise ValueError('the banner must have four words, as in %%MatrixMarket matrix coordinate real general')
    for word, known in zip(words, _BANNER_WORDS, strict=True):
        if word not in known:
            raise ValueError(f'the banner has {word[:40]!r} in place of one of {", ".join(known)}')
    return words


def _read_sizes(text: str, names: list[str]) -> list[int]:
    number, line = next(content_lines(text), (0, ''))
    if not line:
        raise ValueError('it is cut short: the line of sizes is missing')
    words = re.split(r'[\s;]+', line.strip())
    if len(words) != len(names) or not all(re.fullmatch(r'\d{1,30}', word) for word in words):
        raise ValueError(f'line {number} must give the numbers of {" and ".join(names)}, but is {line[:60]!r}')
    return [int(word) for word in words]


def _read_entries(text: str, count: int, width: int) -> np.ndarray:
    """The `count` lines of `width` numbers below the sizes."""
    entries = np.empty((0, width))
    if first := next(islice(content_lines(text), 1, None), None):
        plain = io.TextIOWrapper(io.BytesIO(text.encode().translate(_PLAIN_CHARACTERS)), 'utf-8')
        try:
            # Plain numbers need no Python for each line, which takes most of the time.
            entries = np.loadtxt(plain, comments=None, skiprows=first[0] - 1, ndmin=2)
        except ValueError:
            plain.seek(0)
            entries = read_rows(list(content_lines(plain.read()))[1:])
        if entries.shape[1] != width:
            raise ValueError(f'line {first[0]} has {entries.shape[1]} numbers, but the banner calls for {width}')
    if len(entries) != count:
        cause = ': it is cut short' * (len(entries) < count)
        raise ValueError(f'it declares {count} entries but has {len(entries)}{cause}')
    return entries


def _read_harwell_boeing(text: str, head: re.Match[str]) -> sp.csc_array:
    """The assembled real matrix below the four lines of the `head`. Right-hand sides are left out."""
    field, symmetry, storage = list(head['type'].upper())
    rows, columns, entries = (int(head[name]) for name in ('rows', 'columns', 'entries'))
    if field == 'C':
        raise ValueError(COMPLEX_ENTRIES)
    if storage == 'E':
        raise ValueError('it is a Harwell–Boeing file of element matrices; assemble them first')
    check_shape((rows, columns), dense=False)
    widths = [int(width) for width in _FORTRAN_FORMAT.findall(head['formats'])]
    lines = list(enumerate(text.split('\n'), 1))[5 if int(head['load_lines'] or 0) else 4 :]
    sections = []
    for position, (name, count) in enumerate({'pointer': columns + 1, 'index': entries, 'value': entries}.items()):
        length = int(head[f'{name}_lines'])
        is_absent = name == 'value' and field == 'P'
        sections.append(np.ones(count) if is_absent else _read_section(lines[:length], widths[position], name, count))
        del lines[:length]
    pointers, indices = (section.astype(np.int64) - 1 for section in sections[:2])
    if pointers[-1] != entries:
        raise ValueError('the sparse matrix is damaged: its index pointers do not fit its entries')
    matrix = from_compressed_columns(sections[2], indices, pointers, (rows, columns))
    if symmetry in 'UR':
        return matrix
    if rows != columns or lists_a_pair(matrix):
        raise ValueError(f'its type {head["type"]} stands for one triangle of a square matrix, but it holds more')
    return mirrored(matrix, -1 if symmetry == 'Z' else 1)


def _read_section(lines: list[Line], width: int, name: str, count: int) -> np.ndarray:
    """The `count` numbers of a section."""
    fields = [(number, field) for number, line in lines for field in line.split()]
    # SciPy's own files do not keep to the widths that they declare, so these count only where numbers touch.
    if len(fields) != count:
        cut = ((number, line[at : at + width].strip()) for number, line in lines for at in range(0, len(line), width))
        fields = [(number, field) for number, field in cut if field]
    if len(fields) != count:
        raise ValueError(f'it is damaged or cut short: it has {len(fields)} {name} fields in place of {count}')
    for number, field in fields:
        if name == 'value':
            check_number(field, f'line {number}')
        elif not (field.isascii() and field.isdigit()):
            raise ValueError(f'line {number}: the {name} {field[:40]!r} is not a whole number')
    return np.array(with_plain_exponents(' '.join(field for _, field in fields)).split(), float)


def _read_octave(text: str, key: str | None) -> Matrix:
    """The variable `key`, which is a number or a dense, diagonal or sparse matrix."""
    found = list(_OCTAVE_VARIABLE.finditer(text))
    # What follows a struct may be a field of it or a variable, which the lines do not show without a full parser.
    nested = next((n for n, match in enumerate(found) if re.search('struct|cell|class|object|handle', match[2])), None)
    variables = {match[1].strip(): n for n, match in enumerate(found[:nested])}
    if nested is not None and key not in variables:
        raise ValueError(f"it is in Octave's text format and holds a {found[nested][2]}; {CONVERT_OCTAVE}")
    position = variables[choose_key(key, variables)]
    start, end = found[position].end(), found[position + 1].start() if position + 1 < len(found) else len(text)
    kind = found[position][2].strip()
    if 'complex' in kind:
        raise ValueError(COMPLEX_ENTRIES)
    if not _OCTAVE_TYPE.fullmatch(kind):
        raise ValueError(f"it is a {kind[:40]} in Octave's text format; {CONVERT_OCTAVE}")
    lines = list(content_lines('\n' * text.count('\n', 0, start) + text[start:end]))
    sizes = {name: int(size) for name, size in _OCTAVE_SIZE.findall(text, start, min(start + 200, end))}
    if ('sparse' in kind) != ('nnz' in sizes) or ('ndims' in sizes and not lines):
        raise ValueError("it is in Octave's text format, but the lines with its sizes are damaged")
    if 'ndims' in sizes:
        # Such an array has its sizes on a line, and then an entry a line, column by column.
        shape = [int(size) for size in lines.pop(0)[1].split()]
    else:
        shape = [sizes.get('rows', 1), sizes.get('columns', 1)]
    check_shape(shape, dense='nnz' not in sizes and 'diagonal' not in kind)
    values = read_rows(lines) if lines else np.empty((0, 3))
    if 'nnz' in sizes:
        _check_numbers(values, sizes['nnz'], 3)
        return from_triplets(values[:, 2], values[:, 0] - 1, values[:, 1] - 1, shape)
    if 'diagonal' in kind:
        _check_numbers(values, min(shape), 1)
        return sp.diags_array(values[:, 0], shape=tuple(shape), format='csc')
    if 'ndims' in sizes:
        _check_numbers(values, shape[0] * shape[1], 1)
        return values.reshape(shape, order='F')
    _check_numbers(values, sizes.get('rows', len(values)), sizes.get('columns', int(values.shape[1])))
    return values


def _check_numbers(values: np.ndarray, lines: int, width: int) -> None:
    if values.shape != (lines, width):
        found = f'{len(values)} of {values.shape[1]}'
        raise ValueError(f'it is damaged or cut short: {lines} lines of {width} numbers are due, not {found}')
