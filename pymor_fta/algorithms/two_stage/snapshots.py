"""Full solutions, each computed once, and their incremental HaPOD (Himpe, Leibner and Rave, 2018)."""

from collections.abc import Callable, Hashable, Sequence

from pymor.algorithms.hapod import inc_hapod_tree, std_local_eps
from pymor.parameters.base import Mu

from pymor_fta.algorithms.training import key_of
from pymor_fta.cache import Cache
from pymor_fta.linalg.bases import principal_components
from pymor_fta.linalg.blocks import hstack, lengths
from pymor_fta.linalg.spectra import Norm
from pymor_fta.models.control import OptimalControlModel
from pymor_fta.optimizers.optimum import find_optimum
from pymor_fta.optimizers.proposal import Proposal
from pymor_fta.parallel.pools import Mapper
from pymor_fta.reductors.two_stage import optimal_trajectories
from pymor_fta.stepping.problem import ControlProblem
from pymor_fta.types import Block

# The share of the error that the last POD may spend, as in the paper.
_OMEGA = 0.9

# What a HaPOD has done so far: how many batches, how many snapshots they held, and the modes of each family.
Progress = tuple[int, int, list[Block]]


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


def compress(
    batches: int,
    snapshots: Callable[[int], list[Block]],
    tolerance: float,
    norm: Norm,
    unfinished: dict[Hashable, Progress] | None = None,
    task: Hashable = None,
) -> list[Block]:
    """The modes, times their singular values, of several families of snapshots, each to a mean error `tolerance`.

    `snapshots(i)` gives batch i of every family, all of one shape. Each batch is computed once and then dropped. Until
    the last is done, `unfinished` holds the progress of this `task`, and another call goes on from there.

    The tree and its local tolerances are pyMOR's. Its `hapod` walks the tree in a thread of its own, whatever the
    `executor`: it returns None after an exception, and goes on using the pool after an interrupt. It also takes one
    family at a time, so a second one would need each batch to be computed again, or kept.
    """
    tree = inc_hapod_tree(batches)
    local_error = std_local_eps(tree, tolerance, _OMEGA, pod_on_leafs=False)
    merges = {node.tag: node.parent for node in tree.traverse() if node.is_leaf}
    unfinished = {} if unfinished is None else unfinished
    key = task, batches, tolerance
    done, count, modes = unfinished.setdefault(key, (0, 0, []))
    for i in range(done, batches):
        families = snapshots(i)
        count += families[0].shape[1]
        if modes:
            families = [hstack(pair) for pair in zip(modes, families, strict=True)]
        error = local_error(merges[i], count, families[0].shape[1])
        modes = [principal_components(family[:, lengths(family) > 0], norm, error)[0] for family in families]
        unfinished[key] = i + 1, count, modes
        del families
    del unfinished[key]
    return modes
