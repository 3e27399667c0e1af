"""States as a reduced model takes them, and the projection of full ones."""

from dataclasses import dataclass, field
from functools import reduce
from itertools import chain
from zlib import crc32

import numpy as np
from pymor.parameters.base import Mu
from pymor.vectorarrays.interface import VectorSpace

from pymor_fta.linalg.blocks import entry_sizes, pairwise_inner
from pymor_fta.linalg.matrices import symmetric_part
from pymor_fta.operators.affine import Affine
from pymor_fta.operators.dirichlet import DirichletRows
from pymor_fta.types import EPSILON, ROUND_OFF, ROUNDING, UNDERFLOW, Array, Block

# A Dirichlet value may differ from one that the model can hold by this share of the state. The bounds allow for it.
_DIRICHLET_TOLERANCE = 1e-12
# What rounding may hide of a squared norm, against its terms. It includes the defect of a singular E.
_NORM_ROUNDING = 1024 * EPSILON


@dataclass(frozen=True, eq=False)
class ReducedState:
    """A state for a `Controller`, from its `project` or from an `Observer`.

    Attributes
    ----------
    coefficients
        Its coefficients in the basis.
    missed
        A bound on the norm of what the basis misses of it, in the energy of E. It enters the bounds of the control.
    leak
        For each vector of the basis, a bound on its product with the missed part. Only rounding keeps it from zero.
    owner
        A checksum of the basis and of the reduced E, by which a controller refuses the states of other models.
    slack
        For each coefficient of a Dirichlet value, by how much it may be off, if it is.
    """

    coefficients: Array
    missed: float = 0.0
    leak: Array | float = field(default=0.0, repr=False)
    owner: int = field(default=0, repr=False)
    slack: Array | None = field(default=None, repr=False)


@dataclass(frozen=True, eq=False)
class FullStates:
    """What ties a reduced model to the states of its full model.

    The energy of x is (Yx)ᵀ M(μ) (Yx) on the rows that are not `fixed`, for the `mass` M and the `root` Y, if any.
    """

    space: VectorSpace
    lifts: Block
    vectors: Block
    fixed: Array
    mass: Affine
    root: Array | None
    checksum: int = field(init=False)

    def __post_init__(self) -> None:
        object.__setattr__(self, 'checksum', self._current_checksum())

    def own_vectors(self) -> Block:
        """A copy of the `vectors`, which share their memory with a basis that users may change."""
        if not isinstance(self.vectors, np.ndarray):
            return self.vectors
        if self._current_checksum() != self.checksum:
            raise ValueError(
                "The reductor's basis was changed in place after this model was built, so no state can be projected "
                'on it. Take a new model from reductor.reduce().'
            )
        return self.vectors.copy('K')

    def _current_checksum(self) -> int:
        if not isinstance(self.vectors, np.ndarray):
            return id(self.vectors) % 2**32  # Such vectors never change.
        return reduce(lambda total, column: crc32(column.tobytes(), total), chain(self.lifts.T, self.vectors.T), 0)


class StateProjection:
    """The projection at `mu`, which is orthogonal in the energy. The product bound rests on that, so it is measured."""

    def __init__(self, full: FullStates, mu: Mu, owner: int) -> None:
        self._full, self._owner, self._mass = full, owner, full.mass.at(mu)
        self._rows = DirichletRows(full.vectors.shape[0], full.fixed)
        vectors = full.own_vectors()[self._rows.free]
        self._vectors = self._in_frame(vectors)
        self.gram = symmetric_part(self._vectors.T @ (self._mass.first @ self._vectors))
        self._lengths = np.sqrt(np.abs(self.gram.diagonal()))
        self._spreads = self._sizes(vectors)
        scales = 1 / np.where(self._lengths > 0, self._lengths, 1)
        values, directions = np.linalg.eigh(scales[:, None] * self.gram * scales)
        # A singular E does not see all of the basis.
        seen = values > 16 * EPSILON * len(values)
        self._directions, self._values = scales[:, None] * directions[:, seen], values[seen]

    def __call__(self, column: Block) -> ReducedState:
        boundary, slack, rest = self._without_lifts(column)
        framed = self._in_frame(rest)
        loads = (self._vectors.T @ (self._mass.first @ framed))[:, 0]
        coefficients = self._directions @ (loads @ self._directions / self._values)
        miss = framed - self._vectors @ coefficients[:, None]
        image = self._mass.first @ miss
        hidden = _NORM_ROUNDING * pairwise_inner(entry_sizes(miss), self._mass.magnitude.first @ abs(miss))[0]
        rounding = ROUNDING * float(self._sizes(rest)[0] + self._spreads @ np.abs(coefficients))
        square = abs(pairwise_inner(miss, image)[0])
        missed = float(np.sqrt(square + hidden)) + rounding
        # The test vectors of a Lyapunov frame are too inexact to be orthogonal to anything.
        oblique = rounding + missed * (ROUND_OFF if self._full.root is None else 1)
        leak = np.abs(self._vectors.T @ image)[:, 0] + oblique * self._lengths
        coefficients, leak = np.append(boundary, coefficients), np.append(0 * boundary, leak)
        return ReducedState(coefficients, missed, leak, self._owner, slack if slack.any() else None)

    def _without_lifts(self, state: Block) -> tuple[Array, Array, Block]:
        """The coefficients of the Dirichlet values, their slack, and the free rows of what they leave."""
        lifts, fixed, coefficients = self._full.lifts, self._full.fixed, np.zeros(0)
        size = np.abs(state).max() if len(fixed) else 0.0
        if lifts.shape[1]:
            # Rows of very unlike size are evened out. A penalty only approaches its value, and any fit is right for it.
            scales = np.abs(lifts).max(axis=1)
            rows = np.flatnonzero(scales)
            coefficients = np.linalg.lstsq(lifts[rows] / scales[rows, None], state[rows, 0] / scales[rows])[0]
            state = state - lifts @ coefficients[:, None]
        if not len(fixed):
            return coefficients, 0 * coefficients, state
        # Of a row without a lift the model knows nothing, and so cannot bound what a value there would do.
        strays, reach = np.abs(state[fixed, 0]), np.abs(lifts[fixed]).sum(axis=1)
        if (refused := strays > _DIRICHLET_TOLERANCE * size * (reach > 0)).any():
            row = np.argmax(refused)
            raise ValueError(
                f'state: row {fixed[row]} is a Dirichlet row, and its value differs by {strays[row]:.2g} from any that '
                'the reduced model can hold. Set such rows to their boundary values. If it is an ordinary state, '
                'leave it out of the dirichlet_rows of the system, and reduce again.'
            )
        slack = ((lifts[fixed] != 0).T * (strays / (reach + UNDERFLOW))).max(axis=1)
        return coefficients, slack, state[self._rows.free]

    def _in_frame(self, block: Block) -> Block:
        return block if self._full.root is None else self._full.root @ block

    def _sizes(self, block: Block) -> Array:
        """The norms that the columns would have if nothing cancelled."""
        moduli = block if self._full.root is None else np.abs(self._full.root) @ np.abs(block)
        return np.sqrt(pairwise_inner(entry_sizes(moduli), self._mass.magnitude.first @ abs(moduli)))
