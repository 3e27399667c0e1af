"""A problem from given matrices, with its oracle. Coefficients are expressions in the vector k and the time t."""

from dataclasses import dataclass, field
from functools import cached_property

import numpy as np
import scipy.sparse as sp
from pytest import approx

import pymor_fta as fta
from support.oracle import Oracle
from support.systems import FIELDS


class OracleWithoutAdjoint(Oracle):
    final_time_adjoint = 0.0


def normal(seed, *shape):
    return np.random.default_rng(seed).standard_normal(shape)


def definite(seed, size, rank=None):
    factor = normal(seed, size, rank or 2 * size)
    return factor @ factor.T / factor.shape[1]


def value(terms, k, t=0.0):
    terms = terms if isinstance(terms, list) else [('1', terms)]
    return sum(eval(text, {'k': k, 't': t}) * (term.toarray() if sp.issparse(term) else term) for text, term in terms)


@dataclass
class Posed:
    """Each operator is a matrix or a list of terms. With `D` its outputs are tracked."""

    E: object
    A: object
    B: object
    C: np.ndarray
    R: object = None
    D: np.ndarray | None = None
    initial: np.ndarray | None = None
    terminal: bool = True
    limits: tuple | None = None
    points: tuple = (0, 0.2, 0.5, 0.7, 1.1)
    theta: float = 1.0
    size_of_k: int = 2
    options: dict = field(default_factory=dict)

    @property
    def weight(self):
        return 0.3 * np.eye(value(self.B, np.ones(self.size_of_k)).shape[1]) if self.R is None else self.R

    @cached_property
    def fom(self):
        options = {'initial_data': self.initial, 'parameters': {'k': self.size_of_k}} | self.options
        system = fta.LTVModel(
            self.A, self.B, self.C, self.E, time_grid=fta.TimeGrid(self.points, self.theta), **options
        )
        return fta.OptimalControlModel(
            system,
            control_weight=self.weight,
            target_output=1 if self.terminal else None,
            tracking=None if self.D is None else fta.Tracking(0.5, 2, self.D),
            control_bounds=self.limits,
        )

    def oracle(self, k):
        widths, n = np.diff(self.points), self.C.shape[1]
        stages, D = self.points[:-1] + self.theta * widths, np.zeros((0, n)) if self.D is None else self.D
        A, B, R, D = (np.array([value(terms, k, t) for t in stages]) for terms in (self.A, self.B, self.weight, D))
        E, product = value(self.E, k), self.fom.system.product.apply(self.vectors(np.eye(n))).to_numpy()
        return (Oracle if np.linalg.matrix_rank(E) == n else OracleWithoutAdjoint)(
            *(widths, self.theta, E, A, B, self.C, np.zeros((len(widths), n, 1))),
            initial=np.zeros((n, 1)) if self.initial is None else self.initial[:, None],
            product=product,
            R=R,
            W=np.eye(len(self.C)),
            target=np.ones((len(self.C), 1)) if self.terminal else None,
            D=D,
            tracking_weight=np.array([2 * np.eye(D.shape[1])] * len(widths)),
            path=np.full((len(widths), D.shape[1], 1), 0.5),
            limits=self.limits and tuple(np.full(B.shape[::-2], side) for side in self.limits),
            free=n,
        )

    def vectors(self, columns):
        return self.fom.system.solution_space.from_numpy(columns)

    def good_basis(self, k, size):
        """The leading modes of the responses and of the optimal states."""
        oracle = self.oracle(k)
        return np.linalg.svd(np.hstack([*oracle.responses, *oracle.states(oracle.control)]))[0][:, :size]

    def assert_bounds_hold(self, solution, k, reductor):
        """All are finite, but that of a final time adjoint that does not exist. Returns the errors."""
        oracle, bounds = self.oracle(k), solution.bounds
        exists = 'no final time adjoint' not in bounds.method
        adjoint = reductor.reconstruct(solution.final_time_adjoint).to_numpy() if exists else 0 * oracle.initial
        errors = (
            oracle.errors(solution, adjoint)
            if exists
            else OracleWithoutAdjoint(**vars_of(oracle)).errors(solution, adjoint)
        )
        for name in FIELDS if exists else FIELDS[:-1]:
            assert errors[name] <= getattr(bounds, name) + 1e-13 < np.inf, (name, bounds.method)
        return errors


def vars_of(oracle):
    return {name: getattr(oracle, name) for name in Oracle.__dataclass_fields__}


def assert_parts(bounds, adjoint, primal, slack=1e-6):
    assert (bounds.parts['adjoint'], bounds.parts['primal']) == approx((adjoint, primal), rel=slack)
