"""Types that the numerical layers share."""

from collections.abc import Mapping, Sequence
from typing import Any, Protocol, TypeAlias

import numpy as np
from numpy.typing import ArrayLike, NDArray
from pymor.operators.interface import Operator
from pymor.parameters.functionals import ParameterFunctional
from pymor.vectorarrays.interface import VectorArray

Array: TypeAlias = NDArray[Any]

# An array, a sparse array or a `MatrixFree`: anything with `shape`, `@` and `.T`. SciPy's sparse arrays are untyped.
Matrix: TypeAlias = Any
# Columns of the full dimension: an array, or `Vectors` of a pyMOR space. See `linalg/vectors.py`.
Block: TypeAlias = Any
# Lower and upper limits.
Box: TypeAlias = tuple[Array, Array]

# What users may give for an operator or a vector: itself, its entries, an expression, or a list of terms.
OperatorLike: TypeAlias = Operator | VectorArray | ParameterFunctional | ArrayLike | Sequence[Sequence[object]]
# What users may give for the limits of a control: a pair (lower, upper).
LimitsLike: TypeAlias = Sequence[ArrayLike | None] | Array | None
# What users may give for a parameter: a dictionary, a `Mu`, numbers, or None.
MuLike: TypeAlias = Mapping[str, ArrayLike] | ArrayLike | None

EPSILON = float(np.finfo(float).eps)
# The allowance for the rounding of a sum of products, relative to the sum of their absolute values.
ROUNDING = 4 * EPSILON
# The share of it that may have the same sign in all rows: one rounding of every entry, as on a uniform mesh.
ROUNDING_BIAS = 1 / 8
# The least relative size of any bound: below it, the rounding errors of the solves are as large as the bound.
ROUND_OFF = 1e-10
# Below this, numbers may have lost digits to underflow.
UNDERFLOW = 1e-290
# Below this, so may their squares.
SQUARE_UNDERFLOW = 1e-145


class Grid(Protocol):
    """What the sweeps need to know of a time grid."""

    @property
    def widths(self) -> Array: ...

    @property
    def stages(self) -> Array: ...

    @property
    def ends(self) -> Array: ...

    @property
    def held_at(self) -> Array: ...

    @property
    def exact(self) -> bool: ...

    @property
    def implicitness(self) -> float: ...


class Factor(Protocol):
    """A matrix that is ready for solves."""

    def solve(self, rhs: Block, transposed: bool = False) -> Block:
        """Solve for each column of `rhs`, which is left as it is."""


class Pencil(Protocol):
    """Factorises linear combinations of fixed terms. This is all that a back end has to offer."""

    @property
    def factor_bytes(self) -> int:
        """About the memory that one factor takes."""

    def factorize(self, weights: Array) -> list[Factor]:
        """One factor for each row of `weights`. Raises `SingularError`."""


class SingularError(ValueError):
    """A matrix that has to be inverted is singular to working precision."""


class OverflowingError(ValueError):
    """A result is too large for floating-point numbers."""


class InfeasibleError(ValueError):
    """No control keeps all hard limits, or none can be proven to. The message names the first that fails.

    Examples
    --------
    >>> import pymor_fta as fta
    >>> integrator = fta.LTVModel([[0]], [[1]], [[1]], time_grid=fta.TimeGrid.uniform(1, 2))
    >>> limits = {'control_bounds': (0, 1), 'output_limits': fta.OutputLimits(lower=2)}
    >>> try:
    ...     fta.OptimalControlModel(integrator, control_weight=1, target_output=3, **limits).optimize()
    ... except InfeasibleError as error:
    ...     print(str(error).partition(':')[0])
    The output_limits cannot be met
    """


class NoCertificateError(Exception):
    """An assumption of a bound fails. The message gives the cause and the remedy."""
