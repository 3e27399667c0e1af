"""The library with pyMOR's own models, algorithms and back ends."""

import numpy as np
import pytest
import scipy.sparse as sp
from pymor.algorithms.error import reduction_error_analysis
from pymor.algorithms.timestepping import ImplicitEulerTimeStepper, ImplicitMidpointTimeStepper
from pymor.analyticalproblems.domaindescriptions import RectDomain
from pymor.analyticalproblems.elliptic import StationaryProblem
from pymor.analyticalproblems.functions import ConstantFunction, ExpressionFunction, LincombFunction
from pymor.analyticalproblems.instationary import InstationaryProblem
from pymor.discretizers.builtin import discretize_instationary_cg
from pymor.models.basic import InstationaryModel
from pymor.models.hierarchy import ModelHierarchy
from pymor.models.iosys import LTIModel
from pymor.operators.constructions import LincombOperator, LinearInputOperator, VectorArrayOperator
from pymor.operators.interface import Operator
from pymor.operators.list import NumpyListVectorArrayMatrixOperator
from pymor.operators.numpy import NumpyMatrixBasedOperator, NumpyMatrixOperator
from pymor.parameters.functionals import ExpressionParameterFunctional, GenericParameterFunctional
from pymor.parameters.functionals import ProjectionParameterFunctional as Component
from pymor.reductors.data_driven import AdaptiveDataDrivenReductor
from pymor.vectorarrays.numpy import NumpyVectorSpace
from support import rod
from support.internals import address

import pymor_fta as fta

COST = {'control_weight': 0.01, 'target_output': [1, 0.3]}
TRAINING = rod.SPACE.sample_uniformly(2)
COEFFICIENTS = [-ExpressionParameterFunctional('mu[0] * (1 + t[0])', {'mu': 2, 't': 1}), -Component('mu', 2, 1)]
GRID = fta.TimeGrid.uniform(0.5, 20)


class Hidden(Operator):
    """An operator of a foreign back end: no entries, and no transposed solve."""

    linear = True

    def __init__(self, inner):
        self.inner, self.source, self.range = inner, inner.source, inner.range

    def apply(self, U, mu=None):
        return self.inner.apply(U)

    def apply_adjoint(self, V, mu=None):
        return self.inner.apply_adjoint(V)

    def apply_inverse(self, V, mu=None, **options):
        return self.inner.apply_inverse(V)

    def _assemble_lincomb(self, operators, coefficients, **options):
        return Hidden(LincombOperator([operator.inner for operator in operators], coefficients).assemble())


def rod_of(wrap, n=120, grid=GRID, **options):
    E, stiffness, B, C = rod.matrices(n)
    A = LincombOperator([wrap(sp.csc_matrix(matrix)) for matrix in stiffness], COEFFICIENTS)
    B, C = VectorArrayOperator(A.source.from_numpy(B)), VectorArrayOperator(A.source.from_numpy(C.T), adjoint=True)
    return fta.OptimalControlModel(fta.LTVModel(A, B, C, wrap(sp.csc_matrix(E)), time_grid=grid, **options), **COST)


def hidden(matrix):
    return Hidden(NumpyMatrixOperator(matrix))


@pytest.mark.parametrize('algorithm', [fta.reduce, fta.fta_greedy, fta.system_then_greedy, fta.combined_greedy])
@pytest.mark.parametrize('theta', [1, pytest.param('exact', marks=pytest.mark.slow)])
def test_the_whole_chain_runs_on_list_based_arrays(theta, algorithm):
    grid = GRID.with_(theta=theta)
    fom = rod_of(NumpyListVectorArrayMatrixOperator, grid=grid)
    reduction = algorithm(fom, TRAINING)
    assert reduction.converged
    assert not isinstance(fom.solve(rod.MU).space, NumpyVectorSpace)
    assert all(basis in fom.solution_space for basis in reduction.reductor.bases.values())
    assert fom.optimize(rod.MU).cost == pytest.approx(rod.model(grid=grid).optimize(rod.MU).cost, rel=1e-11)
    rod.assert_bounds_hold(fom, reduction.rom, reduction.reductor, rod.MU)


def test_hidden_entries_need_a_hook_or_a_coercivity():
    fom = rod_of(hidden)
    assert fom.optimize(rod.MU).cost == pytest.approx(rod.model().optimize(rod.MU).cost, rel=1e-11)
    with pytest.warns(RuntimeWarning, match='to_matrix hook.*coercivity'):
        assert fta.reduce(fom, [rod.MU]).rom.optimize(rod.MU).bounds.control == np.inf
    hooked = rod_of(hidden, to_matrix=lambda op: op.inner.matrix if isinstance(op, Hidden) else None)
    # The least eigenvalue of the rod is above (π/2)².
    for model, options in ((hooked, {}), (fom, {'coercivity': '2.4 * min(mu[0], mu[1])'})):
        reduction = fta.reduce(model, TRAINING, **options)
        assert reduction.converged
        rod.assert_bounds_hold(model, reduction.rom, reduction.reductor, rod.MU)


def test_an_operator_that_is_not_separable_is_solved_but_not_reduced():
    E, (left, right), B, C = rod.matrices(30)

    class Conduction(NumpyMatrixBasedOperator):
        sparse, source, range = True, NumpyVectorSpace(30), NumpyVectorSpace(30)

        def __init__(self):
            self.parameters_own = {'mu': 2, 't': 1}

        def _assemble(self, mu=None):
            return sp.csc_matrix(-mu['mu'][0] * (1 + mu['t'][0]) * left - mu['mu'][1] * right)

    fom = fta.OptimalControlModel(fta.LTVModel(Conduction(), B, C, E, time_grid=GRID), **COST)
    assert fom.optimize(rod.MU).cost == pytest.approx(rod.model(30).optimize(rod.MU).cost, rel=1e-11)
    with pytest.raises(ValueError, match=r'A is not parameter-separable.*interpolate_function'):
        fta.reduce(fom, TRAINING)


def test_any_parameter_functional_serves_as_a_coefficient():
    E, (left, right), B, C = rod.matrices(30)
    generic = GenericParameterFunctional(lambda mu: mu['mu'][0] * (1 + mu['t'][0]), {'mu': 2, 't': 1})
    A = [(generic, -left), (Component('mu', 2, 1) - 2 * Component('mu', 2, 1), right)]
    fom = fta.OptimalControlModel(fta.LTVModel(A, B, C, E, time_grid=GRID), **COST)
    reduction = fta.reduce(fom, TRAINING)
    assert fom.optimize(rod.MU).cost == pytest.approx(rod.model(30, GRID).optimize(rod.MU).cost, rel=1e-11)
    rod.assert_bounds_hold(fom, reduction.rom, reduction.reductor, rod.MU)


def test_an_lti_model_is_taken_with_its_time_stepper():
    E, (left, right), B, C = rod.matrices(30)
    lti = LTIModel.from_matrices(sp.csc_matrix(-left - right), B, C, E=sp.csc_matrix(E))
    with pytest.raises(ValueError, match='time_grid'):
        fta.LTVModel.from_model(lti)
    with pytest.raises(ValueError, match='feedthrough'):
        fta.LTVModel.from_model(lti.with_(D=NumpyMatrixOperator(np.ones((2, 1)))), time_grid=GRID)
    lti = lti.with_(T=0.5, time_stepper=ImplicitMidpointTimeStepper(8), initial_data=lti.solution_space.ones())
    np.testing.assert_allclose(fta.LTVModel.from_model(lti).output(input=2), lti.output(input=[2.0]), rtol=1e-9)


@pytest.mark.parametrize('plain', [False, True])
def test_the_input_of_an_instationary_model_becomes_b(plain):
    E, (left, right), B, C = (NumpyMatrixOperator(m) if not isinstance(m, list) else m for m in rod.matrices(30))
    rhs = (Component('input', 1, 0) * B if plain else LinearInputOperator(B)) + NumpyMatrixOperator(np.ones((30, 1)))
    operator, stepper = NumpyMatrixOperator(sp.csc_matrix(left + right)), ImplicitEulerTimeStepper(5)
    model = InstationaryModel(1, E.source.zeros(), operator, rhs, E, time_stepper=stepper, output_functional=C)
    np.testing.assert_allclose(fta.LTVModel.from_model(model).output(input=3), model.output(input=[3.0]), rtol=1e-9)


@pytest.mark.parametrize('algorithm', [fta.reduce, fta.combined_greedy])
def test_a_model_of_pymors_discretiser_keeps_its_dirichlet_data(algorithm):
    one, left = ConstantFunction(1.0, 2), ExpressionFunction('(x[0] < 0.5) * 1.', 2)
    stationary = StationaryProblem(
        RectDomain(left='neumann'),
        diffusion=LincombFunction([one, left], [0.2, Component('k')]),
        rhs=one,
        dirichlet_data=LincombFunction([ExpressionFunction('1 + x[1]', 2)], [Component('k')]),
        outputs=[('l2', one)],
    )
    problem = InstationaryProblem(stationary, initial_data=ExpressionFunction('x[0] * x[1]', 2), T=1)
    model, data = discretize_instationary_cg(problem, diameter=1 / 6, nt=8)
    heater = model.l2_0_product.apply(model.solution_space.ones())
    with pytest.raises(ValueError, match='argument B'):
        fta.LTVModel.from_model(model)
    system = fta.LTVModel.from_model(model, B=heater.to_numpy() * ~data['boundary_info'].dirichlet_mask(2)[:, None])
    np.testing.assert_allclose(system.solve(2).to_numpy(), model.solve(2).to_numpy(), atol=1e-11)

    fom = fta.OptimalControlModel(system, control_weight=1e-3, target_output=3)
    reduction = algorithm(fom, [0.1, 1, 4])
    assert reduction.converged
    rod.assert_bounds_hold(fom, reduction.rom, reduction.reductor, 2)
    assert not fom.solve(2).to_numpy()[data['boundary_info'].dirichlet_boundaries(2)].any()


@pytest.mark.parametrize('algorithm', [fta.reduce, fta.fta_greedy, fta.combined_greedy])
def test_pymors_error_analysis_works(algorithm):
    fom = rod.model(40)
    reduction = algorithm(fom, TRAINING)
    norms = [fom.state_norm]
    result = reduction_error_analysis(
        reduction.rom, fom, reduction.reductor, rod.unseen(2), error_norms=norms, basis_sizes=3
    )
    assert 0 < result['max_effectivities'].max() <= 1


def test_pymors_error_analysis_works_on_a_reduced_system():
    system = rod.system(40, initial_data=np.linspace(1, 0, 40))
    reductor = fta.LTVReductor(system)
    reductor.extend_basis(system.solve(rod.MU), method='pod', pod_modes=8)
    norms = [system.state_norm]
    result = reduction_error_analysis(
        reductor.reduce(), system, reductor, rod.unseen(2), error_norms=norms, basis_sizes=3
    )
    assert 0 < result['max_effectivities'].max() <= 1


@pytest.mark.parametrize('kind', [fta.GalerkinReductor, fta.FTAReductor, fta.TwoStageReductor])
def test_the_reductors_work_in_pymors_hierarchy(kind):
    fom, levels = rod.model(), []
    hierarchy = ModelHierarchy(fom, [kind], tol=1e-3)
    for mu in rod.unseen(15):
        data = hierarchy.compute(solution=True, output=True, mu=mu)
        assert fom.state_norm(data['solution'] - fom.solve(mu))[0] <= 1e-3
        assert np.linalg.norm(data['output'] - fom.output(mu)) <= 1e-3
        levels.append(data['used_model'])
    assert levels[0] == 0
    assert levels.count(1) >= 8


@pytest.mark.slow
@pytest.mark.parametrize('kind', [fta.GalerkinReductor, fta.TwoStageReductor])
def test_a_data_driven_level_is_certified(kind):
    fom = rod.model()
    levels = [kind, lambda rom: AdaptiveDataDrivenReductor({}, fom=rom)]
    hierarchy, used = ModelHierarchy(fom, levels, tol=2e-2), []
    for first in np.random.default_rng(0).uniform(1, 1.3, 25):
        mu = {'mu': [first, 1]}
        data = hierarchy.compute(solution=True, output=True, mu=mu)
        exact = fom.optimize(mu)
        assert fom.state_norm(data['solution'] - exact.final_time_adjoint)[0] <= 2e-2
        assert np.linalg.norm(data['output'][:, 0] - exact.final_output) <= 2e-2
        used.append(data['used_model'])
    assert used.count(2) >= 5
    rom, prediction = hierarchy.models[1], hierarchy.models[2].solve(mu)
    certified = rom.certify(rom.control_from_adjoint(prediction, mu), mu)
    assert fom.control_norm(certified.control - exact.control, mu) <= certified.bounds.control < exact.control_norm / 4


@pytest.mark.needs('ngsolve')
@pytest.mark.parametrize('opaque', [False, True])
def test_the_whole_chain_runs_on_ngsolve(monkeypatch, opaque):
    import ngsolve as ngs
    from netgen.geom2d import unit_square
    from pymor.bindings.ngsolve import NGSolveMatrixOperator, NGSolveVectorSpace

    elements = ngs.H1(
        ngs.Mesh(unit_square.GenerateMesh(maxh=0.15)), order=2, **({} if opaque else {'dirichlet': 'right'})
    )
    space, (u, v) = NGSolveVectorSpace(elements), elements.TnT()

    def operator(form):
        return NGSolveMatrixOperator(ngs.BilinearForm(form).Assemble().mat, space, space)

    def vector(form):
        function = ngs.GridFunction(elements)
        function.vec.data = ngs.LinearForm(form).Assemble().vec
        return space.make_array([space.real_make_vector(function).impl])

    stiffness = operator((ngs.grad(u) * ngs.grad(v) + u * v) * ngs.dx)
    wind = operator((ngs.grad(u)[0] * v - u * ngs.grad(v)[0]) * ngs.dx)
    mass, heater, sensor = operator(u * v * ngs.dx), vector(v * ngs.ds('left')), vector(ngs.y * v * ngs.dx)
    model = InstationaryModel(
        1.0,
        space.zeros(),
        LincombOperator([stiffness, wind], [Component('k'), 0.5]),
        VectorArrayOperator(heater),
        mass,
        time_stepper=ImplicitEulerTimeStepper(8),
    )
    if opaque:
        # Without the matrices, every solve goes through NGSolve, which has no transposed one.
        monkeypatch.setattr(address('_ngsolve_entries'), lambda operator: None)
    system = fta.LTVModel.from_model(model, B=heater, C=sensor)
    assert system.solve(2) in space
    np.testing.assert_allclose(system.solve(2, input=1).to_numpy(), 2 * model.solve(2).to_numpy(), atol=1e-10)

    fom = fta.OptimalControlModel(system, control_weight=0.01, target_output=1)
    reduction = fta.reduce(fom, [0.5, 1, 3], **({'coercivity': 'k', 'product': stiffness} if opaque else {}))
    assert reduction.converged
    assert reduction.reductor.bases['RB'] in space
    assert rod.assert_bounds_hold(fom, reduction.rom, reduction.reductor, 2)[1] < 1e-3
