"""From the terms as they were read to the arrays that their place takes."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import scipy.sparse as sp

from pymor_fta.io.matrices.arrays import Matrix, prefix_errors, warn
from pymor_fta.io.matrices.tables.names import is_time_name
from pymor_fta.io.matrices.tables.table import Table, are_whole
from pymor_fta.io.problem_file.entries import EntryList, likely_entries, may_be_entries
from pymor_fta.io.problem_file.indices import index_columns, other_columns, possible_shapes, without_indices
from pymor_fta.io.problem_file.places import Place, Shape, Signal, Weight
from pymor_fta.io.problem_file.symmetry import completed
from pymor_fta.io.problem_file.terms import Sum, Term
from pymor_fta.io.problem_file.time_series import check_first_column, values_at_stages, with_a_column_for_each_step


def shape_terms(terms: list[Term], place: Place, rivals: Sequence[Place] = ()) -> Sum:
    """The terms as the models take them. `rivals` are those of `without_indices`."""
    shaped = []
    for term in terms:
        with prefix_errors(term.source):
            data = place.shaped(_data(term, place, rivals))
            shaped.append(completed(data) if term.keys.get('symmetric') and data.ndim == 2 else data)
    # A list of entries does not show inputs or outputs after the last one that it touches.
    widest = max(data.shape for data in shaped)
    for term, data in zip(terms, shaped, strict=True):
        if term.entries and sp.issparse(data):
            data.resize(widest)
    return [(term.coefficient, data) for term, data in zip(terms, shaped, strict=True)]


def entries_of(term: Term) -> EntryList | None:
    """The entries that a term is said to be or that its file looks like, as the problem sees them."""
    entries = term.entries
    if term.is_file and term.is_open_to_doubt and not any(map(is_time_name, term.table.names)):
        entries = likely_entries(term.table)
    return entries.T if entries and term.keys.get('transpose') else entries


def shapes_of(term: Term) -> list[Shape]:
    """The shapes that a term may have. That in which it stands is the first."""
    entries = entries_of(term)
    return ([] if term.entries else possible_shapes(term)) + ([entries.extent] if entries else [])


def _data(term: Term, place: Place, rivals: Sequence[Place]) -> Matrix:
    """The numbers of a term, in a shape that fits."""
    entries, table = entries_of(term), term.table
    if entries and term.entries:
        return entries.matrix(place)
    if entries and any(entries.shape_in(other) for other in (place, *rivals)):
        if place.fits(term.oriented(table.values.shape)):
            warn(
                f'it looks like a list of entries, but is read as a matrix; if it is a list, '
                f'{term.remedy("format", "entries")}; else set format = "dense"'
            )
    elif term.is_open_to_doubt and isinstance(place, Signal) and (values := values_at_stages(term, place)) is not None:
        return values
    elif term.is_open_to_doubt and not _is_symmetric_weight(table, place):
        table = without_indices(term, place, rivals)
        if isinstance(place, Signal):
            check_first_column(term, table, place)
    if isinstance(place, Signal):
        table = with_a_column_for_each_step(term, table, place)
    data = table.values.T if term.keys.get('transpose') else table.values
    if not place.fits(data.shape):
        raise ValueError('; '.join([place.demand(data.shape), *_hints(replace(term, table=table), place)]))
    return data


def _is_symmetric_weight(table: Table, place: Place) -> bool:
    """[[1, 2], [2, 5]] is no diagonal with an index."""
    values = table.values
    return isinstance(place, Weight) and values.shape[0] == place.size and np.array_equal(values, values.T)


def _hints(term: Term, place: Place) -> list[str]:
    """The keys that would make a term fit."""
    table = term.table
    if table.values.ndim < 2:
        return []
    (height, width), hints = table.values.shape, []
    if any(place.fits(shape[::-1]) and not place.fits(shape) for shape in possible_shapes(term)):
        remedy = 'leave out transpose' if term.keys.get('transpose') else term.remedy('transpose', True)
        hints.append(f'if it is transposed, {remedy}')
    if term.is_open_to_doubt and may_be_entries(table.values):
        hints.append(f'if it is a list of entries, {term.remedy("format", "entries")}')
    if not hints and 'columns' not in term.keys and width > 1:
        if place.fits(term.oriented((height, width - 1))):
            column = next(iter(index_columns(term, table)), 0)
            remedy = term.remedy('columns', other_columns(table, [column]))
            hints.append(f'to leave out its column {column + 1} and take the rows in their order, {remedy}')
        elif any(place.fits(term.oriented((height, count))) for count in (1, *_widths(place)) if count < width):
            hints.append('choose its columns with the key columns = [names or numbers]')
    may_begin_with_header = table.lines and not table.names and are_whole(table.values[0])
    if may_begin_with_header and place.fits(term.oriented((height - 1, width))):
        hints.append(f'if {table.line_of(0)} is a header, put # before it')
    return hints


def _widths(place: Place) -> list[int]:
    return [size for frame in place.frames() for size in frame if size]
