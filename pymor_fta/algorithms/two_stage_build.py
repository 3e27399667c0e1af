"""The steps that the paper's four strategies are made of."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
from pymor.parameters.base import Mu

from pymor_fta.algorithms.compression import compress
from pymor_fta.algorithms.greedy import Greedy, Measurement
from pymor_fta.algorithms.progress import progress_bar
from pymor_fta.algorithms.results import Reduction
from pymor_fta.algorithms.snapshots import Snapshots
from pymor_fta.algorithms.training import Sampler
from pymor_fta.algorithms.workers import mapper
from pymor_fta.numerics.pod import modes_needed
from pymor_fta.numerics.types import Array

SYSTEM_BASES = ('primal', 'adjoint')

# Below this share, what a full solution adds to the adjoint basis is the rounding error of its solve.
ADJOINT_INDEPENDENCE = 1e-10
# The HaPOD keeps modes down to this share of its tolerance, so that tightening it needs no second pass.
_RESERVE = 1e-3
_SNAPSHOTS_PER_BATCH = 256
_POD_GREEDY_MODES = 20


def measure_adjoint(rom: Any, mu: Mu, atol: float) -> Measurement:
    """The bound on the final time adjoint."""
    try:
        bounds = rom.optimize(mu).bounds
    except ValueError:
        # A small basis can be unstable. If the fault lies with the parameter, the full solve there reports it.
        return Measurement(np.inf, atol)
    if bounds.final_time_adjoint == np.inf:
        return Measurement(np.inf, atol, caveat=bounds.method)
    return Measurement(bounds.final_time_adjoint, max(atol, 2 * bounds.parts['round-off']), bounds.parts)


def _measure_system(rom: Any, mu: Mu, tolerance: float, atol: float) -> Measurement:
    """The part of that bound that the reduced systems cause."""
    found = measure_adjoint(rom, mu, tolerance)
    # While the adjoint basis still misses `atol`, the sweeps are not the optimal ones. Resolving them closely would
    # double the system bases for nothing.
    residual = found.parts.get('residual', 0.0)
    return replace(found, bound=system_part(found.parts), tolerance=max(found.tolerance, residual * (residual > atol)))


def system_part(parts: Any) -> float:
    return sum(value for name, value in parts.items() if name not in ('residual', 'round-off')) if parts else np.inf


class TwoStageBuild:
    """The reductor of `greedy`, with the tolerances and the full solutions that its extensions share."""

    def __init__(self, greedy: Greedy, atol: float, system_tol: float) -> None:
        self.greedy, self.reductor, self.atol = greedy, greedy.reductor, atol
        self._tolerances = dict.fromkeys(SYSTEM_BASES, system_tol)
        self.snapshots = Snapshots(self.reductor.fom)
        self._reserve: list[Array] = []
        self._snapshot_count = 0

    def search(
        self, training: Sequence[Mu], extend: Callable[[Mu, Measurement], Any], fresh: Sampler | None
    ) -> Reduction:
        """The greedy loop on the bound of the fully reduced model, or on the exact gap where that has none."""
        return self.greedy.run(training, partial(measure_adjoint, atol=self.atol), extend, fresh, self._exact_gap)

    def search_system(self, training: Sequence[Mu], tolerance: float, extend: Callable[[Mu], Any]) -> None:
        """An inner greedy loop on the system's part of the bound. If it stalls, the outer loop takes over."""
        measure = partial(_measure_system, tolerance=tolerance, atol=self.atol)
        self.greedy.inner().run(training, measure, lambda mu, found: not found.caveat and extend(mu))

    def extend_adjoint(self, mu: Mu) -> int:
        return self.reductor._extend('fta', self.snapshots.final_adjoint(mu), ADJOINT_INDEPENDENCE)

    def compress_adjoints(self, training: Sequence[Mu]) -> None:
        """The adjoint basis by a HaPOD of the final time adjoints of all `training` parameters."""
        batches = _batches(training, 32)

        def adjoints(i: int) -> list[Array]:
            return [np.hstack([self.snapshots.final_adjoint(mu) for mu in batches[i]])]

        self.reductor._extend('fta', *compress(len(batches), adjoints, self.atol / 100, self.reductor._basis_norm))

    def reduce_system(self, training: Sequence[Mu], method: str) -> None:
        """The system bases from the optimal trajectories of `training`, unless a resumed build has them."""
        if all(len(self.reductor.bases[name]) for name in SYSTEM_BASES):
            return
        if method == 'pod-greedy':
            self._pod_greedy(training)
            return
        points = self.reductor.fom.system.time_grid.steps + 1
        batches = _batches(training, max(2, _SNAPSHOTS_PER_BATCH // points // 2 * 2))
        greedy = self.greedy
        with (
            mapper(greedy.pool, self.reductor.fom) as map_items,
            progress_bar('HaPOD', greedy.progress, len(training)) as bar,
        ):

            def trajectories(i: int) -> list[Array]:
                batch = self.snapshots.batch(batches[i], map_items)
                bar.update(len(batches[i]))
                return batch

            tolerance = _RESERVE * min(self._tolerances.values())
            self._reserve = compress(len(batches), trajectories, tolerance, self.reductor._basis_norm)
        self._snapshot_count = len(training) * points
        self._release_modes()

    def extend_system(
        self, mu: Mu, target: float, names: Sequence[str] = SYSTEM_BASES, modes: int | None = None, insist: bool = True
    ) -> int:
        """Add the optimal trajectories of `mu`. The system tolerance tightens until their bound meets `target`.

        With `insist` it also tightens until anything is added.
        """
        blocks = dict(zip(SYSTEM_BASES, self.snapshots.trajectories(mu), strict=True))
        components = {name: self.reductor._new_components(name, blocks[name]) for name in names}
        taken = dict.fromkeys(names, 0)
        added = 0
        while True:
            for name, (vectors, values) in components.items():
                error = self._tolerances[name] * np.sqrt(blocks[name].shape[1])
                count = min(modes_needed(values, error), modes or len(values))
                added += self.reductor._extend(name, vectors[:, taken[name] : count])
                taken[name] = count
            open_bases = [name for name, (_, v) in components.items() if taken[name] < min(len(v), modes or len(v))]
            if added and (len(names) < 2 or modes):
                return added
            if open_bases and (added or not insist):
                lacking = self._lacking_bases(mu, target)
                open_bases = [name for name in open_bases if name in lacking]
            if not open_bases:
                return added
            self._tighten(open_bases)

    def extend_either(self, mu: Mu, found: Measurement) -> int:
        """The adjoint basis, and the system bases only if they are what keeps the bound up."""
        added = self.extend_adjoint(mu)
        if added and system_part(found.parts) <= max(found.parts.get('residual', 0), found.tolerance):
            return added
        while any(modes.shape[1] for modes in self._reserve):
            self._tighten(SYSTEM_BASES)
            if released := self._release_modes():
                return added + released
        return added + self.extend_system(mu, self.atol / 2)

    def extend_dominant(self, mu: Mu, found: Measurement) -> int:
        """Only the basis whose part of the bound is the largest, or the next one if that has nothing new."""
        names = {'primal': ['primal'], 'free dynamics': ['primal'], 'adjoint': ['adjoint']}
        for part in sorted(found.parts.keys() - {'round-off'}, key=lambda name: (-found.parts[name], name)) or [
            'gramian'
        ]:
            if part == 'residual':
                added = self.extend_adjoint(mu)
            else:
                added = self.extend_system(mu, self.atol / 2, names.get(part, SYSTEM_BASES))
            if added:
                return added
        return 0

    def _exact_gap(self, rom: Any, mu: Mu) -> Measurement:
        fom, solution = self.reductor.fom, rom.optimize(mu)
        exact = fom.certify(solution.control, mu)
        distance = fom.state_norm(self.reductor.reconstruct(solution.final_time_adjoint) - exact.final_time_adjoint)[0]
        return Measurement(exact.bounds.final_time_adjoint + distance, self.atol, caveat=solution.bounds.method)

    def _tighten(self, names: Sequence[str]) -> None:
        for name in names:
            self._tolerances[name] /= 10

    def _lacking_bases(self, mu: Mu, target: float) -> Sequence[str]:
        """The system bases that keep the bound for the optimal control at `mu` above `target`."""
        try:
            parts = self.reductor.reduce().certify(self.snapshots.optimum(mu).control, mu).bounds.parts
        except ValueError:
            return SYSTEM_BASES
        if system_part(parts) <= target:
            return ()
        return [name for name in SYSTEM_BASES if parts.get(name, np.inf) > target / 2]

    def _release_modes(self) -> int:
        """Move the modes that the system tolerance calls for from the reserve to the bases."""
        added = 0
        for i, name in enumerate(SYSTEM_BASES):
            values = self.reductor._basis_norm.of(self._reserve[i])
            count = modes_needed(values, self._tolerances[name] * np.sqrt(self._snapshot_count))
            added += self.reductor._extend(name, self._reserve[i][:, :count])
            self._reserve[i] = self._reserve[i][:, count:]
        return added

    def _pod_greedy(self, training: Sequence[Mu]) -> None:
        """The estimators need a control to judge the bases by, so the final time adjoints come along for the while."""
        kept = self.reductor.bases['fta'].copy()

        def extend(mu: Mu) -> int:
            return self.extend_adjoint(mu) + self.extend_system(mu, self.atol / 2, modes=_POD_GREEDY_MODES)

        extend(training[0])
        self.search_system(training, self.atol / 2, extend)
        self.reductor.bases['fta'] = kept


def _batches(items: Sequence[Mu], size: int) -> list[Sequence[Mu]]:
    return [items[start : start + size] for start in range(0, len(items), size)]
