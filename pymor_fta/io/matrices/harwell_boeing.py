"""Harwell–Boeing and Rutherford–Boeing files: https://math.nist.gov/MatrixMarket/formats.html#hb.

`scipy.io.hb_read` knows only unsymmetric matrices, few of Fortran's formats, and numbers with spaces between them.
"""

import re

import numpy as np
import scipy.sparse as sp

from pymor_fta.io.matrices.arrays import COMPLEX_ENTRIES, check_shape, from_compressed_columns, lists_a_pair, mirrored
from pymor_fta.io.matrices.fortran_numbers import with_plain_exponents
from pymor_fta.io.matrices.tables.cells import check_number
from pymor_fta.io.matrices.text import Line

_HEAD = re.compile(
    r'.*\n *\d+ +(?P<pointer_lines>\d+) +(?P<index_lines>\d+) +(?P<value_lines>\d+)( +(?P<load_lines>\d+))? *\n'
    r'(?P<type>[RCPI][SUHZR][AE]) +(?P<rows>\d+) +(?P<columns>\d+) +(?P<entries>\d+).*\n(?P<formats> *\(.*)\n',
    re.IGNORECASE,
)
# As in (16I5), (4E20.12) or (1P,3D25.16): the width after the letter.
_FORMAT = re.compile(r'[IEDFG]S?(\d+)', re.IGNORECASE)


def is_harwell_boeing(text: str) -> bool:
    """Whether `text` begins with the four lines of the header."""
    return _HEAD.match(text[:4096]) is not None


def read_harwell_boeing(text: str) -> sp.csc_array:
    """The assembled real matrix in `text`. Right-hand sides are left out."""
    head = _HEAD.match(text)
    assert head is not None
    field, symmetry, storage = list(head['type'].upper())
    rows, columns, entries = (int(head[name]) for name in ('rows', 'columns', 'entries'))
    if field == 'C':
        raise ValueError(COMPLEX_ENTRIES)
    if storage == 'E':
        raise ValueError('it is a Harwell–Boeing file of element matrices; assemble them first')
    check_shape((rows, columns), dense=False)
    widths = [int(width) for width in _FORMAT.findall(head['formats'])]
    lines = list(enumerate(text.split('\n'), 1))[5 if int(head['load_lines'] or 0) else 4 :]
    sections = []
    for position, (name, count) in enumerate({'pointer': columns + 1, 'index': entries, 'value': entries}.items()):
        length = int(head[f'{name}_lines'])
        is_absent = name == 'value' and field == 'P'
        sections.append(np.ones(count) if is_absent else _numbers(lines[:length], widths[position], name, count))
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


def _numbers(lines: list[Line], width: int, name: str, count: int) -> np.ndarray:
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
