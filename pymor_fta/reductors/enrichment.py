"""What one parameter has to offer a Galerkin basis.

The product bound multiplies the residual of the actual sweep with the largest residual of any opposite sweep. So the
basis has to resolve the adjoints of all outputs, and the states of many controls, and not just the optimal pair.
"""

from functools import partial

import numpy as np

from pymor_fta.discrete.limits.problem import LimitedProblem
from pymor_fta.discrete.optimum import find_optimum
from pymor_fta.discrete.problem import FEW_OUTPUTS, Candidate, ControlProblem, Recorder
from pymor_fta.discrete.weights import weight_root
from pymor_fta.models.prepared.programs import FullProgram
from pymor_fta.reductors.workspace import Workspace
from pymor_fta.solvers.frames import Frame
from pymor_fta.solvers.matrices import dense
from pymor_fta.solvers.pod import DominantModes
from pymor_fta.solvers.vectors.blocks import hstack, lengths
from pymor_fta.types import Array, Block

_RANDOM_COLUMNS = 3


class Enrichment:
    """Solves `problem`, and keeps the leading modes of the parts of its two block sweeps that the basis misses.

    With a `frame`, the basis gets the states whose test vectors are the adjoints. Random controls are swept too if the
    bound ranges over `all_inputs`.
    """

    def __init__(
        self, problem: ControlProblem, workspace: Workspace, modes: int, frame: Frame | None, all_inputs: bool
    ) -> None:
        columns, extend, norm = partial(workspace.columns, 'RB'), partial(workspace.extend, 'RB'), workspace.basis_norm
        self._problem, self._extend, self._frame = problem, extend, frame
        self._random_controls = _RANDOM_COLUMNS if all_inputs else 0
        self._free, self._roots = problem.dynamics.system.rows.free, np.sqrt(problem.dynamics.widths)
        self._rng = np.random.default_rng(columns().shape[1])
        self._added = extend(problem.dynamics.initial[self._free])

        few = problem.outputs <= FEW_OUTPUTS and problem.cost.penalises_final
        units = problem.final_weight @ weight_root(dense(problem.final_weight)) if few else np.zeros((0, 0))
        if few and not problem.dual.algebraic:
            self._add_final_adjoints(problem.output_adjoints[self._free] @ units)
        self._modes: list[Block] = []
        if few and not problem.tracked and not isinstance(problem, LimitedProblem):
            snapshots = DominantModes(columns(), norm, modes)
            # This is the sweep that solves the problem, so it need not run again.
            record = self._recorder(snapshots, units, adjoints=True)
            problem.final_response = problem.gradient(*problem.output_data, record).T
            self._optimum = find_optimum(problem)
        else:
            self._optimum = _optimum(problem)
            start, source = problem.backward_data(self._multipliers())
            if not few:
                self._add_final_adjoints(start[self._free, :1])
            snapshots = DominantModes(columns(), norm, modes)
            problem.gradient(start, source, self._recorder(snapshots, np.eye(start.shape[1]), adjoints=True))
        self._modes.append(snapshots.result())
        if isinstance(problem, LimitedProblem) and problem.limited:
            # The margins rest on the adjoints of the limited outputs. In other units, those need their own modes.
            snapshots = DominantModes(columns(), norm, modes)
            record = self._recorder(snapshots, np.eye(_RANDOM_COLUMNS), adjoints=True)
            problem.gradient(*problem.backward_data(self._limit_multipliers(problem)), record)
            self._modes.append(snapshots.result())
        snapshots = DominantModes(columns(), norm, modes)
        self._sweep_controls(self._recorder(snapshots, np.eye(1 + self._random_controls)))
        self._modes.append(snapshots.result())

    def add(self, modes: int) -> int:
        """Add the next `modes` of each sweep. Returns how many vectors the basis has gained since the last call."""
        block = hstack([sweep[:, :modes] for sweep in self._modes])
        self._modes = [sweep[:, modes:] for sweep in self._modes]
        added, self._added = self._added + self._extend(block), 0
        return added

    def _add_final_adjoints(self, adjoints: Block) -> None:
        """The backward sweeps start from them, and the model reports them in the basis."""
        self._added += self._extend(adjoints)
        if self._frame is not None:
            self._added += self._extend(self._frame.trial_vectors(adjoints))

    def _recorder(self, snapshots: DominantModes, mix: Array, adjoints: bool = False) -> Recorder:
        def record(k: int, mean: Block) -> None:
            block = mean[self._free] @ (self._roots[k] * mix)
            snapshots.add(self._frame.trial_vectors(block) if adjoints and self._frame else block)

        return record

    def _multipliers(self) -> Array:
        """The optimal multiplier, and random ones where the bound ranges over all of them. Each has norm one."""
        problem = self._problem
        whole = max(problem.outputs * problem.cost.penalises_final, problem.tracked) <= FEW_OUTPUTS
        noise = self._rng.standard_normal((len(problem.target), _RANDOM_COLUMNS if whole else 0))
        if isinstance(problem, LimitedProblem):
            problem.limited_part(noise)[...] = 0
        multipliers = np.hstack([self._optimum.observation[:, None], noise])
        return multipliers / [problem.norm(column) or 1.0 for column in multipliers.T]

    def _limit_multipliers(self, problem: LimitedProblem) -> Array:
        """Random multipliers of the limited outputs. Each output counts the same, whatever its unit."""
        multipliers = np.zeros((len(problem.target), _RANDOM_COLUMNS))
        part = problem.limited_part(multipliers)
        sizes = lengths(problem.limiter.T.apply(problem.dual.steps - 1, np.eye(problem.limited)))
        part[...] = self._rng.standard_normal(part.shape) / np.where(sizes > 0, sizes, 1)[:, None]
        return multipliers

    def _sweep_controls(self, record: Recorder) -> None:
        """The optimal control with the data, and random controls without. Each has about the norm one."""
        problem, dynamics = self._problem, self._problem.dynamics
        optimal = self._optimum.coordinates[:, None]
        size = float(np.linalg.norm(optimal)) or problem.norm(problem.offset) or 1.0
        noise = self._rng.standard_normal((problem.unknowns, self._random_controls)) / np.sqrt(problem.unknowns)
        inputs = problem.metric.inputs_of(np.hstack([optimal / size, noise]))
        for k, mean, _ in dynamics.sweep(*dynamics.driven(inputs, np.eye(1, inputs.shape[2]) / size)):
            record(k, mean)


def _optimum(problem: ControlProblem) -> Candidate:
    if not isinstance(problem, LimitedProblem):
        return find_optimum(problem)
    return FullProgram(problem, adjoint_gain=lambda _: np.inf).solve(problem, certify=False).outcome.proposal
