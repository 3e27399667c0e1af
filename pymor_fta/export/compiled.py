"""The exported C, built and loaded."""

import ctypes
import tempfile
from pathlib import Path
from typing import NoReturn, get_args

import numpy as np
from numpy.typing import ArrayLike

from pymor_fta.certificates.prepared.states import ReducedState
from pymor_fta.export.c_source import sources_of, state_bytes
from pymor_fta.export.compiler import build_library, find_compiler
from pymor_fta.export.tables import tables_of
from pymor_fta.feedback.controller import Controller
from pymor_fta.feedback.regulator import Move, Regulator, Status
from pymor_fta.feedback.step_arguments import finite_readings, usable_window
from pymor_fta.parallel.resources import Lock
from pymor_fta.types import Array, LimitsLike

_STATUSES = get_args(Status)


class CompiledRegulator:
    """What `Regulator.compiled` returns. It has a state of its own, and `closed_loop` takes it.

    A `Move` of it has no `plan`. For another parameter, `retune` the `Regulator` and compile it again.
    """

    def __init__(self, regulator: Regulator) -> None:
        tables = tables_of(regulator)
        if (compiler := find_compiler()) is None:
            raise FileNotFoundError(
                'compiled() needs a C compiler, and found none. Install gcc or clang, or name one in the environment '
                'variable CC. export_c needs no compiler.'
            )
        with tempfile.TemporaryDirectory(ignore_cleanup_errors=True) as folder:
            library = build_library(compiler, sources_of(tables, 'regulator'), Path(folder))
            self._library = ctypes.CDLL(str(library))
        self._controller, self._sizes, self._lock = regulator.controller, tables.sizes, Lock()
        self._to_coordinates = tables.matrices['to_coordinates']
        self._state = np.zeros(state_bytes(tables.sizes) // 8)
        # A call with these arrays converts no argument, which would take as long as the step.
        counts = (tables.sizes[key] for key in ('SENSORS', 'TARGETS', 'INPUTS'))
        self._outputs, self._target, self._control = map(np.zeros, counts)
        self._bound = ctypes.c_double()
        first = _address(self._state), _address(self._outputs)
        self._results = _address(self._control), ctypes.byref(self._bound)
        self._calls = [(*first, target, None, *self._results) for target in (None, _address(self._target))]
        self.reset()

    @property
    def controller(self) -> Controller:
        """That of the `Regulator` when it was compiled."""
        return self._controller

    @property
    def plan(self) -> Array:
        """The last move and those that are planned after it, of the shape (m, horizon)."""
        return self._state[: self._sizes['HORIZON'] * len(self._control)].reshape(-1, len(self._control)).T.copy()

    @property
    def plan_norm(self) -> float:
        """The norm of the `plan`, in which the bound is measured."""
        return float(np.linalg.norm(self._to_coordinates @ self.plan.T.ravel()))

    @property
    def state(self) -> ReducedState:
        """The estimate at the last reading, as `Controller.solve` takes it."""
        estimate = self._state[self._sizes['HORIZON'] * len(self._control) :][: self._sizes['STATES'], None]
        return self._controller.planner.state_of(estimate)

    def reset(self) -> None:
        """As for a `Regulator`."""
        with self._lock:
            self._library.regulator_init(_address(self._state))
            self._steps = 0

    def step(
        self,
        outputs: ArrayLike | None,
        *,
        target: ArrayLike | None = None,
        disturbance: ArrayLike | None = None,
        output_limits: LimitsLike = None,
        applied: ArrayLike | None = None,
    ) -> Move:
        """As for a `Regulator`. It is quickest with an array of `outputs`, and at most a float as the `target`."""
        if not (type(outputs) is np.ndarray and outputs.shape == self._outputs.shape and outputs.dtype == float):
            outputs = finite_readings(outputs, len(self._outputs))
        is_setpoint = isinstance(target, float) and len(self._target) > 0
        with self._lock:
            self._outputs[:] = outputs
            if disturbance is None and output_limits is None and applied is None and (is_setpoint or target is None):
                if is_setpoint:
                    self._target.fill(target)
                status = self._library.regulator_step(*self._calls[is_setpoint])
            else:
                status = self._step_ahead(target, disturbance, output_limits, applied)
            self._steps += 1
            return Move(self._control.copy(), _STATUSES[status], self._bound.value)

    def _step_ahead(self, target: object, disturbance: object, output_limits: object, applied: object) -> int:
        done = None if applied is None else finite_readings(applied, len(self._control), 'applied')
        window, void = usable_window(self._controller, self._steps, None, target, disturbance, output_limits)
        tables = [window.target, window.disturbance, *(window.output_limits or (None, None))]
        for index, key in enumerate(('TARGETS', 'DISTURBANCES', 'LIMITED')):
            if void[index]:
                tables[index] = np.full((self._sizes[key], window.horizon), np.nan)
        arrays = [None if table is None else np.ascontiguousarray(table.T, float) for table in (*tables, done)]
        addresses = (None if array is None else _address(array) for array in arrays)
        return self._library.regulator_step_ahead(*self._calls[0][:2], *addresses, *self._results)

    def __reduce__(self) -> NoReturn:
        raise TypeError('A compiled regulator cannot be copied or pickled. Call compiled() again.')

    def __repr__(self) -> str:
        return f'<CompiledRegulator: {self._controller!r}>'


def _address(array: Array) -> ctypes.c_void_p:
    return array.ctypes.data_as(ctypes.c_void_p)
