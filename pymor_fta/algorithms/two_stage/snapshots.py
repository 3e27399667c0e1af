"""Full solutions, each computed once."""

from collections.abc import Sequence

from pymor.parameters.base import Mu

from pymor_fta.algorithms.training import key_of
from pymor_fta.cache import Cache
from pymor_fta.discrete.optimum import find_optimum
from pymor_fta.discrete.problem import ControlProblem
from pymor_fta.discrete.proposal import Proposal
from pymor_fta.models.control import OptimalControlModel
from pymor_fta.reductors.two_stage import optimal_trajectories
from pymor_fta.solvers.vectors.blocks import hstack
from pymor_fta.solvers.workers import Mapper
from pymor_fta.types import Block


class Snapshots:
    """Keeps the optimal control and multiplier of each solved parameter. Two sweeps give its trajectories."""

    def __init__(self, fom: OptimalControlModel) -> None:
        self.fom = fom
        self._optima: dict[bytes, Proposal] = {}
        self._cache = Cache()

    def optimum(self, mu: Mu) -> Proposal:
        if key_of(mu) not in self._optima:
            self._optima[key_of(mu)] = _without_sweeps(find_optimum(self._problem(mu)))
        return self._optima[key_of(mu)]

    def final_adjoint(self, mu: Mu) -> Block:
        """One column of the free rows."""
        adjoint = self.fom.adjoint_of(self._problem(mu), self.optimum(mu))
        return adjoint[self.fom.system.discrete_system.rows.free]

    def trajectories(self, mu: Mu) -> tuple[Block, Block]:
        return optimal_trajectories(self._problem(mu), self.optimum(mu))

    def batch(self, parameters: Sequence[Mu], map_items: Mapper[OptimalControlModel]) -> list[Block]:
        """The states and the adjoints of all `parameters`, from workers that share the model."""
        self._cache = Cache()  # The batch needs the memory.
        optima, *families = zip(
            *map_items(_solve, [(mu, self._optima.get(key_of(mu))) for mu in parameters]), strict=True
        )
        self._optima.update(zip(map(key_of, parameters), optima, strict=True))
        return [hstack(family) for family in families]

    def _problem(self, mu: Mu) -> ControlProblem:
        # The latest problem holds its factorisations.
        return self._cache.latest('problem', key_of(mu), lambda: self.fom.problem_at(mu))


def _solve(fom: OptimalControlModel, task: tuple[Mu, Proposal | None]) -> tuple[Proposal, Block, Block]:
    problem = fom.problem_at(task[0])
    optimum = task[1] or find_optimum(problem)
    return _without_sweeps(optimum), *optimal_trajectories(problem, optimum)


def _without_sweeps(optimum: Proposal) -> Proposal:
    """The feedback of an unstable system holds its factors, which are large and do not pickle."""
    return Proposal(optimum.control, optimum.coordinates, optimum.observation)
