"""The parts of a cost that couple the steps of a control, so that its limits form no box."""

from dataclasses import dataclass

import numpy as np

from pymor_fta.discrete.optimizers import Box
from pymor_fta.solvers.operators.affine import Affine
from pymor_fta.types import Array


@dataclass(frozen=True, eq=False)
class RateTerms:
    """The `limits` and the `weight` of the rates (u_k − u_{k−1}) / τ_k. Without a `previous` u₀ the first has none."""

    limits: Box | None
    weight: Affine | None
    previous: Array | None


@dataclass(frozen=True, eq=False)
class LimitedOutputs:
    """The `limits` of `operator` x_k, and a `penalty` for each output. An infinite one makes its limits hard."""

    operator: Affine
    limits: Box
    penalty: Array

    @property
    def any_hard(self) -> bool:
        return bool(np.isinf(self.penalty).any())
