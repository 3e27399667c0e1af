"""`cost_gradient` against difference quotients: of the dense oracle's optimal cost, or of a reduced model's own."""

import numpy as np
import pytest
import scipy.sparse as sp
from pymor.operators.numpy import NumpyMatrixBasedOperator
from pymor.parameters.functionals import GenericParameterFunctional
from pymor.vectorarrays.numpy import NumpyVectorSpace
from support import rod
from support.internals import Dynamics
from support.posed import Posed, definite, normal
from support.systems import Case, assert_close, cases, for_all

import pymor_fta as fta

DIRICHLET = ('none', 'algebraic', 'differential')
GRID = fta.TimeGrid([0, 0.2, 0.5, 0.7, 1.1], 0.6)


def quotients(cost, values):
    values = np.array(values, dtype=float)
    return np.array([(cost(values + step) - cost(values - step)) / (2 * step.sum()) for step in 1e-5 * np.diag(values)])


def flat(gradient):
    return np.concatenate(list(gradient.values()))


def optimal_cost(oracle):
    return oracle.cost(oracle.control)


def assert_matches_own_cost(model, values):
    expected = quotients(lambda near: model.optimize(near, False).cost, values)
    assert_close(flat(model.cost_gradient(values)), expected, 1e-6, 1e-3 * model.optimize(values, False).cost)


@for_all(cases(parametric=True, dirichlet=DIRICHLET, back_end=('dense', 'sparse')))
def test_a_full_model_against_the_oracle(case):
    expected = quotients(lambda near: optimal_cost(case.but(a=near[0], b=near[1]).oracle), [case.a, case.b])
    assert_close(flat(case.fom.cost_gradient(case.mu)), expected, 1e-6, 1e-3 * case.oracle.scale**2)


@pytest.mark.parametrize('back_end', ['strict', 'hidden'])
def test_operators_without_entries(back_end):
    case = Case(parametric=True, varying=True, data=True, tracked=2, theta=0.5, back_end=back_end, own_product=True)
    expected = quotients(lambda near: optimal_cost(case.but(a=near[0], b=near[1]).oracle), [case.a, case.b])
    assert_close(flat(case.fom.cost_gradient(case.mu)), expected, 1e-7)


@for_all(cases(parametric=True, dirichlet=DIRICHLET, outputs=(1, 3, 70), deficiency='none'), share=0.4)
def test_a_reduced_model_against_its_own_cost(case):
    reductor = fta.GalerkinReductor(case.fom)
    reductor.extend_basis(case.vectors(case.random_basis('basis', 2)))
    assert_matches_own_cost(reductor.reduce(), [case.a, case.b])


def everything_parametric(grid=GRID, mass=1.0, **cost):
    """Each part has a parameter of its own. The last state is a Dirichlet value, with the given `mass`."""
    names = ['A', 'B', 'C', 'D', 'E', 'Q', 'R', 'W', 'f', 'g', 'x', 'y', 'z']
    E, A, B, fixed = definite(0, 4), normal(1, 4, 4) / 3 - 2 * np.eye(4), normal(2, 4, 2), np.diag([0.0, 0, 0, 1])
    E[3], A[3], B[3] = mass * fixed[3], 0, 0

    def terms(name, seed, *shape, time=''):
        return [(1, normal(seed, *shape)), (f'{name}^2{time}', normal(seed + 1, *shape))]

    system = fta.LTVModel(
        [('A * (1 + t)', A), ('-g * (2 + t)', fixed)],
        [(1, B), ('sin(B * t)', B[:, ::-1])],
        terms('C', 3, 2, 4),
        [('sqrt(E)', E)],
        time_grid=grid,
        initial_data=terms('x', 5, 4),
        forcing=terms('f', 7, 4, time=' * t'),
        product=1,
        parameters=dict.fromkeys(names, 1),
    )
    assert list(system.discrete_system.rows.fixed) == [3]
    tracking = fta.Tracking(terms('z', 9, 2, time=' * t'), [('Q + t', definite(3, 2))], terms('D', 11, 2, 4, time='/t'))
    options = {'control_weight': [('exp(R * t)', [0.1, 0.2])], 'terminal_weight': [('W', definite(4, 2))]} | cost
    return fta.OptimalControlModel(system, target_output=terms('y', 13, 2), tracking=tracking, **options)


@pytest.mark.parametrize('mass', [0.0, 1.0])
@pytest.mark.parametrize('limits', [None, (-0.5, 0.4)])
def test_each_part_on_its_own(mass, limits):
    fom, values = everything_parametric(mass=mass, control_bounds=limits), np.linspace(0.6, 1.4, 13)
    assert limits is None or np.isin(fom.optimize(values).control, limits).any()
    expected = quotients(lambda near: fom.optimize(near, False).cost, values)
    np.testing.assert_allclose(flat(fom.cost_gradient(values)), expected, rtol=1e-6)


@pytest.mark.parametrize('penalty', [None, 5])
@pytest.mark.parametrize('reduced', [False, True])
def test_limits_on_outputs_and_rates(penalty, reduced):
    values, plain = np.linspace(0.6, 1.4, 13), everything_parametric()
    spot = [('D', normal(20, 1, 4)), ('t * Q', normal(21, 1, 4))]
    rates = {'rate_limits': (-2, 2), 'rate_weight': [('y * (1 + t)', [0.01, 0.02])], 'previous_control': 0.1}
    free = everything_parametric(**rates, output_limits=fta.OutputLimits(operator=spot)).optimize(values)
    states = plain.system.solve(values, input=free.control).to_numpy()
    last = (values[3] * spot[0][1] + GRID.ends[-1] * values[5] * spot[1][1]) @ states[:, -1]
    limits = fta.OutputLimits(upper=[[np.inf] * 3 + [last[0] - 0.1]], operator=spot, penalty=penalty)
    model = everything_parametric(**rates, output_limits=limits)
    model = fta.reduce(model, [values]).rom if reduced else model
    solution = model.optimize(values)
    assert solution.cost > 1.0001 * free.cost
    assert np.abs(np.diff(solution.control) / GRID.widths[1:]).max() == pytest.approx(2)
    assert_matches_own_cost(model, values)


def test_a_singular_mass_and_limits_with_a_coupled_weight():
    weight = sp.csr_array([[0.3, 0.1], [0.1, 0.2]])
    posed = Posed(
        E=[('k[0]', np.diag([1.0, 2, 0]))],
        A=[('-k[1]', definite(0, 3))],
        B=normal(1, 3, 2),
        C=normal(2, 2, 3),
        R=[('k[0] + t', weight)],
        initial=normal(3, 3),
    )
    expected = quotients(lambda k: optimal_cost(posed.oracle(k)), [0.7, 1.5])
    assert_close(posed.fom.cost_gradient([0.7, 1.5])['k'], expected, 1e-7)
    limited = posed.fom.with_(control_bounds=(-0.1, 0.1))
    assert (np.abs(limited.optimize([0.7, 1.5]).control) == 0.1).any()
    assert_matches_own_cost(limited, [0.7, 1.5])


def test_an_unstable_plant():
    grid = fta.TimeGrid.uniform(2, 100, theta=1)
    system = fta.LTVModel([('k', [[1]])], [[1]], [[1]], time_grid=grid, initial_data=1, parameters={'k': 1})
    assert_matches_own_cost(fta.OptimalControlModel(system, control_weight=1, tracking=fta.Tracking(0)), [20.0])


class Unseparable(NumpyMatrixBasedOperator):
    source = range = NumpyVectorSpace(3)

    def __init__(self):
        self.parameters_own = {'k': 2, 't': 1}

    def _assemble(self, mu=None):
        return -np.exp(-np.abs(np.subtract.outer([0, 1, 2], [0, 1, 2])) * mu['k'][0]) * (mu['k'][1] + mu['t'][0])


def test_functionals_and_operators_of_the_users_own():
    gain = GenericParameterFunctional(lambda mu: np.cos(mu['k'][0] * mu['t'][0]), {'k': 2, 't': 1})
    system = fta.LTVModel(Unseparable(), [(gain, normal(0, 3, 2))], normal(1, 2, 3), time_grid=GRID, initial_data=1)
    assert_matches_own_cost(fta.OptimalControlModel(system, control_weight=0.1, target_output=1), [0.7, 1.5])


def test_compressed_inputs():
    case = Case(inputs=300, steps=2, parametric=True, data=True)
    reductor = fta.GalerkinReductor(case.fom.with_(control_weight='a + b'))
    reductor.extend_basis(case.vectors(case.random_basis('basis', 3)))
    assert reductor.reduce().input_compression is not None
    assert_matches_own_cost(reductor.reduce(), [0.7, 1.5])


def test_loaded_and_adaptive_models_come_near_the_full_gradient(tmp_path):
    fom = rod.model(30)
    adaptive = fta.AdaptiveControlModel(fom, rtol=1e-5)
    assert_close(adaptive.cost_gradient(rod.MU)['mu'], fom.cost_gradient(rod.MU)['mu'], 1e-6)
    assert adaptive.full_solves == 1
    fta.save_rom(adaptive.rom, tmp_path / 'model.rom')
    assert_close(fta.load_rom(tmp_path / 'model.rom').cost_gradient(rod.MU)['mu'], adaptive.cost_gradient(rod.MU)['mu'])


def test_models_that_do_not_minimise_their_cost_give_its_derivative_too():
    case = Case(outputs=3, parametric=True)
    reductor = fta.FTAReductor(case.fom)
    reductor.extend_basis(case.vectors(case.random_basis('basis', 1)))
    for model in (reductor.reduce(), case.fom.with_(adjoint='continuous')):
        assert_matches_own_cost(model, [0.7, 1.5])


def test_the_work_does_not_grow_with_the_number_of_parameters(monkeypatch):
    fom, sweeps, sweep = everything_parametric(), [], Dynamics.sweep
    monkeypatch.setattr(Dynamics, 'sweep', lambda *arguments: sweeps.append(1) or sweep(*arguments))
    fom.optimize(np.ones(13))
    for_one_answer = len(sweeps)
    fom.cost_gradient(np.ones(13))
    assert len(sweeps) <= 2 * for_one_answer


def test_shapes_and_errors():
    system = fta.LTVModel([('-sqrt(k)', [[1]])], [[1]], [[1]], time_grid=GRID, parameters={'unused': 2, 'k': 1})
    fom = fta.OptimalControlModel(system, control_weight=1, target_output=1)
    gradient = fom.cost_gradient({'k': 1, 'unused': [1, 2]})
    assert (gradient['k'].shape, gradient['unused'].tolist()) == ((1,), [0, 0])
    with pytest.raises(ValueError, match='no derivative by k'):
        fom.cost_gradient({'k': 0, 'unused': [1, 2]})
    with pytest.raises(ValueError, match="'unused' is missing"):
        fom.cost_gradient({'k': 1})
    assert fom.with_(system=system.with_(A=-1, parameters=None)).cost_gradient() == {}
