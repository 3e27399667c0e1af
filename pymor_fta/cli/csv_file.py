"""Tables of numbers as CSV, for pandas and for spreadsheets."""

import re
from collections.abc import Iterable, Sequence
from pathlib import Path

import numpy as np

from pymor_fta.cli.files import writing
from pymor_fta.messages import printable
from pymor_fta.types import Array

_TRUTH_OR_DATE = re.compile(
    r'true|false|(jan(uary)?|feb(ruary)?|mar(ch)?|apr(il)?|may|june?|july?|aug(ust)?|sep(t|tember)?|oct(ober)?|'
    r'nov(ember)?|dec(ember)?)[- /]?\d+',
    re.IGNORECASE,
)


def write_csv(
    path: Path, header: Sequence[str], rows: Iterable[Iterable[float | str | None]], is_ascii: bool = True
) -> None:
    """Write the `rows` as they come, in full precision. None is an empty cell. `is_ascii` is about their text."""
    titles = ','.join(map(_as_text, header))
    with writing(path) as stream:
        # Without its mark, Excel takes UTF-8 for a local encoding.
        stream.write(
            f'{titles}\n'.encode('ascii' if is_ascii and titles.isascii() else 'utf-8-sig', 'backslashreplace')
        )
        for row in rows:
            stream.write(','.join(map(_as_cell, row)).encode(errors='backslashreplace') + b'\n')
            stream.flush()


def write_signal(path: Path, symbol: str, times: Array, values: Array) -> None:
    """The columns t, u0, u1, … for the `symbol` u, from `values` of shape (dimension, time)."""
    write_csv(path, ['t', *numbered(symbol, len(values))], np.vstack([times, values]).T)


def numbered(symbol: str, count: int) -> list[str]:
    return [f'{symbol}{index}' for index in range(count)]


def reads_as_value(name: str) -> bool:
    """Whether a spreadsheet turns this word into a truth value or a date, as it does `sep2`."""
    return bool(_TRUTH_OR_DATE.fullmatch(name))


def _as_cell(value: float | str | None) -> str:
    if not isinstance(value, str):
        return '' if value is None else repr(float(value))
    # A spreadsheet gives a plain whole number back as it was.
    return value if re.fullmatch(r'0?|[1-9]\d{0,10}', value) else _as_text(value)


def _as_text(name: str) -> str:
    """A cell that a spreadsheet takes neither for a formula or a number, nor for several cells."""
    name = printable(name)
    # Where cells end at a semicolon, a formula could start after one, even within quotes.
    name = name.replace(';', ";'")
    if not (name[:1].isalpha() or name.startswith('_')) or reads_as_value(name):
        name = f"'{name}"
    # Excel takes a file that starts with ID for another format.
    if name.startswith('ID') or any(c in name for c in ',;"'):
        name = '"' + name.replace('"', '""') + '"'
    return name
