"""The comparison of reduced models on a test set."""

import html
import time
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass

import numpy as np
from pymor.parallel.interface import WorkerPool
from pymor.parameters.base import Mu
from pymor.vectorarrays.interface import VectorArray

from pymor_fta.algorithms.results import Reduction
from pymor_fta.algorithms.training import Training, training_set
from pymor_fta.certificates.gap import ErrorBounds
from pymor_fta.messages import progress_bar
from pymor_fta.models.adjoint_basis import FTAModel, TwoStageModel
from pymor_fta.models.control import OptimalControlModel
from pymor_fta.parallel.pools import batches_of, check_pool, mapper
from pymor_fta.reductors.base import Reductor, check_control_model
from pymor_fta.types import Array, SingularError

_BATCH = 8


@dataclass(frozen=True, eq=False)
class ErrorRow:
    """One reduced model in the table of `error_analysis`. Each array has an entry for every test parameter.

    Attributes
    ----------
    offline_seconds, sizes
        Of the reduction.
    full_seconds, online_seconds, certified_seconds
        Of the full solve, and of the reduced one without and with its bounds.
    adjoint_errors, adjoint_bounds
        Of the final time adjoint, in the state norm. Both are infinite if E is singular.
    control_errors, control_bounds, control_norms
        In the norm (Σ τ uᵀRu)^½.
    control_l2_errors
        In the norm (Σ τ uᵀu)^½, as the paper reports them.
    """

    offline_seconds: float
    sizes: Mapping[str, int]
    full_seconds: Array
    online_seconds: Array
    certified_seconds: Array
    adjoint_errors: Array
    adjoint_bounds: Array
    control_errors: Array
    control_bounds: Array
    control_norms: Array
    control_l2_errors: Array

    @property
    def effectivities(self) -> Array:
        """The bound on the final time adjoint over its error. pyMOR's own analysis reports the inverse."""
        with np.errstate(invalid='ignore'):
            return self.adjoint_bounds / np.maximum(self.adjoint_errors, np.finfo(float).tiny ** 0.5)

    @property
    def bounds_hold(self) -> bool:
        """Whether every error of an adjoint and of a control is within its bound."""
        return bool(
            (self.adjoint_errors <= self.adjoint_bounds).all() and (self.control_errors <= self.control_bounds).all()
        )

    def __repr__(self) -> str:
        return f'<ErrorRow: {", ".join(f"{label} {cell}" for label, cell in _cells(self).items())}>'


def _cells(row: ErrorRow) -> dict[str, str]:
    return {
        'offline time [s]': f'{row.offline_seconds:.3g}',
        'sizes (fta/primal/adjoint)': '/'.join(map(str, row.sizes.values())),
        'online time [ms]': f'{1e3 * row.online_seconds.mean():.3g}',
        'with bounds [ms]': f'{1e3 * row.certified_seconds.mean():.3g}',
        'speed-up': f'{row.full_seconds.mean() / row.online_seconds.mean():.3g}',
        'adjoint error': f'{row.adjoint_errors.mean():.2e}',
        'adjoint bound': f'{row.adjoint_bounds.mean():.2e}',
        'effectivity': f'{row.effectivities.mean():.3g}',
        'control error': f'{row.control_errors.mean():.2e}',
        'control bound': f'{row.control_bounds.mean():.2e}',
        'bounds hold': 'yes' if row.bounds_hold else 'NO',
    }


class ErrorTable(dict[str, ErrorRow]):
    """An `ErrorRow` for each name. It prints as the paper's table of means. See `error_analysis` for an example."""

    def _lines(self) -> list[list[str]]:
        columns = [_cells(row) for row in self.values()]
        labels = columns[0] if columns else ()
        return [['', *map(str, self)], *([label, *(column[label] for column in columns)] for label in labels)]

    def __repr__(self) -> str:
        lines = self._lines()
        widths = [max(map(len, column)) for column in zip(*lines, strict=True)]
        return '\n'.join('  '.join([line[0].ljust(widths[0]), *map(str.rjust, line[1:], widths[1:])]) for line in lines)

    def _repr_html_(self) -> str:
        rows = ''
        for i, line in enumerate(self._lines()):
            tags = ['th', *['td' if i else 'th'] * len(self)]
            cells = (f'<{tag}>{html.escape(cell)}</{tag}>' for tag, cell in zip(tags, line, strict=True))
            rows += f'<tr>{"".join(cells)}</tr>'
        return f'<table>{rows}</table>'


def error_analysis(
    fom: OptimalControlModel,
    reductions: Mapping[str, Reduction],
    test_set: Training = None,
    *,
    pool: WorkerPool | None = None,
    progress: bool | None = None,
) -> ErrorTable:
    """Times, errors and bounds of the named `reductions` of `fom`, as in Table 3 of Kleikamp and Renelt.

    `test_set` is a list of parameters, each of which is solved once with the full model. `pool` and `progress` are as
    for `reduce`.

    Examples
    --------
    >>> import pymor_fta as fta
    >>> grid = fta.TimeGrid.uniform(1, 20)
    >>> system = fta.LTVModel([('k', [-1, -2, -3])], [1, 1, 1], [1, 0.5, 0.1], time_grid=grid, parameters={'k': 1})
    >>> fom = OptimalControlModel(system, control_weight=0.1, target_output=1)
    >>> error_analysis(fom, {'GC': fta.combined_greedy(fom, [1, 2])}, [1.2, 1.7])['GC'].bounds_hold
    True
    """
    check_control_model(fom, terminal_only=False)
    check_pool(pool)
    if not (isinstance(reductions, Mapping) and all(isinstance(value, Reduction) for value in reductions.values())):
        raise ValueError('reductions must map names to the results of reduce or of the other algorithms.')
    for name, reduction in reductions.items():
        if reduction.reductor.fom.solution_space != fom.solution_space:
            raise ValueError(f'reductions: {name!r} was built for a model with other states than fom.')
    parameters = training_set(fom.parameters, test_set, 'test_set')[0]
    records: dict[str, list[tuple[float, ...]]] = {name: [] for name in reductions}
    models = [fom, *(reduction.rom for reduction in reductions.values())]
    with mapper(pool, models) as map_items, progress_bar('error analysis', progress, len(parameters)) as bar:
        for batch in batches_of(parameters, _BATCH):
            for mu, (exact, *answers) in zip(batch, map_items(_answers, batch), strict=True):
                for (name, reduction), answer in zip(reductions.items(), answers, strict=True):
                    records[name].append(_compare(fom, mu, exact, answer, reduction.reductor))
            bar.update(len(batch))
    return ErrorTable(
        (name, ErrorRow(reduction.seconds, _sizes(reduction), *np.array(records[name]).T))
        for name, reduction in reductions.items()
    )


@dataclass(frozen=True)
class _Answer:
    control: Array
    adjoint: VectorArray | None
    seconds: float
    certified_seconds: float
    bounds: ErrorBounds | None


def _answers(models: list[OptimalControlModel], mu: Mu) -> list[_Answer]:
    answers = []
    for model in models:
        start = time.perf_counter()
        solution = model.optimize(mu, certify=False)
        middle = time.perf_counter()
        bounds = None if model is models[0] else model.optimize(mu).bounds
        end, adjoint = time.perf_counter(), None
        with suppress(SingularError):
            adjoint = solution.final_time_adjoint
        answers.append(_Answer(solution.control, adjoint, middle - start, end - middle, bounds))
    return answers


def _compare(
    fom: OptimalControlModel, mu: Mu, exact: _Answer, answer: _Answer, reductor: Reductor
) -> tuple[float, ...]:
    control, adjoint_error = answer.control - exact.control, np.inf
    if exact.adjoint is not None and answer.adjoint is not None:
        adjoint_error = fom.state_norm(reductor.reconstruct(answer.adjoint) - exact.adjoint)[0]
    assert answer.bounds is not None
    return (
        exact.seconds,
        answer.seconds,
        answer.certified_seconds,
        adjoint_error,
        answer.bounds.final_time_adjoint,
        fom.control_norm(control, mu),
        answer.bounds.control,
        fom.control_norm(exact.control, mu),
        float(np.sqrt((control**2 @ fom.system.time_grid.widths).sum())),
    )


def _sizes(reduction: Reduction) -> dict[str, int]:
    """Of the model itself, since its reductor may have grown on."""
    rom = reduction.rom
    states = rom.system.order - len(rom.system.dirichlet_rows)
    if isinstance(rom, TwoStageModel):
        return {'fta': rom.order, 'primal': states, 'adjoint': rom.system.adjoint_system.order}
    return {'RB': rom.order if isinstance(rom, FTAModel) else states}
