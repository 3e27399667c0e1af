"""What a control model returns."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import numpy as np
from pymor.vectorarrays.interface import VectorArray

from pymor_fta.numerics.gap import CANCELLATION, Gap
from pymor_fta.numerics.problem import Candidate, ControlProblem
from pymor_fta.numerics.types import Array


@dataclass(frozen=True)
class ErrorBounds:
    """Absolute bounds on the distance to the optimum of the discrete full problem. What cannot be had is infinite.

    Attributes
    ----------
    control
        On the error of the control, in the norm (Σ τ uᵀRu)^½.
    cost
        On the distance of the reported cost to the least cost.
    suboptimality
        On what the control costs in the full model beyond the least cost.
    final_output
        On the error of the reported final output, in the norm of the terminal weight.
    final_time_adjoint
        On the error of the reconstructed final time adjoint, in the state norm.
    method
        Which bound this is, or why none holds.
    parts
        The terms of the bound by name, which show what limits it.

    Examples
    --------
    >>> ErrorBounds(1e-5, 1e-9, 5e-11, 1e-5, 2e-4, 'duality gap')
    <ErrorBounds: control 1e-05, cost 1e-09, final_output 1e-05, final_time_adjoint 0.0002>
    """

    control: float
    cost: float
    suboptimality: float
    final_output: float
    final_time_adjoint: float
    method: str
    parts: Mapping[str, float] = field(default_factory=dict)

    def __repr__(self) -> str:
        if self.control == self.final_time_adjoint == np.inf:
            return f'<ErrorBounds: {self.method}>'
        names = ('control', 'cost', 'final_output', 'final_time_adjoint')
        return f'<ErrorBounds: {", ".join(f"{name} {getattr(self, name):.2g}" for name in names)}>'


def no_bounds(reason: str) -> ErrorBounds:
    return ErrorBounds(np.inf, np.inf, np.inf, np.inf, np.inf, f'no bound: {reason}')


def gap_bounds(
    problem: ControlProblem,
    candidate: Candidate,
    gap: Gap,
    method: str,
    *,
    adjoint_gain: float,
    adjoint_defect: float = 0.0,
    cost_error: float = 0.0,
    free_output_bound: float = np.inf,
    parts_of_adjoint: bool = False,
) -> ErrorBounds:
    """All bounds that follow from the gap.

    `adjoint_gain` bounds ‖Z‖, `adjoint_defect` ‖φ̂ − Zλ̂‖ and `cost_error` |⟨ŷ, y − ŷ⟩|. Without a terminal cost the
    gap says nothing of the final output, and `free_output_bound` takes its place. The parts are those of the bound on
    the control, or those of the bound on the final time adjoint.
    """
    eta = gap.bound
    size = np.hypot(np.linalg.norm(candidate.coordinates), problem.norm(candidate.observation))
    rounding = CANCELLATION * problem.magnitude(candidate.observation) ** 2
    values = (
        eta,
        cost_error + (gap.primal_error * gap.primal_error + eta * eta) / 2 + gap.floor * size + rounding,
        eta * eta / 2,
        eta + gap.observation if problem.cost.penalises_final else free_output_bound,
        (adjoint_gain * eta if adjoint_gain and eta else 0.0) + adjoint_defect,
    )
    parts = {
        'residual': float(np.hypot(gap.control, gap.observation)),
        'adjoint': gap.adjoint_error,
        'primal': gap.primal_error,
        'round-off': gap.floor,
    }
    if parts_of_adjoint:
        parts = {name: adjoint_gain * value if value else 0.0 for name, value in parts.items()}
        parts['residual'] += adjoint_defect
    parts = {name: float(value) for name, value in parts.items()}
    control, cost, suboptimality, output, adjoint = (np.inf if np.isnan(value) else float(value) for value in values)
    return ErrorBounds(control, cost, suboptimality, output, adjoint, method, parts)


class _Deferred:
    """A field that may be given as a `partial`, to run on first use. Fields of full size then cost nothing online."""

    def __set_name__(self, owner: type, name: str) -> None:
        self._name = name

    def __get__(self, instance: Any, owner: type | None = None) -> Any:
        if instance is None:
            raise AttributeError(self._name)  # Tells `dataclass` that there is no default.
        if isinstance(value := instance.__dict__[self._name], partial):
            value = instance.__dict__[self._name] = value()
        return value

    def __set__(self, instance: Any, value: Any) -> None:
        instance.__dict__[self._name] = value


@dataclass(frozen=True, eq=False)
class ControlSolution:
    """A control with its cost and its error bounds. See `OptimalControlModel` for an example.

    Attributes
    ----------
    times
        The K times t_{k−1} + θτ_k of the control.
    control
        An array (m, K). It is constant in each step.
    control_norm
        (Σ τ uᵀRu)^½, the norm in which `bounds.control` is measured.
    cost
        The cost of the control in the model that gave it.
    final_output
        An array (p).
    final_time_adjoint
        One vector in the model's own space.
    bounds
        The `ErrorBounds`, or None with `certify=False`.
    """

    times: Array
    control: Array
    control_norm: float
    cost: float
    final_output: Array = _Deferred()  # type: ignore[assignment]
    final_time_adjoint: VectorArray = _Deferred()
    bounds: ErrorBounds | None  # type: ignore[misc]

    def __repr__(self) -> str:
        bound = 'not certified' if self.bounds is None else f'error at most {self.bounds.control:.2g}'
        control = f'control {self.control.shape} of norm {self.control_norm:.4g}'
        return f'<ControlSolution: cost {self.cost:.8g}, {control}, {bound}>'
