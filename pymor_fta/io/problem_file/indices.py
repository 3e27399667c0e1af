"""Index columns and headers of numbers. The shape that the problem expects tells them from data."""

from collections.abc import Sequence

import numpy as np

from pymor_fta.io.matrices.arrays import warn
from pymor_fta.io.matrices.tables.names import is_index_name
from pymor_fta.io.matrices.tables.table import Table, are_whole, counts_up
from pymor_fta.io.problem_file.places import Place, Shape
from pymor_fta.io.problem_file.terms import Term


def possible_shapes(term: Term) -> list[Shape]:
    """The shape of a term as it stands, and then those without what may be an index or a header."""
    tables = [term.table]
    if term.is_open_to_doubt and term.table.first_row_counts_up:
        tables.append(term.table.without_first_row())
    return [shape for table in tables for shape in _shapes(term, table)]


def without_indices(term: Term, place: Place, rivals: Sequence[Place] = ()) -> Table:
    """The table of a term without its index and header. One that fits as it stands is kept, with a warning if in doubt.

    `rivals` are the places that the term would have if the problem had another size, which nothing rules out.
    """
    return _without_index(term, _without_header(term, place, rivals), place)


def _shapes(term: Term, table: Table) -> list[Shape]:
    shape, indices = table.values.shape, len(index_columns(term, table))
    shapes = [shape, (shape[0], shape[1] - indices)] if indices else [shape]
    return [term.oriented(shape) for shape in shapes]


def _without_header(term: Term, place: Place, rivals: Sequence[Place]) -> Table:
    table = term.table
    if not table.first_row_counts_up:
        return table
    rest, width = table.without_first_row(), table.values.shape[1]
    start = f'{table.line_of(0)} counts up like a header'
    if any(map(place.fits, _shapes(term, table))):
        would_fit = any(other.fits(shape) for other in (place, *rivals) for shape in _shapes(term, rest))
        if would_fit and (width > 1 or table.whole_first_row):
            warn(f'{start}, but is read as data; if it is a header, put # before it; else {_confirm(term)}')
        return table
    if not any(map(place.fits, _shapes(term, rest))):
        return table
    if width == 1 and not table.whole_first_row:
        warn(f'{start}, and is skipped because the table has a row too many; put # before it if that is right')
    return rest


def _without_index(term: Term, table: Table, place: Place) -> Table:
    if not (columns := index_columns(term, table)):
        if len(table.names) == 1 and is_index_name(table.names[0]) and counts_up(table.values[:, 0]):
            warn(f'its only column, {table.names[0]!r}, looks like an index; if it is data, {_confirm(term)}')
        return table
    column, rest, numbers = columns[0], table.without_columns(columns), table.values[:, columns]
    whole_fits, rest_fits = (place.fits(term.oriented(part.values.shape)) for part in (table, rest))
    name = table.names[column] if table.names else None
    is_named = name is not None and (not name or is_index_name(name))
    start = f'column {name or column + 1!r}' + ''.join(f' with {table.names[other]!r}' for other in columns[1:])
    leave_out = term.remedy('columns', other_columns(table, columns))
    # Rows that an index lists in another order would have to be moved.
    can_skip = rest_fits and (np.array_equal(np.unique(numbers, axis=0), numbers) if is_named else column == 0)
    if not whole_fits:
        if can_skip and not is_named and (len(numbers) < 3 or place.fits(term.oriented(table.values.shape)[::-1])):
            warn(f'{start} counts up, and is skipped as an index; if that is right, {leave_out}')
        return rest if can_skip else table
    if can_skip and is_named and not table.names_may_be_prose:
        warn(f'{start} is skipped as an index; if that is right, {leave_out}; else {_confirm(term)}')
        return rest
    if (rest_fits and len(numbers) > 1) or (is_named and name):
        warn(f'{start} looks like an index, but is read as data; if it is one, {leave_out}; else {_confirm(term)}')
    return table


def index_columns(term: Term, table: Table) -> list[int]:
    """The columns of whole numbers with names such as node and dof, or else the first that counts up."""
    if not (term.is_open_to_doubt and table.lines) or 'columns' in term.keys or table.values.shape[1] < 2:
        return []
    values = table.values
    # A remark such as "Step response" names no column.
    names = () if table.names_may_be_prose else table.names
    if named := [column for column, name in enumerate(names) if is_index_name(name) and are_whole(values[:, column])]:
        return named[: len(names) - 1]
    # Fewer than three numbers are a sign only in the first column, and a single one only if it is pandas' 0.
    candidates = np.flatnonzero(np.isin(values[0, : 1 if len(values) < 3 else None], (0, 1)[: len(values)]))
    candidates = candidates[values[-1, candidates] == values[0, candidates] + len(values) - 1]
    return next(([int(column)] for column in candidates if counts_up(values[:, column])), [])


def other_columns(table: Table, columns: Sequence[int]) -> list[str | int]:
    """The value of the key `columns` that leaves out these `columns`. A long one is cut."""
    width = table.values.shape[1]
    has_names = len(set(table.names) - {''}) == width
    others = [other for other in range(width) if other not in columns]
    labels: list[str | int] = [table.names[other] if has_names else other + 1 for other in others]
    return labels if len(labels) <= 12 else [*labels[:2], '…', labels[-1]]


def _confirm(term: Term) -> str:
    return term.remedy('format', 'dense')
