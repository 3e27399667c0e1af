"""Each of pyMOR's linear operators means what its own `apply` does, in every role."""

from fractions import Fraction

import numpy as np
import pytest
import scipy.sparse as sp
from pymor.algorithms.timestepping import ImplicitEulerTimeStepper
from pymor.models.basic import InstationaryModel
from pymor.operators import block as blocks
from pymor.operators import constructions as ops
from pymor.operators.interface import Operator
from pymor.operators.numpy import (
    NumpyCirculantOperator,
    NumpyGenericOperator,
    NumpyHankelOperator,
    NumpyMatrixOperator,
    NumpyToeplitzOperator,
)
from pymor.operators.symplectic import CanonicalSymplecticFormOperator
from pymor.parameters.base import Mu
from pymor.parameters.functionals import ProjectionParameterFunctional
from pymor.vectorarrays.block import BlockVectorSpace
from pymor.vectorarrays.numpy import NumpyVectorSpace
from support.internals import dense, has_entries, to_affine

import pymor_fta as fta

EPSILON = np.finfo(float).eps
K, TIME = ProjectionParameterFunctional('k'), ProjectionParameterFunctional('t')
MU = Mu(k=0.7)
GRID = fta.TimeGrid.uniform(1, 2, theta=1)
Matrix, vectors = NumpyMatrixOperator, NumpyVectorSpace.make_array


class Shifted(NumpyMatrixOperator):
    """Its `apply_adjoint` fits, since pyMOR forms it with the same class."""

    def apply(self, U, mu=None):
        return super().apply(U) + U


class Doubled(ops.LincombOperator):
    """Its `apply_adjoint` and its `assemble` are left behind. pyMOR takes it apart in sums, unless it has a name."""

    def apply(self, U, mu=None):
        return super().apply(U, mu) * 2.0


class NotZero(ops.ZeroOperator):
    def apply(self, U, mu=None):
        return U.copy()


class Forward(Operator):
    """No entries, and no transpose."""

    linear = True

    def __init__(self, inner):
        self.inner, self.source, self.range = inner, inner.source, inner.range

    def apply(self, U, mu=None):
        return self.inner.apply(U, mu)


class Foreign(Forward):
    def apply_adjoint(self, V, mu=None):
        return self.inner.apply_adjoint(V, mu)


def band(n, dtype=float, seed=0):
    """Positive definite. The squares of its entries overflow in 8 bits, and round in single precision."""
    rng = np.random.default_rng(seed)
    side = rng.uniform(10, 20, n - 1)
    return sp.diags_array([side, rng.uniform(80, 120, n), side], offsets=[-1, 0, 1], format='csc').astype(dtype)


def flat(operator):
    """The same operator between NumPy's spaces."""
    left, right = (
        ops.NumpyConversionOperator(operator.range),
        ops.NumpyConversionOperator(operator.source, 'from_numpy'),
    )
    return ops.ConcatenationOperator([left, operator, right])


def catalogue(n):
    """Square operators of the even size n."""
    rng, space, half = np.random.default_rng(1), NumpyVectorSpace(n), NumpyVectorSpace(n // 2)
    small, single, truth, double = (Matrix(band(n, dtype)) for dtype in (np.int8, np.float32, bool, float))
    full = Matrix(band(n, np.int8, 1).toarray())
    small_half, single_half = (Matrix(band(n // 2, dtype)) for dtype in (np.int8, np.float32))
    thin, other = (vectors(rng.integers(50, 100, (n, 2)).astype(np.int8)) for _ in range(2))
    core, basis = np.array([[90, 3], [5, 70]], np.int8), vectors(band(n, np.float32).toarray())
    column, row = rng.standard_normal((2, n))
    row[0] = column[0]
    pair = BlockVectorSpace([half, half])
    repeated = sp.coo_array((np.full(2 * n, 100, np.int8), (np.tile(np.arange(n), 2),) * 2))
    return {
        'int8 product': small @ small,
        'dense int8 product': full @ small @ full,
        'float32 product': single @ single,
        'bool product': truth @ truth,
        'repeated entries': Matrix(repeated),
        'nested sums': ops.LincombOperator([ops.LincombOperator([small], [np.int8(100)]), single], [np.int8(3), 0.1]),
        'sum in a product': ops.LincombOperator([small, small, single], [1, 2, 0.1]) @ single,
        'parametric product': ops.LincombOperator([small, single], [K, np.int8(100)]) @ (np.int8(100) * (K * small)),
        'adjoint': ops.AdjointOperator(small @ full),
        'adjoint with products': ops.AdjointOperator(full, single, small),
        'adjoint, lumped': ops.AdjointOperator(K * small, Matrix(sp.diags_array(column**2 + 1).tocsc())),
        'blocks': flat(blocks.BlockOperator([[small_half @ small_half, None], [0.1 * single_half, small_half]])),
        'parametric blocks': flat(blocks.BlockDiagonalOperator([K * single_half, small_half + small_half])),
        'row and column': blocks.BlockRowOperator([small, K * full]) @ blocks.BlockColumnOperator([small, K * single]),
        'second order': flat(blocks.SecondOrderModelOperator(0.1, 2, K * single_half, small_half @ small_half)),
        'symplectic': flat(CanonicalSymplecticFormOperator(pair)),
        'identity': ops.IdentityOperator(space),
        'components': ops.ComponentProjectionOperator(rng.integers(0, n, n), space),
        'vectors': ops.VectorArrayOperator(thin) @ ops.VectorArrayOperator(other, adjoint=True),
        'vector and functional': ops.VectorOperator(thin[0]) @ ops.VectorFunctional(other[0], double),
        'low rank': ops.LowRankOperator(thin, core, other),
        'inverted core': ops.LowRankOperator(thin, core.astype(float), other, inverted=True),
        'update': ops.LowRankUpdatedOperator(single, ops.LowRankOperator(thin, core, other), 0.1, 3) @ (K * small),
        'projected': ops.ProjectedOperator(K * small, basis, basis, single),
        'fixed': ops.FixedParameterOperator(K * single + small, Mu(k=0.1)),
        'proxy': ops.LinearOperator(K * single @ single),
        'linear part': ops.AffineOperator(double + ops.ConstantOperator(space.ones(), space)).linear_part,
        'inverse': ops.InverseOperator(double),
        'inverse adjoint': ops.InverseAdjointOperator(Matrix(sp.csc_array(sp.triu(band(n))))),
        'circulant': NumpyCirculantOperator(column),
        'float32 circulant': NumpyCirculantOperator(column.astype(np.float32)),
        'toeplitz': NumpyToeplitzOperator(column, row),
        'banded toeplitz': NumpyToeplitzOperator(np.r_[2, -1, np.zeros(n - 2)]),
        'hankel': NumpyHankelOperator(column),
        'generic': NumpyGenericOperator(lambda x: np.cumsum(x, axis=0), None, n, n, linear=True),
        'parametric generic': NumpyGenericOperator(lambda x, mu: mu['k'] * x[::-1], None, n, n, True, {'k': 1}),
        'selection': ops.SelectionOperator([small, 0.1 * single + small], K, [0.5]),
        'in time': ops.SelectionOperator([single, ops.ComponentProjectionOperator(range(n), space)], TIME, [0.6]),
        'subclass': Shifted(band(n)),
        'selected subclass': ops.SelectionOperator([Shifted(band(n)), small], K, [1]),
        'subclass in a product': small @ Shifted(band(n)),
        'subclass of a sum': Doubled([small, single], [1, 0.1], name='Doubled'),
        'subclass of a parametric sum': Doubled([small, single], [K, 0.1], name='Doubled'),
        'subclass of zero': NotZero(space, space),
        'no adjoint': Forward(single @ single),
    }  # fmt: skip


CATALOGUES = {n: catalogue(n) for n in (6, 104)}
NAMES = list(CATALOGUES[6])


def applied(operator, mu=MU):
    return operator.apply(operator.source.from_numpy(np.eye(operator.source.dim)), mu=mu).to_numpy()


def assert_close(actual, expected, tolerance=1e-13):
    np.testing.assert_allclose(actual, expected, rtol=0, atol=tolerance * np.abs(expected).max())


@pytest.mark.parametrize('n', CATALOGUES)
@pytest.mark.parametrize('name', NAMES)
def test_a_copy_acts_as_the_operator(name, n):
    operator, times = CATALOGUES[n][name], np.array([0.2, 0.9])
    varying = to_affine(operator, 'A').at(MU, times)
    for step, time in enumerate(times):
        expected = applied(operator, MU.at_time(time))
        assert_close(varying.apply(step, np.eye(n)), expected)
        assert_close(varying.T.apply(step, np.eye(n)), expected.T)


def model_in_every_role(operator, space, size):
    """`operator` is in A, E, B, C, the tracked outputs, the data and the weights."""
    one, ones = ops.IdentityOperator(space), ops.VectorOperator(space.ones())
    varying = operator * (0.3 / size)
    fixed = ops.FixedParameterOperator(varying, MU.at_time(0.9)) if 't' in operator.parameters else varying
    system = fta.LTVModel(
        varying - one, varying + one, fixed + one, one + fixed, time_grid=GRID, parameters={'k': 1},
        initial_data=fixed @ ones, forcing=varying @ ones, product=one,
    )  # fmt: skip
    return fta.OptimalControlModel(
        system, control_weight=one, target_state=fixed @ ones, tracking=fta.Tracking(varying @ ones, one, varying)
    )


# One for each way in which a term reaches the solvers.
QUICK = ('int8 product', 'components', 'toeplitz', 'generic', 'selection', 'in time', 'subclass of a parametric sum')


@pytest.mark.parametrize(
    'name', [pytest.param(name, marks=() if name in QUICK else pytest.mark.slow) for name in NAMES]
)
def test_an_operator_gives_the_control_of_its_matrix(name):
    operator = CATALOGUES[6][name]
    early, late = (Matrix(applied(operator, MU.at_time(time))) for time in (0.2, 0.9))
    matrix = ops.SelectionOperator([early, late], TIME, [0.6]) if 't' in operator.parameters else late
    size = max(np.linalg.norm(part.matrix, 2) for part in (early, late))
    actual, expected = (model_in_every_role(op, op.source, size).optimize(MU) for op in (operator, matrix))
    assert_close(actual.control, expected.control, 1e-9)


@pytest.mark.parametrize('name', ['int8 product', 'parametric blocks', 'subclass', 'no adjoint'])
def test_a_reduced_model_bounds_its_distance_from_the_control_of_the_matrix(name):
    operator = CATALOGUES[6][name]
    matrix, ones = applied(operator), np.ones(6)
    size = np.abs(matrix).max()
    fom, reference = (
        fta.OptimalControlModel(
            fta.LTVModel([(-1 / size, op)], np.eye(6, 2), [(1 / size, op)], time_grid=GRID, parameters={'k': 1}),
            control_weight=0.1, target_output=ones, terminal_weight=[(1 / size, op)],
        )
        for op in (operator, matrix)
    )  # fmt: skip
    solution = fta.reduce(fom, [MU]).rom.optimize(MU)
    error = reference.control_norm(solution.control - reference.optimize(MU).control, MU)
    assert error <= solution.bounds.control < 1e-3 * solution.control_norm


@pytest.mark.parametrize('outputs', [2, 70, 110, 120])
def test_components_serve_as_outputs(outputs):
    n, rng = 120, np.random.default_rng(0)
    components = rng.permutation(n)[:outputs]
    B = rng.standard_normal((n, 1))
    fom, reference = (
        fta.OptimalControlModel(fta.LTVModel(-band(n) / 100, B, C, time_grid=GRID), control_weight=1, target_output=1)
        for C in (ops.ComponentProjectionOperator(components, NumpyVectorSpace(n)), np.eye(n)[components])
    )
    expected, solution = reference.optimize(), fta.reduce(fom, [{}]).rom.optimize()
    assert_close(fom.optimize().control, expected.control, 1e-9)
    assert reference.control_norm(solution.control - expected.control) <= solution.bounds.control < 1e-3


@pytest.mark.parametrize('n', [4, 200])
def test_the_adjoint_of_an_operator_without_one_is_its_transpose(n):
    picked = ops.ComponentProjectionOperator([2, 0], NumpyVectorSpace(n))
    for operator in (picked, Forward(picked)):
        (weight,) = to_affine(operator.H @ operator, 'terminal_weight').terms
        np.testing.assert_array_equal(dense(weight), np.diag(np.isin(np.arange(n), [0, 2])))


def test_sparse_stays_sparse():
    n = 20_000
    small, space = Matrix(band(n, np.int8)), NumpyVectorSpace(n)
    lumped = Matrix(sp.diags_array(np.arange(1.0, n + 1), format='csc'))
    picked = ops.ComponentProjectionOperator([3, 1], space)
    for operator in (blocks.BlockDiagonalOperator([small @ small, small]), ops.AdjointOperator(small, lumped), picked):
        affine = to_affine(operator, 'A')
        assert all(map(sp.issparse, affine.terms + affine.magnitudes))
    # The large factor of a thin product is not formed.
    (row,) = to_affine(picked @ ops.InverseOperator(lumped), 'C').terms
    assert has_entries(row) and dense(row)[1, 1] == 0.5


def test_the_envelope_covers_what_cancels():
    rng = np.random.default_rng(0)
    left = rng.standard_normal((5, 5))
    right, nearly = np.linalg.inv(left), left * (1 + 1e-9)
    exact_left, exact_right, exact_nearly = (np.vectorize(Fraction)(matrix) for matrix in (left, right, nearly))
    difference = blocks.BlockDiagonalOperator([ops.LincombOperator([Matrix(left), Matrix(nearly)], [0.1, -0.1])])
    for operator, exact in (
        (-3.0 * (Matrix(left) @ Matrix(right)), -3 * exact_left @ exact_right),
        (difference, Fraction(0.1) * (exact_left - exact_nearly)),
        (ops.LowRankOperator(vectors(left), np.eye(5), vectors(right.T)), exact_left @ exact_right),
    ):
        affine = to_affine(operator, 'A')
        error = np.abs(np.vectorize(Fraction)(affine.terms[0]) - exact).astype(float)
        assert (error <= 4 * EPSILON * affine.magnitudes[0]).all()
        assert (error > 1e3 * EPSILON * np.abs(affine.terms[0])).any()
    assert to_affine(2 * Matrix(left), 'A').envelopes == (None,)


def test_an_inexact_action_widens_the_envelope():
    matrix = band(8).toarray()
    rounded = NumpyGenericOperator(lambda x: (matrix @ x).astype(np.float32), None, 8, 8, linear=True)
    affine = to_affine(rounded, 'A')
    assert (np.abs(affine.terms[0] - matrix) <= 8 * EPSILON * affine.magnitudes[0]).all()
    with pytest.raises(ValueError, match='B must be a linear operator'):
        to_affine(NumpyGenericOperator(lambda x: x + 1, None, 8, 8, linear=True), 'B')


def test_a_plain_matrix_is_not_probed(monkeypatch):
    monkeypatch.setattr(NumpyMatrixOperator, 'apply', None)
    assert len(to_affine(K * Matrix(band(5)) + Matrix(band(5)), 'A').terms) == 2


@pytest.mark.parametrize('wrap', [lambda op: op, Foreign])
def test_the_same_operator_may_appear_twice(wrap):
    operator = wrap(Matrix(band(104)))
    affine = to_affine(ops.LincombOperator([operator] * 4, [K, 1, K, K * K]), 'A')
    assert_close(affine.at(MU).apply(0, np.eye(104)), (2.4 + 0.49) * band(104).toarray())


def in_units(n, row_units=1.0, column_units=1.0):
    return sp.csr_array(band(n) * np.reshape(row_units, (-1, 1)) * column_units)


@pytest.mark.parametrize('n', [5, 5000])
def test_a_wrong_hook_is_refused_whatever_the_units(n):
    units, rng = np.r_[np.ones(n - 2), 1e-30, 1], np.random.default_rng(0)
    wild = 10 ** rng.uniform(-20, 20, (2, n))
    for right, wrong in (
        (band(n), band(n, np.float32)),
        (band(n), sp.triu(band(n))),
        (in_units(n, 1, units), in_units(n, 1, units == 1)),
        (in_units(n, units), in_units(n, units == 1)),
        (in_units(n, 1, units), in_units(n, 1, np.where(units == 1, 1, 2e-30))),
        (in_units(n, *wild), in_units(n, wild[0], wild[1] * np.where(units == 1, 1, 1.01))),
    ):
        operator = Foreign(Matrix(right))
        assert has_entries(to_affine(operator, 'E', lambda op: op.inner.matrix).terms[0])
        with pytest.raises(ValueError, match=r'E: .*to_matrix returns does not act as its apply'):
            to_affine(operator, 'E', lambda op, wrong=wrong: wrong)


@pytest.mark.parametrize('n', [5, 200, 5000])
def test_a_dropped_coupling_in_a_tiny_unit_is_noticed(n):
    right, unit = sp.lil_array(band(n)), np.eye(n, 1)
    right[n - 1, 0] = 1e-25
    operator = Foreign(Matrix(sp.csr_array(right)))
    if n > 4096:
        with pytest.warns(RuntimeWarning, match='A: the matrix of Foreign differs from its apply'):
            affine = to_affine(operator, 'A', lambda op: band(n))
    else:
        affine = to_affine(operator, 'A', lambda op: band(n))
    assert (affine.terms[0] @ unit)[-1, 0] == 1e-25


def test_a_large_operator_that_is_not_its_construction_is_only_applied():
    n = 5000
    for operator in (Shifted(band(n)), blocks.BlockDiagonalOperator([Shifted(band(n))])):
        (term,) = to_affine(operator, 'A').terms
        assembled = ops.LincombOperator([term.operator] * 2, [1.0, 1.0]).assemble()
        assert_close(assembled.apply(assembled.source.ones()).to_numpy()[:, 0], 2 * (band(n) @ np.ones(n) + 1))
    with pytest.raises(ValueError, match='A: the apply_adjoint of Doubled is not the transpose'):
        to_affine(Doubled([Matrix(band(n))], [1.0]), 'A')


def test_a_large_operator_without_adjoint_names_the_remedy():
    n = 5000
    C = Forward(Matrix(np.ones((1, n))))
    system = fta.LTVModel(-band(n), np.ones(n), C, time_grid=GRID)
    assert system.output(input=1)[0, -1] > 0
    with pytest.raises(ValueError, match=r'C: .*no apply_adjoint.*to_matrix'):
        fta.OptimalControlModel(system, control_weight=1, target_output=1).optimize()
    hooked = system.with_(to_matrix=lambda op: op.inner.matrix if op is C else None)
    assert fta.OptimalControlModel(hooked, control_weight=1, target_output=1).optimize().cost > 0


def test_the_right_hand_side_of_a_model_keeps_its_meaning():
    A, column = Matrix(band(4)), Matrix(np.full((4, 1), 0.1, np.float32))
    driven = ops.LincombOperator([ProjectionParameterFunctional('input') * column], [np.int8(100)])
    rhs = ops.LincombOperator([driven, Doubled([column], [K])], [np.int8(3), 1.0])
    model = InstationaryModel(1, A.source.zeros(), A, rhs, time_stepper=ImplicitEulerTimeStepper(2))
    system = fta.LTVModel.from_model(model, C=np.ones(4))
    assert_close(applied(system.B) * 2 + applied(system.forcing), applied(rhs, MU.with_(input=2.0)))
