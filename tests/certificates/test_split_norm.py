"""The split norm against its dense formula, and the corners of a box of coefficients."""

from dataclasses import replace
from unittest import mock

import numpy as np
import pytest
import scipy.sparse as sp
from hypothesis import strategies as st
from pytest import approx
from scipy.linalg import block_diag, eigh
from support.floors import without_forms
from support.internals import Corners, Enclosure, Norm, Partition, PartProducts, RowParts, address, split_rows
from support.oracle import EnergyBound, root
from support.posed import Posed, assert_parts, definite, normal
from support.systems import for_all

import pymor_fta as fta

REFERENCE = [[1e-3, 1e-3], [1e3, 1e3], [1e-3, 1e3]]
CORNER = np.array([2e-3, 50.0])


def subdomains(n=9, **changes):
    """Three semidefinite terms, each on a part of the unknowns, that overlap in one."""
    parts = [np.zeros((n, n)) for _ in range(3)]
    for q, part in enumerate(parts):
        rows = slice(q * n // 3, (q + 1) * n // 3 + 1)
        part[rows, rows] = definite(q, len(part[rows]))
    A = [(text, -part) for text, part in zip(('k[0]', 'k[1]', '0.5 + 4 * t'), parts, strict=True)]
    return Posed(definite(3, n), A, normal(4, n, 2), normal(5, 2, n), **changes)


def formulas(posed, reductor, k, primal='RB', adjoint='RB'):
    """Σ (ϑ̄_q² / ϑ_q) ‖V⁻¹r‖²_{S_q} in place of the dual norm."""
    oracle, terms = posed.oracle(k), [-term for _, term in posed.A]
    stages = posed.points[:-1] + posed.theta * oracle.widths
    table = np.column_stack([np.tile(k, (len(stages), 1)), 0.5 + 4 * stages])
    centre = np.array([1, 1, np.sqrt(table[0, 2] * table[-1, 2])])
    inverse = np.linalg.inv(energy := np.tensordot(centre, terms, 1))
    bases = (reductor.bases[name].to_numpy() for name in (primal, adjoint))
    found = EnergyBound(oracle, *bases, energy, oracle.coercivity(energy))
    found.dual_root = np.array([root(inverse @ np.tensordot(centre**2 / row, terms, 1) @ inverse) for row in table])
    return found


@pytest.mark.parametrize('changes', [{}, {'theta': 0.6, 'D': normal(6, 1, 9), 'initial': normal(7, 9)}])
def test_the_product_bound_is_its_formula(changes):
    posed = subdomains(**changes)
    reductor = fta.GalerkinReductor(posed.fom, posed.vectors(posed.good_basis(CORNER, 8)), reference=REFERENCE)
    solution, found = reductor.reduce().optimize(CORNER), formulas(posed, reductor, CORNER)
    dual = found.adjoint_size(found.forward.observation(solution.control)[:, None])
    assert 'split norm' in solution.bounds.method
    assert solution.bounds.parts['adjoint'] == approx(
        dual * min(found.primal_residual_gain, found.input_gain), rel=3e-3
    )
    least = found.primal_size(solution.control) * min(found.adjoint_residual_gain, found.output_gain)
    assert (
        0.999 * least
        <= solution.bounds.parts['primal']
        <= found.primal_size(solution.control) * 1.003 * found.adjoint_residual_gain
    )
    posed.assert_bounds_hold(solution, CORNER, reductor)


def test_the_two_stage_bound_is_its_formula():
    posed = subdomains()
    reductor = fta.TwoStageReductor(posed.fom, *(posed.vectors(normal(s, 9, 4)) for s in range(3)), reference=REFERENCE)
    control = normal(8, 2, 4)
    solution, found = reductor.reduce().certify(control, CORNER), formulas(posed, reductor, CORNER, 'primal', 'adjoint')
    dual, gain = (
        found.adjoint_size(found.forward.observation(control)[:, None]),
        reductor.reduce().error_estimator.fit.gain,
    )
    gain = gain.at(posed.fom.parameters.parse(CORNER))[0]
    assert_parts(
        solution.bounds, gain * dual * found.input_gain, gain * found.primal_size(control) * found.output_gain, 3e-3
    )


def test_rows_that_are_only_bounded_keep_their_reliefs():
    posed = subdomains(60)
    reductor = fta.GalerkinReductor(posed.fom, posed.vectors(posed.good_basis(CORNER, 12)), reference=REFERENCE)
    rom, found = reductor.reduce(), formulas(posed, reductor, CORNER)
    exact = rom.optimize(CORNER).bounds.parts
    dual = found.adjoint_size(found.forward.observation(rom.optimize(CORNER).control)[:, None])
    assert exact['adjoint'] >= 0.999 * dual * min(found.primal_residual_gain, found.input_gain)
    for share in (1e-9, 1, 100):
        with mock.patch(address('_TAIL_SHARE'), share), without_forms():
            parts = rom.optimize(CORNER).bounds.parts
        assert 0.9 * exact['primal'] <= parts['primal'] <= 2 * exact['primal']


@for_all(st.integers(0, 10**6), st.sampled_from(['disjoint', 'overlapping', 'indefinite', 'assumed']), share=0.3)
def test_it_holds_and_is_no_worse_than_one_norm(seed, kind):
    posed, rng = subdomains(theta=0.5 + seed % 2 / 2), np.random.default_rng(seed)
    if kind == 'overlapping':
        posed.A[2] = (posed.A[2][0], -definite(seed, 9))
    posed.A += [('-k[0] * 1e-7', -definite(seed, 9, 1) + definite(seed + 1, 9, 1))] * (kind == 'indefinite')
    posed.options['assume_semidefinite'] = kind == 'assumed'
    k, basis = 10 ** rng.uniform(-3, 3, 2), posed.vectors(normal(seed, 9, 1 + seed % 8))
    reductor = fta.GalerkinReductor(posed.fom, basis, reference=REFERENCE)
    solution = reductor.reduce().optimize(k)
    with mock.patch(address('_MAX_PARTS'), 0):
        plain = fta.GalerkinReductor(posed.fom, basis, reference=REFERENCE).reduce().optimize(k)
    assert 'split norm' in solution.bounds.method
    assert 'split norm' not in plain.bounds.method
    posed.assert_bounds_hold(solution, k, reductor)
    assert solution.bounds.control <= 1.2 * plain.bounds.control


def test_each_splitting_is_below_the_sum():
    """The terms are indefinite or have a negative coefficient, and the parts still are semidefinite and add up to V."""
    terms = np.array([definite(0, 4, 2) - 0.01 * definite(1, 4), -definite(2, 4, 2), definite(3, 4, 1)])
    reference, table = np.array([2.0, -0.5, 3.0]), np.array([[8, -0.6, 30.0], [2, -40, 3]])
    norm = np.tensordot(reference, terms, 1)
    enclosure = Enclosure((), reference, *np.array([eigh(term, norm)[0][[0, -1]] for term in terms]).T, 1.0)
    parts = reference[:, None, None] * (terms - enclosure.ends[:, None, None] * norm) / enclosure.whole
    assert parts.sum(axis=0) == approx(norm)
    assert np.linalg.eigvalsh(parts)[:, 0] == approx(0, abs=1e-12)
    for row, choices in zip(table, enclosure.least_by_part(table, np.arange(3)), strict=True):
        rests = np.tensordot(row, terms, 1) - np.tensordot(choices, parts, 1)
        assert np.linalg.eigvalsh(rests).min() > -1e-12
        # Splitting off the least ratio loses nothing.
        assert np.abs(rests[np.argmin(row / reference)]).max() < 1e-12


def test_the_tail_covers_what_is_cut_and_the_errors_of_the_shares():
    shares = np.array([np.diag([1 - 5e-5, 0.5, -1e-4]), np.diag([5e-5, 0.5 - 3e-4, 1 + 1e-4])])
    factors, parts = split_rows(shares, 1e-4)
    assert np.array([factor.T @ factor for factor in factors]) == approx(shares * (shares > 1e-4))
    assert parts.tail == approx(12e-4 / (1 - 3 * 12e-4))
    shares[1, 1, 1] = 0.5
    assert split_rows(shares, 1e-4)[1].tail == approx(4e-4 / (1 - 3 * 4e-4))
    assert split_rows(1.1 * shares, 1e-2) is None


def test_each_step_takes_its_best_reliefs_with_the_tail():
    choices = np.array([[[1, 0.1], [0.2, 2]]] * 2)
    reliefs = RowParts(np.array([0, 1, 1]), 0.01).reliefs(choices, np.array([[1.0, 0, 0], [0, 1, 1]]))
    assert reliefs == approx(np.array([[0.222, 2.022, 2.022], [1.011, 0.111, 0.111]]))


def test_the_shares_of_a_span_cover_the_rounding_of_its_gram_matrix():
    posed = subdomains()
    with mock.patch(address('gram_margin', beside='Span'), lambda gram: 1e-4 * np.diag(gram)):
        wider = fta.GalerkinReductor(posed.fom, posed.vectors(normal(0, 9, 3)), reference=REFERENCE)
        assembler, energy = wider.workspace.assembler, wider.workspace.norms.certificate
        span = assembler._forward_span('probe', energy)
        span.add('B', posed.fom.system.discrete_system.B)
        total = span.shares('energy', PartProducts(energy.partition), 4)(np.eye(2)).sum(axis=0)
    assert np.trace(total) - 2 >= 3 * 2e-4


def test_corners_are_interpolated_and_extended():
    corners = Corners(np.array([0.0, 5, 1]), np.array([2.0, 5, 3]), np.array([1.0, 2, 3, 8]))
    enclosure = Enclosure((), np.zeros(3), np.array([-1.0, -2, -3]), np.array([4.0, 5, 6]), 0.0, corners)
    table = np.array([[1.0, 5, 2], [2, 5, 1.5], [2.5, 4.5, 3]])
    assert enclosure.least(table) == approx([3.5, 4.25, 8 - 0.5 - 2.5])
    assert (replace(enclosure, corners=None).least(table) < 0).all()


def test_corners_verify_a_range_that_the_terms_alone_do_not():
    """Each coupling is indefinite, but they act on different unknowns, and do not add up."""
    coupling, zero = np.array([[0, 1.0], [1, 0]]), np.zeros((2, 2))
    A = [('1', -np.eye(4)), ('k[0]', block_diag(coupling, zero)), ('k[1]', block_diag(zero, coupling))]
    posed = Posed(1e-3 * np.eye(4), A, normal(0, 4, 1), normal(1, 1, 4))
    reductor = fta.GalerkinReductor(posed.fom, posed.vectors(normal(2, 4, 2)), reference=[[-0.9, -0.9], [0.9, 0.9]])
    rom = reductor.reduce()
    for k in ([0.9, 0.9], [-0.9, 0.9], [0.7, -0.8]):
        posed.assert_bounds_hold(rom.optimize(k), k, reductor)
    constants = rom.error_estimator.stability.at(posed.fom.parameters.parse([0.9, -0.9]), posed.fom.system.time_grid)
    assert constants.coercivity == approx(0.1, rel=0.06)


def test_the_parts_of_an_indefinite_term_are_semidefinite_and_add_up():
    terms, reference = [np.diag([1.0, -0.5]), np.diag([0.0, 1])], np.array([1.0, 1.5])
    enclosure = Enclosure((), reference, np.array([-0.5, 0]), np.ones(2), 1.0)
    products = PartProducts(Partition(Norm(np.eye(2)), enclosure, terms, np.arange(2), 0))
    whole, *parts = products(0, np.eye(2), lambda images: images)
    assert np.array([whole, *parts]) == approx(np.array([np.eye(2), np.diag([1.0, 0]), np.diag([0.0, 1])]))


def test_a_local_part_gets_its_products_without_a_solve():
    local = sp.csr_array(block_diag(np.zeros((7, 7)), definite(1, 2), 0))
    terms, functionals = [sp.csr_array(definite(0, 10)), local], normal(2, 10, 5)
    enclosure = Enclosure((), np.array([1.0, 3]), np.zeros(2), np.ones(2), 1.0)
    partition = Partition(Norm(terms[0] + 3 * local), enclosure, terms, np.arange(2), 0)
    products, states = PartProducts(partition), np.linalg.solve(partition.norm.matrix.toarray(), functionals)
    assert list(partition.local_terms()) == [1]
    # The second call is made twice, as after an interrupt.
    for known, stop in ((0, 2), (2, 5), (2, 5)):
        *_, found = products(known, functionals[:, known:stop], functionals[:, :stop].T.dot)
        assert found == approx(3 * states[:, :stop].T @ local @ states[:, known:stop])
