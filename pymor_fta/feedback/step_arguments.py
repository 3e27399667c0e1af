"""The arguments of one step in a loop, in which a reading or a forecast may be missing."""

from contextlib import suppress
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from pymor_fta.feedback.controller import Controller
from pymor_fta.models.posing.arguments import as_entries
from pymor_fta.models.solving.windows import Window
from pymor_fta.types import Array


def as_readings(outputs: ArrayLike | None, count: int, name: str = 'outputs') -> Array:
    """A number for each sensor, or NaN if it is missing."""
    if outputs is None:
        return np.full(count, np.nan)
    # NumPy keeps the masks of a list's items only if it stacks them.
    readings = np.ma.stack(outputs) if isinstance(outputs, list | tuple) and outputs else np.ma.asarray(outputs)
    missing = np.ma.filled(readings != readings, True)
    values = as_entries(np.where(missing, 0, readings.data) if missing.any() else readings.data, name, count)
    return np.where(np.ravel(missing), np.nan, values)


def finite_readings(values: Any, count: int, name: str = 'outputs') -> Array:
    """As `as_readings`, but an infinity counts as missing too."""
    with suppress(TypeError, ValueError):  # Anything else than numbers is left to the check that follows.
        if np.isinf(values).any():
            values = np.ma.masked_invalid(values)
    return as_readings(values, count, name)


def usable_window(
    controller: Controller, step: int, previous: Array | None, target: Any, disturbance: Any, output_limits: Any
) -> tuple[Window, tuple[bool, bool, bool]]:
    """The window without those of the last three that are void, as by a NaN, and which these are."""
    void = _is_void(target), _is_void(disturbance), _has_void_limit(output_limits)
    given = (None if flag else value for flag, value in zip(void, (target, disturbance, output_limits), strict=True))
    return controller.window(step, previous, *given), void


def _is_void(values: Any, sign: float = 0.0) -> bool:
    """Whether some numbers have a NaN, a masked one, or an infinity that has not the given `sign`."""
    if values is None:
        return False
    with suppress(TypeError, ValueError):
        return bool(np.ma.is_masked(values) or not (np.isfinite(values) | np.equal(values, sign * np.inf)).all())
    return False


def _has_void_limit(limits: Any) -> bool:
    with suppress(TypeError, LookupError):
        return _is_void(limits[0], -1) or _is_void(limits[1], 1)
    return False
