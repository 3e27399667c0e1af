"""Tables that have a row for each of some times, and their values in the steps."""

import re
from contextlib import suppress

import numpy as np

from pymor_fta.io.matrices.arrays import check_shape
from pymor_fta.io.matrices.tables.table import TIME_NAME
from pymor_fta.io.problem_file.clock import likely_unit, read_dates, seconds_in
from pymor_fta.io.problem_file.places import Signal
from pymor_fta.io.problem_file.values import Term


def marked_times(term: Term, signal: Signal) -> list[int]:
    """The columns of dates, and those that are named as times. Of several, one that repeats itself counts days."""
    table, shape = term.table, term.table.values.shape
    # A remark may begin with the word "time", and an output may be called t.
    has_names = shape != (1, signal.size) and (table.has_header or (shape != signal.shape and shape[1] > 1))
    named = [at for at in table.body if has_names and 'format' not in term.keys and TIME_NAME.fullmatch(table.name(at))]
    marked = sorted({*named, *filter(table.holds_dates, table.cells)}, key=table.holds_dates)
    marked = [at for at in marked if 'columns' in term.keys and at in term.columns] or marked
    return [at for at in marked if len(set(table.cells.get(at, table.values[:, at]))) == shape[0]] or marked[-1:]


def unnamed_times(term: Term, signal: Signal) -> tuple[dict[str, object], np.ndarray, bool] | None:
    """Row names, a header or a column too many: the keys that make them times, their numbers, and if they are dates."""
    flipped = term.table.transposed(term.columns)
    has_times_above = flipped.row_names and len(flipped.body) == signal.size and len(term.columns) > 1
    is_flipped = bool(term.keys.get('transpose') or has_times_above)
    table, data = (flipped, flipped.body) if is_flipped else (term.table, term.columns)
    column = 0 if table.row_names and len(data) == signal.size else data[0]
    if len(set(data) - {column}) != signal.size or (column in table.cells and not table.holds_dates(column)):
        return None
    keys: dict[str, object] = {'transpose': True} if is_flipped else {}
    return keys | {'times': table.key_of(column)}, table.values[:, column], table.holds_dates(column)


def values_in_steps(term: Term, signal: Signal) -> np.ndarray:
    """The array (size, K) of a term that has the key `times`."""
    table, data, keys, written = term.table, term.columns, term.keys, term.written
    if 'unit' in keys and not signal.clock.unit:
        raise ValueError('its key unit needs a unit of [time] to convert to; add one, as in unit = "h"')
    if keys.get('transpose'):
        table.numbers(data, term.infinite)
        table = table.transposed(data)
        data = table.body
    column = table.find(keys['times'])
    if len(data := [other for other in data if other != column]) != signal.size:
        raise ValueError(f'must have {signal.size} columns beside its times, but has {len(data)}; see the key columns')
    rows, is_dated = table.numbers(data, term.infinite), table.holds_dates(column)
    dates = read_dates(table.dates(column), keys.get('dayfirst')) if is_dated else []
    times = np.array(dates) if is_dated else table.numbers([column])[:, 0]
    rises, falls = times[1:] > times[:-1], times[1:] < times[:-1]
    if rises.any() and falls.any() and not keys.get('sort'):
        raise ValueError(f'{table.line_of(int(max(rises.argmax(), falls.argmax())) + 1)}: the time is out of order')
    # Who leaves out the times of K rows, and has no unit to convert them by, says that those rows are the steps.
    is_left_out = 'columns' in written and 'times' not in written and column not in map(table.find, keys['columns'])
    may_be_steps = is_left_out and not signal.clock.unit and len(rows) == signal.grid.steps and not falls.any()
    if may_be_steps and (is_dated or not _suit(times, signal)):
        return rows.T
    order = np.argsort(times, kind='stable') if rises.any() else np.arange(len(times))[::-1]
    unit = '' if is_dated else keys.get('unit') or table.unit(column)
    times, end, date = times[order], signal.grid.points[-1], table.dates(column)[-1] if is_dated else ''
    times = signal.clock.of_dates(list(times), end, date) if is_dated else signal.clock.converted(times, unit)
    if re.fullmatch(r'\d+:\d\d', date) and 'times' not in written and _suit(times / 60, signal):
        raise ValueError(f'{date} may be minutes and seconds; if so, write such times as 0:{date}')
    if _label_steps(times, signal):
        return rows[order].T
    if not _suit(times, signal, bool(is_dated or (unit and signal.clock.unit) or 'times' in written)):
        raise ValueError(_misfit(times, signal, unit))
    return _interpolated(times, rows[order], signal, 'times' in written)


def _misfit(times: np.ndarray, signal: Signal, unit: str) -> str:
    advice = 'add rows, or see the keys unit and start of [time], and unit of the term'
    with suppress(ValueError):
        likely = likely_unit(np.ptp(times) * seconds_in(unit), signal.grid.points[-1])
        advice = advice if signal.clock.unit else f'they are in {unit}, so give [time] its own, as in unit = "{likely}"'
    due = f'the steps take their values from {signal.times[0]:g} to {signal.times[-1]:g}'
    return f'its times run from {times[0]:g} to {times[-1]:g}, but {due}; {advice}'


def _agree(times: np.ndarray, exact: np.ndarray, signal: Signal) -> np.ndarray:
    """Times may be off from being printed with few digits."""
    width = signal.grid.widths.min()
    return np.abs(times - exact) <= np.clip(1e-5 * np.abs(exact), 2e-3 * width, 0.1 * width)


def _label_steps(times: np.ndarray, signal: Signal) -> bool:
    return any(len(times) == len(exact) and _agree(times, exact, signal).all() for exact in signal.step_labels)


def spans(times: np.ndarray, signal: Signal) -> bool:
    """Whether `times` increase from the first step of the grid to its end."""
    points, stages = signal.grid.points, signal.grid.stages
    meets_start = _agree(times[0], np.array([*points[:2], stages[0]]), signal).any()
    meets_end = _agree(times[-1], np.array([points[-1], stages[-1]]), signal).any()
    runs_through = (meets_start and meets_end) or _label_steps(times, signal)
    return bool(len(times) > 1 and runs_through and (np.diff(times) >= 0).all())


def _suit(times: np.ndarray, signal: Signal, is_unit_known: bool = False) -> bool:
    """Times must cover the steps. They seem to be in a smaller unit if the grid uses little of their table."""
    grid, ends = signal.grid, signal.times[[0, -1]]
    covers = _agree(ends.clip(times[0], times[-1]), ends, signal).all()
    beyond = int((times > grid.points[-1] + grid.widths[-1] / 2).sum())
    is_small_part = 10 * np.ptp(grid.points) < np.ptp(times) and 2 * beyond >= len(times)
    is_made_for_the_grid = len(times) - grid.steps in (0, 1)
    return bool(covers and (is_unit_known or not (is_small_part or (is_made_for_the_grid and beyond > 1))))


def _interpolated(times: np.ndarray, rows: np.ndarray, signal: Signal, is_confirmed: bool) -> np.ndarray:
    """The `rows`, linear between their `times`. At a jump, the first row holds."""
    for exact in (signal.times, signal.grid.points):
        if len(times) == len(exact) and _agree(times, exact, signal).all():
            times = exact
    check_shape(signal.shape, dense=True)
    noise = 1e-9 * signal.grid.widths
    after = np.searchsorted(times, signal.times - noise).clip(max=len(times) - 1)
    before = np.where(times[after] > signal.times + noise, np.maximum(after - 1, 0), after)
    left, right = rows[before].T, rows[after].T
    if (gaps := (np.isinf(left) != np.isinf(right)).any(axis=0)).any() and not is_confirmed:
        time = signal.times[gaps][0]
        raise ValueError(
            f'the limit would be absent at {time:g}, next to a row with inf; list the time of a jump twice'
        )
    share = (signal.times - times[before]) / (times[after] - times[before])
    return np.where(left == right, left, (1 - share) * left + share * right)
