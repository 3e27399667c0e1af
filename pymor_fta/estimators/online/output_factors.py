"""The output operators in the coordinates of the factors, without their weights.

With these a reduced model takes new weights, a new tracking cost and limits on its outputs, and needs no full model.
"""

from dataclasses import dataclass

import numpy as np

from pymor_fta.discrete.gains import dense_gain
from pymor_fta.estimators.online.stability import OutputGain
from pymor_fta.solvers.operators.affine import Affine, Summand


@dataclass(frozen=True, eq=False)
class OutputFactor:
    """The transpose of one operator with few outputs."""

    source: Affine
    """In the rows of the adjoint residual."""
    dual: Affine
    """In the dual of V."""


@dataclass(frozen=True, eq=False)
class OutputFactors:
    """Each is None where the outputs are compressed. The last three are so too where the operator is C."""

    outputs: OutputFactor | None
    """Of C."""
    terminal: Affine | None
    """Cᵀ in the rows of the terminal defect, unless E is singular."""
    fit: Affine | None
    """Cᵀ in the rows of the fit of the final time adjoint, unless E is singular."""
    tracked: OutputFactor | None
    limited: OutputFactor | None
    limited_terminal: Affine | None
    """The transpose of the limited outputs in the rows of the terminal defect, unless E is singular."""


def gain_of(factor: Affine, weight: Affine) -> OutputGain:
    """The gain of the operator whose transpose has this `factor` in a dual norm."""
    table = [[dense_gain(term.T, part, lambda block: block) for part in weight.terms] for term in factor.terms]
    return OutputGain(
        factor.coefficients, weight.coefficients, np.reshape(table, (len(factor.terms), len(weight.terms))), False
    )


def joined_columns(parts: list[Affine], rows: int) -> Affine:
    """The coordinates of several operators as those of one, whose arguments are theirs in turn."""
    stops, summands = np.cumsum([0, *(part.shape[1] for part in parts)]), []
    for part, start, stop in zip(parts, stops[:-1], stops[1:], strict=True):
        widths = [(0, 0), (start, stops[-1] - stop)]
        summands += [
            (one.coefficient, np.pad(one.term, widths), np.pad(one.magnitude, widths)) for one in part.summands
        ]
    return Affine('tracking', (rows, int(stops[-1])), *zip(*summands, strict=True))


def column_range(whole: Affine, start: int, stop: int) -> Affine:
    """Some columns of what `joined_columns` gave, with only the terms that have any."""
    parts = (Summand(one.coefficient, one.term[:, start:stop], one.magnitude[:, start:stop]) for one in whole.summands)
    kept = [(part.coefficient, part.term.copy(), part.magnitude.copy()) for part in parts if part.magnitude.any()]
    return Affine(whole.name, (whole.shape[0], stop - start), *zip(*kept, strict=True))
