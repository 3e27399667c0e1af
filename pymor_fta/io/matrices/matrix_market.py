"""Matrix Market files: https://math.nist.gov/MatrixMarket/formats.html.

NumPy parses the numbers. `scipy.io.mmread` would take 1.5D3 for 1.5 and 1,5 for 1, and some stray bytes crash it.
"""

import io
import re
from itertools import islice

import numpy as np

from pymor_fta.io.matrices.arrays import COMPLEX_ENTRIES, Matrix, check_shape, from_triplets, lists_a_pair, mirrored
from pymor_fta.io.matrices.tables.reader import read_rows
from pymor_fta.io.matrices.text import content_lines

_BANNER = re.compile(r'^[ \t]*%+[ \t]*Matrix ?Market\b(.*)', re.IGNORECASE | re.MULTILINE)
_WORDS = (
    ('matrix', 'vector'),
    ('coordinate', 'array'),
    ('real', 'double', 'integer', 'unsigned-integer', 'pattern'),
    ('general', 'symmetric', 'skew-symmetric', 'hermitian'),
)
# The format has no use for a comma, so it can only be a decimal one.
_PLAIN_CHARACTERS = bytes.maketrans(b'Dd,;', b'ee. ')


def is_matrix_market(text: str) -> bool:
    """Whether the banner stands near the start of `text`."""
    return _BANNER.search(text[:4096]) is not None


def read_matrix_market(text: str) -> Matrix:
    """The matrix in `text`: sparse for the coordinate format, dense for the array format."""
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
    if len(words) != len(_WORDS):
        raise ValueError('the banner must have four words, as in %%MatrixMarket matrix coordinate real general')
    for word, known in zip(words, _WORDS, strict=True):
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
