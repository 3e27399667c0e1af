"""Blocks of vectors that show no entry do what arrays do, and their sizes cover those of the entries."""

import numpy as np
import pytest
from support import rod
from support.internals import (
    ROUNDING,
    Affine,
    Dimension,
    Norm,
    Span,
    Vectors,
    absolute,
    add_to,
    combine,
    hstack,
    lengths,
    narrowed,
    orthonormal_extension,
    principal_components,
    probes_of,
    project_affine,
    qr,
    scrambled,
    symmetric_part,
    to_affine,
)
from support.strict import StrictSpace, hide, reveal, strict_operator
from support.systems import assert_close


def normal(*shape, seed=0):
    return np.random.default_rng(seed).standard_normal(shape)


def block(columns):
    return Vectors(hide(columns), Dimension(StrictSpace(len(columns))))


def entries(vectors):
    return reveal(vectors.array)


def action(name, matrix):
    operator = strict_operator(name, matrix)
    sides = (
        Dimension(space) if isinstance(space, StrictSpace) else None for space in (operator.range, operator.source)
    )
    return to_affine(operator, name, None, *sides).terms[0]


@pytest.mark.parametrize(
    'formula',
    [
        lambda x, y: x @ normal(3, 2) - 2 * y[:, 1:] / np.array([1, 4]),
        lambda x, y: sum([x, -y, x * np.array([True, False, True])]),
        lambda x, y: hstack([x[:, :0], y[:, [2, 0]], x[:, np.array([False, True, False])]]),
        lambda x, y: x[:, :0] @ np.zeros((0, 2)) + y[:, :2],
        lambda x, y: add_to(x * 2, np.array([True, False, True]), y[:, :2]),
        lambda x, y: x @ (x.T @ y),
    ],
)
def test_a_formula_means_the_same_and_changes_no_argument(formula):
    x, y = normal(2, 5, 3)
    hidden = block(x), block(y)
    assert_close(entries(formula(*hidden)), formula(x.copy(), y.copy()), 1e-14)
    np.testing.assert_array_equal(list(map(entries, hidden)), [x, y])


def test_lengths_neither_overflow_nor_underflow():
    scales = np.array([1e-250, 0, 1, 1e250])
    np.testing.assert_allclose(lengths(block(np.outer([3, 4], scales))), 5 * scales)


def test_the_factorisation_keeps_what_is_short_only_by_its_unit():
    columns = np.array([[1, 1, 2, 0], [0, 1e-40, 2e-40, 0], [0, 0, 0, 0]])
    basis, coordinates = qr(block(columns))
    assert_close(basis.T @ basis, np.eye(2), 1e-15)
    np.testing.assert_allclose(entries(basis) @ coordinates, columns, rtol=1e-14)
    narrow = entries(narrowed(block(wide := normal(3, 7))))
    assert narrow.shape == (3, 3)
    assert_close(narrow @ narrow.T, wide @ wide.T, 1e-14)


def test_bases_and_modes_are_those_of_arrays():
    mass, snapshots = rod.matrices(12)[0], normal(12, 4) @ normal(4, 9) * np.geomspace(1, 1e-6, 9)
    plain, hidden = Norm(mass), Norm(action('E', mass))
    assert_close(principal_components(block(snapshots), hidden)[1][:4], principal_components(snapshots, plain)[1][:4])
    basis = orthonormal_extension(block(snapshots[:, :0]), block(snapshots), hidden)
    assert_close(entries(basis), orthonormal_extension(snapshots[:, :0], snapshots, plain))


def test_a_symmetric_part_is_inverted_through_the_whole_operator():
    mass, stiffness = rod.matrices(12)[0], sum(rod.matrices(12)[1])
    wind = 30 * (np.eye(12, k=1) - np.eye(12, k=-1))
    norm = Norm(combine([2, 3], [symmetric_part(action('A', stiffness + wind)), action('E', mass)]))
    load = normal(12, 2)
    assert_close((2 * stiffness + 3 * mass) @ entries(norm.riesz(block(load))), load, 1e-12)


def test_scrambling_gives_each_entry_noise_of_its_own_size():
    columns = (1e6 + normal(4000, 1)) * np.geomspace(1e-30, 1e30, 4000)[:, None]
    first, second = (entries(scrambled(block(columns), seed))[:, 0] / columns[:, 0] for seed in range(2))
    for factors in (first, second):
        assert abs(factors.mean()) < 0.1
        assert 0.8 < factors.std() < 1.4
    assert max(abs(np.corrcoef(first, other)[0, 1]) for other in (second, np.roll(first, 1))) < 0.1


def test_envelopes_cover_what_cancels():
    stiffness, states = sum(rod.matrices(400)[1]), 1e6 + normal(400, 2)
    states[-1] = 0
    sizes = np.linalg.norm(abs(stiffness) @ abs(states), axis=0)
    ratios = absolute(action('A', stiffness)) @ abs(block(states)) / sizes
    assert ((ratios > 1) & (ratios < 2)).all()
    B, inputs = normal(400, 3), np.abs(normal(3, 2))
    assert_close(absolute(action('B', B)) @ inputs, np.linalg.norm(B, axis=0)[None] @ inputs)
    expected = np.outer(np.linalg.norm(B, axis=0), np.linalg.norm(states, axis=0))
    assert_close(absolute(action('C', B.T)) @ abs(block(states)), expected)
    assert_close(lengths(abs(block(states)) + abs(block(-states))), 2 * np.linalg.norm(states, axis=0))


def test_the_noise_of_a_space_gives_the_envelope_of_a_constant():
    difference = np.diff(np.eye(50), axis=0)
    term, noise = action('A', matrix := difference.T @ difference), np.linalg.qr(normal(50, 1))[0]
    term.shape[1].noise = hide(noise)
    assert_close(absolute(term) @ abs(block(np.ones((50, 1)))), 2 * np.linalg.norm(matrix @ noise) * np.sqrt(50))


def test_envelopes_of_products_and_projections():
    C, state, basis = normal(2, 6), normal(6, 1, seed=1), normal(6, 3, seed=2)
    left, right = (
        Affine(name, part.shape, ((),), (part,)) for name, part in (('C', action('C', C)), ('x', action('B', state)))
    )
    assert_close(
        (left @ right).magnitudes[0] @ np.ones((1, 1)), np.linalg.norm(C, axis=1)[:, None] * np.linalg.norm(state)
    )
    term = action('A', matrix := normal(6, 6, seed=3))
    projected = project_affine(Affine('A', term.shape, ((), ()), (term, term)), block(basis), block(basis))
    assert_close(projected.terms[1], exact := basis.T @ matrix @ basis)
    sizes = np.linalg.norm(basis, axis=0)[:, None] @ (absolute(term) @ abs(block(basis)))
    assert_close(projected.magnitudes[1], np.abs(exact) + sizes)


def test_probes_point_along_both_trajectories_with_the_whole_allowance():
    values, own, opposite = normal(3, 2000, 2) * np.array([1e-3, 5, 7])[:, None, None]
    sizes = np.array([[2.0, 3.0]])
    stack = probes_of(block(values), sizes / ROUNDING, block(own), block(opposite), 3)
    for k, probes in enumerate(map(entries, stack)):
        directions = (probes - values[:, k, None]) / sizes[0, k]
        assert_close(directions[:, 0], own[:, k] / np.linalg.norm(own[:, k]))
        noise = directions[:, 1:] - opposite[:, k, None] / np.linalg.norm(opposite[:, k])
        assert_close(noise.T @ noise, np.eye(2), 0.1)


def test_a_span_drops_a_rest_only_if_it_is_negligible_in_its_norm_too():
    for weight, rank in ((1.0, 1), (1e40, 2)):
        norm = Norm(action('E', np.diag([1, weight])))
        span = Span(slice(None), norm.row_scales, norm.of)
        for label, column in enumerate(([1, 0], [1, 1e-17])):
            term = action('B', np.array(column, dtype=float)[:, None])
            span.add(label, Affine('B', term.shape, ((),), (term,)))
        assert span.rank == rank
