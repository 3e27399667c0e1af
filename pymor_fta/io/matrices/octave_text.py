"""The text that Octave's `save` writes by default: each variable under lines such as `# name: A`."""

import re

import numpy as np
import scipy.sparse as sp

from pymor_fta.io.matrices.arrays import COMPLEX_ENTRIES, Matrix, check_shape, choose_key, from_triplets
from pymor_fta.io.matrices.tables.reader import read_rows
from pymor_fta.io.matrices.text import content_lines

CONVERT_OCTAVE = 'load it in Octave, and write it with save -v7'

_VARIABLE = re.compile(r'^[#%] name: (.*)\n[#%] type: (?:global )?(.*)\n', re.MULTILINE)
_SIZE = re.compile(r'^[#%] (rows|columns|nnz|ndims): (\d+)', re.MULTILINE)
_READABLE = re.compile(r'(sparse |float |u?int\d+ )?(diagonal |bool )?(matrix|scalar)|bool')


def is_octave_text(text: str) -> bool:
    """Whether a variable begins near the start of `text`."""
    return _VARIABLE.search(text[:4096]) is not None


def read_octave_text(text: str, key: str | None) -> Matrix:
    """The variable `key`, which is a number or a dense, diagonal or sparse matrix."""
    found = list(_VARIABLE.finditer(text))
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
    if not _READABLE.fullmatch(kind):
        raise ValueError(f"it is a {kind[:40]} in Octave's text format; {CONVERT_OCTAVE}")
    lines = list(content_lines('\n' * text.count('\n', 0, start) + text[start:end]))
    sizes = {name: int(size) for name, size in _SIZE.findall(text, start, min(start + 200, end))}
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
