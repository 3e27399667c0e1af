"""What one parameter has to offer a Galerkin basis.

The product bound multiplies the residual of the actual sweep with the largest residual of any opposite sweep. So the
basis has to resolve the adjoints of all outputs, and the states of many controls, and not just the optimal pair.
"""

from contextlib import suppress

import numpy as np

from pymor_fta.certificates.constants.frames import Frame
from pymor_fta.linalg.bases import DominantModes, unresolved
from pymor_fta.linalg.blocks import hstack, lengths
from pymor_fta.linalg.spectra import Norm
from pymor_fta.models.solving.programs import FullProgram
from pymor_fta.optimizers.optimum import find_optimum, takes_one_sweep
from pymor_fta.optimizers.program import size_obstacle
from pymor_fta.optimizers.proposal import Proposal, evaluated
from pymor_fta.reductors.surrogate import Surrogate
from pymor_fta.reductors.workspace import Workspace
from pymor_fta.stepping.cost import FEW_OUTPUTS
from pymor_fta.stepping.krylov_steps import KrylovSteps
from pymor_fta.stepping.problem import ControlProblem
from pymor_fta.stepping.trajectory import Sweep
from pymor_fta.types import UNDERFLOW, Array, Block

_RANDOM_COLUMNS = 3
# The optimum only weighs the snapshots, so this tolerance will do for its sweeps.
_ROUGH = 1e-3


class Enrichment:
    """Solves `problem`, and keeps the leading modes of the parts of its block sweeps that the basis misses.

    With a `frame`, the basis gets the states whose test vectors are the adjoints. If the modes may be `rough`, a
    `Surrogate` does the work where it can.
    """

    def __init__(
        self, problem: ControlProblem, workspace: Workspace, modes: int, frame: Frame | None, rough: bool
    ) -> None:
        self._problem, self._workspace, self._frame = problem, workspace, frame
        self._free, self._added = problem.dynamics.system.rows.free, 0
        self.probe: Array | None = None
        """A random table of the disturbance that does about as much as the optimal control, if the system has any."""
        self._rng = np.random.default_rng(len(workspace.bases['RB']))
        self._extend(problem.dynamics.initial[self._free])

        self._few = problem.outputs <= FEW_OUTPUTS and problem.cost.penalises_final
        if self._few and not problem.dual.algebraic:
            self._add_final_adjoints(
                problem.output_data()[0][self._free] @ (problem.final_weight @ problem.unit_finals())
            )
        for adjoints in problem.sampled_adjoints():
            self._add_final_adjoints(adjoints[self._free])
        self._modes = (rough and self._rough_modes(modes)) or self._exact_modes(modes)
        # The modes may wait while the next parameter is solved, which needs the room.
        problem.dynamics.scheme.release()

    def add(self, modes: int, backward: int | None = None) -> int:
        """Add the next `modes` of each sweep, or so many of the `backward` ones.

        It returns how many vectors the basis has gained since the last call.
        """
        counts = [modes if backward is None else backward] * (len(self._modes) - 1) + [modes]
        block = hstack([sweep[:, :count] for sweep, count in zip(self._modes, counts, strict=True)])
        self._modes = [sweep[:, count:] for sweep, count in zip(self._modes, counts, strict=True)]
        self._extend(block)
        added, self._added = self._trim(self._added), 0
        self._separate_time_scales(added)
        return added

    def _extend(self, block: Block) -> None:
        self._added += self._workspace.extend('RB', block)

    def _columns(self) -> Block:
        return self._workspace.columns('RB')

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

    def _add_final_adjoints(self, adjoints: Block) -> None:
        """The backward sweeps start from them, and the model reports them in the basis."""
        self._extend(adjoints)
        if self._frame is not None:
            self._extend(self._frame.trial_vectors(adjoints))

    def _exact_modes(self, count: int) -> list[Block]:
        sweeps = self._sweeps(self._problem)
        if not self._few:
            self._add_final_adjoints(sweeps[0].start[self._free, :1])
        return [self._dominant_modes(sweep, count) for sweep in sweeps]

    def _dominant_modes(self, sweep: Sweep, count: int) -> Block:
        dynamics, basis, norm = self._problem.dynamics, self._columns(), self._workspace.basis_norm

        def states(block: Block) -> Block:
            dynamics.check_finite(block := block[self._free])
            return self._frame.trial_vectors(block) if sweep.transposed and self._frame else block

        def missed(block: Block) -> float:
            rest = unresolved(block := states(block), basis, norm)
            return float(np.linalg.norm(norm.of(rest)) / (np.linalg.norm(norm.of(block)) + UNDERFLOW))

        snapshots = DominantModes(basis, norm, count)
        for block in dynamics.scheme.snapshots(sweep, missed, self._frame is None and self._problem.ends_suffice):
            snapshots.add(states(block))
        return snapshots.result()

    def _rough_modes(self, count: int) -> list[Block] | None:
        """None where the surrogate fails. If the fault lies with the parameter, the full solve reports it."""
        with suppress(ValueError, OverflowError):
            surrogate = Surrogate(self._problem, self._columns(), self._workspace.basis_norm)
            return surrogate.modes(self._sweeps(surrogate.problem()), count)
        return None

    def _sweeps(self, solved: ControlProblem) -> list[Sweep]:
        """The backward ones and then the forward one, around the optimum of `solved`: the problem or its surrogate."""
        optimum = _optimum(solved)
        blocks = [self._multipliers(optimum)]
        if self._problem.limited:
            # The margins rest on the adjoints of the limited outputs. In other units, those need their own modes.
            blocks.append(self._limit_multipliers(self._problem))
        backward = [Sweep(*self._problem.backward_data(block), True) for block in blocks]
        return [*backward, self._control_sweep(optimum, solved)]

    def _multipliers(self, optimum: Proposal) -> Array:
        """The optimal multiplier, and random ones where the bound ranges over all of them. Each has norm one."""
        problem = self._problem
        if self._few and not (problem.tracked or problem.cost.needs_program):
            # So few outputs can all be swept.
            return problem.unit_finals()
        whole = max(problem.outputs * problem.cost.penalises_final, problem.tracked) <= FEW_OUTPUTS
        noise = self._rng.standard_normal((len(problem.target), _RANDOM_COLUMNS if whole else 0))
        problem.limited_part(noise)[...] = 0
        multipliers = np.hstack([optimum.observation[:, None], noise])
        return multipliers / [problem.norm(column) or 1.0 for column in multipliers.T]

    def _limit_multipliers(self, problem: ControlProblem) -> Array:
        """Random multipliers of the limited outputs. Each output counts the same, whatever its unit."""
        multipliers = np.zeros((len(problem.target), _RANDOM_COLUMNS))
        part = problem.limited_part(multipliers)
        sizes = lengths(problem.limiter.T.apply(problem.dual.steps - 1, np.eye(problem.limited)))
        part[...] = self._rng.standard_normal(part.shape) / np.where(sizes > 0, sizes, 1)[:, None]
        return multipliers

    def _control_sweep(self, optimum: Proposal, solved: ControlProblem) -> Sweep:
        """The `optimum` of the `solved` problem with the data, and random controls without. Each has about norm one."""
        problem, optimal = self._problem, optimum.coordinates[:, None]
        size = float(np.linalg.norm(optimal)) or solved.norm(solved.offset) or 1.0
        # With compressed inputs, the bound does not range over all controls.
        count = _RANDOM_COLUMNS if self._workspace.setup.input_weight is None else 0
        noise = self._rng.standard_normal((problem.unknowns, count)) / np.sqrt(problem.unknowns)
        loads, further = problem.dynamics.system.disturbances, None
        inputs = problem.metric.inputs_of(np.hstack([optimal / size, noise, np.zeros((len(noise), loads))]))
        if loads:
            # Each disturbance gets a column, whatever its table. It has a lasting part and a random one.
            units = self._workspace.cache.get(
                'disturbances', lambda: _unit_disturbances(problem, self._workspace.basis_norm)
            )
            signals = units * (1 + self._rng.standard_normal((len(inputs), loads))) / 2
            further = signals[:, :, None] * np.eye(loads, inputs.shape[2], inputs.shape[2] - loads)
            self.probe = size * signals.T
        return Sweep(*problem.dynamics.driven(inputs, np.eye(1, inputs.shape[2]) / size, further), False)


def _optimum(problem: ControlProblem) -> Proposal:
    """Only what is cheap. The random controls and multipliers stand in for the rest."""
    cost, grid = problem.cost, problem.grid
    if not (grid.exact or cost.needs_program):
        return find_optimum(problem)
    if not (grid.exact or cost.region or size_obstacle(cost, len(grid.widths))):
        return FullProgram(problem, adjoint_gain=lambda _: np.inf).solve(problem, certify=False).verdict.proposal
    plain = ControlProblem(problem.dynamics, cost.without_program())
    if isinstance(scheme := problem.dynamics.scheme, KrylovSteps):
        scheme.tolerance = _ROUGH
    if problem.dynamics.projects and not takes_one_sweep(plain):
        found = evaluated(plain, np.zeros((plain.metric.inputs, plain.metric.steps)))
    else:
        found = find_optimum(plain)
    return found._replace(observation=np.pad(found.observation, (0, len(problem.target) - problem.observed)))


def _unit_disturbances(problem: ControlProblem, norm: Norm) -> Array:
    """For each disturbance, the constant value that moves the state as far as a constant control of norm one does."""
    dynamics, count = problem.dynamics, problem.dynamics.system.disturbances
    signs = np.random.default_rng(0).choice([-1, 1], problem.metric.inputs)
    coordinates = np.tile(signs, dynamics.steps)[:, None] * np.eye(1, count + 1) / np.sqrt(problem.unknowns)
    further = np.broadcast_to(np.eye(count, count + 1, 1), (dynamics.steps, count, count + 1))
    sweep = dynamics.sweep(*dynamics.driven(problem.metric.inputs_of(coordinates), np.zeros((1, count + 1)), further))
    sizes = np.max([norm.of(new[dynamics.system.rows.free]) for _, _, new in sweep], axis=0)
    return (sizes[0] or 1) / np.where(sizes[1:] > 0, sizes[1:], np.inf)
