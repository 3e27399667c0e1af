"""Tables in time that have a row for each step, or for each of some other times."""

import re

import numpy as np

from pymor_fta.io.matrices.arrays import check_shape, warn
from pymor_fta.io.matrices.tables.names import is_index_name, is_time_name
from pymor_fta.io.matrices.tables.table import Table, are_whole, counts_up
from pymor_fta.io.matrices.text import NUMBER, parse_rows
from pymor_fta.io.problem_file.places import Signal
from pymor_fta.io.problem_file.terms import Term
from pymor_fta.models.time_grid import TimeGrid

# What pandas, R and MATLAB call any column, and names that may be those of steps.
_NUMBERED_NAME = re.compile(r'(V|X|Var|t|k|(?i:step|time|col(umn)?))?[ _=]*[\d.,]+')


def values_at_stages(term: Term, signal: Signal) -> np.ndarray | None:
    """The array (size, K) from a table that has a column of times, or None if it has none."""
    table, grid = term.table, signal.grid
    if (column := _named_time_column(table, signal)) is not None:
        times, data = table.values[:, column], _without_step_numbers(table.without_columns([column]), signal)
        if data.values.shape[1] == signal.size:
            return _interpolated(times, data, grid)
        # A line such as "t 0 1 2" may be a remark above a table that fits as it stands.
        if table.values.shape == signal.shape and all(map(NUMBER.fullmatch, data.names)):
            warn(
                f'its column {table.names[column]!r} is named like times, but is read as the values of a step; if it '
                f'holds times, choose {signal.size} others with the key columns; else {term.remedy("format", "dense")}'
            )
            return None
        raise ValueError(
            f'must have {signal.size} columns beside the times {table.names[column]!r}, but has '
            f'{data.values.shape[1]}; choose them with the key columns, or {term.remedy("format", "dense")} '
            'if it holds no times'
        )
    if table.times is not None and table.values.shape[1] == signal.size:
        # The user has left the times out, so they count only where the rows cannot be the steps, or clearly are not.
        is_clear = _increase(table.times) and _cover(table.times, grid) and not _overshoot(table.times, grid)
        are_steps = len(table.times) == grid.steps and np.isfinite(table.times).all() and not is_clear
        return None if are_steps else _interpolated(table.times, table, grid)
    return _at_unnamed_times(term, signal)


def with_a_column_for_each_step(term: Term, table: Table, signal: Signal) -> Table:
    """`table`, which is transposed if it is square and its header names the entries of the signal."""
    is_excerpt = 'columns' in term.keys or table.values.shape != term.table.values.shape
    if 'transpose' in term.keys or not _is_square(table, signal) or not (table.names or is_excerpt):
        return table
    if not (table.names_may_be_prose or all(map(_NUMBERED_NAME.fullmatch, table.names))):
        return Table(table.values.T)
    warn(
        'it is square, and read with a column for each step; if it has a row for each, '
        f'{term.remedy("transpose", True)}; else set transpose = false'
    )
    return table


def check_first_column(term: Term, table: Table, signal: Signal) -> None:
    """Warn if the first column of a table that fits looks like times or steps."""
    shape = table.values.shape
    if not (table.lines and signal.fits(shape)) or min(shape) == 1 or term.keys.keys() & {'transpose', 'columns'}:
        return
    if table.names and not table.names_may_be_prose:
        # A name that marks an index has had its warning, and the names of a wide table are those of steps.
        could_be_series = shape == signal.shape[::-1] and shape[0] > 2 and not is_index_name(table.names[0])
    else:
        could_be_series = shape[1] == signal.size + 1 or shape == signal.shape[::-1]
    first = table.values[:, 0]
    if could_be_series and (_span(first, signal.grid) or (counts_up(first) and len(first) > 2)):
        warn(
            'its first column looks like times or steps, but is read as data; if it is not data, '
            f'name it t or step in a header; else {term.remedy("format", "dense")}'
        )


def _is_square(table: Table, signal: Signal) -> bool:
    return signal.size > 1 and table.values.shape == signal.shape == signal.shape[::-1]


def _named_time_column(table: Table, signal: Signal) -> int | None:
    shape = table.values.shape
    # A remark may begin with the word "time", and an output may be called t.
    if shape[1] == 1 or shape == (1, signal.size) or (table.names_may_be_prose and shape == signal.shape):
        return None
    return next((column for column, name in enumerate(table.names) if is_time_name(name)), None)


def _without_step_numbers(table: Table, signal: Signal) -> Table:
    if table.values.shape[1] == signal.size + 1:
        for column, name in enumerate(table.names):
            if is_index_name(name) or (column == 0 and len(table.values) > 2 and counts_up(table.values[:, 0])):
                return table.without_columns([column])
    return table


def _at_unnamed_times(term: Term, signal: Signal) -> np.ndarray | None:
    """Row names, or a first column too many, are times if they increase from one end of the grid to the other."""
    table, grid = term.table, signal.grid
    row_names = 'row names'
    if (in_header := _numbers_in_header(table)) is not None and len(table.values) == signal.size:
        table, row_names = Table(table.values.T, row_names=in_header), 'column names'
    elif term.keys.get('transpose'):
        table = Table(table.values.T)
    shape = table.values.shape
    if table.row_names is not None and shape[1] == signal.size and not counts_up(table.row_names):
        times, data, label = table.row_names, table, f'its {row_names} are'
    elif shape[1] == signal.size + 1 and not signal.fits(shape) and not any(map(is_index_name, table.names[:1])):
        if table.first_row_counts_up and (table.whole_first_row or table.values[0, 0] >= table.values[1, 0]):
            table = table.without_first_row()
        times, data, label = table.values[:, 0], table.without_columns([0]), 'its first column is'
    else:
        return None
    if not _are_times(times, grid, are_row_names=data is table):
        if len(times) == grid.steps and data is table and not are_whole(times):
            warn(f'its {row_names} are skipped, as they do not span the time grid; times need a column named t')
        return None
    if not _span(times, grid) or (table.first_row_counts_up and table.values[0, 0] == 0):
        warn(f'{label} read as times, from {table.line_of(0)} on; name them t in a header if that is right')
    return _interpolated(times, data, grid)


def _numbers_in_header(table: Table) -> np.ndarray | None:
    """The times of a frame that was transposed before it was written, unless they only count its columns."""
    if len(table.names) < 2 or table.names_may_be_prose or not all(map(NUMBER.fullmatch, table.names)):
        return None
    numbers = parse_rows(lambda: [(0, ' '.join(table.names))])[0]
    return None if counts_up(numbers) else numbers


def _are_times(times: np.ndarray, grid: TimeGrid, are_row_names: bool) -> bool:
    """Whole numbers may also be an index."""
    if _agree(times, grid.stages, grid):
        return True
    if len(times) == grid.steps and counts_up(times):
        if _span(times, grid) and times[0] == 0:
            warn('its first column is skipped as an index; if it holds times, name it t in a header')
        return False
    if counts_up(times) or (are_row_names and are_whole(times)):
        return _span(times, grid)
    return len(times) > 1 and _increase(times) and _cover(times, grid, slack=1)


def _tolerance(times: np.ndarray, grid: TimeGrid) -> np.ndarray:
    """By how much a time may be off from being printed with few digits."""
    return np.clip(1e-5 * np.abs(times), 2e-3 * grid.widths.min(), 0.1 * grid.widths.min())


def _agree(times: np.ndarray, others: np.ndarray, grid: TimeGrid) -> bool:
    return len(times) == len(others) and bool((np.abs(times - others) <= _tolerance(others, grid)).all())


def _increase(times: np.ndarray) -> bool:
    return bool(np.isfinite(times).all() and (np.diff(times) >= 0).all())


def _span(times: np.ndarray, grid: TimeGrid) -> bool:
    """Whether `times` increase from the first step of the grid to its end."""
    starts, ends = np.array([*grid.points[:2], grid.stages[0]]), np.array([grid.points[-1], grid.stages[-1]])
    meets_start = (np.abs(times[0] - starts) <= _tolerance(starts, grid)).any()
    meets_end = (np.abs(times[-1] - ends) <= _tolerance(ends, grid)).any()
    return bool(len(times) > 1 and meets_start and meets_end and _increase(times))


def _cover(times: np.ndarray, grid: TimeGrid, slack: int = 0) -> bool:
    """Whether all stages lie between the first time and the last, or within `slack` steps of them."""
    early, late = _tolerance(grid.stages[[0, -1]], grid) + slack * grid.widths[[0, -1]]
    return bool(times[0] - early <= grid.stages[0] and grid.stages[-1] <= times[-1] + late)


def _overshoot(times: np.ndarray, grid: TimeGrid) -> bool:
    """Whether `times` seem to have a smaller unit: the grid uses little of a table that was made for it."""
    beyond = int((times > grid.points[-1] + grid.widths[-1] / 2).sum())
    return beyond > 1 and (len(times) - grid.steps in (0, 1) or len(times) - beyond < 2)


def _interpolated(times: np.ndarray, data: Table, grid: TimeGrid) -> np.ndarray:
    """The rows of `data`, linear between their `times`, at the stages. At a jump, the first row holds."""
    if _agree(times, grid.stages, grid):
        return data.values.T
    if _agree(times, grid.points, grid):
        times = grid.points
    _check_times(times, data, grid)
    check_shape((data.values.shape[1], grid.steps), dense=True)
    noise = 1e-9 * grid.widths
    after = np.searchsorted(times, grid.stages - noise).clip(max=len(times) - 1)
    before = np.where(times[after] > grid.stages + noise, np.maximum(after - 1, 0), after)
    left, right = data.values[before].T, data.values[after].T
    with np.errstate(all='ignore'):
        share = (grid.stages - times[before]) / (times[after] - times[before])
        return np.where(left == right, left, (1 - share) * left + share * right)


def _check_times(times: np.ndarray, data: Table, grid: TimeGrid) -> None:
    if not _increase(times):
        row = int(np.argmin(np.isfinite(times) & (times >= np.maximum.accumulate(times))))
        shown = 'no number' if np.isnan(times[row]) else f'{times[row]:g}'
        raise ValueError(f'{data.line_of(row)}: the times must be finite and increase, but this one is {shown}')
    ranges = (
        f'its times run from {times[0]:g} to {times[-1]:g}, '
        f'and the steps take their values from {grid.stages[0]:g} to {grid.stages[-1]:g}'
    )
    as_steps = '; for a row in each step, leave out the times with the key columns' * (len(times) == grid.steps)
    if not _cover(times, grid, slack=1):
        raise ValueError(f'{ranges}; add rows for the ends, or give the times in the unit of [time]{as_steps}')
    if not _cover(times, grid):
        warn(f'{ranges}, so the nearest row is held; add a row for that end{as_steps}')
    elif _overshoot(times, grid):
        warn(f'{ranges}, so its later rows are not used; give the times in the unit of [time]{as_steps}')
