"""The signs that a table may mean more than one thing. Each doubt lists its choices, or none without a sign."""

import re
from typing import NamedTuple

import numpy as np

from pymor_fta.io.matrices.tables.table import COORDINATE_NAME, NUMBERED_NAME, Table, are_whole, counts_up
from pymor_fta.io.problem_file.entry_lists import list_formats, looks_like_entries
from pymor_fta.io.problem_file.time_series import marked_times, spans, unnamed_times
from pymor_fta.io.problem_file.values import Term


class Choice(NamedTuple):
    """One way to settle a doubt, by these `keys` of the term."""

    keys: dict[str, object]
    condition: str
    """When it is right, for a message."""
    is_sure: bool = True
    """Otherwise it stands against other choices, but is not taken unless the user gives its keys."""


# The number of the row names among the columns.
_ROW_NAMES = 0
_ENTRIES = Choice({'format': 'entries'}, 'it is a list of entries', is_sure=False)
_SORTED = Choice({'sort': True}, 'its labels place its rows')
_STEPS = Choice({'times': False}, 'the steps come in the order of the file')


def _comma(term: Term) -> list[Choice]:
    """A line such as 1,5 is one number or two. It is hardly one if the first numbers could label the rows."""
    if (pairs := term.stored.as_pairs) is None or 'decimal' in term.keys:
        return []
    first, line = pairs.values[:, 0], repr(pairs.opening[pairs.lines[0] - 1].strip()[:40])
    may_be_labels = len(first) > 1 and (counts_up(np.sort(first)) or (len(first) > 2 and all(np.diff(first) > 0)))
    as_decimal = Choice({'decimal': ','}, f'{line} is one number', is_sure=not may_be_labels)
    return [as_decimal, Choice({'decimal': '.'}, f'{line} is two numbers')]


def _header(term: Term) -> list[Choice]:
    """The first row may be a header: pandas calls its columns 0, 1, 2, …, and a list may begin with its sizes."""
    table = term.table
    if 'header' in term.keys or len(table.lines) < 2 or table.has_header or term.keys.get('format') == 'dense':
        return []
    first, (text, below) = table.values[0], (table.opening[line - 1] for line in table.lines[:2])
    if term.lists_entries:
        has_sizes = len(first) == 3 and first[2] == len(table.lines) - 1 and (table.values <= first)[:, :2].all()
        is_doubted = has_sizes or (counts_up(first) and first[0] == 0)
    elif len(first) == 1:
        is_doubted = text.strip() == '0' and bool(re.search('[.,eE]', below))
    else:
        lacks_names = any(isinstance(column, str) for column in term.keys.get('columns', ())) and not any(table.names)
        is_doubted = lacks_names or (counts_up(first) and 'e' not in text.lower())
    as_data = Choice({'header': False}, f'{table.line_of(0)} is data', is_sure=not term.lists_entries)
    as_header = Choice({'header': True}, f'{table.line_of(0)} is a header', is_sure=not term.lists_entries)
    return [as_data, as_header] if is_doubted else []


def _times(term: Term) -> list[Choice]:
    """A series may hold its times. Unless a name or dates mark them, they must run through the grid."""
    if not term.signal or 'times' in term.keys or term.lists_entries or not term.is_dense:
        return []
    if marked := [term.table.key_of(column) for column in marked_times(term, term.signal)]:
        untransposed = {'transpose': False} if 'transpose' in term.keys else {}
        return [Choice({'times': key, **untransposed}, f'column {key!r} holds its times') for key in marked]
    if 'format' in term.keys or not (found := unnamed_times(term, term.signal)):
        return []
    keys, times, are_dates = found
    as_times = Choice(keys, 'it begins with its times')
    is_spanning = are_dates or spans(np.sort(times) if len(set(times)) == len(times) else times, term.signal)
    if keys['times'] != _ROW_NAMES:
        return [_STEPS, as_times] if is_spanning else []
    # Row names that count, or are whole, are an index as a rule.
    if is_spanning:
        return [_STEPS, as_times._replace(is_sure=False)] if counts_up(np.sort(times)) else [as_times]
    return [] if are_whole(times) else [_STEPS._replace(is_sure=False), as_times._replace(is_sure=False)]


def _columns(term: Term) -> list[Choice]:
    """Columns that may be no data: the positions of a list, an index, coordinates, or times in a table that fits."""
    if term.keys.keys() & {'format', 'index'} or not term.is_dense:
        return []
    table, data = term.table, term.columns
    is_all = data == table.body or 'columns' in term.keys
    as_data: dict[str, object] = {'format': 'dense'} if is_all else {'columns': [table.key_of(at) for at in data]}
    others = [_ENTRIES] if term.is_file and not term.has_times and looks_like_entries(term) else []
    # Names such as u1 and u2 are those of data.
    are_data = table.has_header and all(re.fullmatch(r'[a-z]_?\d+', table.name(at)) for at in data)
    is_settled = are_data or 'columns' in term.keys or (term.has_times and 'transpose' in term.keys)
    if table.lines and len(data) > 1 and not is_settled:
        others += _without_labels(table, data, is_series=term.signal is not None)
        if _looks_like_times(term, table.values[:, data[0]]):
            return [Choice(as_data, 'its first column is data, though it looks like times', is_sure=False), *others]
    return [Choice(as_data, 'all its values are data'), *others] if others else []


def _without_labels(table: Table, data: list[int], is_series: bool) -> list[Choice]:
    """The ways to leave out a column that counts the rows, and in what is no series, nodes and coordinates."""
    first, choices = table.values[:, data[0]], []
    # Two numbers are a weak sign, and none if they count down.
    if len(first) > 2 and counts_up(np.sort(first)):
        choices.append(_as_index(table, data[0], is_sure=True))
    elif (len(first) == 2 and counts_up(first)) or (not is_series and _may_be_nodes(table, data)):
        choices.append(_as_index(table, data[0]))
    elif len(first) > 2 and (counting := [at for at in data if counts_up(table.values[:, at])]):
        choices.append(_as_index(table, counting[0]))
    rest = [table.key_of(at) for at in data if not COORDINATE_NAME.fullmatch(table.name(at))]
    if not is_series and 0 < len(rest) < len(data):
        choices.append(Choice({'columns': rest}, 'it has columns of coordinates', is_sure=False))
    return choices


def _looks_like_times(term: Term, first: np.ndarray) -> bool:
    """Whether the `first` column does, in a series that has no column to spare for them."""
    if not term.signal or term.has_times or 'transpose' in term.keys or len(term.columns) != term.signal.size:
        return False
    return len(first) > 2 and (counts_up(first) or spans(first, term.signal))


def _may_be_nodes(table: Table, columns: list[int]) -> bool:
    """Whether the first column has no name of data, and increases as nodes or the points on a line do."""
    values, name = table.values[:, columns], table.name(columns[0])
    steps = np.diff(values, axis=0)
    if len(values) < 3 or (table.has_header and not COORDINATE_NAME.fullmatch(name)) or (steps > 0).all():
        return False
    is_even = np.ptp(steps[:, 0]) <= 0.01 * steps[0, 0]
    return bool((steps[:, 0] > 0).all() and (is_even or (are_whole(values[:, 0]) and not are_whole(values))))


def _as_index(table: Table, column: int, is_sure: bool = False) -> Choice:
    return Choice({'index': table.key_of(column)}, f'column {table.key_of(column)!r} only labels its rows', is_sure)


def _kind_of_list(term: Term) -> list[Choice]:
    """A load on an unknown that was left out must not pass for a list of indices, so only the first kind is sure."""
    kinds = list_formats(term) if term.lists_entries and term.keys['format'] == 'entries' else []
    return [Choice({'format': kind}, f'its lines are "{kind}"', is_sure=kind == kinds[0]) for kind in kinds]


def _order(term: Term) -> list[Choice]:
    """Labels out of order may tell where each row belongs, or be left over from sorting a data frame."""
    if 'sort' in term.keys or term.lists_entries or term.has_times or not (term.table.lines or 'index' in term.keys):
        return []
    is_in_order = all((np.diff(order) == 1).all() for order in term.label_order())
    return [] if is_in_order else [_SORTED, Choice({'sort': False}, 'the order of the file holds')]


def _square(term: Term) -> list[Choice]:
    """With as many steps as entries, only names tell which way a series runs."""
    if not term.signal or 'transpose' in term.keys or term.lists_entries or term.has_times:
        return []
    if not 1 < term.signal.size == term.signal.grid.steps == term.table.values.shape[0] == len(term.columns):
        return []
    has_names = term.table.has_header and not all(NUMBERED_NAME.fullmatch(term.table.name(at)) for at in term.columns)
    by_rows = Choice({'transpose': True}, 'it has a row for each step')
    return [by_rows] if has_names else [by_rows, Choice({'transpose': False}, 'it has a column for each step')]


# They are asked in this order, of a term that has the keys of the choices so far. A list has headers of its own.
DOUBTS = _comma, _header, _times, _columns, _header, _kind_of_list, _order, _square


def remedies(term: Term) -> list[Choice]:
    """The keys to try on a table that does not fit, though it gives no sign of them."""
    transposed = Choice({'transpose': not term.keys.get('transpose')}, 'it is transposed')
    if not term.is_dense:
        return [transposed] if term.is_table else []
    table, choices = term.table, [Choice({'format': 'dense'}, 'all its values are data'), _ENTRIES]
    if table.lines and not table.has_header and are_whole(table.values[0]):
        choices.append(Choice({'header': True}, f'{table.line_of(0)} is a header'))
    if len(table.body) > 1 and 'columns' not in term.keys:
        choices.append(_as_index(table, table.body[0]))
    if term.signal:
        key = table.key_of([*marked_times(term, term.signal), 0][0])
        choices += [_STEPS, _SORTED, Choice({'times': key}, f'the times in column {key!r} hold as they stand')]
    return [transposed, *(choice for choice in choices if not choice.keys.keys() & term.keys.keys())]
