"""The exact solution of E x' = A x + s over a width h, for small dense matrices and a constant load s.

A state enters as its *momentum* Ex. So a jump of the momentum, as an output gives it to an adjoint, needs no solve.
"""

import math
from collections.abc import Iterator
from typing import NamedTuple, Protocol, Self

import numpy as np
from numpy.polynomial.legendre import leggauss
from scipy.linalg import block_diag, lu, schur
from scipy.linalg.lapack import dgebal, dsygvd, dtrtri
from scipy.special import exprel

from pymor_fta.cache import Cache, lazy_property
from pymor_fta.linalg.matrices import triangle
from pymor_fta.types import EPSILON, ROUNDING, UNDERFLOW, Array, OverflowingError, SingularError

# Doubling starts from a width with at most this ‖F‖h, where the Taylor polynomial of that degree is exact to rounding.
_FIRST_REACH, _DEGREE = 1 / 16, 9
# Squaring loses too many digits if a flow is larger than this, and its square is smaller than its terms by as much.
_HUMP = 10.0
# The modes are accurate against the slowest. So the fastest may be this many times as fast as the width, and no more.
MAX_MODAL_STIFFNESS = 1e10
# On pieces that double in length, this rule integrates the products of two modes up to the share that follows.
_NODES, _WEIGHTS = (leggauss(11)[0] + 1) / 2, leggauss(11)[1] / 2
_QUADRATURE_ERROR = 1e-13
# (a + b)² ≤ (1 + t) a² + (1 + 1/t) b² for any t. This one suits a b that is usually far below a.
MAJOR, MINOR = 1.1, 11.0


class Combination(NamedTuple):
    """The function `of_state` x(t) − `of_rate` x'(t) + `of_input` v, where the load is `loads` v."""

    of_state: Array
    of_rate: Array
    of_input: Array
    loads: Array
    lengths: tuple[Array, Array, Array]
    """Of the columns of the first three, if nothing had cancelled in them."""


class Flow(Protocol):
    """All solutions of one equation."""

    @property
    def rate(self) -> float:
        """A bound on F = E⁻¹A, in some norm."""

    @property
    def transposed(self) -> Self:
        """The flow of Eᵀ and Aᵀ."""

    def advance(self, width: float, momenta: Array, loads: Array | None, transposed: bool) -> tuple[Array, Array]:
        """The mean over the `width`, and the state at its end."""

    def changes(self, width: float, halvings: int, loads: Array) -> Iterator[Array]:
        """From (x(0), v) to x(h) − x(0) under the load `loads` v, for h = `width` / 2^`halvings` up to the `width`."""

    def root(self, function: Combination, width: float) -> Array:
        """A T with ‖T (x(0), v)‖² ≥ the mean of ‖`function`‖² over the `width`, rounding included."""


def halvings_to(reach: float, rate: float, width: float) -> int:
    """How often the `width` has to be halved for its product with the `rate` to be at most `reach`."""
    return math.ceil(math.log2(max(rate * width / reach, 1)))


class DoublingFlow:
    """For any regular E, and for steps of about this `width`. It keeps the matrices of up to `capacity` widths.

    It doubles exp(hF) − I, since exp(hF) itself would round the slow modes away. F is L⁻¹AU⁻¹ for some E = LU that
    keeps the stiff rows and columns apart. Each entry is then accurate against its own terms, whatever the penalties.
    """

    def __init__(self, E: Array, A: Array, width: float, capacity: int) -> None:
        self._equation, self._width, self._capacity = (E, A), width, capacity
        self._from_loads, self._from_states, self._to_states = _graded_factors(E, A, width)
        self._F = self._from_loads @ A @ self._to_states
        if not np.isfinite(self._F).all():
            raise OverflowingError('A and E: the rates of the system overflow. Rescale the time or the states.')
        self.rate = float(np.linalg.norm(_balanced(self._F)[0], 1)) if len(E) else 0.0
        if self._squares_cancel():
            balanced, scales = _balanced(self._F)
            self._F, turn = schur(balanced)
            self._from_loads, self._from_states = (
                turn.T / scales @ self._from_loads,
                turn.T / scales @ self._from_states,
            )
            self._to_states = self._to_states * scales @ turn
        self._known: dict[float, tuple[tuple[Array, ...], tuple[Array, ...]]] = {}

    @lazy_property
    def transposed(self) -> 'DoublingFlow':
        E, A = self._equation
        return DoublingFlow(E.T, A.T, self._width, self._capacity)

    @np.errstate(over='ignore', invalid='ignore')
    def advance(self, width: float, momenta: Array, loads: Array | None, transposed: bool) -> tuple[Array, Array]:
        end, response, integral = (part.T if transposed else part for part in self._matrices(width))
        if loads is None:
            return response @ momenta / width, end @ momenta
        return (response @ momenta + integral @ loads) / width, end @ momenta + response @ loads

    def changes(self, width: float, halvings: int, loads: Array) -> Iterator[Array]:
        size = len(self._F)
        for change in self._own_changes(width, halvings, self._from_loads @ loads):
            yield self._to_states @ np.hstack([change[:, :size] @ self._from_states, change[:, size:]])

    @np.errstate(over='ignore', invalid='ignore')
    def root(self, function: Combination, width: float) -> Array:
        size, loads = len(self._F), self._from_loads @ function.loads
        rates, halvings = np.hstack([self._F, loads]), halvings_to(_FIRST_REACH, self.rate, width)
        of_state, of_rate = function.of_state @ self._to_states, function.of_rate @ self._to_states
        values = np.hstack([of_state, function.of_input]) - of_rate @ rates
        # What the matrices of the function lack acts on the true x and x', whose stiff parts soon die out.
        state, rate, inputs = function.lengths
        lacking = block_diag(state[:, None] * self._to_states, np.diag(inputs)), rate[:, None] * self._to_states @ rates
        share = ROUNDING * math.sqrt(2 * MINOR * (2 * size + len(inputs)))
        terms = [triangle(np.vstack([math.sqrt(MAJOR) * values, share * np.vstack(lacking)]))]
        for power in range(1, _DEGREE + 1):
            terms.append(terms[-1][:, :size] @ rates * (width / 2**halvings / power))
        samples = np.sqrt(_WEIGHTS / 2.0**halvings)[:, None] * np.vander(_NODES, _DEGREE + 1, increasing=True)
        root = triangle(np.concatenate(np.tensordot(samples, terms, 1)))
        states = np.eye(*rates.shape)
        squares = states / 2.0**halvings
        for left, change in zip(range(halvings, 0, -1), self._own_changes(width, halvings, loads), strict=False):
            root = triangle(np.vstack([root, root + root[:, :size] @ change]))
            squares += (states + change) ** 2 / 2.0**left

        # Rounding in here. A stiff state counts only for as long as it lasts.
        state, rate, inputs = (np.linalg.norm(part, axis=0) for part in function[:3])
        state, rate = np.array([state, rate]) @ np.abs(self._to_states)
        lengths = np.append(state, inputs) + rate @ (np.abs(rates) + states / width)
        hidden = ROUNDING * (lengths[:size] @ np.sqrt(squares) + np.pad(lengths[size:], (size, 0)))
        root = triangle(np.vstack([root, np.diag(math.sqrt(2 * MINOR * len(hidden)) * hidden)]))
        return np.hstack([root[:, :size] @ self._from_states, root[:, size:]])

    @np.errstate(over='ignore', invalid='ignore')
    def _squares_cancel(self) -> bool:
        """Whether exp(tF) rises far before it falls. Only in the Schur form of F is doubling then stable."""
        if not self.rate * self._width > np.log(_HUMP):
            return False
        scales, halvings = _balanced(self._F)[1], halvings_to(1, self.rate, self._width)
        for change in self._own_changes(self._width, halvings, self._F[:, :0]):
            flow = np.eye(len(change)) + change * scales / scales[:, None]
            if (sizes := np.abs(flow)).max() > _HUMP and (sizes @ sizes).max() > _HUMP * np.abs(flow @ flow).max():
                return True
        return False

    def _own_changes(self, width: float, halvings: int, loads: Array) -> Iterator[Array]:
        least, size = max(halvings, halvings_to(_FIRST_REACH, self.rate, width)), len(self._F)
        change, response, _ = self._first(width / 2**least)
        change = np.hstack([change, response @ loads])
        for left in range(least, -1, -1):
            if left <= halvings:
                yield change
            if left:
                change = 2 * change + change[:, :size] @ change

    def _first(self, width: float) -> tuple[Array, ...]:
        """exp(hF) − I, the response to a unit load, and its integral."""
        step, identity = width * self._F, np.eye(len(self._F))
        series = identity / math.factorial(_DEGREE)
        for power in range(_DEGREE - 1, 1, -1):
            series = identity / math.factorial(power) + step @ series
        mean = identity + step @ series
        return step @ mean, width * mean, width**2 * series

    def _matrices(self, width: float) -> tuple[Array, ...]:
        """Those of `_first` with exp(hF) itself, from momenta to states. They go on from a fraction that is known."""
        if width in self._known:
            return self._known[width][1]
        reached, least = width, width / 2 ** halvings_to(_FIRST_REACH, self.rate, width)
        while reached > least and reached not in self._known:
            reached /= 2
        change, response, integral = self._known[reached][0] if reached in self._known else self._first(reached)
        while reached < width:
            integral = 2 * integral + change @ integral + reached * response
            change, response = (2 * part + change @ part for part in (change, response))
            reached *= 2
        parts = np.eye(len(change)) + change, response, integral
        matrices = tuple(self._to_states @ part @ self._from_loads for part in parts)
        if len(self._known) < self._capacity:
            self._known[width] = (change, response, integral), matrices
        return matrices


def _graded_factors(E: Array, A: Array, width: float) -> tuple[Array, Array, Array]:
    """L⁻¹, U and U⁻¹ with E = LU. Stiff unknowns are eliminated last, so no other row or column gets their size."""
    if not len(E):
        return E, E, E
    sizes = np.abs(E) + width * np.abs(A)
    leading = np.where(sizes.diagonal() > 0, sizes.diagonal(), sizes.max(axis=1) + UNDERFLOW)
    # A row that depends on no other stays exact if it comes last of all.
    order = np.lexsort((-np.abs(E.diagonal()) / leading, np.count_nonzero(sizes, axis=1) == 1))
    # The pivots are chosen in units in which the rows are alike.
    roots = np.sqrt(leading)
    scales = 1 / (roots * _balanced(sizes / roots / roots[:, None])[1])
    rows, lower, upper = lu((scales[:, None] * E)[:, order], p_indices=True, check_finite=False)
    if not upper.diagonal().all():
        raise SingularError('E is singular, which rules out exact steps. Give the time_grid theta=1.')
    inverses = dtrtri(lower, lower=1)[0], dtrtri(upper)[0]
    columns = np.argsort(order)
    return inverses[0][:, rows] * scales, upper[:, columns], inverses[1][columns]


def _balanced(matrix: Array) -> tuple[Array, Array]:
    """D⁻¹ `matrix` D with rows and columns of like lengths, and the diagonal of D."""
    balanced, _, _, scales, _ = dgebal(matrix, scale=1, permute=0)
    return balanced, scales


class Modes(NamedTuple):
    """Of symmetric E and A: the `vectors` W are orthonormal in the `pencil` `shift` E − A, and WᵀEW is diagonal."""

    pencil: Array
    shift: float
    vectors: Array
    masses: Array

    @classmethod
    def of(cls, E: Array, A: Array, shift: float) -> Self | None:
        """None if the pencil is not definite."""
        pencil = shift * E - A
        masses, vectors, failed = dsygvd(E, pencil) if len(E) else (np.zeros(0), pencil, 0)
        return None if failed else cls(pencil, shift, vectors, masses)


class ModalFlow:
    """From one eigendecomposition. It serves all widths at once, and is accurate in the norm of its pencil."""

    def __init__(self, modes: Modes) -> None:
        self.modes, self._modes, self._masses = modes, modes.vectors, modes.masses
        self._rates = modes.shift - 1 / modes.masses
        self.rate, self.transposed, self._cache = float(np.abs(self._rates).max()), self, Cache()

    @classmethod
    def if_accurate(cls, E: Array, A: Array, width: float) -> Self | None:
        """None if a mode grows or decays too fast for steps of up to this `width`."""
        modes = Modes.of(E, A, 1 / width)
        if modes is None or not (width / MAX_MODAL_STIFFNESS < modes.masses[0] and modes.masses[-1] < 4 * width):
            return None
        return cls(modes)

    def advance(self, width: float, momenta: Array, loads: Array | None, transposed: bool) -> tuple[Array, Array]:
        decay, mean, mean_response = self._cache.get(width, lambda: self._gains(width))
        start = self._modes.T @ momenta
        means, ends = mean * start, decay * start
        if loads is not None:
            drive = width * (self._modes.T @ loads)
            means, ends = means + mean_response * drive, ends + mean * drive
        return self._modes @ means, self._modes @ ends

    def changes(self, width: float, halvings: int, loads: Array) -> Iterator[Array]:
        drive = self._modes.T @ loads / self._masses[:, None]
        for part in width / 2.0 ** np.arange(halvings, -1, -1):
            change, response = np.expm1(part * self._rates), part * exprel(part * self._rates)
            yield self._modes @ np.hstack([change[:, None] * self._inverse, response[:, None] * drive])

    def root(self, function: Combination, width: float) -> Array:
        """The mean is a Gram matrix here, so its root resolves about 1e-7 of what the modes add up."""
        size, (of_state, of_rate, of_input) = len(self._rates), function.lengths
        drive, by_rates = self._modes.T @ function.loads / self._masses[:, None], function.of_rate @ self._modes
        by_modes = function.of_state @ self._modes - by_rates * self._rates
        direct, products = function.of_input - by_rates @ drive, by_modes.T @ by_modes
        roots, decays, rises = self._cache.get(('samples', width), lambda: self._samples(width))
        decay_sizes, rise_sizes = np.linalg.norm(decays, axis=0), np.linalg.norm(rises, axis=0)

        gram = np.zeros((size + direct.shape[1],) * 2)
        gram[:size, :size] = products * (decays.T @ decays)
        if direct.shape[1]:
            mixed = by_modes.T @ direct
            gram[size:, :size] = ((products * (decays.T @ rises)) @ drive + (roots @ decays)[:, None] * mixed).T
            crossed = drive.T @ ((roots @ rises)[:, None] * mixed)
            gram[size:, size:] = drive.T @ (products * (rises.T @ rises)) @ drive + crossed + crossed.T
            gram[size:, size:] += direct.T @ direct

        def summed(of_modes: Array, of_inputs: Array) -> Array:
            return np.append(of_modes * decay_sizes, (of_modes * rise_sizes) @ np.abs(drive) + of_inputs)

        sizes = summed(np.sqrt(products.diagonal()), np.linalg.norm(direct, axis=0))
        of_state, of_rate = np.array([of_state, of_rate]) @ np.abs(self._modes)
        lengths = summed(of_state + of_rate * (np.abs(self._rates) + 1 / width), of_input + of_rate @ np.abs(drive))
        squared = (_QUADRATURE_ERROR + 4 * EPSILON * len(gram)) * sizes**2
        margin = MAJOR * squared + MINOR * len(gram) * (ROUNDING * lengths) ** 2
        root = np.linalg.cholesky(MAJOR * gram + np.diag(margin + np.finfo(float).tiny)).T
        return np.hstack([root[:, :size] @ self._inverse, root[:, size:]])

    @lazy_property
    def _inverse(self) -> Array:
        return self._modes.T @ self.modes.pencil

    def _gains(self, width: float) -> Array:
        """Columns for the end and the mean that a momentum leads to, and for the mean that an impulse h s does."""
        reach = width * self._rates
        mean, slow = exprel(reach), np.abs(reach) < 1
        mean_response = (mean - 1) / np.where(slow, 1, reach)
        mean_response[slow] = exprel(np.outer(reach[slow], _NODES)) @ (_NODES * _WEIGHTS)
        return (np.array([np.exp(reach), mean, mean_response]) / self._masses)[:, :, None]

    def _samples(self, width: float) -> tuple[Array, Array, Array]:
        """The roots of the weights of a rule for the mean, and those times each mode's decay and its step response."""
        ends = 2.0 ** np.arange(-halvings_to(1, self.rate, width), 1)[:, None]
        lengths = np.diff(ends, axis=0, prepend=0)
        times, roots = width * (ends - lengths * _NODES).reshape(-1, 1), np.sqrt(lengths * _WEIGHTS).reshape(-1, 1)
        # Numbers that are too small to matter would slow the products down.
        decays = np.exp(np.maximum(times * self._rates, -100))
        return roots[:, 0], roots * decays, roots * times * exprel(times * self._rates)
