"""The steps that the paper's four two-stage algorithms are made of."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Literal

import numpy as np
from pymor.parameters.base import Mu

from pymor_fta.algorithms.greedy import Extend, Greedy
from pymor_fta.algorithms.measurement import Measurement, attempt, measure_adjoint, review_adjoint
from pymor_fta.algorithms.results import Reduction
from pymor_fta.algorithms.training import Training, key_of, training_set
from pymor_fta.algorithms.two_stage.snapshots import Snapshots, compress
from pymor_fta.linalg.bases import modes_needed
from pymor_fta.linalg.blocks import hstack
from pymor_fta.messages import progress_bar
from pymor_fta.models.control import OptimalControlModel
from pymor_fta.models.posing.arguments import check_tolerance
from pymor_fta.parallel.pools import batches_of, mapper
from pymor_fta.reductors.workspace import Workspace
from pymor_fta.types import Array, Block

Estimator = Literal['gap', 'gramian']
SystemMethod = Literal['hapod', 'pod-greedy']
AdjointMethod = Literal['greedy', 'pod']

_SYSTEM_BASES = ('primal', 'adjoint')

# Below this share, what a full solution adds to the adjoint basis is the rounding error of its solve.
ADJOINT_INDEPENDENCE = 1e-10
# The HaPOD keeps modes down to this share of its tolerance, so that tightening it needs no second pass.
_RESERVE = 1e-3
_SNAPSHOTS_PER_BATCH = 256
_POD_GREEDY_MODES = 20


def check_methods(system_method: str, adjoint_method: str) -> None:
    if system_method not in ('hapod', 'pod-greedy'):
        raise ValueError(f"system_method must be 'hapod' or 'pod-greedy', but is {system_method!r}.")
    if adjoint_method not in ('greedy', 'pod'):
        raise ValueError(f"adjoint_method must be 'greedy' or 'pod', but is {adjoint_method!r}.")


def _measure_system(rom: OptimalControlModel, mu: Mu, tolerance: float, atol: float) -> Measurement:
    """The part of the bound on the final time adjoint that the reduced systems cause."""
    found = measure_adjoint(rom, mu, tolerance)
    # While the adjoint basis still misses `atol`, the sweeps are not the optimal ones. Resolving them closely would
    # double the system bases for nothing.
    residual = found.parts.get('residual', 0.0)
    goal = max(found.goal, residual * (residual > atol))
    return replace(found, bound=_system_part(found.parts), tolerance=goal, floor=0.0)


def _system_part(parts: Mapping[str, float]) -> float:
    return sum(value for name, value in parts.items() if name not in ('residual', 'round-off')) if parts else np.inf


class _WaitingModes:
    """POD modes that join their bases as the tolerance falls, at most `limit` of them for each.

    For each basis, `modes` holds their columns and their singular values over the root of the number of snapshots.
    """

    def __init__(
        self, workspace: Workspace, modes: Mapping[str, tuple[Block, Array]], limit: int | None = None
    ) -> None:
        self._workspace, self._modes, self._taken = workspace, modes, dict.fromkeys(modes, 0)
        self._most = {name: len(sizes[:limit]) for name, (_, sizes) in modes.items()}

    @property
    def waiting(self) -> list[str]:
        """The bases for which modes are left."""
        return [name for name in self._modes if self._taken[name] < self._most[name]]

    def add(self, tolerances: Mapping[str, float]) -> int:
        """Add the modes that the mean errors `tolerances` call for."""
        added = 0
        for name, (vectors, sizes) in self._modes.items():
            count = min(modes_needed(sizes, tolerances[name]), self._most[name])
            added += self._workspace.extend(name, vectors[:, self._taken[name] : count])
            self._taken[name] = count
        return added


class TwoStageBuild:
    """The `TwoStageReductor` of `greedy`, with the parameters, tolerances and full solutions that its extensions share.

    The system bases may have training parameters of their own, which the user knows as `argument`.
    """

    def __init__(
        self,
        greedy: Greedy,
        atol: float,
        system_tol: float,
        training: Training,
        system_training: Training = None,
        argument: str = 'system_training',
    ) -> None:
        self.greedy, self.reductor, self.atol = greedy, greedy.reductor, check_tolerance('atol', atol)
        self._tolerances = dict.fromkeys(_SYSTEM_BASES, check_tolerance('system_tol', system_tol))
        parameters = self.reductor.fom.parameters
        self.training, self._fresh = training_set(parameters, training)
        self.system_training = self.training
        if system_training is not None:
            self.system_training = training_set(parameters, system_training, argument)[0]
        self.reductor.workspace.suggest_reference(self.training + self.system_training)
        self.snapshots = Snapshots(self.reductor.fom)
        self._reserve = _WaitingModes(self.reductor.workspace, {})

    def search(self, extend: Extend) -> Reduction:
        """The greedy loop on the bound of the fully reduced model, or on the exact gap where that has none."""
        review = partial(review_adjoint, self.reductor.fom, self.reductor.reconstruct)
        return self.greedy.run(self.training, partial(measure_adjoint, atol=self.atol), extend, self._fresh, review)

    def system_then_search(self, system_method: SystemMethod, adjoint_method: AdjointMethod) -> Reduction:
        """Algorithm 1. A resumed build that has its system bases goes on from them."""
        if not all(len(self.reductor.bases[name]) for name in _SYSTEM_BASES):
            if system_method == 'pod-greedy':
                self._pod_greedy(self.system_training)
            else:
                self._compress_trajectories(self.system_training)
        if adjoint_method == 'pod':
            self._compress_adjoints(self.system_training)
        return self.search(self._extend_either)

    def search_system(self, training: Sequence[Mu], tolerance: float, extend: Callable[[Mu], int]) -> None:
        """An inner greedy loop on the system's part of the bound. If it stalls, the outer loop takes over."""
        measure = partial(_measure_system, tolerance=tolerance, atol=self.atol)
        self.greedy.inner().enrich(training, measure, lambda mu, found: 0 if found.caveat else extend(mu))

    def extend_adjoint(self, mu: Mu) -> int:
        return self.reductor.workspace.extend('fta', self.snapshots.final_adjoint(mu), ADJOINT_INDEPENDENCE)

    def _compress_adjoints(self, training: Sequence[Mu]) -> None:
        """The adjoint basis by a HaPOD of the final time adjoints of all `training` parameters."""
        batches = batches_of(training, 32)

        def adjoints(i: int) -> list[Block]:
            return [hstack([self.snapshots.final_adjoint(mu) for mu in batches[i]])]

        (modes,) = self._compress('adjoints', batches, adjoints, self.atol / 100)
        self.reductor.workspace.extend('fta', modes)

    def _compress_trajectories(self, training: Sequence[Mu]) -> None:
        """The system bases by a HaPOD of the optimal trajectories of all `training` parameters."""
        points = self.reductor.fom.system.time_grid.steps + 1
        batches = batches_of(training, max(2, _SNAPSHOTS_PER_BATCH // points // 2 * 2))
        greedy = self.greedy
        with (
            mapper(greedy.pool, self.reductor.fom) as map_items,
            progress_bar('HaPOD', greedy.progress, len(training)) as bar,
        ):

            def trajectories(i: int) -> list[Block]:
                batch = self.snapshots.batch(batches[i], map_items)
                bar.update(sum(map(len, batches[: i + 1])) - bar.n)
                return batch

            tolerance = _RESERVE * min(self._tolerances.values())
            compressed = self._compress('trajectories', batches, trajectories, tolerance)
        workspace, root = self.reductor.workspace, np.sqrt(len(training) * points)
        modes = [(block, workspace.basis_norm.of(block) / root) for block in compressed]
        self._reserve = _WaitingModes(workspace, dict(zip(_SYSTEM_BASES, modes, strict=True)))
        self._reserve.add(self._tolerances)

    def _compress(
        self, name: str, batches: Sequence[Sequence[Mu]], snapshots: Callable[[int], list[Block]], tolerance: float
    ) -> list[Block]:
        """The reductor keeps the finished batches, so that a resumed build with the same ones goes on from them."""
        workspace, task = self.reductor.workspace, (name, *(tuple(map(key_of, batch)) for batch in batches))
        return compress(len(batches), snapshots, tolerance, workspace.basis_norm, workspace.unfinished, task)

    def extend_system(self, mu: Mu, target: float) -> int:
        """Add something of the optimal trajectories of `mu`, and then more until their bound meets `target`."""
        modes = self._modes(mu)
        return self._add_any(modes) + self._add_until(modes, mu, target)

    def extend_system_basis(self, mu: Mu, name: str) -> int:
        """Add something of one optimal trajectory of `mu` to the basis `name`."""
        return self._add_any(self._modes(mu, [name]))

    def resolve_system(self, mu: Mu, target: float) -> int:
        """As `extend_system`, but trajectories that meet both the system tolerance and `target` add nothing."""
        modes = self._modes(mu)
        return modes.add(self._tolerances) + self._add_until(modes, mu, target)

    def _extend_either(self, mu: Mu, found: Measurement) -> int:
        """The adjoint basis, and the system bases only if they are what keeps the bound up."""
        added = self.extend_adjoint(mu)
        if added and _system_part(found.parts) <= max(found.parts.get('residual', 0), found.goal):
            return added
        while self._reserve.waiting:
            self._tighten(_SYSTEM_BASES)
            if released := self._reserve.add(self._tolerances):
                return added + released
        return added + self.extend_system(mu, self.atol / 2)

    def _modes(self, mu: Mu, names: Sequence[str] = _SYSTEM_BASES, limit: int | None = None) -> _WaitingModes:
        """What the bases `names` miss of the optimal trajectories of `mu`."""
        workspace, modes = self.reductor.workspace, {}
        for name, block in zip(_SYSTEM_BASES, self.snapshots.trajectories(mu), strict=True):
            if name in names:
                vectors, values = workspace.new_components(name, block)
                modes[name] = vectors, values / np.sqrt(block.shape[1])
        return _WaitingModes(workspace, modes, limit)

    def _add_any(self, modes: _WaitingModes) -> int:
        """Tighten the system tolerance until it calls for any of the `modes`."""
        while not (added := modes.add(self._tolerances)) and modes.waiting:
            self._tighten(modes.waiting)
        return added

    def _add_until(self, modes: _WaitingModes, mu: Mu, target: float) -> int:
        """Tighten the system tolerance until the bound for the optimal control at `mu` meets `target`."""
        added = 0
        while (waiting := modes.waiting) and (lacking := [n for n in self._lacking_bases(mu, target) if n in waiting]):
            self._tighten(lacking)
            added += modes.add(self._tolerances)
        return added

    def _tighten(self, names: Sequence[str]) -> None:
        for name in names:
            self._tolerances[name] /= 10

    def _lacking_bases(self, mu: Mu, target: float) -> Sequence[str]:
        """The system bases that keep the bound for the optimal control at `mu` above `target`."""
        outcome = attempt(lambda: self.reductor.reduce().certify(self.snapshots.optimum(mu).control, mu))
        if isinstance(outcome, Measurement) or outcome.bounds is None:
            return _SYSTEM_BASES
        parts = outcome.bounds.parts
        if _system_part(parts) <= target:
            return ()
        return [name for name in _SYSTEM_BASES if parts.get(name, np.inf) > target / 2]

    def _pod_greedy(self, training: Sequence[Mu]) -> None:
        """The estimators need a control to judge the bases by, so the final time adjoints come along for the while."""
        kept = self.reductor.bases['fta'].copy()

        def extend(mu: Mu) -> int:
            return self.extend_adjoint(mu) + self._add_any(self._modes(mu, limit=_POD_GREEDY_MODES))

        try:
            extend(training[0])
            self.search_system(training, self.atol / 2, extend)
        finally:
            self.reductor.bases['fta'] = kept
