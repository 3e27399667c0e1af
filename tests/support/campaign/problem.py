"""A control problem as the doubles that a user hands over."""

from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

import pymor_fta as fta
from support.strict import STATE_PARTS, strict_operator


def value_of(coefficient, mu, t=0.0):
    """The double that a number or an expression stands for."""
    if isinstance(coefficient, str):
        return float(eval(coefficient, {'sin': np.sin, 'cos': np.cos, 't': float(t), **mu}))
    return float(coefficient)


def stepwise(table, times):
    """Terms that have the columns of a `table` at the `times`."""
    return [(f't == {t!r}', table[:, [k]]) for k, t in enumerate(times.tolist())]


def dirichlet_rows(terms):
    """A mask of the rows with only a diagonal entry and no input, but for the observed modes of a diagonal system."""
    size = len(terms['A'][0][1])

    def pattern(name):
        return np.any([matrix != 0 for _, matrix in terms.get(name, [(1, np.eye(size))])], axis=0)

    couplings = (pattern('E') | pattern('A')) & ~np.eye(size, dtype=bool)
    mode = ~couplings.any(axis=0) & pattern('C').any(axis=0) & pattern('E').any(axis=1)
    rows = ~couplings.any(axis=1) & ~pattern('B').any(axis=1) & ~mode
    return rows & ~rows.all()


class OutputTables(NamedTuple):
    """Two arrays (r, K), and a penalty for each output. An infinite one makes its limits hard."""

    lower: np.ndarray
    upper: np.ndarray
    penalty: np.ndarray


@dataclass(frozen=True, eq=False)
class Problem:
    """`terms` maps the name of each part to a list of (coefficient, matrix). Vectors are columns.

    A, B, C and R are needed. E and W default to the identity, and `initial` and `forcing` to zero. A `target` adds
    the terminal cost, and a `path` the tracking cost, with the operator D (default C) and the weight Q. X is the
    product of the state norm, and a `symmetrizer` goes to the system. L gives the limited outputs (default C), and
    S weighs the rates. F takes in the disturbance w, and v is the control's target. A term of w or v may be a table.
    """

    terms: dict
    points: np.ndarray
    theta: float | str = 1.0
    """A number, or 'exact'."""
    limits: tuple | None = None
    """Two arrays (m, K)."""
    sparse: bool = False
    mu: dict = field(default_factory=dict)
    training: tuple = ({},)
    state_units: np.ndarray | float = 1.0
    """A state of ordinary size has entries of this size."""
    features: tuple = ()
    """What makes the problem hard."""
    recipe: dict = field(default_factory=dict)
    strict: bool = False
    """Whether the library gets vectors and operators that show no entry."""
    family: str = ''
    second_order: bool = False
    """Whether E = diag(I, M) and A = [[0, I], [−K, −D]], of which the library gets M, D and K."""
    assumed: bool = False
    """Whether the library gets `assume_semidefinite` where that is true. It always does for a `strict` problem."""
    sparse_weights: bool = False
    many_inputs: bool = False
    many_outputs: bool = False
    many_states: bool = False
    """Whether the library is to treat them as it treats thousands; see `thresholds`."""
    any_scheme: bool = False
    """Whether its variants may change between exact steps and θ-steps."""
    output_limits: OutputTables | None = None
    rate_limits: tuple | None = None
    previous: np.ndarray | None = None
    rates_alone: bool = False
    """Whether the control weight is zero. R then only gives the inputs their units."""
    period: float | None = None
    """Of a sampled system, whose step is x_k = A x_{k−1} + B u_k + F w_k + f."""
    moves: tuple | None = None
    """The lengths of the blocks of a window in which the control is constant."""
    window: range | None = None
    """The steps of a controller's window, which only an oracle can pose. The tables then have a column for each."""
    origin: 'Problem | None' = None
    """The problem whose model got new data or a window. A structure keeps the energy form that it was built with."""

    @property
    def columns(self):
        """For each step, that of the grid whose width and limits it has."""
        last = len(self.points) - 2
        return np.minimum(self.window or range(last + 1), last)

    @property
    def exact(self):
        return self.theta == 'exact'

    @property
    def stages(self):
        """The times of the cost."""
        return self._stages_of(1.0 if self.exact else self.theta)

    @property
    def held_times(self):
        """The times of A, B and the forcing."""
        return self._stages_of(0.5 if self.exact else self.theta)

    def without_tables(self):
        """With a term for each step in place of each table."""
        parts = {name: [] for name in 'wv' if name in self.terms}
        for name, part in parts.items():
            times = self.held_times if name == 'w' else self.stages
            for c, term in self.terms[name]:
                part += stepwise(term[:, self.columns], times) if term.shape[1] > 1 else [(c, term)]
        return self.with_terms(**parts)

    def _stages_of(self, theta):
        return fta.TimeGrid(self.points, theta).stages[self.columns] + self._beyond_the_grid

    @property
    def ends(self):
        return self.points[1:][self.columns] + self._beyond_the_grid

    @property
    def _beyond_the_grid(self):
        return (0 if self.window is None else self.window - self.columns) * (self.points[-1] - self.points[-2])

    @property
    def terminal_only(self):
        return 'path' not in self.terms and self.limits is None

    @property
    def has_algebraic_rows(self):
        return 'E' in self.terms and not sum(np.abs(term) for _, term in self.terms['E']).any(axis=1).all()

    @cached_property
    def has_semidefinite_terms(self):
        """Whether `assume_semidefinite` is true at all its parameters, and E is symmetric and definite."""
        parts = [(1, *term) for term in self.terms.get('E', ())] + [(-1, *term) for term in self.terms['A']]
        for mu in (self.mu, *self.training):
            for sign, coefficient, matrix in parts:
                sizes = np.sqrt(np.where(matrix.diagonal() != 0, np.abs(matrix.diagonal()), 1e-280))
                scaled = sign * (matrix + matrix.T) / 2 / sizes[:, None] / sizes
                signs = {np.sign(value_of(coefficient, mu, t)) for t in self.held_times}
                if not np.isfinite(scaled).all() or any(np.linalg.eigvalsh(s * scaled)[0] < -1e-14 for s in signs):
                    return False
        mass = sum(value_of(c, self.mu) * term for c, term in self.terms.get('E', [(1, np.eye(1))]))
        return bool(np.allclose(mass, mass.T, rtol=1e-14, atol=0) and (mass.diagonal() > 0).all())

    @cached_property
    def grid(self):
        return fta.TimeGrid(self.points, self.theta)

    @cached_property
    def system(self):
        build, operators = fta.LTVModel, map(self._argument, 'ABCE')
        data = {'initial_data': 'initial', 'forcing': 'forcing', 'disturbances': 'F', 'product': 'X'}
        data = {key: self._argument(name) for key, name in data.items() if name in self.terms}
        data['parameters'] = dict.fromkeys(self.mu, 1)
        if self.period:
            steps = len(self.points) - 1
            return build.from_sampled(*map(self._argument, 'ABC'), period=self.period, steps=steps, **data)
        if self.second_order:
            build, operators = fta.LTVModel.from_second_order, self._structure()
            if 'F' in self.terms:
                data['disturbances'] = [(c, term[len(term) // 2 :]) for c, term in self.terms['F']]
        return build(
            *operators,
            time_grid=self.grid,
            **data,
            dirichlet_rows='auto' if self.strict or self.second_order else np.flatnonzero(dirichlet_rows(self.terms)),
            symmetrizer=self._argument('symmetrizer'),
            assume_semidefinite=(self.strict or self.assumed) and self.has_semidefinite_terms,
        )

    @cached_property
    def fom(self):
        """A weight without a target only measures the final output. A model gets there by dropping its target."""
        keywords = self.cost_keywords()
        if keywords['target_output'] is not None:
            return fta.OptimalControlModel(self.system, **keywords)
        return fta.OptimalControlModel(self.system, **keywords | {'target_output': 0}).with_(target_output=None)

    def cost_keywords(self, operators=True):
        """Those of the model. A reduced one takes them without the `operators` D and L."""
        tracking = limits = None
        D, L = (self._argument(name) if operators else None for name in 'DL')
        if 'path' in self.terms:
            tracking = fta.Tracking(self._argument('path'), self._argument('Q') or 1, D)
        if self.output_limits is not None:
            limits = fta.OutputLimits(*self.output_limits[:2], L, self.output_limits.penalty)
        return {
            'control_weight': self.control_weight,
            'target_output': self._argument('target'),
            'terminal_weight': self._argument('W') or 1,
            'tracking': tracking,
            'control_bounds': self.limits,
            'output_limits': limits,
            'rate_limits': self.rate_limits,
            'rate_weight': self._argument('S'),
            'previous_control': self.previous,
            'disturbance': self._signal('w'),
            'control_target': self._signal('v'),
        }

    def _signal(self, name):
        """A vector or a table as such, and else its terms."""
        terms = self._argument(name)
        if terms and len(terms) == 1 and terms[0][0] == 1:
            return terms[0][1] if terms[0][1].shape[1] > 1 else terms[0][1][:, 0]
        return terms

    def _structure(self):
        """M, D, K, B, Cp and Cv."""
        half = len(self.terms['A'][0][1]) // 2
        q, v, whole = slice(half), slice(half, None), slice(None)
        places = (
            ('E', 1, v, v),
            ('A', -1, v, v),
            ('A', -1, v, q),
            ('B', 1, v, whole),
            ('C', 1, whole, q),
            ('C', 1, whole, v),
        )
        for name, sign, *block in places:
            terms = [(c, sign * term[tuple(block)]) for c, term in self._argument(name)]
            yield [(c, term) for c, term in terms if abs(term).sum()] or terms[:1]

    @property
    def control_weight(self):
        return 0 if self.rates_alone else self._argument('R')

    def _argument(self, name):
        terms, name = self.terms.get(name, ()), {'L': 'D', 'F': 'B'}.get(name, name)
        sparse = self.sparse and name in ('E', 'A', 'B', 'C', 'D', 'X', 'symmetrizer')
        sparse |= self.sparse_weights and name in ('R', 'W', 'Q')
        convert = sp.csr_array if sparse else np.array
        if self.strict and name in STATE_PARTS:
            convert = partial(strict_operator, name)
        return [(coefficient, convert(matrix)) for coefficient, matrix in terms] or None

    def but(self, **changes):
        return replace(self, **changes)

    def with_terms(self, **terms):
        """A copy with other parts. None removes one."""
        return self.but(terms={name: part for name, part in (self.terms | terms).items() if part is not None})

    def rescaled(self, states, equations, inputs, outputs, tracked):
        """The same problem up to rounding, for x = `states` x', u = `inputs` u', and y' = `outputs` y.

        Each equation is multiplied by its entry of `equations`. None divides it by the unit of its state, which
        keeps E = I. `tracked` is for the outputs of D.
        """
        terms, one = dict(self.terms), np.ones(1)
        if equations is not None:
            terms.setdefault('E', [(1.0, np.eye(len(states)))])
        rows = 1 / states if equations is None else equations
        tracked = tracked if 'D' in terms else outputs
        terms.setdefault('W', [(1.0, np.eye(len(outputs)))])
        if 'path' in terms:
            terms.setdefault('Q', [(1.0, np.eye(len(tracked)))])
        sides = {
            'E': (rows, states),
            'A': (rows, states),
            'B': (rows, inputs),
            'C': (outputs, states),
            'D': (tracked, states),
            'X': (states, states),
            'symmetrizer': (1 / rows, states),
            'R': (inputs, inputs),
            'W': (1 / outputs, 1 / outputs),
            'Q': (1 / tracked, 1 / tracked),
            'forcing': (rows, one),
            'initial': (1 / states, one),
            'target': (outputs, one),
            'path': (tracked, one),
        }
        return self.but(
            terms={name: [(c, term * np.outer(*sides[name])) for c, term in part] for name, part in terms.items()},
            limits=self.limits and tuple(side / inputs[:, None] for side in self.limits),
            state_units=self.state_units / states,
        )
