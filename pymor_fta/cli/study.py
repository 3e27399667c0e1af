"""`pymor-fta solve --parameters … --table …`: a row of results for each row of parameters."""

import re
import sys
from collections.abc import Collection, Iterable, Iterator, Mapping, Sequence
from contextlib import closing
from pathlib import Path

import numpy as np
from pymor.parameters.base import Mu

from pymor_fta.cli.console import report, say_entry
from pymor_fta.cli.destinations import is_standard_output, is_stream, numbered, reads_as_value, unused_name, write_csv
from pymor_fta.io.files import prefix_errors
from pymor_fta.io.matrices.matrix_file import read_file, split_key
from pymor_fta.io.matrices.tables.table import INDEX_NAME, counts_up
from pymor_fta.messages import counted
from pymor_fta.models.control import OptimalControlModel
from pymor_fta.models.solution import ControlSolution
from pymor_fta.models.solving.many_parameters import RowCheck, RowOutcome, outcomes_of
from pymor_fta.parameters.names import by_name, column_names, column_positions, component_named
from pymor_fta.types import Array

_BOUNDS = ('control', 'cost', 'suboptimality', 'final_output', 'final_time_adjoint')

# Those of one row. It is empty if the row has no solution.
Results = list[float]

_RUN_NAME = re.compile(r'(run|case|design|sample|scenario|trial)([ _.]?(id|no\.?|nr\.?|name|number))?|name|label', re.I)


def run_study(model: OptimalControlModel, source: Path, settings: Mapping[str, Sequence[float]], table: Path) -> None:
    """Solve for each row of `source`, with the `settings` in all rows. A row that fails does not stop the others."""
    labels, columns = read_named_columns(source, column_names(model.parameters))
    with prefix_errors(source):
        header, values = _with_settings(columns, settings)
        rows = _checked_rows(model, values[:, column_positions(model.parameters, header)])
    finished: list[Results] = []

    def results(outcomes: Iterable[RowOutcome]) -> Iterator[Results]:
        for row, outcome in enumerate(outcomes, 1):
            if isinstance(outcome, ValueError):
                report('warning', f'{source}: row {row}: {outcome}')
            finished.append([] if isinstance(outcome, ValueError) else results_of(outcome))
            yield finished[-1]

    # A bar would cut through a table that shows on the same terminal.
    progress = False if is_standard_output(table) and sys.stdout.isatty() else None
    try:
        with closing(outcomes_of(model, rows, True, None, progress)) as outcomes:
            write_results(table, header, values, results(outcomes), model.dim_output, labels)
    except (KeyboardInterrupt, MemoryError):
        # A stream has its rows already, and an old table does not give way to a part of a new one.
        if finished and not is_stream(table):
            path = unused_name(table)
            write_results(path, header, values, finished + [[]] * (len(rows) - len(finished)), model.dim_output, labels)
            report('warning', f'{path} has the results of the first {counted(len(finished), "row")} of {len(rows)}')
        raise
    if failures := finished.count([]):
        raise ValueError(f'no solution for {failures} of {counted(len(rows), "row")}; their results are left empty')
    if not is_standard_output(table):
        say_entry('table', f'{table} ({counted(len(rows), "row")})')


def write_results(
    path: Path,
    header: Sequence[str],
    values: Array,
    results: Iterable[Results],
    outputs: int,
    labels: Mapping[str, Sequence[str]],
) -> None:
    """Each row has its `labels`, the `values` of the parameters under their `header`, and its `results`."""
    titles = ['cost', 'control_norm', *(f'bound_{name}' for name in _BOUNDS), *numbered('y', outputs)]
    # A parameter that is called like a result, or would not stay text, takes its other spelling.
    header = [f'{name}[0]' if name in titles or reads_as_value(name) else name for name in (*labels, *header)]
    empty: Sequence[float | None] = [None] * len(titles)
    rows = (
        [*(label[row] for label in labels.values()), *values[row], *(found or empty)]
        for row, found in enumerate(results)
    )
    write_csv(path, [*header, *titles], rows, all(''.join(label).isascii() for label in labels.values()))


def results_of(solution: ControlSolution) -> Results:
    bounds = (getattr(solution.bounds, name) for name in _BOUNDS)
    return [solution.cost, solution.control_norm, *bounds, *solution.final_output]


def _with_settings(columns: Mapping[str, Array], settings: Mapping[str, Sequence[float]]) -> tuple[list[str], Array]:
    """The header and the rows of the `columns`, with more for the `settings`."""
    for name in settings:
        if any(title.partition('[')[0] == name for title in columns):
            raise ValueError(f'it has a column for {name}, which --set gives too')
    if not columns:
        raise ValueError('none of its columns is named as a parameter')
    values = np.column_stack(list(columns.values()))
    fixed = [value for setting in settings.values() for value in setting]
    header = [*columns, *column_names({name: len(setting) for name, setting in settings.items()})]
    return header, np.hstack([values, np.tile(fixed, (len(values), 1))])


def _checked_rows(model: OptimalControlModel, values: Array) -> list[Mu]:
    check, rows = RowCheck(model), []
    for row, mu in enumerate(values, 1):
        with prefix_errors(f'row {row}'):
            rows.append(check.parsed(by_name(model.parameters, mu)))
    return rows


def read_named_columns(reference: Path, names: Collection[str]) -> tuple[dict[str, list[str]], dict[str, np.ndarray]]:
    """The labels of the rows as text, and the finite numbers of the other columns, each by its title.

    The `names` are those of the parameters. An unnamed index is left out if it only counts the rows.
    """
    table = read_file(*split_key(reference), names=names)
    if table.as_pairs and all(component_named(title, names) for title in table.as_pairs.names):
        table = table.as_pairs
    with prefix_errors(reference):
        if not any(table.names):
            raise ValueError(f'{table.line_of(0)}: no header has a name for each of its {len(table.body)} columns')
        labels, columns = {}, {}
        for column, name in enumerate(table.names):
            # R spells mu[0] as mu.0.
            title, numbers = re.sub(r'\.(\d+)\.$', r'[\1]', name), table.values[:, column]
            if title in labels or title in columns:
                raise ValueError(f'its header has the name {title!r} twice')
            if (column < table.row_names or not (column or title)) and counts_up(numbers):
                continue
            if column < table.row_names:
                title = f'index{column or ""}'
            elif not title:
                raise ValueError('its header leaves a column without a name')
            is_text = column in table.cells and np.isnan(numbers).all()
            is_label = INDEX_NAME.fullmatch(title) or _RUN_NAME.fullmatch(title) or not name or is_text
            if is_label and not component_named(title, names):
                labels[title] = list(table.cells.get(column) or (f'{number:.15g}' for number in numbers))
            else:
                columns[title] = table.numbers([column])[:, 0]
        return labels, columns
