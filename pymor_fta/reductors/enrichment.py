"""What one parameter has to offer a Galerkin basis.

The product bound multiplies the residual of the actual sweep with the largest residual of any opposite sweep. So the
basis has to resolve the adjoints of all outputs, and the states of many controls, and not just the optimal pair.
"""

from contextlib import suppress
from functools import partial

import numpy as np

from pymor_fta.discrete.cost import FEW_OUTPUTS
from pymor_fta.discrete.limits.problem import LimitedProblem
from pymor_fta.discrete.optimum import find_optimum
from pymor_fta.discrete.problem import Candidate, ControlProblem, Recorder
from pymor_fta.discrete.trajectory import Sweep, no_source
from pymor_fta.discrete.weights import weight_root
from pymor_fta.models.prepared.programs import FullProgram
from pymor_fta.reductors.surrogate import Surrogate
from pymor_fta.reductors.workspace import Workspace
from pymor_fta.solvers.frames import Frame
from pymor_fta.solvers.matrices import columns_of, dense
from pymor_fta.solvers.operators.affine import AffineTable
from pymor_fta.solvers.pod import DominantModes
from pymor_fta.solvers.vectors.blocks import hstack, lengths
from pymor_fta.types import Array, Block

_RANDOM_COLUMNS = 3


class Enrichment:
    """Solves `problem`, and keeps the leading modes of the parts of its block sweeps that the basis misses.

    With a `frame`, the basis gets the states whose test vectors are the adjoints. Random controls are swept too if the
    bound ranges over `all_inputs`. A `surrogate` does the work if it can.
    """

    def __init__(
        self,
        problem: ControlProblem,
        workspace: Workspace,
        modes: int,
        frame: Frame | None,
        all_inputs: bool,
        surrogate: Surrogate | None = None,
    ) -> None:
        self._columns, self._extend = partial(workspace.columns, 'RB'), partial(workspace.extend, 'RB')
        self._workspace = workspace
        self._problem, self._frame, self._norm, self._count = problem, frame, workspace.basis_norm, modes
        self._random_controls = _RANDOM_COLUMNS if all_inputs else 0
        self._free, self._roots = problem.dynamics.system.rows.free, np.sqrt(problem.dynamics.widths)
        self._rng = np.random.default_rng(self._columns().shape[1])
        self._added = self._extend(problem.dynamics.initial[self._free])

        self._few = few = problem.outputs <= FEW_OUTPUTS and problem.cost.penalises_final
        self._units = problem.final_weight @ weight_root(dense(problem.final_weight)) if few else np.zeros((0, 0))
        self._only_final = few and not problem.tracked and not isinstance(problem, LimitedProblem)
        if few and not problem.dual.algebraic:
            self._add_final_adjoints(problem.output_adjoints[self._free] @ self._units)
        if isinstance(problem, LimitedProblem) and problem.limited and problem.dual.theta != 1:
            # A limit at the end of a step starts an adjoint there, as the terminal cost does at the last.
            self._add_final_adjoints(problem.dual.adjoint_state(_functionals(problem.limiter.T))[self._free])
        self._modes = (surrogate and self._rough_modes(surrogate)) or self._exact_modes()

    def add(self, modes: int) -> int:
        """Add the next `modes` of each sweep. Returns how many vectors the basis has gained since the last call."""
        block = hstack([sweep[:, :modes] for sweep in self._modes])
        self._modes = [sweep[:, modes:] for sweep in self._modes]
        added, self._added = self._added + self._extend(block), 0
        self._separate_time_scales(added := self._trim(added))
        return added

    def _trim(self, added: int) -> int:
        """Drop those of the `added` vectors that a reduced model has no room for. Returns how many are left."""
        workspace = self._workspace
        if surplus := int(np.clip(len(workspace.bases['RB']) - workspace.capacity, 0, added)):
            workspace.replace_last('RB', surplus, self._columns()[:, :0])
        return added - surplus

    def _separate_time_scales(self, added: int) -> None:
        """In a Lyapunov norm, turn the `added` vectors so that they are orthogonal in the frame's E too.

        That norm weighs slow states by many decades more than fast ones. Any vector with a share of them has a huge
        test vector. Those would have to cancel in each adjoint, and their rounding errors would raise the floor.
        """
        if added > 1 and self._frame is not None and self._frame.root is not None:
            new = self._columns()[:, -added:]
            rotation = np.linalg.svd(self._frame.root @ new, full_matrices=False)[2].T
            self._workspace.replace_last('RB', added, new @ rotation)

    def _exact_modes(self) -> list[Block]:
        problem, modes = self._problem, []
        if self._only_final:
            snapshots = DominantModes(self._columns(), self._norm, self._count)
            # This is the sweep that solves the problem, so it need not run again.
            record = self._recorder(snapshots, True, self._units)
            problem.final_response = problem.gradient(*problem.output_data, record).T
            modes.append(snapshots.result())
        optimum = _optimum(problem)
        sweeps = [] if self._only_final else self._adjoint_sweeps(optimum)
        if not self._few:
            self._add_final_adjoints(sweeps[0].start[self._free, :1])
        for sweep in [*sweeps, self._control_sweep(optimum, problem)]:
            snapshots = DominantModes(self._columns(), self._norm, self._count)
            record = self._recorder(snapshots, sweep.transposed)
            for k, mean, _ in problem.dynamics.sweep(*sweep):
                record(k, mean)
            modes.append(snapshots.result())
        return modes

    def _rough_modes(self, surrogate: Surrogate) -> list[Block] | None:
        """None where the surrogate fails. If the fault lies with the parameter, the full solve reports it."""
        problem = self._problem
        with surrogate.on(self._columns()), suppress(ValueError, OverflowError):
            optimum = _optimum(projected := surrogate.problem(problem))
            if self._only_final:
                sweeps = [Sweep(problem.output_adjoints @ self._units, no_source, True)]
            else:
                sweeps = self._adjoint_sweeps(optimum)
            return surrogate.modes(problem.dynamics, [*sweeps, self._control_sweep(optimum, projected)], self._count)
        return None

    def _add_final_adjoints(self, adjoints: Block) -> None:
        """The backward sweeps start from them, and the model reports them in the basis."""
        self._added += self._extend(adjoints)
        if self._frame is not None:
            self._added += self._extend(self._frame.trial_vectors(adjoints))

    def _recorder(self, snapshots: DominantModes, adjoints: bool, mix: Array | None = None) -> Recorder:
        def record(k: int, mean: Block) -> None:
            block = (mean[self._free] if mix is None else mean[self._free] @ mix) * self._roots[k]
            snapshots.add(self._frame.trial_vectors(block) if adjoints and self._frame else block)

        return record

    def _adjoint_sweeps(self, optimum: Candidate) -> list[Sweep]:
        problem, blocks = self._problem, [self._multipliers(optimum)]
        if isinstance(problem, LimitedProblem) and problem.limited:
            # The margins rest on the adjoints of the limited outputs. In other units, those need their own modes.
            blocks.append(self._limit_multipliers(problem))
        return [Sweep(*problem.backward_data(block), True) for block in blocks]

    def _multipliers(self, optimum: Candidate) -> Array:
        """The optimal multiplier, and random ones where the bound ranges over all of them. Each has norm one."""
        problem = self._problem
        whole = max(problem.outputs * problem.cost.penalises_final, problem.tracked) <= FEW_OUTPUTS
        noise = self._rng.standard_normal((len(problem.target), _RANDOM_COLUMNS if whole else 0))
        if isinstance(problem, LimitedProblem):
            problem.limited_part(noise)[...] = 0
        multipliers = np.hstack([optimum.observation[:, None], noise])
        return multipliers / [problem.norm(column) or 1.0 for column in multipliers.T]

    def _limit_multipliers(self, problem: LimitedProblem) -> Array:
        """Random multipliers of the limited outputs. Each output counts the same, whatever its unit."""
        multipliers = np.zeros((len(problem.target), _RANDOM_COLUMNS))
        part = problem.limited_part(multipliers)
        sizes = lengths(problem.limiter.T.apply(problem.dual.steps - 1, np.eye(problem.limited)))
        part[...] = self._rng.standard_normal(part.shape) / np.where(sizes > 0, sizes, 1)[:, None]
        return multipliers

    def _control_sweep(self, optimum: Candidate, solved: ControlProblem) -> Sweep:
        """The `optimum` of the `solved` problem with the data, and random controls without. Each has about norm one."""
        problem, optimal = self._problem, optimum.coordinates[:, None]
        size = float(np.linalg.norm(optimal)) or solved.norm(solved.offset) or 1.0
        noise = self._rng.standard_normal((problem.unknowns, self._random_controls)) / np.sqrt(problem.unknowns)
        inputs = problem.metric.inputs_of(np.hstack([optimal / size, noise]))
        return Sweep(*problem.dynamics.driven(inputs, np.eye(1, inputs.shape[2]) / size), False)


def _functionals(operator: AffineTable) -> Block:
    """Columns that span those of the `operator` at all times."""
    return hstack([columns_of(term) for term in ([operator.first] if operator.steady else operator.terms)])


def _optimum(problem: ControlProblem) -> Candidate:
    if not isinstance(problem, LimitedProblem):
        return find_optimum(problem)
    return FullProgram(problem, adjoint_gain=lambda _: np.inf).solve(problem, certify=False).outcome.proposal
