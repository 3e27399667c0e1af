"""`pymor-fta solve --parameters … --table …`: a row of results for each row of parameters."""

import sys
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import closing
from pathlib import Path

import numpy as np
from pymor.parameters.base import Mu

from pymor_fta.cli.console import report, say_entry
from pymor_fta.cli.csv_file import numbered, reads_as_value, write_csv
from pymor_fta.cli.files import is_standard_output
from pymor_fta.io.matrices.arrays import prefix_errors
from pymor_fta.io.matrices.named_columns import read_named_columns
from pymor_fta.messages import counted
from pymor_fta.models.control import OptimalControlModel
from pymor_fta.models.queries.many import Outcome, outcomes_of
from pymor_fta.models.queries.rows import RowCheck
from pymor_fta.models.solution import ControlSolution
from pymor_fta.parameters.columns import column_names, column_positions
from pymor_fta.types import Array

_BOUNDS = ('control', 'cost', 'suboptimality', 'final_output', 'final_time_adjoint')


def run_study(model: OptimalControlModel, source: Path, settings: Mapping[str, Sequence[float]], table: Path) -> None:
    """Solve for each row of `source`, with the `settings` in all rows. A row that fails does not stop the others."""
    columns = read_named_columns(source)
    with prefix_errors(source):
        header, values = _with_settings(columns, settings)
        rows = _checked_rows(model, values[:, column_positions(model.parameters, header)])
    failures: list[int] = []

    def solutions(outcomes: Iterable[Outcome]) -> Iterator[ControlSolution | None]:
        for row, outcome in enumerate(outcomes, 1):
            if isinstance(outcome, ValueError):
                report('warning', f'{source}: row {row}: {outcome}')
                failures.append(row)
            yield None if isinstance(outcome, ValueError) else outcome

    # A bar would cut through a table that shows on the same terminal.
    progress = False if is_standard_output(table) and sys.stdout.isatty() else None
    with closing(outcomes_of(model, rows, True, None, progress)) as outcomes:
        write_results(table, header, values, solutions(outcomes), model.dim_output)
    if failures:
        raise ValueError(
            f'no solution for {len(failures)} of {counted(len(rows), "row")}; their results are left empty'
        )
    if not is_standard_output(table):
        say_entry('table', f'{table} ({counted(len(rows), "row")})')


def write_results(
    path: Path, header: Sequence[str], values: Array, solutions: Iterable[ControlSolution | None], outputs: int
) -> None:
    """The `values` of the parameters under their `header`, each row followed by the results of its solution."""
    results = ['cost', 'control_norm', *(f'bound_{name}' for name in _BOUNDS), *numbered('y', outputs)]
    # A parameter that is called like a result, or would not stay text, takes its other spelling.
    header = [f'{name}[0]' if name in results or reads_as_value(name) else name for name in header]
    rows = (
        [*row, *([None] * len(results) if solution is None else _results(solution))]
        for row, solution in zip(values, solutions, strict=True)
    )
    write_csv(path, [*header, *results], rows)


def _results(solution: ControlSolution) -> list[float]:
    bounds = (getattr(solution.bounds, name) for name in _BOUNDS)
    return [solution.cost, solution.control_norm, *bounds, *solution.final_output]


def _with_settings(columns: Mapping[str, Array], settings: Mapping[str, Sequence[float]]) -> tuple[list[str], Array]:
    """The header and the rows of the `columns`, with more for the `settings`."""
    for name in settings:
        if any(title.partition('[')[0] == name for title in columns):
            raise ValueError(f'it has a column for {name}, which --set gives too')
    values = np.column_stack(list(columns.values()))
    fixed = [value for setting in settings.values() for value in setting]
    header = [*columns, *column_names({name: len(setting) for name, setting in settings.items()})]
    return header, np.hstack([values, np.tile(fixed, (len(values), 1))])


def _checked_rows(model: OptimalControlModel, values: Array) -> list[Mu]:
    check, rows = RowCheck(model), []
    for row, mu in enumerate(values, 1):
        with prefix_errors(f'row {row}'):
            rows.append(check.parsed(mu))
    return rows
