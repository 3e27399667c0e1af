"""The control problem as a dense quadratic program. It proposes controls, and nothing rests on their accuracy.

A control is flat here, step after step. The cost is ½‖u‖² plus the weighted squares of some *misses*: the observation,
and the rates if they have a weight. The limits apply to *rows*: the limited outputs, the inputs, and the rates. In
exact steps, the outputs at the ends of the steps are followed by *inner* rows, which keep hard limits in between.

`dot` takes half the time of `@` on the short vectors of a controller, and Python hears Ctrl-C after each large one.
"""

from typing import NamedTuple, Self

import numpy as np
from scipy.linalg.lapack import dtrtri

from pymor_fta.cache import lazy_property
from pymor_fta.linalg.bases import gram_root
from pymor_fta.optimizers.least_distance import LeastDistance
from pymor_fta.optimizers.moves import Moves
from pymor_fta.optimizers.proposal import Proposal
from pymor_fta.optimizers.rates import Rates
from pymor_fta.stepping.between_steps import DEGREE, BetweenSteps
from pymor_fta.stepping.cost import Cost
from pymor_fta.stepping.problem import ControlProblem
from pymor_fta.stepping.region import MAX_REGION_VALUES, Origin
from pymor_fta.types import ROUND_OFF, ROUNDING, Array, Box, OverflowingError

_MAX_UNKNOWNS, _MAX_ENTRIES = 4000, 50_000_000
# For one vector of up to this many misses, a dense weight saves the overhead of its blocks.
_FEW_MISSES = 500
_MAX_PASSES = 4
_USE_WINDOWS = ' Use fewer steps, inputs or outputs. A Controller counts only the steps of its horizon.'
_USE_FULL_MODEL = ' Or use the full model: only a reduced one has a matrix with the square of those values.'
_USE_THETA = ' Or give the time_grid a theta, under which hard limits hold at the ends of the steps alone.'


class ProgramData(NamedTuple):
    """What may change from one solve to the next, as from one window of a receding horizon to the next."""

    first_step: int
    """For messages."""
    times: Array
    target: Array
    """For all rows of the observation."""
    target_sizes: Array
    """Of what was added up in the target."""
    lower: Array
    upper: Array
    """The limits of all rows."""
    previous: Array | None
    drive: Array
    """As in `Dynamics`."""
    control_target: Array | None = None
    """Of the shape (m, K)."""
    region_limits: Box = np.zeros(0), np.zeros(0)
    """Of the shape (K, outputs)."""
    receding: bool = False
    """Whether a loop will go on from the end of the first step."""
    offset: Array = np.zeros(0)
    """The observation of the zero control, and then its inner rows. `Program.completed` sets it."""
    start: Array = np.zeros(0)
    """The initial state as a column. Only inner rows need it."""
    free: Array = np.zeros(0)
    """As in the `Origin` of a region."""
    aim: Array | float = 0.0
    """The coordinates of the control that costs nothing. `Program.completed` sets them."""

    @classmethod
    def of(cls, problem: ControlProblem, step: int | None = None) -> Self:
        """The `problem`'s own. A window of a loop gives its first `step`."""
        targets, rates = (problem.target[:, 0], problem.target_sizes()[:, 0]), problem.cost.rates
        limits = flat_limits(limit_tables(problem.cost))
        previous, drive = None if rates is None else rates.previous, problem.dynamics.drive
        data = cls(step or 0, problem.grid.stages, *targets, *limits, previous, drive, receding=step is not None)
        if (aim := problem.cost.control_target) is not None:
            data = data._replace(control_target=aim.at(problem.mu, problem.grid.stages).apply_each(drive[:1]))
        region = problem.cost.region
        return data._replace(region_limits=(region.limits[0].T, region.limits[1].T)) if region else data

    @property
    def origin(self) -> Origin:
        return Origin(self.start, self.drive, self.free)


def limit_tables(cost: Cost) -> list[Box]:
    """The limits of each kind of rows that the `cost` has, in their order, of the shape (rows, K)."""
    tables = (None if cost.limited_rows is None else cost.limited_rows.limits, cost.limits, cost.rate_limits)
    return [table for table in tables if table is not None]


def flat_limits(tables: list[Box]) -> Box:
    lower, upper = (np.concatenate([np.zeros(0), *(table[side].T.ravel() for table in tables)]) for side in (0, 1))
    return lower, upper


def program_size(cost: Cost, steps: int) -> tuple[int, int]:
    """The unknowns of the program, and the rows of its observation."""
    outputs, tracked = cost.limited_rows, 0 if cost.tracking is None else cost.tracking.operator.shape[0]
    limited, soft = (0, 0) if outputs is None else (len(outputs.penalty), int(np.isfinite(outputs.penalty).sum()))
    return steps * (cost.control_weight.shape[0] + soft), cost.final.operator.shape[0] + steps * (tracked + limited)


def size_obstacle(cost: Cost, steps: int, reduced: bool = False, exact: bool = False) -> str:
    """A message if the program would be too large. That of a `reduced` model has a matrix with the square of its rows.

    In `exact` steps, each hard limit takes some more rows inside each step.
    """
    unknowns, rows = program_size(cost, steps)
    hard = 0 if cost.limited_rows is None else int(np.isinf(cost.limited_rows.penalty).sum())
    inner = exact * steps * hard * (DEGREE + 1)
    nodes = DEGREE + 1 if exact and cost.has_hard_output_limits else 1
    if cost.region and (values := steps * nodes * len(cost.region.penalty)) > MAX_REGION_VALUES:
        return f'output_limits may have {MAX_REGION_VALUES:.0e} values, but these steps have {values}.{_USE_WINDOWS}'
    fits_in_full = unknowns <= _MAX_UNKNOWNS and (rows + inner) * unknowns <= _MAX_ENTRIES
    if fits_in_full and rows * rows * reduced <= _MAX_ENTRIES:
        return ''
    return (
        'Limits on outputs or rates, a rate_weight, a control_target and the Controller of a reduced model need a '
        f'dense program. It may have {_MAX_UNKNOWNS} unknowns (inputs and soft limits, times steps) and '
        f'{_MAX_ENTRIES:.0e} entries in a matrix, but this one has {unknowns} unknowns and {rows + inner} values of '
        f'outputs.{_USE_WINDOWS}' + _USE_FULL_MODEL * fits_in_full + _USE_THETA * (bool(inner) and not fits_in_full)
    )


def check_size(cost: Cost, steps: int, reduced: bool = False, exact: bool = False) -> None:
    if obstacle := size_obstacle(cost, steps, reduced, exact):
        raise ValueError(obstacle)


class Program:
    """The program of `problem`, whose observation has the matrix `response`. It serves any `ProgramData`."""

    def __init__(self, problem: ControlProblem, response: Array, has_previous: bool) -> None:
        cost, size, observed = problem.cost, problem.unknowns, problem.observed
        self.problem, self.response = problem, response
        self.shape = problem.metric.steps, problem.metric.inputs
        self.inputs = problem.metric.inputs_of(np.eye(size)).reshape(size, size)
        """From the coordinates of a control to the control."""
        self.rates = rates = None if cost.rates is None else Rates(problem, has_previous)
        self.rate_weight = None if rates is None else rates.weight
        self._first_has_rate = has_previous

        self.between: BetweenSteps | None = None
        limited, steps = np.arange(problem.limited), np.arange(self.shape[0])
        self.row_steps, self.row_outputs = steps.repeat(len(limited)), np.tile(limited, len(steps))
        """For each of the `output_rows`."""
        blocks = [response[observed:], np.eye(size)[: size * (cost.limits is not None)]]
        if problem.grid.exact and problem.limited and cost.has_hard_output_limits:
            blocks[0] = np.vstack([blocks[0], self._add_inner_rows(_MAX_ENTRIES // size - len(response))])
        self.end_rows, self.inner_rows = (
            slice(len(response) - observed),
            slice(len(response) - observed, len(blocks[0])),
        )
        blocks.append(rates.matrix if rates and cost.rate_limits else np.zeros((0, size)))
        self.rows = np.vstack(blocks)
        outputs, inputs = len(blocks[0]), len(blocks[1])
        self.output_rows, self.input_rows = slice(outputs), slice(outputs, outputs + inputs)
        self.rate_rows = slice(outputs + inputs, None)
        self.has_box, self.has_rate_limits = bool(inputs), bool(len(blocks[2]))
        penalty = np.zeros(0) if cost.limited_rows is None else cost.limited_rows.penalty
        self.penalties = problem.dynamics.widths[self.row_steps] * penalty[self.row_outputs]
        """τ times the penalty, for each row of the limited outputs."""
        self.soft = np.flatnonzero(np.isfinite(self.penalties))

        misses = response[:observed]
        if rates is not None and rates.weight is not None:
            misses = np.vstack([misses, rates.matrix])
        self._weights = None
        if len(misses) <= _FEW_MISSES:
            self._weights = [self._weigh_blocks(np.eye(len(misses)), envelopes) for envelopes in (False, True)]
        self._misses, self.moves = misses, None if cost.moves is None else Moves(cost.moves, self.inputs)
        self._basis, self.images = self._orthonormal_controls(misses.dot(self.inputs))
        self.controls, self._weighted_images = self.inputs.dot(self._basis), self.weigh(self.images)
        """The first takes the unknown t, in which the cost has the Hessian I, to the control."""
        if not cost.penalises_final:
            self.images[: problem.outputs] = 0  # A final output that the cost does not see is reported as it is.
        of_outputs, of_rates = blocks[0].dot(self.controls), blocks[2].dot(self.controls)
        self.scaled_rows = np.vstack([of_outputs, self.controls[:inputs], of_rates])
        if self.moves is not None and self.has_rate_limits:
            self.scaled_rows[self.rate_rows][self.moves.later] = 0
        # Each soft limit gets an unknown of its own: its violation, in the norm of its penalty.
        violations = np.zeros((len(self.rows), len(self.soft)))
        violations[self.soft, np.arange(len(self.soft))] = -(self.penalties[self.soft] ** -0.5)
        self._solver = LeastDistance(np.hstack([self.scaled_rows, violations]))

    def weigh(self, misses: Array, envelopes: bool = False) -> Array:
        """Apply the weights, or their `envelopes`, to flat misses or to a block of them."""
        if self._weights is not None and misses.ndim == 1:
            return self._weights[envelopes].dot(misses)
        return self._weigh_blocks(misses.reshape(len(misses), -1), envelopes).reshape(misses.shape)

    def completed(self, data: ProgramData, offset: Array) -> ProgramData:
        """With the `offset` and any inner rows. Without a previous control, the first rates lose their limits."""
        lower, upper = data.lower, data.upper
        if self.between is not None:
            own = (self.row_steps * self.problem.limited + self.row_outputs)[self.inner_rows]
            lower, upper = (np.insert(side, self.inner_rows.start, side[own]) for side in (lower, upper))
            course = self.between.swept_course(data.start, np.zeros(self.shape).T, data.drive)
            offset = np.append(offset, course.coefficients)
        if self.moves is not None:
            lower, upper = lower.copy(), upper.copy()
            for rows, narrow in ((self.input_rows, self.moves.tightest), (self.rate_rows, self.moves.at_rest)):
                if len(lower[rows]):
                    lower[rows], upper[rows] = narrow(lower[rows], upper[rows])
        if self.has_rate_limits and not self._first_has_rate:
            lower, upper = lower.copy(), upper.copy()
            lower[self.rate_rows][: self.shape[1]], upper[self.rate_rows][: self.shape[1]] = -np.inf, np.inf
        target = data.control_target
        if self.problem.cost.rates_alone:
            assert data.previous is not None
            target = data.previous[:, None].repeat(self.shape[0], axis=1)
        aim = 0.0 if target is None else self.problem.metric.coordinates(target)
        return data._replace(lower=lower, upper=upper, offset=offset, aim=aim)

    def optimum(self, data: ProgramData) -> Proposal | None:
        """The minimiser, or None if no feasible control was found."""
        free, values = self.unlimited(data)
        if (found := self._solver.solve(data.lower - values, data.upper - values)) is None:
            return None
        step, multipliers = found
        control = self.within_limits(self.controls.dot(free + step[: len(free)]), multipliers, data)
        return self.proposal(control, multipliers, data, pull=0.0)

    def unlimited(self, data: ProgramData) -> tuple[Array, Array]:
        """The t of the minimiser without limits, and the values of its rows."""
        misses, values = data.offset[: self.problem.observed], np.zeros(len(self.rows))
        values[self.output_rows] = data.offset[self.problem.observed :]
        if self.rates is not None:
            rates = self.rates.of(np.zeros(self.shape), data.previous)
            misses = misses if self.rate_weight is None else np.concatenate([misses, rates])
            values[self.rate_rows] = rates if self.has_rate_limits else 0
        free = -misses.dot(self._weighted_images)
        if isinstance(data.aim, np.ndarray):
            free += data.aim.dot(self._basis)
        if not free.dot(free) < np.inf:
            raise OverflowingError(f'The control overflows at mu = {self.problem.mu}. Check the state and the targets.')
        return free, values + self.scaled_rows.dot(free)

    def proposal(
        self, control: Array, multipliers: Array, data: ProgramData, pull: Array | float | None = None
    ) -> Proposal:
        """For a flat `control`. λ is its observation, or its best multiplier if the `pull` of other limits is given."""
        observed, table = self.problem.observed, control.reshape(self.shape)
        predicted, coordinates = (
            self.response.dot(control) + data.offset[: len(self.response)],
            self.problem.metric.coordinates(table.T),
        )
        misses = predicted[:observed]
        if self.rates is not None and self.rate_weight is not None:
            misses = np.concatenate([misses, self.rates.of(table, data.previous)])
        if pull is not None:
            # The observation amplifies the rounding of the control by ‖H‖, and the gradient would do so again.
            slope = (coordinates - data.aim).dot(self._basis) + misses.dot(self._weighted_images)
            misses = misses - self.images.dot(slope + multipliers.dot(self.scaled_rows) + pull)
        observation = np.concatenate([misses[:observed], multipliers[self.end_rows]])
        return Proposal(
            table.T.copy(),
            coordinates,
            observation,
            multipliers=multipliers,
            rates=misses[observed:],
            predicted=predicted,
            drift=self._distance_to_feasible(table, data),
        )

    def limits_of(self, rows: slice, data: ProgramData) -> Box:
        """Those of the inputs or of the rates, in the layout (K, m)."""
        if not len(data.lower[rows]):
            return np.full(self.shape, -np.inf), np.full(self.shape, np.inf)
        return data.lower[rows].reshape(self.shape), data.upper[rows].reshape(self.shape)

    @lazy_property
    def curvatures(self) -> Array:
        """(‖e‖² + the squares of its misses)^½ for each unit control e."""
        own = (np.linalg.inv(self.inputs) ** 2).sum(axis=0)
        return np.sqrt(own + np.abs((self._misses * self.weigh(self._misses)).sum(axis=0)))

    @lazy_property
    def aim_rounding(self) -> float:
        """The relative error of the coordinates of a control target."""
        return ROUND_OFF + ROUNDING * self.problem.metric.condition

    def _add_inner_rows(self, most: int) -> Array:
        self.between = between = BetweenSteps(self.problem, most)
        rows, steps = between.response(), np.arange(self.shape[0])
        self.row_steps = np.append(self.row_steps, steps.repeat(between.nodes * len(between.outputs)))
        self.row_outputs = np.append(self.row_outputs, np.resize(between.outputs, len(rows)))
        count = between.nodes * len(between.outputs)
        self.first_rows = (self.shape[0] * self.problem.limited + np.arange(count)).reshape(between.nodes, -1)
        """Those inside the first step, by node and output."""
        lengths = np.linalg.norm(by_units := rows @ self.inputs, axis=1)
        self.near_node = np.linalg.norm(between.values(by_units) - by_units, axis=1) <= lengths
        """Whether each inner row is nearer to the output at its node than to zero."""
        self.inner_lengths = lengths.reshape(-1, len(between.outputs)).max(axis=0)
        """For each output with inner rows, the most that a control of norm one moves any of them."""
        return rows

    def _distance_to_feasible(self, control: Array, data: ProgramData) -> Array | None:
        if self.rates is None or not self.has_rate_limits:
            return None
        excess = self.rates.excess(control, self.limits_of(self.rate_rows, data), data.previous)
        return np.tile(excess.sum(axis=0), len(excess)) if excess.any() else None

    def within_limits(self, control: Array, multipliers: Array, data: ProgramData) -> Array:
        """An active bound is met exactly, since the gap grows with the root of the distance to it."""
        control = control if self.moves is None else control[self.moves.leaders]
        if self.has_box:
            rows = self.input_rows
            lower, upper, pressure = data.lower[rows], data.upper[rows], multipliers[rows]
            pressure = pressure if self.moves is None else self.moves.summed(pressure)
            control = np.minimum(np.maximum(control, lower), upper)
            np.copyto(control, upper, where=pressure > 0)
            np.copyto(control, lower, where=pressure < 0)
        if self.rates is None or not self.has_rate_limits:
            return control
        limits, box = self.limits_of(self.rate_rows, data), self.limits_of(self.input_rows, data)
        return self.rates.repaired(control.reshape(self.shape), limits, box, data.previous).ravel()

    def _weigh_blocks(self, misses: Array, envelopes: bool) -> Array:
        observations, rates = np.split(misses, [self.problem.observed])
        weighted = self.problem.weigh(observations, envelopes)
        if self.rates is None or self.rate_weight is None:
            return weighted
        return np.vstack([weighted, (self.rates.envelope if envelopes else self.rate_weight) @ rates])

    def _orthonormal_controls(self, images: Array) -> tuple[Array, Array]:
        """Coordinates of controls in which the Hessian is the identity, and their misses.

        One Cholesky factorisation would lose the square of ‖H‖. Repeating it is as accurate as a QR factorisation.
        """
        basis = gram = np.eye(images.shape[1])
        if self.moves is not None:
            basis, images = self.moves.span, images @ self.moves.span
            gram = basis.T @ basis
        for done in range(_MAX_PASSES):
            with np.errstate(all='ignore'):
                hessian = (basis.T @ basis if done else gram) + images.T @ self.weigh(images)
            if not np.isfinite(hessian).all():
                raise OverflowingError(f'A: the states overflow at mu = {self.problem.mu}. Shorten the horizon.')
            inverse = dtrtri(gram_root(hessian))[0]
            basis, images = basis.dot(inverse), images.dot(inverse)
            if np.abs(hessian.diagonal() - 1).max() < 1e-3:
                break
        return basis, images
