"""Matrix Market files: https://math.nist.gov/MatrixMarket/formats.html.

SciPy's reader is not used, because it takes only the leading digits of entries such as 1.5D3 and 1,5.
"""

import re
from collections.abc import Iterator
from itertools import islice

import numpy as np
import scipy.sparse as sp

from pymor_fta.io.matrices.arrays import COMPLEX_ENTRIES, Matrix, check_shape, from_triplets
from pymor_fta.io.matrices.text import Line, content_lines, parse_rows

_BANNER = re.compile(r'^[ \t]*%+[ \t]*Matrix ?Market\b(.*)', re.IGNORECASE | re.MULTILINE)
_WORDS = (
    ('matrix', 'vector'),
    ('coordinate', 'array'),
    ('real', 'double', 'integer', 'unsigned-integer', 'pattern'),
    ('general', 'symmetric', 'skew-symmetric', 'hermitian'),
)


def is_matrix_market(text: str) -> bool:
    """Whether the banner stands near the start of `text`."""
    return _BANNER.search(text[:4096]) is not None


def read_matrix_market(text: str) -> Matrix:
    """The matrix in `text`: sparse for the coordinate format, dense for the array format."""
    kind, layout, field, symmetry = _read_banner(text)
    dense = layout == 'array'
    first_lines = list(islice(content_lines(text), 2))
    if not first_lines:
        raise ValueError('it is cut short: the line of sizes is missing')
    number, line = first_lines[0]
    names = ['rows'] + ['columns'] * (kind == 'matrix') + ['entries'] * (not dense)
    words = re.split(r'[\s;]+', line.strip())
    if len(words) != len(names) or not all(re.fullmatch(r'\d{1,30}', word) for word in words):
        raise ValueError(f'line {number} must give the numbers of {" and ".join(names)}, but is {line[:60]!r}')
    sizes = [int(word) for word in words]
    shape = sizes[0], sizes[1] if kind == 'matrix' else 1
    check_shape(shape, dense=dense)
    if symmetry != 'general' and shape[0] != shape[1]:
        raise ValueError(f'it is declared {symmetry}, but is {shape[0]} × {shape[1]}')

    def entry_lines() -> Iterator[Line]:
        lines = islice(content_lines(text), 1, None)
        # The format has no use for a comma, so it can only be a decimal one.
        return ((number, line.replace(';', ' ').replace(',', '.')) for number, line in lines)

    width = 1 if dense else len(names) - (field == 'pattern')
    entries = parse_rows(entry_lines) if len(first_lines) == 2 else np.empty((0, width))
    if entries.shape[1] != width:
        raise ValueError(f'line {first_lines[1][0]} has {entries.shape[1]} numbers, but the banner calls for {width}')
    if dense:
        return _fill_array(entries[:, 0], shape, symmetry)
    _check_count(len(entries), sizes[-1])
    rows = entries[:, 0] - 1
    columns = entries[:, 1] - 1 if kind == 'matrix' else np.zeros_like(rows)
    if (rows == -1).any() or (columns == -1).any():
        raise ValueError('an index is 0, but Matrix Market counts rows and columns from 1')
    values = np.ones_like(rows) if field == 'pattern' else entries[:, -1]
    matrix = from_triplets(values, rows, columns, shape)
    return matrix if symmetry == 'general' else _mirror(matrix, symmetry)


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


def _check_count(found: int, declared: int) -> None:
    if found != declared:
        raise ValueError(f'it declares {declared} entries but has {found}' + ': it is cut short' * (found < declared))


def _fill_array(values: np.ndarray, shape: tuple[int, int], symmetry: str) -> np.ndarray:
    if symmetry == 'general':
        _check_count(len(values), shape[0] * shape[1])
        return values.reshape(shape, order='F')
    skew = int(symmetry == 'skew-symmetric')
    _check_count(len(values), (shape[0] - skew) * (shape[0] - skew + 1) // 2)
    columns, rows = np.triu_indices(shape[0], skew)
    matrix = np.zeros(shape)
    matrix[columns, rows] = -values if skew else values
    matrix[rows, columns] = values
    return matrix


def _mirror(half: sp.csc_array, symmetry: str) -> sp.csc_array:
    """Complete a matrix of which one entry of each off-diagonal pair is given, in either triangle."""
    skew = symmetry == 'skew-symmetric'
    if skew and half.diagonal().any():
        raise ValueError('it is declared skew-symmetric, but its diagonal is not zero')
    lower, upper = sp.tril(half, -1, format='csc'), sp.triu(half, 1, format='csc')
    if (lower != 0).multiply(upper.T != 0).count_nonzero():
        raise ValueError(f'it is declared {symmetry} but lists both triangles; declare it general, or list one')
    mirrored = (lower + upper).T
    return sp.csc_array(half - mirrored if skew else half + mirrored)
