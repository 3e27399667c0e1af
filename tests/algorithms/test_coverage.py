"""A certificate that covers only part of the range says so."""

import re

import pytest

import pymor_fta as fta


@pytest.fixture
def fom():
    """Errors may grow at the rate 14 k, which steps of 0.05 resolve for small k only."""
    grid = fta.TimeGrid.uniform(0.5, 10)
    system = fta.LTVModel([('k', [[-1, 30], [0, -1]])], [0, 1], [1, 0], time_grid=grid, parameters={'k': 1})
    return fta.OptimalControlModel(system, control_weight=0.01, target_output=1)


def test_the_covered_part_is_named(fom, too_large_for_lyapunov):
    covered = re.escape('only part of the range: 2 of the 3 training parameters, with k from 0.1 to 0.2')
    with pytest.warns(RuntimeWarning, match=f'The certificate covers {covered}.*no bound'):
        reduction = fta.reduce(fom, [0.1, 20, 0.2])
    assert re.search(f'certificate: for {covered}. There it is the duality gap', str(reduction))
    assert [reduction.rom.optimize(k).bounds.control < 1 for k in (0.1, 0.2, 20)] == [True, True, False]


def test_a_certificate_that_covers_nothing_is_not_called_partial(fom, too_large_for_lyapunov):
    with pytest.warns(RuntimeWarning, match='no bound'):
        reduction = fta.reduce(fom, [10, 20])
    assert reduction.certificate.startswith('no bound')
    assert not reduction.partial_certificate


def test_a_lyapunov_norm_covers_all(fom):
    reduction = fta.reduce(fom, [0.1, 20, 0.2])
    assert reduction.certificate.startswith('duality gap')
    assert not reduction.partial_certificate


def test_each_component_has_a_range_of_its_own(fom, too_large_for_lyapunov):
    system = fta.LTVModel(
        [('k[0]', [[-1, 30], [0, -1]])], [0, 1], [1, 0], time_grid=fom.system.time_grid, parameters={'k': 2}
    )
    with pytest.warns(RuntimeWarning, match=re.escape('with k[0] from 0.1 to 0.2 and k[1] from -5 to 30')):
        fta.reduce(fom.with_(system=system), [[0.1, 30], [20, 0], [0.2, -5]])
