"""The `unit` and the `start` of `[time]`, which turn dates, clock times and times in other units into times t."""

import re
from collections.abc import Sequence
from datetime import timedelta
from typing import Any

import numpy as np

_SECONDS = {'us': 1e-6, 'ms': 1e-3, 's': 1.0, 'min': 60.0, 'h': 3600.0, 'd': 86400.0}
_SPELLINGS = {'µs': 'us', 'μs': 'us', 'sec': 's', 'second': 's', 'minute': 'min', 'hr': 'h', 'hour': 'h', 'day': 'd'}
_DAY_AND_MONTH = re.compile(r'^(\d\d?)([-/.])(\d\d?)[-/.](\d{4}|(?<!-)\d\d)(?!\d)')
_DURATION = re.compile(r'\d+ days?|(\d+ days?,? )?\d+:\d\d(:\d\d(\.\d+)?)?')


def seconds_in(unit: object) -> float:
    for word in (str(unit).lower(), str(unit).lower().removesuffix('s')):
        if (word := _SPELLINGS.get(word, word)) in _SECONDS:
            return _SECONDS[word]
    raise ValueError(f'{str(unit)[:40]!r} is none of the units of time {", ".join(_SECONDS)}')


def likely_unit(seconds: float, final: float) -> str:
    """The unit to suggest: that in which a grid that ends at `final` is about so many `seconds` long."""
    return min(_SECONDS, key=lambda unit: abs(np.log(max(seconds, 1e-9) / (_SECONDS[unit] * max(final, 1e-9)))))


def read_dates(cells: Sequence[str], dayfirst: bool | None = None) -> list[Any]:
    """Dates as pandas' `Timestamp`. A clock time without a date is one on 1 January 1970."""
    import pandas as pd

    found = [date for cell in cells if (date := _DAY_AND_MONTH.match(cell))]
    if found and dayfirst is None:
        dayfirst = any(date[2] == '.' or int(date[1]) > 12 for date in found)
        if not dayfirst and all(int(date[3]) <= 12 for date in found):
            raise ValueError(f'{found[0][0]} is ambiguous; give its term dayfirst = true, or dayfirst = false')

    def with_year_first(date: re.Match[str]) -> str:
        return f'{date[4]:0>3}'.rjust(4, '2') + date.expand(r'-\3-\1' if dayfirst else r'-\1-\3')

    def read(cell: str) -> Any:
        if _DURATION.fullmatch(cell):
            return pd.Timestamp(0) + pd.Timedelta(cell + ':00' * (cell.count(':') == 1))
        text = re.sub(r'(?i)^(?=[\d:]+ ?[AP]M$)', '1970-01-01 ', _DAY_AND_MONTH.sub(with_year_first, cell))
        # Without a year of four digits, pandas would guess.
        if not re.search(r'\d{4}', text):
            raise ValueError(f'{cell[:40]!r} is no date or clock time; write it as 2026-03-01 14:30')
        return pd.Timestamp(text)

    dates = list(map(read, cells))
    if len({date.tz is None for date in dates}) > 1:
        raise ValueError('only some of its dates have a time zone')
    return dates


class Clock:
    """`start` is the date of t = 0. Without it, all dated tables must begin at the same midnight."""

    def __init__(self, unit: object, start: object) -> None:
        if unit is None and start is not None:
            raise ValueError('start needs the unit of the times; add it, as in unit = "h"')
        self.unit, self.seconds = unit, 1 if unit is None else seconds_in(unit)
        self.start, self.beginnings = None if start is None else read_dates([str(start)])[0], set[Any]()

    def converted(self, times: np.ndarray, unit: str) -> np.ndarray:
        """`times` in a `unit` that may be unknown, and is then that of `[time]`."""
        return times * seconds_in(unit) / self.seconds if unit and self.unit else times

    def of_dates(self, dates: list[Any], final: float, spelling: str) -> np.ndarray:
        """The times of increasing `dates`, for a grid that ends at `final`. "0 days 01:00" counts from t = 0."""
        if self.unit and re.match(r'\d+ days(?!,)', spelling):
            return np.array([date.timestamp() for date in dates]) / self.seconds
        first, span, has_day = dates[0], (dates[-1] - dates[0]).total_seconds(), dates[0].year != 1970
        self.beginnings.add(first)
        start = self.start or (first if first == first.normalize() and len(self.beginnings) == 1 else None)
        if start and not has_day:
            start = start.replace(year=1970, month=1, day=1, tzinfo=None)
        is_usable = start and (start.tz is None) == (first.tz is None) and (start.year != 1970) == has_day
        if self.unit and is_usable:
            return np.array([(date - start).total_seconds() for date in dates]) / self.seconds
        unit = self.unit or likely_unit(span, final)
        likely = first - timedelta(seconds=round(max(0, final * seconds_in(unit) - span)))
        lines = [f'unit = "{unit}"'] * (not self.unit)
        lines += [f'start = {(likely if has_day else likely.time()).isoformat()}'] * (not is_usable)
        raise ValueError(f'it has dates or clock times, so add {" and ".join(lines)} to [time], or what else is right')
