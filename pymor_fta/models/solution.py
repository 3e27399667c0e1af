"""What a control model returns."""

from dataclasses import dataclass
from functools import partial
from typing import Any

from pymor.vectorarrays.interface import VectorArray

from pymor_fta.certificates.gap import ErrorBounds
from pymor_fta.types import Array


class _Deferred:
    """A field that may be given as a `partial`, to run on first use. Fields of full size then cost nothing online."""

    def __init__(self, optional: bool = False) -> None:
        self._optional = optional

    def __set_name__(self, owner: type, name: str) -> None:
        self._name = name

    def __get__(self, instance: Any, owner: type | None = None) -> Any:
        if instance is None:
            if self._optional:
                return None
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
        One vector in the model's own space. If E is singular there is none, and asking for it raises a `ValueError`.
    bounds
        The `ErrorBounds`, or None with `certify=False`.
    outputs
        C x̄_k of shape (p, K): the outputs at the `times`, in the model that gave the control. They have no bound.
        Where they take another sweep, it runs on first use.
    """

    times: Array
    control: Array = _Deferred()  # type: ignore[assignment]
    control_norm: float  # type: ignore[misc]
    cost: float  # type: ignore[misc]
    final_output: Array = _Deferred()  # type: ignore[assignment]
    final_time_adjoint: VectorArray = _Deferred()
    bounds: ErrorBounds | None  # type: ignore[misc]
    outputs: Array = _Deferred(optional=True)  # type: ignore[assignment]

    def __repr__(self) -> str:
        bound = 'not certified' if self.bounds is None else f'error at most {self.bounds.control:.2g}'
        control = f'control {self.control.shape} of norm {self.control_norm:.4g}'
        return f'<ControlSolution: cost {self.cost:.8g}, {control}, {bound}>'


def replace_lazily(solution: ControlSolution, **changes: Any) -> ControlSolution:
    """As `replace`, but the fields of full size are copied as they are stored, and so are not computed."""
    return ControlSolution(**vars(solution) | changes)
