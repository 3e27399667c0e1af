"""Matrix Market files: https://math.nist.gov/MatrixMarket/formats.html.

SciPy parses them, once their sizes and the plain spelling of their lines are checked. Other spellings are made plain.
"""

import io
import mmap
import re
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import islice
from pathlib import Path

import numpy as np
import scipy.io
import scipy.sparse as sp

from pymor_fta.io.matrices.arrays import COMPLEX_ENTRIES, MAX_BYTES, Matrix, check_shape, lists_a_pair, open_regular
from pymor_fta.io.matrices.fortran_numbers import split_touching
from pymor_fta.io.matrices.market.plain_lines import count_plain_lines
from pymor_fta.io.matrices.text import Line, content_lines, parse_rows

_BANNER = re.compile(r'^[ \t]*%+[ \t]*Matrix ?Market\b(.*)', re.IGNORECASE | re.MULTILINE)
_WORDS = (
    ('matrix', 'vector'),
    ('coordinate', 'array'),
    ('real', 'double', 'integer', 'unsigned-integer', 'pattern'),
    ('general', 'symmetric', 'skew-symmetric', 'hermitian'),
)
_PLAIN_HEAD = re.compile(
    rb'%%MatrixMarket matrix (coordinate (real|integer|pattern)|array (real|integer)) '
    rb'(general|(skew-)?symmetric) *\r?\n(%[^\0\r\n]*+\r?\n)*+[ \t]*\d[\d \t]*\r?\n'
)
# The format has no use for a comma, so it can only be a decimal one.
_PLAIN_CHARACTERS = bytes.maketrans(b'Dd,;', b'ee. ')
_BLOCK_LINES = 2**16


@dataclass(frozen=True)
class _Head:
    """What the banner and the line of sizes declare."""

    is_dense: bool
    indices: int
    field: str
    symmetry: str
    shape: tuple[int, int]
    entries: int
    size_line: int

    def check_count(self, found: int) -> None:
        if found != self.entries:
            cause = ': it is cut short' * (found < self.entries)
            raise ValueError(f'it declares {self.entries} entries but has {found}{cause}')


def read_if_plain(path: Path) -> Matrix | None:
    """The matrix of a Matrix Market file that SciPy can read where it lies, with no copy. Else None."""
    # SciPy goes by these endings, and on Windows it opens no other letters.
    if path.suffix in ('.gz', '.bz2') or not str(path).isascii():
        return None
    with open_regular(path, MAX_BYTES) as file:
        if not (match := _PLAIN_HEAD.match(file.read(2**16))):
            return None
        try:
            data = mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ)
        except OSError:
            return None
    head = _read_head(match[0].decode(errors='replace'))
    if (count := count_plain_lines(data, match.end(), head.indices, head.field)) is None:
        return None
    head.check_count(count)
    try:
        return _parse(path, head)
    except OverflowError:  # An integer past 2⁶³ must be read as a real number.
        return None


def is_matrix_market(text: str) -> bool:
    """Whether the banner stands near the start of `text`."""
    return _BANNER.search(text[:4096]) is not None


def read_matrix_market(text: str) -> Matrix:
    """The matrix in `text`: sparse for the coordinate format, dense for the array format."""
    head = _read_head(text)
    field = 'pattern' if head.field == 'pattern' and not head.is_dense else 'real'
    layout, sizes = ('array', head.shape) if head.is_dense else ('coordinate', (*head.shape, head.entries))
    # Plain lines keep their numbers, for SciPy's messages.
    lines = [f'%%MatrixMarket matrix {layout} {field} {head.symmetry}', *['%'] * (head.size_line - 2)]
    top = '\n'.join([*lines, ' '.join(map(str, sizes)), '']).encode()
    body = (text + '\n').split('\n', head.size_line)[-1].rstrip().encode().translate(_PLAIN_CHARACTERS) + b'\n'
    count = None if head.indices == 1 else count_plain_lines(b'\n' + body, 1, head.indices, field)
    if count is None:
        body = _rewritten(text, head, has_value=field == 'real')
        count = body.count(b'\n')
    head.check_count(count)
    return _parse(io.BytesIO(top + body), head)


def _read_head(text: str) -> _Head:
    kind, layout, field, symmetry = _read_banner(text)
    is_dense = layout == 'array'
    number, line = next(content_lines(text), (0, ''))
    if not line:
        raise ValueError('it is cut short: the line of sizes is missing')
    names = ['rows'] + ['columns'] * (kind == 'matrix') + ['entries'] * (not is_dense)
    words = re.split(r'[\s;]+', line.strip())
    if len(words) != len(names) or not all(re.fullmatch(r'\d{1,30}', word) for word in words):
        raise ValueError(f'line {number} must give the numbers of {" and ".join(names)}, but is {line[:60]!r}')
    sizes = [int(word) for word in words]
    shape = rows, columns = sizes[0], sizes[1] if kind == 'matrix' else 1
    check_shape(shape, dense=is_dense)
    if symmetry != 'general' and rows != columns:
        raise ValueError(f'it is declared {symmetry}, but is {rows} × {columns}')
    symmetry = symmetry.replace('hermitian', 'symmetric')
    stored = {'general': rows * columns, 'symmetric': rows * (rows + 1) // 2, 'skew-symmetric': rows * (rows - 1) // 2}
    indices, entries = (0, stored[symmetry]) if is_dense else (len(names) - 1, sizes[-1])
    return _Head(is_dense, indices, field, symmetry, shape, entries, number)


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


def _rewritten(text: str, head: _Head, has_value: bool) -> bytes:
    """The entries in the one spelling that SciPy reads rightly."""

    def lines() -> Iterator[Line]:
        for number, line in islice(content_lines(text), 1, None):
            yield number, ' '.join(split_touching(line.replace(';', ' ').replace(',', '.')))

    if (first := next(lines(), None)) is None:
        return b''
    entries, width = parse_rows(lines), head.indices + has_value
    if entries.shape[1] != width:
        raise ValueError(f'line {first[0]} has {entries.shape[1]} numbers, but the banner calls for {width}')
    for kind, indices, size in zip(('row', 'column'), entries.T[: head.indices], head.shape, strict=False):
        if (invalid := ~((indices >= 1) & (indices <= size) & (indices == np.floor(indices)))).any():
            number, _ = next(islice(lines(), int(invalid.argmax()), None))
            raise ValueError(f'line {number}: the {kind} index is not a whole number from 1 to {size}')
    # A vector gets the column that it lacks.
    form = ('', '%d 1 ', '%d %d ')[head.indices] + '%r' * has_value + '\n'
    blocks = np.split(entries, range(_BLOCK_LINES, len(entries), _BLOCK_LINES))
    return b''.join((form * len(block) % tuple(block.ravel().tolist())).encode() for block in blocks)


def _parse(source: Path | io.BytesIO, head: _Head) -> Matrix:
    try:
        matrix = scipy.io.mmread(source)
    except ValueError as error:
        hint = '; Matrix Market counts from 1 to the declared size' * ('index' in str(error))
        raise ValueError(str(error).lower().rstrip('.') + hint) from None
    if head.is_dense:
        return np.asarray(matrix, float)
    matrix.data = matrix.data.astype(float, copy=False)
    if head.symmetry != 'general':
        # SciPy puts the mirror images after the listed entries.
        rows, columns, values = (array[: head.entries] for array in (matrix.row, matrix.col, matrix.data))
        if head.symmetry == 'skew-symmetric' and values[rows == columns].any():
            raise ValueError('it is declared skew-symmetric, but its diagonal is not zero')
        has_both_sides = (rows < columns).any() and (rows > columns).any()
        if has_both_sides and lists_a_pair(sp.csc_array((values, (rows, columns)), shape=head.shape)):
            raise ValueError(
                f'it is declared {head.symmetry} but lists both triangles; declare it general, or list one'
            )
    return sp.csc_array(matrix.tocsc())
