"""The plain values of TOML, checked: tables, numbers and lists."""

import math
from collections.abc import Collection

import numpy as np

from pymor_fta.io.matrices.text import NUMBER
from pymor_fta.messages import describe_unknown


def check_table(table: object, required: Collection[str], optional: Collection[str]) -> dict[str, object]:
    """`table`, if it has all required keys and no unknown one."""
    if not isinstance(table, dict):
        raise ValueError(f'must be a table with the keys {", ".join([*required, *optional])}, not {show(table)}')
    for key in table:
        if key not in required and key not in optional:
            raise ValueError(describe_unknown('key', key, [*required, *optional]))
    for key in required:
        if key not in table:
            raise ValueError(f'the key {key!r} is missing')
    return table


def show(value: object) -> str:
    """A value, cut to fit into a message."""
    text = repr(value)
    return text if len(text) <= 60 else text[:57] + '...'


def read_number(value: object, *, infinite: bool = False) -> float:
    """A TOML number as a float."""
    if isinstance(value, bool) or not isinstance(value, int | float):
        hint = '; remove the quotes' if isinstance(value, str) and NUMBER.fullmatch(value[:100]) else ''
        raise ValueError(f'{show(value)} is not a number{hint}')
    if isinstance(value, int) and value.bit_length() > 1023:
        raise ValueError('a number is too large for double precision')
    if math.isnan(value) or (math.isinf(value) and not infinite):
        raise ValueError(f'{value} is not a finite number')
    return float(value)


def read_count(value: object, limit: int) -> int:
    """A whole number from 1 to `limit`."""
    number = read_number(value)
    if not number.is_integer() or not 1 <= number <= limit:
        raise ValueError(f'must be a whole number from 1 to the limit of {limit}, not {show(value)}')
    return int(number)


def read_numbers(value: object, infinite: bool) -> np.ndarray:
    """A number, a list or a list of rows as an array."""
    if not isinstance(value, list):
        return np.array(read_number(value, infinite=infinite))
    if not value or value[0] == []:
        raise ValueError('the list is empty')
    if not all(isinstance(row, list) for row in value):
        return np.array([read_number(entry, infinite=infinite) for entry in value])
    if len({len(row) for row in value}) > 1:
        raise ValueError('the rows differ in length')
    return np.array([[read_number(entry, infinite=infinite) for entry in row] for row in value])


def read_pair(value: object, form: str) -> list[object]:
    """A list of two values, which stand for `form`."""
    if not isinstance(value, list) or len(value) != 2:
        raise ValueError(f'must be {form}, not {show(value)}')
    return value
