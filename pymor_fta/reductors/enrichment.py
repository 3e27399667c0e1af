"""What one parameter has to offer a Galerkin basis.

The product bound multiplies the residual of the actual sweep with the largest residual of any opposite sweep. So the
basis has to resolve the adjoints of all outputs, and the states of many controls, and not just the optimal pair.
"""

from collections.abc import Callable

import numpy as np

from pymor_fta.numerics.matrices import dense
from pymor_fta.numerics.pod import DominantModes
from pymor_fta.numerics.problem import FEW_OUTPUTS, Candidate, ControlProblem, no_source
from pymor_fta.numerics.spectra import Norm
from pymor_fta.numerics.types import Array
from pymor_fta.numerics.weights import weight_root

_RANDOM_COLUMNS = 3


class Enrichment:
    """Solves `problem`, and keeps the leading modes of the parts of its two block sweeps that the basis misses.

    `columns` gives the basis and `extend` adds to it, both on the free rows.
    """

    def __init__(
        self,
        problem: ControlProblem,
        columns: Callable[[], Array],
        extend: Callable[[Array], int],
        norm: Norm,
        modes: int,
    ) -> None:
        self._problem, self._extend = problem, extend
        self._free, self._roots = problem.dynamics.system.rows.free, np.sqrt(problem.dynamics.widths)
        self._rng = np.random.default_rng(columns().shape[1])
        self._added = extend(problem.dynamics.initial[self._free])

        few = problem.outputs <= FEW_OUTPUTS
        if few and problem.cost.penalises_final:
            units = problem.final_weight @ weight_root(dense(problem.final_weight))
            self._added += extend(problem.output_adjoints[self._free] @ units)
        if few and problem.cost.penalises_final and not problem.tracked:
            adjoints = DominantModes(columns(), norm, modes)
            controls = self._sweep_outputs(adjoints, units)
            self.optimum: Candidate = problem.optimum()
        else:
            self.optimum = problem.optimum()
            multipliers = self._multipliers()
            start, source = problem.backward_data(multipliers)
            self._added += 0 if few else extend(start[self._free, :1])
            adjoints = DominantModes(columns(), norm, modes)
            controls = problem.gradient(start, source, lambda k, p: adjoints.add(self._roots[k] * p[self._free]))
        self._adjoint_modes = adjoints.result()
        states = DominantModes(columns(), norm, modes)
        self._sweep_controls(states, controls)
        self._state_modes = states.result()

    def add(self, modes: int) -> int:
        """Add the next `modes` of each sweep. Returns how many vectors the basis has gained since the last call."""
        block = np.hstack([self._adjoint_modes[:, :modes], self._state_modes[:, :modes]])
        self._adjoint_modes, self._state_modes = self._adjoint_modes[:, modes:], self._state_modes[:, modes:]
        added, self._added = self._added + self._extend(block), 0
        return added

    def _sweep_outputs(self, adjoints: DominantModes, units: Array) -> Array:
        problem = self._problem

        def record(k: int, mean: Array) -> None:
            adjoints.add(mean[self._free] @ (self._roots[k] * units))

        # This is the sweep that solves the problem, so it need not run again.
        problem.final_response = problem.gradient(problem.output_adjoints, no_source, record).T
        return problem.final_response.T @ units

    def _multipliers(self) -> Array:
        """The optimal multiplier, and random ones where the bound ranges over all of them. Each has norm one."""
        problem = self._problem
        whole = max(problem.outputs * problem.cost.penalises_final, problem.tracked) <= FEW_OUTPUTS
        noise = self._rng.standard_normal((len(problem.target), _RANDOM_COLUMNS if whole else 0))
        multipliers = np.hstack([self.optimum.multiplier[:, None], noise])
        return multipliers / [problem.norm(column) or 1.0 for column in multipliers.T]

    def _sweep_controls(self, states: DominantModes, controls: Array) -> None:
        problem, dynamics = self._problem, self._problem.dynamics
        optimal = self.optimum.coordinates[:, None]
        size = float(np.linalg.norm(optimal)) or problem.norm(problem.offset) or 1.0
        # The controls of the adjoints are smooth, and the random ones stand in for all others.
        smooth = controls / (np.linalg.norm(controls, axis=0).max(initial=0) or 1)
        noise = self._rng.standard_normal((problem.unknowns, _RANDOM_COLUMNS)) / np.sqrt(problem.unknowns)
        controls = np.hstack([optimal / size, smooth, noise])
        state, source = dynamics.driven(problem.metric.inputs_of(controls), with_data=False)
        share = np.eye(1, controls.shape[1]) / size
        if dynamics.system.has_data:
            state, driven = dynamics.initial @ share, source

            def source(k: int) -> Array:
                return driven(k) + dynamics.forcing.apply(k, share)

        for k, mean, _ in dynamics.sweep(state, source):
            states.add(self._roots[k] * mean[self._free])
