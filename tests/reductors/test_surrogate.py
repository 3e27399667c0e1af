"""The surrogate that runs the sweeps of a large model for `reduce`. Here it is let loose on small ones."""

import numpy as np
import pytest
import scipy.sparse as sp
from support import rod
from support.internals import Affine, Enrichment, GrowingProjection, Surrogate, address, project_affine

import pymor_fta as fta

pytestmark = pytest.mark.slow

TRAINING = rod.SPACE.sample_uniformly(2)
DRIFT = sp.csr_array(sp.eye_array(120, k=1) - sp.eye_array(120, k=-1))


def with_drift():
    E, (left, right), B, C = rod.matrices()
    A = [('mu[0] * (1 + t)', -left), ('mu[1]', -right), ('1', DRIFT)]
    return fta.LTVModel.from_matrices(
        A, B, C, E, time_grid=fta.TimeGrid.uniform(0.5, 20, theta=1), parameters={'mu': 2}
    )


def with_fixed_end(**options):
    E, (left, right), B, C = rod.matrices()
    kept, end = sp.diags_array(1.0 * (np.arange(120) < 119)), sp.diags_array(1.0 * (np.arange(120) == 119))
    A, grid = [('mu[0] * (1 + t)', -kept @ left), ('mu[1]', -kept @ right)], fta.TimeGrid.uniform(0.5, 20, theta=1)
    system = fta.LTVModel.from_matrices(A, B, C, kept @ E + end, time_grid=grid, parameters={'mu': 2}, **options)
    assert list(system.discrete_system.rows.fixed) == [119]
    return system


MODELS = {
    'terminal cost': rod.model,
    'second order': lambda: rod.model(grid=fta.TimeGrid.graded(0.5, 20, theta=0.5)),
    'tracking alone': lambda: rod.model(target_output=None, tracking=fta.Tracking('t', 4), control_bounds=(0, 3)),
    'limits': lambda: rod.model(output_limits=fta.OutputLimits(upper=0.4), rate_weight=1e-4),
    'data': lambda: rod.model().with_(
        system=rod.system(initial_data=np.linspace(1, 0, 120), forcing=np.ones(120) / 99)
    ),
    'Dirichlet rows': lambda: rod.model().with_(system=with_fixed_end()),
    'unsymmetric': lambda: rod.model().with_(system=with_drift()),
}


@pytest.fixture
def at_any_size(monkeypatch):
    monkeypatch.setattr(address('_SURROGATE_SIZE'), 0)


@pytest.mark.parametrize('name', MODELS)
def test_reduce_needs_no_full_sweep_and_hardly_a_larger_basis(name, request, monkeypatch):
    fom = MODELS[name]()
    exact = fta.reduce(fom, TRAINING)
    request.getfixturevalue('at_any_size')
    monkeypatch.setattr(Enrichment, '_exact_modes', lambda _: pytest.fail('a full sweep was run'))
    rough = fta.reduce(fom, TRAINING)
    assert rough.converged and rough.rom.order <= exact.rom.order + 10
    found, true = rough.rom.optimize(rod.MU), fom.optimize(rod.MU)
    assert fom.control_norm(found.control - true.control, rod.MU) <= found.bounds.control + true.bounds.control < np.inf


@pytest.mark.parametrize('name', MODELS)
def test_its_leading_modes_are_those_of_the_full_sweeps(name, at_any_size):
    fom = MODELS[name]()
    reductor, mu = fta.reduce(fom, TRAINING, rtol=1e-1).reductor, fom.parameters.parse(rod.MU)
    workspace = reductor.workspace
    workspace.enrichment(mu, 0)  # The data of this parameter join the basis.
    exact, rough = (workspace.enrichment(mu, 3, rough=rough)._modes for rough in (False, True))
    for first, second in zip(exact, rough, strict=True):
        sizes = workspace.basis_norm.of(first)
        np.testing.assert_allclose(workspace.basis_norm.of(second), sizes, atol=0.1 * sizes[0])
        assert abs(first[:, 0] @ workspace.basis_norm.apply(second[:, 0])) > 0.8 * sizes[0] ** 2


def test_full_sweeps_take_over_where_it_fails(at_any_size, monkeypatch):
    monkeypatch.setattr(address('_MAX_ROUNDS'), (0, 0))
    assert fta.reduce(rod.model(), TRAINING).converged


def test_it_is_not_used_where_few_steps_differ_or_the_boundary_is_heated(at_any_size, monkeypatch):
    monkeypatch.setattr(Surrogate, 'modes', lambda *_: pytest.fail('the surrogate was used'))
    heated = with_fixed_end(initial_data=np.ones(120))
    for fom in (rod.model(grid=fta.TimeGrid.uniform(0.5, 5, theta=1)), rod.model().with_(system=heated)):
        assert fta.reduce(fom, TRAINING).converged


@pytest.mark.parametrize('mirrored', [False, True])
def test_a_growing_projection_is_the_projection(mirrored):
    rng = np.random.default_rng(0)
    term, trial = rng.standard_normal((30, 30)), rng.standard_normal((30, 9))
    term, test = (term + term.T, trial) if mirrored else (term, rng.standard_normal((30, 9)))
    affine = Affine('A', term.shape, ((),), (term,), (3 * np.abs(term),))
    growing = GrowingProjection(affine, [mirrored])
    for size in (0, 4, 9, 6):
        found, whole = (
            growing.on(test[:, :size], trial[:, :size]),
            project_affine(affine, test[:, :size], trial[:, :size]),
        )
        np.testing.assert_allclose(found.terms, whole.terms, atol=1e-12)
        # A new row is the product with the transpose, and has the envelope of that.
        swapped = project_affine(affine.T, trial[:, :size], test[:, :size]).magnitudes[0].T
        new_rows = (np.arange(size)[:, None] >= 4) & (np.arange(size) < 4)
        np.testing.assert_allclose(found.magnitudes[0], np.where(new_rows, swapped, whole.magnitudes[0]))
