"""Small random control problems, each as a model of the library and as an `Oracle`."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import scipy.sparse as sp
from hypothesis import Phase, given, note, settings
from hypothesis import strategies as st
from pymor.operators.interface import Operator
from pymor.solvers.interface import Solver
from pymor.vectorarrays.numpy import NumpyVectorSpace
from scipy.linalg import block_diag

import pymor_fta as fta
from support.oracle import Oracle
from support.strict import STATE_PARTS, like, reveal, strict_operator

FIELDS = ('control', 'cost', 'suboptimality', 'final_output', 'final_time_adjoint')

COEFFICIENTS = {
    '1': lambda a, b, t: 1.0,
    'a': lambda a, b, t: a,
    '-a': lambda a, b, t: -a,
    'b': lambda a, b, t: b,
    'a - b': lambda a, b, t: a - b,
    'sin(3*t)': lambda a, b, t: np.sin(3 * t),
    '1 + t': lambda a, b, t: 1 + t,
    'b*(1.1 + cos(2*t))': lambda a, b, t: b * (1.1 + np.cos(2 * t)),
}
DIRICHLET = ('algebraic', 'differential')
CORNERS = [{'a': a, 'b': b} for a in (0.2, 5) for b in (0.2, 5)]


class Hidden(Operator):
    """A matrix that shows only its action."""

    linear = True

    def __init__(self, entries):
        self.entries = entries
        self.range, self.source = map(NumpyVectorSpace, entries.shape)

    def apply(self, U, mu=None):
        return self.range.from_numpy(self.entries @ U.to_numpy())

    def apply_adjoint(self, V, mu=None):
        return self.source.from_numpy(self.entries.T @ V.to_numpy())


class ProbingSolver(Solver):
    """Solves with any small operator, by applying it to the unit vectors."""

    def _solve(self, operator, V, mu, initial_guess):
        matrix = operator.apply(operator.source.from_numpy(np.eye(V.dim)), mu=mu).to_numpy()
        return operator.source.from_numpy(np.linalg.solve(matrix, V.to_numpy())), {}


BACK_ENDS = {'dense': np.array, 'sparse': sp.csr_array, 'hidden': Hidden}


@dataclass(frozen=True)
class Case:
    """The recipe of a problem. The `seed` gives its entries."""

    seed: int = 0
    states: int = 4
    inputs: int = 1
    outputs: int = 1
    steps: int = 4
    theta: float = 1.0
    uneven: bool = False
    horizon: float = 1.0
    kind: str = 'coercive'
    skew: float = 0.0
    parametric: bool = False
    """E, C, the terminal weight and the data depend on the parameters."""
    scaled_mass: bool = False
    """E is b times one matrix."""
    varying: bool = False
    """A, B, R, the forcing and the tracking cost depend on time."""
    data: bool = False
    own_product: bool = False
    terminal: bool = True
    tracked: int | None = 0
    """The size of D. None tracks the outputs."""
    limits: str = 'none'
    deficiency: str = 'none'
    weight: float = 0.1
    dirichlet: str = 'none'
    units: float = 1.0
    back_end: str = 'dense'
    assumed: bool = False
    a: float = 1.0
    b: float = 1.0

    @property
    def mu(self):
        return {'a': self.a, 'b': self.b}

    @property
    def size(self):
        return self.states + (self.dirichlet != 'none') * 3

    def rng(self, purpose):
        return np.random.default_rng([self.seed, *purpose.encode()])

    def normal(self, purpose, *shape):
        return self.rng(purpose).standard_normal(shape)

    def definite(self, purpose, size, rank=None):
        factor = self.normal(purpose, size, size if rank is None else rank) / np.sqrt(size)
        return factor @ factor.T + 0.2 * np.eye(size) * (rank is None)

    @cached_property
    def points(self):
        widths = 10 ** self.rng('grid').uniform(-2 * self.uneven, 0, self.steps)
        return self.horizon * np.append(0, np.cumsum(widths)) / widths.sum()

    def _mass_and_stiffness(self):
        n = self.states
        E = [('b' if self.scaled_mass else '1', self.definite('E', n))]
        E += [('b', self.definite('Eb', n, 1))] * self.parametric
        first, second = self.definite('Aa', n), self.definite('Ab', n, max(n // 2, 1))
        if self.kind in ('neumann', 'wave'):
            # The constants are in the null space, up to rounding.
            centring = np.eye(n) - 1 / n
            first, second = (self.kind == 'neumann') * centring @ first @ centring, centring @ second @ centring
        skew = (self.skew + (self.kind == 'wave')) * self.normal('skew', n, n)
        A = [('-a', first), ('b*(1.1 + cos(2*t))' if self.varying else 'b', -second * (self.kind != 'wave'))]
        A += [('sin(3*t)' if self.varying else '1', skew - skew.T)] * bool(skew.any())
        if self.kind == 'unstable':
            A.append(('1', 0.2 * self.normal('growth', n, n) + 0.5 * E[0][1]))
        return E, A

    @cached_property
    def terms(self):
        """Each part as a list of (expression, matrix)."""
        n, m, p = self.size, self.inputs, self.outputs
        q = p if self.tracked is None else self.tracked

        def random(name, rows, columns, expression, wanted):
            extra = [(expression, self.normal(name + '2', rows, columns))] * wanted
            return [('1', self.normal(name, rows, columns)), *extra]

        def weight(name, size, expression, wanted):
            rank = max(size - 1, 1) if self.deficiency == 'weight' and name != 'R' else None
            extra = [(expression, self.definite(name + '2', size, 1))] * wanted
            return [('1', self.definite(name, size, rank)), *extra]

        E, A = self._mass_and_stiffness()
        terms = {
            'E': E,
            'A': A,
            'B': random('B', n, m, 'sin(3*t)', self.varying),
            'C': random('C', p, n, 'a - b', self.parametric),
            'forcing': random('f', n, 1, 'sin(3*t)', self.varying) * self.data,
            'initial': random('x', n, 1, 'a', self.parametric) * self.data,
            'R': [(c, self.weight * R) for c, R in weight('R', m, 'b*(1.1 + cos(2*t))', self.varying)],
            'W': weight('W', p, 'a', self.parametric),
            'target': random('y', p, 1, 'b', self.parametric),
            'D': random('D', q, n, 'sin(3*t)', self.varying),
            'tracking_weight': weight('Q', q, '1 + t', self.varying) if q else [],
            'path': random('z', q, 1, 'sin(3*t)', self.varying),
        }
        for _, C in terms['C']:
            if self.deficiency in ('repeated', 'zero'):
                C[-1] = C[0] * (self.deficiency == 'repeated')
        if self.deficiency == 'target':
            terms |= {name: [(c, 0 * value) for c, value in terms[name]] for name in ('target', 'path')}
        if self.tracked is None:
            terms['D'] = terms['C']
        if self.limits != 'none':
            terms['R'] = [(c, np.diag(R.diagonal())) for c, R in terms['R']]
        if self.dirichlet != 'none':
            self._add_dirichlet_rows(terms)
        for name in ('E', 'A', 'B', 'forcing'):
            terms[name] = [(c, self.units * matrix) for c, matrix in terms[name]]
        return terms

    def _add_dirichlet_rows(self, terms):
        """Three more unknowns, whose columns stay. Their rows are algebraic, or scalar equations of their own."""
        n = self.states
        for name in ('E', 'A'):
            terms[name] = [(c, block_diag(matrix, np.zeros((3, 3)))) for c, matrix in terms[name]]
            for c, matrix in terms[name]:
                matrix[:n, n:] = 0.3 * self.normal(name + c, n, 3)
        terms['A'].append(('1', np.diag([0] * n + [-1.0, -2.0, -2.0])))
        terms['E'][0][1][n:, n:] = np.diag([1, 2, 0.5]) * (self.dirichlet == 'differential')
        for _, B in terms['B']:
            B[n:] = 0

    @cached_property
    def control_bounds(self):
        if self.limits == 'none':
            return None
        rng, shape = self.rng('limits'), (self.inputs, self.steps)
        lower = rng.uniform(-1, 0.2, shape)
        upper = lower + rng.uniform(0, 1.5, shape)
        some = rng.random(shape) < 0.5
        return {
            'box': (lower, upper),
            'one-sided': (np.where(some, lower, -np.inf), np.where(some, np.inf, upper)),
            'some equal': (lower, np.where(some, lower, upper)),
            'equal': (lower, lower),
            'active': (lower, lower + 1e-4),
        }[self.limits]

    @cached_property
    def product(self):
        """X, or None for the default."""
        return self.definite('X', self.size) if self.own_product or self.dirichlet != 'none' else None

    def operator(self, name):
        return [(c, self.in_back_end(name, matrix)) for c, matrix in self.terms[name]] or None

    def in_back_end(self, name, matrix):
        if self.back_end == 'strict':
            return strict_operator(name, matrix) if name in STATE_PARTS else matrix
        return BACK_ENDS[self.back_end](matrix) if name in ('E', 'A', 'B', 'C', 'D') else np.array(matrix)

    @cached_property
    def fom(self):
        system = fta.LTVModel.from_matrices(
            *map(self.operator, 'ABCE'),
            time_grid=fta.TimeGrid(self.points, self.theta),
            initial_data=self.operator('initial'),
            forcing=self.operator('forcing'),
            product=None if self.product is None else self.in_back_end('X', self.product),
            assume_semidefinite=self.assumed,
            parameters={'a': 1, 'b': 1},
            solver=ProbingSolver() if self.back_end == 'hidden' else None,
        )
        tracking = None
        if self.tracked != 0:
            operator = self.operator('D') if self.tracked else None
            tracking = fta.Tracking(self.operator('path'), self.operator('tracking_weight'), operator)
        fom = fta.OptimalControlModel(
            system,
            control_weight=self.operator('R'),
            target_output=self.operator('target'),
            terminal_weight=self.operator('W'),
            tracking=tracking,
            control_bounds=self.control_bounds,
        )
        # Without its target, the weight still measures the final output.
        return fom if self.terminal else fom.with_(target_output=None)

    def at(self, name, t=0.0):
        empty = np.zeros((0, 0) if name == 'tracking_weight' else (self.size, 1))
        parts = [COEFFICIENTS[c](self.a, self.b, t) * matrix for c, matrix in self.terms[name]]
        return sum(parts) if parts else empty

    @cached_property
    def oracle(self):
        widths = np.diff(self.points)
        stages = self.points[:-1] + self.theta * widths
        varying = ('A', 'B', 'forcing', 'R', 'D', 'tracking_weight', 'path')
        return Oracle(
            widths,
            self.theta,
            **{name: self.at(name) for name in ('E', 'C', 'initial', 'W')},
            **{name: np.array([self.at(name, t) for t in stages]) for name in varying},
            product=sum(E for _, E in self.terms['E']) if self.product is None else self.product,
            target=self.at('target') if self.terminal else None,
            limits=self.control_bounds,
            free=self.states,
        )

    def vectors(self, columns):
        return like(self.fom.solution_space, columns) if columns.shape[1] else self.fom.solution_space.empty()

    def random_basis(self, purpose, size):
        columns = self.normal(purpose, self.size, min(size, self.states))
        columns[self.states :] = 0
        return columns

    def good_basis(self, size):
        """The leading modes of the optimal states and adjoints, and of all responses."""
        oracle = self.oracle
        final, sources = oracle.adjoint_data(np.eye(len(oracle.H)))
        blocks = (
            oracle.states(oracle.control),
            oracle.responses,
            oracle.adjoints(oracle.solve_mass_transposed(final), sources),
        )
        snapshots = np.hstack([np.hstack(block) / (np.linalg.norm(block) or 1) for block in blocks])
        modes = np.linalg.svd(snapshots[: self.states], full_matrices=False)[0][:, :size]
        return np.vstack([modes, np.zeros((self.size - self.states, modes.shape[1]))])

    def foreign_control(self, distance=1.0):
        """A feasible control near the optimal one."""
        control = self.oracle.control + distance * self.normal('control', self.inputs, self.steps)
        return control if self.control_bounds is None else np.clip(control, *self.control_bounds)

    def but(self, **changes):
        return replace(self, **changes)


_CHOICES = {
    'states': range(1, 8),
    'inputs': (1, 2, 3),
    'outputs': (1, 2, 3),
    'steps': (1, 2, 3, 5, 8),
    'theta': (1.0, 0.5, 0.7),
    'uneven': (False, True),
    'horizon': (1.0, 0.05, 3.0),
    'skew': (0.0, 0.0, 1.0, 30.0),
    'parametric': (False, True),
    'varying': (False, True),
    'data': (False, True, True),
    'own_product': (False, True),
    'terminal': (True, True, True, False),
    'tracked': (0, 0, None, 1, 2),
    'limits': ('none',) * 5 + ('box', 'box', 'one-sided', 'some equal', 'equal', 'active'),
    'deficiency': ('none',) * 4 + ('repeated', 'zero', 'weight', 'target'),
    'weight': (1.0, 0.1, 1e-3),
    'back_end': ('dense', 'sparse'),
    'a': (0.2, 0.7, 1.0, 5.0),
    'b': (0.2, 1.0, 2.0, 5.0),
}
TERMINAL_ONLY = {'terminal': True, 'tracked': 0, 'limits': 'none'}


def cases(**fixed):
    """A strategy for `Case`. A keyword fixes a field, or gives a tuple of choices for it."""
    choices = _CHOICES | {name: value if isinstance(value, tuple) else (value,) for name, value in fixed.items()}

    # Choosing by the seed mixes the features evenly, where a few dozen draws of each would favour the first ones.
    def build(seed):
        rng = np.random.default_rng(seed)
        case = Case(seed, **{name: values[rng.integers(len(values))] for name, values in choices.items()})
        note(repr(case))
        return case

    return st.integers(0, 2**32).map(build)


def for_all(*strategies, share=1.0):
    """`given`, on a `share` of the profile's examples. A smaller seed is no simpler, so nothing is shrunk."""
    options = settings(max_examples=round(share * settings().max_examples), phases=[Phase.generate])
    return lambda test: options(given(*strategies)(test))


def assert_bounds_hold(case, solution, adjoint, finite=FIELDS):
    """Check each bound against the true error, and that those in `finite` are so. `adjoint` is a full VectorArray."""
    oracle = case.oracle
    errors = oracle.errors(solution, reveal(adjoint))
    for name, error in errors.items():
        bound = getattr(solution.bounds, name)
        # The oracle's own rounding error, far below the library's floor.
        noise = 1e-13 * oracle.scale**2 if name == 'suboptimality' and case.limits != 'none' else 0
        assert error <= bound + noise, f'{name}: error {error:.6g} above bound {bound:.6g} ({solution.bounds.method})'
        assert name not in finite or bound < np.inf, f'{name} is infinite ({solution.bounds.method})'
    if case.control_bounds is not None:
        np.testing.assert_array_equal(solution.control, np.clip(solution.control, *case.control_bounds))
    return errors


def assert_certifies(case, reductor, finite=FIELDS):
    """The bounds hold for the reduced model's own control and for foreign ones. Returns its own solution."""
    rom = reductor.reduce()
    own = rom.optimize(case.mu)
    for solution in (own, *(rom.certify(case.foreign_control(distance), case.mu) for distance in (0, 1))):
        assert_bounds_hold(case, solution, reductor.reconstruct(solution.final_time_adjoint), finite)
    return own


def assert_close(actual, expected, tolerance=1e-9, scale=0.0):
    """Equal up to `tolerance` times the largest expected entry, or times `scale`."""
    size = max(np.abs(expected).max(initial=0), scale)
    np.testing.assert_allclose(actual, expected, rtol=0, atol=tolerance * size, equal_nan=False)
