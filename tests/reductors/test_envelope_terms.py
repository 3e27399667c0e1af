"""Every term of the envelopes, which say how far rounding may have moved what was computed offline."""

from fractions import Fraction
from operator import mul

import numpy as np
import pytest
import scipy.sparse as sp
from pymor.parameters.base import Mu
from pytest import approx
from support.internals import Affine, Product, Span, Summand, project_affine, split_penalties, with_skew_envelopes
from support.strict import hide, strict_operator
from support.systems import Case

import pymor_fta as fta

normal, EPSILON = Case().normal, np.finfo(float).eps


def with_envelope(name, rows, columns):
    term = normal(name, rows, columns)
    return Affine(name, term.shape, ((),), (term,), (np.abs(term) + np.abs(normal('more', rows, columns)),))


def test_envelopes_of_sums_and_products():
    left, right = with_envelope('left', 3, 3), with_envelope('right', 3, 3)
    total = Affine.merged('sum', (3, 3), [*left.summands, Summand((), right.terms[0])])
    assert total.magnitudes[0] == approx(left.magnitudes[0] + np.abs(right.terms[0]))
    assert (left @ right).T.magnitudes[0] == approx((left.magnitudes[0] @ right.magnitudes[0]).T)


def test_envelopes_of_a_projection():
    affine, W, V = with_envelope('A', 5, 5), normal('test', 5, 2), normal('trial', 5, 3)
    (T,), (M,) = affine.terms, affine.magnitudes
    both = np.abs(W.T @ T @ V) + np.sqrt(W.T**2 @ (M @ np.abs(V)) ** 2) + np.abs(W.T @ M @ V) / 8
    both += np.abs(W.T) @ np.abs(T @ V)
    assert project_affine(affine, W, V).magnitudes[0] == approx(both)
    assert project_affine(affine, W, None).magnitudes[0] == approx(np.abs(W.T @ T) + np.abs(W.T) @ M)
    hidden = Affine('A', T.shape, ((),), (T,), (Product(M, np.eye(M.shape[1])),))
    assert project_affine(hidden, W, None).magnitudes[0] == approx(np.abs(W.T @ T) + np.abs(W.T) @ M)
    assert project_affine(affine, None, V).magnitudes[0] == approx(np.abs(T @ V) + M @ np.abs(V))
    assert project_affine(affine, None, None).magnitudes[0] == approx(np.abs(T) + M)


def test_envelope_of_a_term_that_is_symmetric_up_to_rounding():
    A = np.array([[-2, 1], [1 + EPSILON, -2]])
    system = fta.LTVModel(A, [1, 0], [0, 1], time_grid=fta.TimeGrid.uniform(1, 2, theta=1)).discrete_system
    envelope = with_skew_envelopes(system).A.magnitudes[0]
    assert envelope @ np.eye(2) == approx(np.abs(A) + np.abs(A - A.T) / (4 * EPSILON))


def test_envelope_of_a_hidden_term_that_is_symmetric_up_to_rounding():
    def reduced_term(skew):
        A = strict_operator('A', np.array([[-2, 1 - skew], [1 + skew, -2]]))
        B, C = strict_operator('B', np.ones((2, 1))), strict_operator('C', np.ones((1, 2)))
        system = fta.LTVModel(A, B, C, time_grid=fta.TimeGrid.uniform(1, 2, theta=1))
        fom = fta.OptimalControlModel(system, control_weight=1, target_output=1)
        reduced = fta.GalerkinReductor(fom, hide(np.eye(2))).reduce().system.discrete_system.A
        return reduced.terms[0], reduced.magnitudes[0]

    (_, plain), (term, widened) = reduced_term(0), reduced_term(4 * EPSILON)
    assert np.array_equal(term, term.T)
    assert widened - plain == approx(1 - np.eye(2))


@pytest.mark.parametrize('rank', [3, 81])
def test_envelopes_of_a_span(rank):
    size = rank + 2
    affine, basis, scales = with_envelope('A', size, size), normal('basis', size, rank), np.geomspace(0.1, 10, size)
    span = Span(slice(None), scales[:, None])
    coordinates = span.add('A', affine, basis)
    lengths = np.linalg.norm(scales[:, None] * (affine.magnitudes[0] @ np.abs(basis)), axis=0)
    assert coordinates.magnitudes[0][0] == approx(lengths)
    # This product stretches every direction by 5. Over many of them, only the bias of the errors is left.
    (measured,) = span.measure(lambda block: 25 * scales[:, None] ** 2 * block, coordinates)
    assert measured.magnitudes[0][0] == approx(5 * max(1, np.sqrt(rank) / 8) * lengths)


def test_rounding_may_point_where_the_span_does_not():
    span = Span(slice(None), np.ones((3, 1)))
    coordinates = span.add('B', Affine.fixed('B', np.eye(3, 1)))
    (measured,) = span.measure(lambda block: np.array([[1], [1], [1e12]]) * block, coordinates)
    assert measured.magnitudes[0][0] == approx([1e6 / 8])


def test_the_envelope_of_a_projection_covers_sums_that_cancel():
    size = 1000
    sines = np.sin(np.pi * np.arange(1, size + 1)[:, None] / (size + 1) * np.arange(1, 7))
    projected = project_affine(Affine.fixed('E', sp.eye_array(size, format='csr')), sines, sines)
    exact = [[float(sum(map(mul, map(Fraction, v), map(Fraction, w)))) for v in sines.T] for w in sines.T]
    assert (np.abs(projected.terms[0] - exact) <= 4 * EPSILON * projected.magnitudes[0]).all()


def test_a_span_takes_only_rounding_for_rounding():
    size = 40
    difference = sp.csr_array(sp.eye_array(size) - sp.eye_array(size, k=1))
    smooth = 1e6 + np.linspace(0, 1, size)[:, None] ** 2 / 3
    span = Span(slice(size - 1), np.ones((1, 1)))
    span.add('first', Affine.fixed('D', difference), smooth)
    span.add('the same but for rounding', Affine.fixed('D', difference), 7 * smooth, rounded=True)
    assert span.rank == 1
    span.add('another', Affine.fixed('D', difference), smooth + 1e-8 * normal('noise', size, 1), rounded=True)
    assert span.rank == 2


def test_envelopes_of_compressed_outputs_and_of_the_initial_projection():
    case = Case(outputs=70, data=True)
    fom = case.fom.with_(terminal_weight=1)
    reductor = fta.GalerkinReductor(fom, case.vectors(case.random_basis('RB', 2)))
    system, basis = reductor.reduce().system.discrete_system, reductor.bases['RB'].to_numpy()
    lengths = np.linalg.norm(np.abs(case.oracle.C) @ np.abs(basis), axis=0)
    assert system.C.magnitudes[0] == approx(np.tile(lengths, (system.C.shape[0], 1)))
    assert system.initial_mass.magnitudes[0] == approx(system.E.magnitudes[0])


def test_envelopes_of_the_residual_of_dirichlet_values():
    options = {'time_grid': fta.TimeGrid.uniform(1, 2, theta=1), 'initial_data': [0, 1], 'dirichlet_rows': [1]}
    system = fta.LTVModel([[-1, 3], [0, -1]], [1, 0], [1, 0], **options)
    reductor = fta.GalerkinReductor(fta.OptimalControlModel(system, control_weight=1, target_output=1))
    residual = reductor.reduce().error_estimator.primal.A
    assert residual.terms[0].any()
    assert residual.magnitudes[0] == approx(np.abs(residual.terms[0]))


def test_envelope_of_a_system_whose_penalty_is_split_off():
    A = [[-1e20, 1, 0], [1, -2, 1], [0, 1, -2]]
    system = fta.LTVModel(A, [0, 0, 1], [0, 1, 0], time_grid=fta.TimeGrid.uniform(1, 2, theta=1), forcing=[1e20, 0, 0])
    fom = fta.OptimalControlModel(system, control_weight=1, target_output=1)
    larger = split_penalties(system.discrete_system, fom.discrete_cost, [Mu()]).system.A
    assert larger.shape == (4, 4)
    assert larger.magnitudes[0] @ np.eye(4) == approx(np.abs(larger.terms[0] @ np.eye(4)))
