import dataclasses

import numpy as np
import pytest
import scipy.sparse as sp
from pymor.parameters.base import Mu
from support import rod

import pymor_fta as fta

GRID = fta.TimeGrid.uniform(1, 4)
IMPLICIT = {'time_grid': GRID.with_(theta=1)}


def small(system=(), **cost):
    arguments = {
        'A': [('k', -np.array([[2.0, 1, 0], [1, 2, 1], [0, 1, 2]]))],
        'B': np.array([[1.0, 0], [0, 1], [1, 1]]),
        'C': np.array([[1.0, 2, 3]]),
        'time_grid': GRID,
        'parameters': {'k': 1},
    }
    model = fta.LTVModel.from_matrices(**arguments | dict(system))
    return fta.OptimalControlModel(model, **{'control_weight': 1, 'target_output': 1} | cost)


@pytest.mark.parametrize(
    ('arguments', 'message'),
    [
        (([0, 1, 1],), 'points must increase'),
        (([0, 2, 1],), 'points must increase'),
        (([0],), 'points'),
        (([0, np.nan],), 'points.*NaN'),
        (([0, 1], 0.4), 'theta'),
        (([0, 1], 1.1), 'theta'),
        (([0, 1], np.nan), 'theta'),
    ],
)
def test_bad_grids_are_refused(arguments, message):
    with pytest.raises(ValueError, match=message):
        fta.TimeGrid(*arguments)


@pytest.mark.parametrize('arguments', [(1, 0), (1, 2.5), (1, 10**12), (0, 3), (np.inf, 3), (1, 3, -1)])
def test_bad_graded_grids_are_refused(arguments):
    with pytest.raises(ValueError, match=r'steps|final|grading'):
        fta.TimeGrid.graded(*arguments)


@pytest.mark.parametrize(
    ('system', 'message'),
    [
        ({'A': np.ones((3, 2))}, r'A must have the shape \(3, 3\)'),
        ({'A': [('k', np.eye(3)), (1, np.eye(2))]}, 'A must have the shape'),
        ({'A': np.full((3, 3), np.nan)}, 'A.*NaN'),
        ({'A': sp.eye_array(3) * np.inf}, 'A.*finite'),
        ({'A': 1j * np.eye(3)}, 'A.*complex'),
        ({'A': [('nu', np.eye(3))]}, 'A.*nu'),
        ({'A': [(np.nan, np.eye(3))]}, 'A.*NaN'),
        ({'A': [[1, 2], [3]]}, 'A.*lengths'),
        ({'B': np.ones((2, 1))}, 'B must have 3 rows'),
        ({'B': np.ones((3, 0))}, 'B is empty'),
        ({'B': None}, 'B.*real numbers'),
        ({'C': np.ones((1, 4))}, 'C must have 3 columns'),
        ({'C': [('t', np.ones((1, 3)))]}, 'C.*not on the time'),
        ({'E': [('1 + t', np.eye(3))]}, 'E.*not on the time'),
        ({'initial_data': [1, 2]}, 'initial_data must be a vector of 3'),
        ({'forcing': [1, np.nan, 2]}, 'forcing.*NaN'),
        ({'product': -np.eye(3)}, 'product.*definite'),
        ({'product': [('k', np.eye(3))]}, 'product must not depend'),
        ({'time_grid': [0, 1]}, 'time_grid must be a TimeGrid'),
        ({'parameters': {'k': 1, 'input': 2}}, 'reserves'),
        ({'parameters': ['k']}, 'parameters must map'),
        ({'dirichlet_rows': [0]}, 'dirichlet_rows'),
        ({'dirichlet_rows': None}, 'dirichlet_rows'),
        ({'to_matrix': 3}, 'to_matrix'),
    ],
)
def test_bad_systems_are_refused_by_name(system, message):
    with pytest.raises(ValueError, match=message):
        small(system)


@pytest.mark.parametrize(
    ('cost', 'message'),
    [
        ({'control_weight': 0}, 'control_weight must be positive definite'),
        ({'control_weight': [[1, 2], [2, 1]]}, 'control_weight must be positive definite'),
        ({'control_weight': [[1, 1], [1, 1]]}, 'control_weight must be positive definite'),
        ({'control_weight': [[2, 1], [0, 2]]}, 'control_weight must be symmetric'),
        ({'control_weight': '0.5 - t'}, 'control_weight must be positive definite'),
        ({'control_weight': np.eye(3)}, 'control_weight must have the shape'),
        ({'terminal_weight': -1}, 'terminal_weight must be positive semidefinite'),
        ({'target_output': [1, 2]}, 'target_output'),
        ({'target_output': np.nan}, 'target_output.*NaN'),
        ({'target_state': 1}, 'not both'),
        ({'tracking': fta.Tracking(1, weight=-1)}, 'tracking.weight must be positive semidefinite'),
        ({'tracking': fta.Tracking(np.ones((2, 4)))}, 'tracking.target'),
        ({'tracking': 1}, 'tracking must be a Tracking'),
        ({'control_bounds': (1, 0)}, 'control_bounds are crossed'),
        ({'control_bounds': (np.inf, None)}, 'control_bounds are crossed'),
        ({'control_bounds': (np.nan, 1)}, 'control_bounds.*NaN'),
        ({'control_bounds': (np.zeros(3), 1)}, 'control_bounds must have the shape'),
        ({'control_bounds': 1}, 'control_bounds must be a pair'),
        ({'control_bounds': np.array(1.0)}, 'control_bounds must be a pair'),
        ({'control_bounds': {0, 1}}, 'control_bounds must be a pair'),
        ({'control_bounds': (0, 1), 'control_weight': [[2, 1], [1, 2]]}, 'diagonal control_weight'),
        ({'adjoint': 'other'}, 'adjoint must be'),
        ({'system': IMPLICIT, 'adjoint': 'continuous', 'control_bounds': (0, 1)}, 'continuous'),
    ],
)
def test_bad_costs_are_refused_by_name(cost, message):
    with pytest.raises(ValueError, match=message):
        small(**cost)


@pytest.mark.parametrize('method', ['optimize', 'solve', 'output', 'estimate_error'])
@pytest.mark.parametrize(
    ('mu', 'message'),
    [
        (None, "'k' is missing"),
        (Mu(), "'k' is missing"),
        ({'k': 1, 'q': 1}, "'q' is unknown"),
        ({'k': [1, 2]}, 'size 1'),
        ({'k': np.nan}, 'finite'),
        (Mu(k=np.inf), 'finite'),
        ({'k': 'sin(t[0])'}, 'real numbers'),
        ([1, 2], 'mu has 2 values'),
    ],
)
def test_bad_parameters_are_refused(method, mu, message):
    with pytest.raises(ValueError, match=message):
        getattr(small(), method)(mu)


def test_faults_that_depend_on_the_parameter_are_reported_there():
    fom = small({'A': [('log(k)', -np.eye(3))]}, control_weight='k - 1')
    assert fom.optimize(2).cost > 0
    with pytest.raises(ValueError, match='control_weight must be positive definite'):
        fom.optimize(0.5)
    with pytest.raises(ValueError, match='A: a coefficient is not a finite'):
        fom.optimize(-1)


@pytest.mark.parametrize('kind', [np.array, sp.csr_array])
def test_singular_matrices_are_named(kind):
    with pytest.raises(ValueError, match=r'step matrix.*singular'):
        small(IMPLICIT | {'A': [('k', kind(np.eye(3)))]}).optimize(4)
    with pytest.raises(ValueError, match=r'step matrix.*singular'):
        small(IMPLICIT | {'A': [('k', kind(np.full((3, 3), 1 / 3)))]}).optimize(4)
    with pytest.raises(ValueError, match='E is singular'):
        small({'E': kind(np.ones((3, 3)))}).solve(1)


def test_an_input_in_a_dirichlet_row_is_pointed_out():
    with pytest.raises(ValueError, match='Row 2 looks like a Dirichlet row'):
        small({'A': [[-2, 1, 0], [1, -2, 1], [0, 0, -1]], 'E': [1, 1, 0]}).solve(1)


def test_a_weight_may_be_symmetric_only_up_to_rounding():
    weight = np.array([[2.0, 0.3], [0.3 * (1 + 4e-16), 1.0]])
    assert small(control_weight=weight).optimize(1).cost == pytest.approx(
        small(control_weight=weight.T).optimize(1).cost
    )


def test_certify_refuses_what_is_no_feasible_control():
    fom = small(control_bounds=(0, 1))
    for control, message in ((np.full((2, 4), 2), 'not feasible'), (np.ones((4, 2)), 'shape'), (np.nan, 'NaN')):
        with pytest.raises(ValueError, match=message):
            fom.certify(control, 1)


def test_callers_arrays_are_neither_changed_nor_frozen_nor_kept():
    arrays = {'A': -np.eye(3) - 0.1, 'B': np.ones((3, 1)), 'C': np.ones((1, 3)), 'initial_data': np.ones(3)}
    weight, target, upper, points, mu = (
        np.eye(1),
        np.full(1, 9.0),
        np.full((1, 2), 5.0),
        np.array([0, 0.5, 1]),
        np.ones(1),
    )
    E, control = sp.csr_array(np.eye(3)), np.ones((1, 2))
    system = fta.LTVModel.from_matrices(**arrays, E=E, time_grid=fta.TimeGrid(points), parameters={'k': 1})
    fom = fta.OptimalControlModel(system, control_weight=weight, target_output=target, control_bounds=(None, upper))
    owned = [*arrays.values(), weight, target, upper, points, mu, control, E.data]
    before = [array.copy() for array in owned]
    first = fom.optimize({'k': mu})
    fom.certify(control, mu), system.solve(mu, input=control), fta.reduce(fom, [mu])
    for array, copy in zip(owned, before, strict=True):
        assert np.array_equal(array, copy)
        array *= 3
    assert np.array_equal(fom.optimize(1).control, first.control)
    assert np.array_equal(fom.with_(name='copy').optimize(1).control, first.control)


@pytest.mark.parametrize('reduced', [False, True])
def test_changing_a_result_does_not_change_the_next(reduced):
    model = fta.reduce(small(), [1]).rom if reduced else small()
    first = model.optimize(1)
    kept = [
        array.copy() for array in (first.times, first.control, first.final_output, first.final_time_adjoint.to_numpy())
    ]
    for array in (first.times, first.control, first.final_output):
        array[...] = 7
    first.final_time_adjoint.scal(0)
    second = model.optimize(1)
    found = (second.times, second.control, second.final_output, second.final_time_adjoint.to_numpy())
    assert all(map(np.array_equal, found, kept))
    with pytest.raises(dataclasses.FrozenInstanceError):
        second.cost = 0


def test_pymors_interface_agrees_with_optimize():
    fom = rod.model()
    solution = fom.optimize(rod.MU)
    assert fom.parameters == {'mu': 2}
    assert np.array_equal(fom.solve(rod.MU).to_numpy(), solution.final_time_adjoint.to_numpy())
    assert np.array_equal(fom.output(rod.MU), solution.final_output[:, None])
    assert fom.estimate_error(rod.MU) == [solution.bounds.final_time_adjoint]
    assert fom.estimate_output_error(rod.MU) == [solution.bounds.final_output]
    assert fom.optimize(rod.MU, certify=False).bounds is None
    outputs = fom.system.output(rod.MU, input=solution.control)
    assert outputs.shape == (2, 21)
    np.testing.assert_allclose(outputs[:, -1], solution.final_output, rtol=1e-10)
    np.testing.assert_allclose(
        fom.control_from_adjoint(solution.final_time_adjoint, rod.MU), solution.control, rtol=1e-9
    )


def test_the_forms_of_an_input_agree():
    system = rod.system(10)
    expected = system.output(rod.MU, input=np.sin(system.time_grid.stages)[None])
    for form in ('sin(t[0])', ['sin(t[0])'], np.sin(system.time_grid.stages)):
        np.testing.assert_allclose(system.output(rod.MU, input=form), expected, rtol=1e-13)
    with pytest.raises(ValueError, match='input must have the shape'):
        system.output(rod.MU, input=np.ones((2, 20)))


def test_the_forms_of_a_tracked_path_agree():
    times = rod.system(10).time_grid.stages
    expected = rod.model(10, tracking=fta.Tracking([('t', [1, 2])], 3)).optimize(rod.MU)
    fom = rod.model(10, tracking=fta.Tracking(np.outer([1, 2], times), [3, 3], rod.matrices(10)[3]))
    np.testing.assert_allclose(fom.optimize(rod.MU).control, expected.control, rtol=1e-10)
    np.testing.assert_allclose(fom.targets(rod.MU)[1], np.outer([1, 2], times))


def test_each_distinct_step_matrix_is_factorised_once(monkeypatch):
    from support.internals import SparsePencil

    E, (left, right), B, C = rod.matrices(30)
    A = [('14 * (t - 0.25)**2 + 0.125', -left), (1, -right)]
    system = fta.LTVModel(A, B, C, E, time_grid=fta.TimeGrid.uniform(1, 50, theta=1))
    fom = fta.OptimalControlModel(system, control_weight=1, target_output=1, tracking=fta.Tracking(0))
    fom.optimize()
    counts, factorize = [], SparsePencil.factorize
    monkeypatch.setattr(SparsePencil, 'factorize', lambda self, rows: counts.append(len(rows)) or factorize(self, rows))
    fom.optimize()
    assert sum(counts) == 38


def test_a_reduced_model_refuses_changes_that_would_void_its_bounds():
    fom = rod.model(20)
    reduction = fta.reduce(fom, [rod.MU], rtol=1e-2)
    with pytest.raises(ValueError, match='would not hold with another system'):
        reduction.rom.with_(system=reduction.rom.system)
    changes = {'control_weight': 0.1, 'control_bounds': (0, 2)}
    rod.assert_bounds_hold(fom.with_(**changes), reduction.rom.with_(**changes), reduction.reductor, rod.MU)


def test_reprs_are_one_short_line():
    fom = rod.model(20)
    reduction = fta.reduce(fom, [rod.MU])
    solution = fom.optimize(rod.MU)
    things = (fom, fom.system, fom.system.time_grid, solution, solution.bounds, rod.SPACE, fom.gramian)
    for thing in (*things, reduction, reduction.reductor, reduction.history[0], fta.AdaptiveControlModel(fom)):
        assert len(repr(thing)) < 200
        assert '\n' not in repr(thing)
