"""Judges the answers to one problem, and keeps their record."""

import dis
import traceback
import warnings
from contextlib import contextmanager
from functools import cached_property
from pathlib import Path

import numpy as np
from scipy.linalg import LinAlgWarning

import pymor_fta as fta
from support.campaign.oracle import FIELDS, Oracle
from support.campaign.quadratic_program import UndecidedError
from support.strict import reveal

# Below this share of the root of twice its cost, a control is zero to rounding, and no relative tolerance applies.
NEGLIGIBLE = 1e-10


def is_refusal(error):
    """Whether a `raise` statement of the library made this ValueError, rather than NumPy or SciPy on its behalf."""
    last = error.__traceback__
    while last.tb_next:
        last = last.tb_next
    code = last.tb_frame.f_code
    ours = Path(code.co_filename).is_relative_to(Path(fta.__file__).parent)
    deliberate = dis.opname[code.co_code[last.tb_lasti]] == 'RAISE_VARARGS'
    return ours and deliberate and isinstance(error, ValueError) and not isinstance(error, np.linalg.LinAlgError)


class Trial:
    """`record` holds, by the label of each step, its bounds and true errors, its refusal and its warnings."""

    def __init__(self, problem):
        self.problem, self.guess = problem, None
        self.record = {'answers': {}, 'refusals': {}, 'warnings': {}, 'faults': []}

    @cached_property
    def oracle(self):
        return Oracle(self.problem, guess=self.guess)

    def variant(self, problem, guess):
        """A trial of another problem that adds to the same record."""
        other = type(self)(problem)
        other.guess, other.record = guess, self.record
        return other

    def fault(self, kind, label, detail):
        self.record['faults'].append({'kind': kind, 'label': label, 'detail': detail})

    @contextmanager
    def step(self, label, must_answer=False):
        """Record what the block raises or warns of, and go on after it."""
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter('always')
            try:
                yield
            except UndecidedError:
                self.record['undecided'] = True
            except Exception as error:
                if is_refusal(error):
                    self.record['refusals'][label] = str(error)
                    if must_answer:
                        self.fault('raises at a training parameter', label, str(error))
                else:
                    frame = traceback.extract_tb(error.__traceback__)[-1]
                    self.fault('exception', label, f'{error!r} in {Path(frame.filename).name}:{frame.lineno}')
        # What NumPy and SciPy warn of names no cause.
        messages = {str(w.message) for w in caught if w.category is not LinAlgWarning}
        if messages := sorted(message for message in messages if 'encountered in' not in message):
            self.record['warnings'][label] = messages

    def judge(self, label, solution, reconstruct=None):
        """Compare the five bounds of a `solution` at the problem's own parameter with the truth."""
        adjoint = self._adjoint(solution, reconstruct)
        numbers = (solution.control, solution.cost, solution.final_output, 0 if adjoint is None else adjoint)
        if all(np.isfinite(part).all() for part in numbers):
            errors = self.oracle.errors(solution, adjoint)
        else:
            errors = dict.fromkeys(FIELDS, np.inf)
        bounds = {name: float(getattr(solution.bounds, name)) for name in FIELDS}
        errors = self._least_errors(label, errors, bounds)
        self.compare(label, bounds, errors, method=solution.bounds.method, parts=dict(solution.bounds.parts))
        self.check_control_bounds(label, solution)

    def check_control_bounds(self, label, solution):
        if self.problem.limits and (solution.control != np.clip(solution.control, *self.problem.limits)).any():
            self.fault('infeasible control', label, '')

    def _least_errors(self, label, errors, bounds):
        """The `errors` less the oracle's doubts. A bound within those is neither true nor false."""
        doubts = {name: doubt for name, doubt in self.oracle.doubts.items() if doubt and errors[name] < np.inf}
        if any(errors[name] - doubt <= bounds[name] < errors[name] + doubt for name, doubt in doubts.items()):
            self.record['undecided'] = True
            self.record.setdefault('open', []).append(label)
        return errors | {name: max(errors[name] - doubt, 0.0) for name, doubt in doubts.items()}

    def _adjoint(self, solution, reconstruct):
        """The entries of the final time adjoint, or None if the library says that there is none."""
        try:
            adjoint = solution.final_time_adjoint
        except ValueError as error:
            if (self.problem.family in ('singular E', 'structure') or self.problem.period) and is_refusal(error):
                return None
            raise
        return reveal(adjoint if reconstruct is None else reconstruct(adjoint))[:, 0]

    def compare(self, label, bounds, errors, **notes):
        self.record['answers'][label] = {'bounds': bounds, 'errors': errors, **notes}
        for name, bound in bounds.items():
            if np.isnan(bound):
                self.fault('NaN bound', label, name)
            elif not errors[name] <= bound:
                self.fault('false bound', label, f'{name}: error {errors[name]:.3g}, bound {bound:.3g}')

    def check_tolerance(self, kind, label, solution, mu, rtol):
        """The reported bound must meet `rtol`, unless the optimal control is zero to rounding."""
        bound, size = solution.bounds.control, solution.control_norm
        if not bound <= rtol * size:
            truth = (self.oracle if mu == self.problem.mu else Oracle(self.problem, mu, solution.control)).sizes
            if truth['control'] > NEGLIGIBLE * np.sqrt(2 * abs(truth['cost'])):
                self.fault(kind, label, f'bound {bound:.3g} for a control of {size:.3g} and rtol {rtol:g} at {mu}')
