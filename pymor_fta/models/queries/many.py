"""The optimal controls for many parameters."""

from collections.abc import Iterable, Mapping
from typing import Protocol

from pymor.parallel.interface import WorkerPool
from pymor.parameters.base import Mu, Parameters

from pymor_fta.models.arguments import parse_mu
from pymor_fta.models.solution import ControlSolution
from pymor_fta.progress import progress_bar
from pymor_fta.solvers.workers import check_pool, mapper
from pymor_fta.types import MuLike


class Optimizer(Protocol):
    parameters: Parameters

    def optimize(self, mu: MuLike = None, certify: bool = True) -> ControlSolution: ...


def optimize_many(
    model: Optimizer, parameters: Iterable[MuLike], certify: bool, pool: WorkerPool | None, progress: bool | None
) -> list[ControlSolution]:
    check_pool(pool)
    rows = _parsed_rows(model.parameters, parameters)
    solutions: list[ControlSolution] = []
    size = len(pool) if pool else 1
    with mapper(pool, (model, certify)) as map_rows, progress_bar('optimize', progress, len(rows)) as bar:
        for start in range(0, len(rows), size):
            solutions += map_rows(_optimize, rows[start : start + size])
            bar.update(len(solutions) - start)
    return solutions


def _optimize(task: tuple[Optimizer, bool], mu: Mu) -> ControlSolution:
    model, certify = task
    return model.optimize(mu, certify)


def _parsed_rows(declared: Parameters, parameters: Iterable[MuLike]) -> list[Mu]:
    if not isinstance(parameters, Iterable) or isinstance(parameters, Mapping | Mu | str):
        raise ValueError(f'parameters must be a list of values for the parameters {dict(declared)}.')
    rows = []
    for row, mu in enumerate(parameters):
        try:
            rows.append(parse_mu(declared, mu))
        except ValueError as error:
            raise ValueError(f'parameters, row {row}: {error}') from None
    return rows
