"""The steps of the θ-scheme at one parameter: one at a time, or a whole reduced sweep at once."""

from collections.abc import Iterable, Sequence
from typing import Self

import numpy as np
from pymor.parameters.base import Mu

from pymor_fta.cache import Cache, lazy_property
from pymor_fta.linalg.blocks import add_to, entry_sizes
from pymor_fta.linalg.factors.condition import SINGULAR_CONDITION, entrywise_condition
from pymor_fta.linalg.factors.dense import CholeskyFactor, CongruentFactor, DensePencil
from pymor_fta.linalg.matrices import combine, has_entries
from pymor_fta.operators.affine import AffineTable
from pymor_fta.operators.dirichlet import DirichletRows
from pymor_fta.parallel.resources import usable_cores
from pymor_fta.stepping.steps import Steps, first_uses
from pymor_fta.stepping.system import REDUCED_CAUSES, System
from pymor_fta.stepping.trajectory import Trajectory, first_steps
from pymor_fta.types import ROUNDING, UNDERFLOW, Array, Block, Factor, Grid, Pencil, SingularError

_MAX_REFINEMENTS = 5
# Up to this many multiplications in a step, doubling is faster than a loop over the steps.
_MAX_DOUBLED = 2048


class Recursion:
    """x̄_k = M_k⁻¹ (E x_{k−1} + θτ_k s_k) for the `mass` E and the `factors` of the M_k. States are rows in here.

    A single step is mostly Python's overhead. Here the sources of all steps are transformed at once, which leaves each
    step one product. Small equal steps take about 2 log₂ K in all. The result is accurate only in norm, so the caller
    checks it.
    """

    def __init__(self, factors: Sequence[Factor], mass: Array, grid: Grid, transposed: bool) -> None:
        self._factors, self._theta, self._transposed = factors, grid.implicitness, transposed
        self._reaches = (grid.implicitness * grid.widths)[:, None, None]
        first = factors[0]
        self._congruence = first.congruence if isinstance(first, CongruentFactor) else None
        if self._congruence is None:
            self._from_state = self._from_mean = first.solve(mass, transposed).T
        else:
            self._from_state = mass.T @ self._congruence
            self._from_mean = self._congruence.T @ self._from_state

    def fill(self, trajectory: Trajectory, sources: Array | None) -> None:
        order = slice(None, None, -1 if trajectory.transposed else 1)
        means = np.zeros(trajectory.means.mT.shape)
        if sources is not None:
            means = self._transformed((sources * self._reaches)[order])
        start = trajectory.old[order][0].T @ self._from_state
        # A step with a Cholesky factor is self-adjoint. The powers of others may lose far more digits than a sweep.
        doubles = isinstance(self._factors[0], CholeskyFactor) and len(start) * self._from_mean.size <= _MAX_DOUBLED
        if doubles and np.isfinite(carried := self._carried_by_doubling(means, start)).all():
            means += carried
        else:
            self._add_states_in_turn(means, start, self._factors[order])
        self._complete(trajectory, means)

    def fill_impulses(self, trajectory: Trajectory, steps: Array, sources: Array, transposed: bool) -> None:
        (length, size, columns), count = trajectory.means.shape, sources.shape[2]
        means = np.zeros((length, columns, size))
        means[first_steps(length, columns, count)] = self._transformed(sources * self._reaches[steps])
        columns -= length * count
        start = trajectory.states[0].T[:columns].dot(self._from_state)
        begun = [mean[: columns + done * count] for done, mean in enumerate(means, 1)]
        self._add_states_in_turn(begun, start, [self._factors[k] for k in steps.tolist()])
        self._complete(trajectory, means)

    def _complete(self, trajectory: Trajectory, means: Array) -> None:
        """From the transformed `means`, in the order of the sweep."""
        steps, columns, size = means.shape
        order = slice(None, None, -1 if trajectory.transposed else 1)
        if self._congruence is not None:
            means = (means.reshape(steps * columns, size) @ self._congruence.T).reshape(means.shape)
        trajectory.means[order] = means.mT
        if (theta := self._theta) != 1:
            for old, mean, new in zip(trajectory.old[order], means, trajectory.new[order], strict=True):
                new[...] = old + (mean.T - old) / theta

    def _add_states_in_turn(self, means: Iterable[Array], carried: Array, factors: Sequence[Factor]) -> None:
        """`means` holds the part of each step's load. `carried`, of the state before, may have fewer rows."""
        from_mean, theta = self._from_mean, self._theta
        for mean, factor in zip(means, factors, strict=True):
            old = mean if len(mean) == len(carried) else mean[: len(carried)]
            old += carried
            if isinstance(factor, CongruentFactor):
                factor.solve_transformed(mean.T)
            image = mean.dot(from_mean)
            if theta != 1:
                image[: len(carried)] += (theta - 1) * carried
                image /= theta
            carried = image

    @np.errstate(over='ignore', invalid='ignore')
    def _carried_by_doubling(self, loads: Array, start: Array) -> Array:
        """`carried` for all of some equal steps. A power overflows also for an unstable mode that nothing excites."""
        steps, columns, size = loads.shape
        rows = loads.reshape(steps * columns, size)
        carried, shift = np.concatenate([start, rows[: len(rows) - columns] @ self._from_mean / self._theta]), columns
        power = self._from_mean / self._theta + (1 - 1 / self._theta) * np.eye(size)
        while shift < len(carried):
            # Each pass doubles the number of earlier steps that a row has taken in.
            carried[shift:] += carried[:-shift].dot(power)
            power, shift = power.dot(power), 2 * shift
        return carried.reshape(loads.shape)

    def _transformed(self, loads: Array) -> Array:
        steps, size, columns = loads.shape
        rows = loads.mT.reshape(steps * columns, size)
        if self._congruence is not None:
            return (rows @ self._congruence).reshape(steps, columns, size)
        solved, loaded = np.zeros(rows.shape), rows.any(axis=1)
        if loaded.any():
            solved[loaded] = self._factors[0].solve(rows[loaded].T, self._transposed).T
        return solved.reshape(steps, columns, size)


class ThetaSteps(Steps):
    """Solves with each E − θτ_kA_k of `system`. It factorises each distinct one once, while they fit the memory budget.

    If it `refines`, each solve meets every row to rounding. Otherwise dense steps may share a factorisation.
    """

    def __init__(self, system: System, mu: Mu, E: AffineTable, A: AffineTable, refines: bool) -> None:
        super().__init__(system.grid.widths)
        self._system, self._mu, self._E, self._A, self._refines = system, mu, E, A, refines
        if not E.terms + A.terms:
            raise SingularError('A and E are both zero, so the equations determine no state.')
        self._theta, self._reaches = system.grid.implicitness, system.grid.implicitness * self.widths
        self._masses = E.first, E.first.T
        of_mass, of_dynamics = E.table.repeat(len(self._reaches), 0), A.table * -self._reaches[:, None]
        self._weights = np.hstack([of_mass, of_dynamics])
        # The slot of a step is the first step that has its matrix.
        self._slots = first_uses(self._weights)
        self.distinct = len(set(self._slots))
        self._factors: dict[int, Factor] = {}
        self._cache = Cache()
        self._tests_conditions = False

    def take(self, k: int, state: Block, source: Block | None, transposed: bool) -> tuple[Block, Block]:
        """The θ-average and the new state."""
        rhs, reach = self._masses[transposed] @ state, float(self._reaches[k])
        if source is not None:
            rhs = add_to(rhs, slice(rhs.shape[1] - source.shape[1], None), reach * source)
        factor = self._factor(k, transposed)
        try:
            mean = factor.solve(rhs, transposed)
            if self._refines:
                E, A = (self._E.T, self._A.T) if transposed else (self._E, self._A)
                mean = refined_solution(factor, rhs, mean, transposed, self._system.rows, [(1, E, 0), (-reach, A, k)])
        except SingularError as error:
            raise self._explained(error) from error
        return mean, mean if self._theta == 1 else state + (mean - state) / self._theta

    def recursion(self, transposed: bool) -> Recursion | None:
        """A faster way through a whole sweep, for a reduced system whose steps share one factorisation."""
        if self._refines or not (self._system.projected and self._system.rows.size):
            return None
        if not isinstance(self._pencil, DensePencil) or self.distinct > self._capacity:
            return None
        transposed = transposed and not self._pencil.symmetric
        return self._cache.get(('recursion', transposed), lambda: self._new_recursion(transposed))

    def condition(self, k: int) -> float:
        """By how much the matrix of step k amplifies a relative change of its entries. Infinite if they are hidden."""
        if not all(map(has_entries, self._E.terms + self._A.terms)):
            return np.inf

        def estimate() -> float:
            envelope = combine(np.abs(self._weights[k]), self._E.magnitude.terms + self._A.magnitude.terms)
            return entrywise_condition(self._factor(k), envelope, self._system.rows.free)

        return self._cache.get(('condition', self._slots[k]), estimate)

    def allow_singular_mass(self) -> None:
        """From now on, each matrix is tested when it is factorised."""
        # A regular E keeps short steps regular. Without it, a singular step is an easy mistake to make.
        self._tests_conditions = all(map(has_entries, self._E.terms + self._A.terms)) and not self._system.projected

    @property
    def serves_threads(self) -> bool:
        """All factors have to be kept for that."""
        own_factors = self._system.solver is None and all(map(has_entries, self._E.terms + self._A.terms))
        return own_factors and usable_cores() > 1 and self.distinct <= self._capacity

    def take_over(self, other: Self) -> None:
        known = {other._weights[slot].tobytes(): factor for slot, factor in other._factors.items()}
        keys = {slot: self._weights[slot].tobytes() for slot in set(self._slots)}
        self._factors = {slot: known[key] for slot, key in keys.items() if key in known}

    def release(self) -> None:
        self._factors, self._cache = {}, Cache()

    def _new_recursion(self, transposed: bool) -> Recursion | None:
        factors = [self._factor(k) for k in range(len(self._slots))]
        if len({id(getattr(factor, 'congruence', factor)) for factor in factors}) > 1:
            return None
        return Recursion(factors, self._masses[transposed], self._system.grid, transposed)

    def _explained(self, cause: SingularError) -> SingularError:
        """The error of a factorisation or of a solve, in the user's terms."""
        if self._system.projected:
            return SingularError(f'The reduced step matrix is singular at mu = {self._mu}. {REDUCED_CAUSES}')
        if self._tests_conditions:
            return SingularError(
                f'A and E: E is singular, and so is the step matrix E - theta*tau*A at mu = {self._mu} ({cause}). The '
                'equations then leave some unknowns undetermined, as in a singular pencil. Ground each floating part, '
                'fix one value of a pressure or a potential, and remove redundant constraints.'
            )
        return SingularError(
            f'A and E: the step matrix E - theta*tau*A is singular at mu = {self._mu} ({cause}). '
            'Check their signs and boundary conditions, or change the time_grid.'
        )

    @lazy_property
    def _pencil(self) -> Pencil:
        return self._system.pencil(self._E, self._A, share=not self._refines)

    @property
    def _capacity(self) -> int:
        return self._system.factor_capacity(self._pencil)

    def _factor(self, k: int, backwards: bool = False) -> Factor:
        return self._factors.get(self._slots[k]) or self._factorize(k, backwards)

    def _factorize(self, k: int, backwards: bool) -> Factor:
        """Factorise step k together with as many of the steps ahead as the budget holds."""
        capacity = self._capacity
        ahead = list(dict.fromkeys(self._slots[k::-1] if backwards else self._slots[k:]))[:capacity]
        missing = [slot for slot in ahead if slot not in self._factors]
        behind = sorted(self._factors.keys() - set(ahead), key=lambda slot: abs(slot - k))
        for slot in behind[capacity - len(ahead) :]:
            del self._factors[slot]
        try:
            self._factors.update(zip(missing, self._pencil.factorize(self._weights[missing]), strict=True))
            if self._tests_conditions and any(self.condition(slot) > SINGULAR_CONDITION for slot in missing):
                raise SingularError('rounding decides its inverse')
        except SingularError as error:
            raise self._explained(error) from error
        return self._factors[self._slots[k]]


def refined_solution(
    factor: Factor,
    rhs: Block,
    solution: Block,
    transposed: bool,
    rows: DirichletRows,
    matrix: Sequence[tuple[float, AffineTable, int]],
) -> Block:
    """Iterative refinement, until each row is met or stops improving. The `matrix` sums weight × operator in a step."""
    previous = np.inf
    for _ in range(_MAX_REFINEMENTS):
        residual, sizes, moduli = rhs, entry_sizes(rhs), abs(solution)
        for weight, operator, step in matrix:
            residual = residual - weight * operator.apply(step, solution)
            sizes = sizes + abs(weight) * operator.magnitude.apply(step, moduli)
        error = (entry_sizes(residual) / (sizes + UNDERFLOW))[rows.free].max(initial=0)
        if not ROUNDING < error < previous / 2:
            break
        solution, previous = solution + factor.solve(residual, transposed), error
    return solution
