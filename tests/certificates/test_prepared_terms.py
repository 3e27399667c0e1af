"""Every term of the certificate that a reduced model prepares for limits and for a `Controller`."""

from dataclasses import replace
from unittest import mock

import numpy as np
import pytest
from pytest import approx
from support.internals import (
    ROUNDING,
    Constants,
    Defect,
    Dynamics,
    PreparedCertificate,
    ProgramTerms,
    Stability,
    SweepGain,
    _largest_residual,
    address,
    start_effects,
)
from support.oracle import EnergyBound, norms, root, spectral
from support.systems import Case

import pymor_fta as fta

CASE = Case(2, states=6, inputs=2, outputs=2, tracked=2, theta=0.7, uneven=True, skew=1.0, data=True)
LOWER, GROWTH = 0.6, 1.7
ENERGY = CASE.definite('V', CASE.size)
COERCIVITY = CASE.oracle.coercivity(ENERGY).min() * np.array([0.9, 0.6, 0.8, 0.7])


def limited(case):
    """The tracked outputs are limited to half of what they would reach, the first hard and the second softly."""
    oracle = case.oracle
    reach = np.abs(oracle.D @ oracle.means(oracle.states(oracle.control))).max(axis=0)[:, 0] / 2
    return case.fom.with_(output_limits=fta.OutputLimits(-reach, reach, case.operator('D'), [np.inf, 3]))


def first_call(owner, name, query):
    """The arguments with which `query` first calls a method. It need not succeed."""
    with mock.patch.object(owner, name, autospec=True, side_effect=StopIteration) as spy, pytest.raises(StopIteration):
        query()
    return spy.call_args.args


def first_evidence(query):
    """The first proposal of `query`, and its evidence."""
    return first_call(ProgramTerms, '__init__', query)[3:5]


@pytest.mark.parametrize('route', ['optimize', 'controller'])
@pytest.mark.parametrize(('case', 'size'), [(CASE, 3), (CASE.but(horizon=0.05), 5), (CASE.but(terminal=False), 4)])
def test_the_errors_of_the_reduction_are_their_formulas(case, size, route):
    oracle, options = case.oracle, {'product': ENERGY, 'coercivity': COERCIVITY.min()}
    reductor = fta.GalerkinReductor(limited(case), case.vectors(case.good_basis(size)), **options)
    rom, basis = reductor.reduce(), reductor.bases['RB'].to_numpy()
    formulas = EnergyBound(oracle, basis, basis, ENERGY, COERCIVITY, LOWER)
    with mock.patch.object(Stability, 'at', return_value=Constants(COERCIVITY, LOWER, 1.0, GROWTH, 1.0)):
        if route == 'optimize':
            proposal, evidence = first_evidence(lambda: rom.optimize(case.mu))
        else:
            controller = fta.Controller(rom, case.mu)
            proposal, evidence = first_evidence(lambda: controller.solve(oracle.initial[:, 0]))

    to_states = np.linalg.inv(case.theta * np.eye(case.steps) + (1 - case.theta) * np.eye(case.steps, k=-1))
    duals = np.linalg.solve(oracle.E, oracle.D[0].T)
    unresolved, missed = (
        norms(oracle.E, part - basis @ np.linalg.solve(basis.T @ oracle.E @ basis, basis.T @ oracle.E @ part))
        for part in (duals, oracle.initial)
    )
    by_start = np.outer(np.abs(to_states[:, 0]) * (1 - case.theta), unresolved).ravel() * missed / np.sqrt(LOWER)

    def adjoint_size(final, path, limits):
        """The oracle takes the multipliers in the norm of the cost."""
        loads = np.linalg.solve(oracle.path_roots.mT, (to_states.T @ limits.reshape(case.steps, 2))[:, :, None])
        paths = oracle.path_roots @ path.reshape(case.steps, 2, 1) + loads
        return formulas.adjoint_size(np.vstack([oracle.final_root @ final[:, None], *paths]))

    final, path, limits = np.split(proposal.observation, [2, 2 + 2 * case.steps])
    primal, hard = formulas.primal_size(proposal.control), np.tile([1, 0], case.steps)
    assert all(limits[start::2].any() for start in (0, 1))
    units = [adjoint_size(0 * final, 0 * path, unit) for unit in np.eye(len(limits))]
    assert evidence.output_errors == approx(GROWTH * primal * np.array(units) + by_start, rel=1e-6)
    assert evidence.pairing_error == approx(
        GROWTH * primal * adjoint_size(0 * final, 0 * path, hard * limits) + np.abs(hard * limits) @ by_start, rel=1e-6
    )
    adjoint = adjoint_size(final, path, limits)
    assert evidence.adjoint_error == approx(GROWTH * formulas.primal_residual_gain * adjoint, rel=1e-6)
    gain = min(formulas.output_gain, formulas.adjoint_residual_gain)
    assert evidence.primal_error == approx(GROWTH * gain * primal, rel=1e-6)
    if not case.terminal:
        output = GROWTH * spectral(root(oracle.W) @ oracle.C @ root(np.linalg.inv(LOWER * oracle.E)).T)
        assert evidence.final_output == approx((output * formulas.input_gain, output * primal), rel=1e-6)


def test_each_rounding_joins_its_floor():
    """The arrays for rounding are replaced by some that are large enough to be seen."""
    case, rng = CASE.but(terminal=False), np.random.default_rng(0)
    rom = fta.GalerkinReductor(limited(case), case.vectors(case.good_basis(4))).reduce()
    own, state, sizes, proposal, _ = first_call(PreparedCertificate, 'examine', lambda: rom.optimize(case.mu))
    state = replace(state, leak=rng.random(4), slack=np.array([3 * ROUNDING]))
    proposal = proposal._replace(drift=rng.random(proposal.control.size))
    certificate = own._replace(
        primal_roundings=rng.random(own.primal_roundings.shape),
        adjoint_roundings=rng.random(own.adjoint_roundings.shape),
        control_gain=SweepGain(2, 3),
        observation_gain=SweepGain(5, 7),
        output_gains=np.outer([1, 1.5], rng.random(2 * case.steps)),
        start_gains=np.zeros(2 * case.steps),
        metric_rounding=0.3,
        adjoint_gain=13,
    )
    with mock.patch(address('ROUND_OFF', beside='PreparedCertificate'), 0.2):
        evidence = certificate.examine(state, sizes, proposal)

    data = np.concatenate([np.abs(state.coefficients) + 24, [1], np.abs(proposal.control.T).ravel(), state.leak])
    hidden_primal, observation, output, *rows = certificate.primal_roundings @ data
    hidden_primal += 3 * np.linalg.norm(certificate.primal_root[:, 2:], axis=0) @ proposal.drift
    hidden_adjoint, gradient, defect = certificate.adjoint_roundings @ np.abs(proposal.observation)
    adjoint, primal = evidence.adjoint_error / 2, evidence.primal_error / 5
    control, roots = case.oracle.control_norm(proposal.control), certificate.weight_roots
    floor = 0.2 * (control + np.linalg.norm(roots * proposal.observation) + np.linalg.norm(roots * sizes))
    floor += observation + gradient + 0.3 * (control + np.linalg.norm(evidence.gradient))
    floor += 3 * (adjoint + hidden_adjoint) - 2 * adjoint + 7 * (primal + hidden_primal) - 5 * primal
    assert evidence.floor == approx(floor)
    whole = certificate.output_gains[1] * (primal + hidden_primal) + rows
    assert evidence.output_floors + evidence.output_errors == approx(whole)
    assert evidence.final_output.offset == approx(certificate.free_output[0] * (primal + hidden_primal) + output)
    assert evidence.final_adjoint == approx((13, defect))


@pytest.mark.parametrize('transposed', [False, True], ids=['forward', 'backward'])
@pytest.mark.parametrize('size', [4, 6])
def test_the_evidence_covers_reduced_sweeps_that_are_inexact(size, transposed):
    oracle, step, rng = CASE.oracle, Dynamics.step, np.random.default_rng(0)
    rom = fta.GalerkinReductor(limited(CASE), CASE.vectors(CASE.good_basis(size))).reduce()

    def sloppy(self, k, old, source, backward=False):
        mean = step(self, k, old, source, backward)[0]
        mean = mean * (1 + 0.01 * (backward == transposed) * rng.standard_normal((len(mean), 1)))
        return mean, old + (mean - old) / CASE.theta

    with mock.patch.object(Dynamics, 'step', sloppy):
        proposal, evidence = first_evidence(lambda: rom.optimize(CASE.mu))
    final, path, limits = np.split(evidence.observation, [2, 2 + 2 * CASE.steps])
    outputs = (oracle.D @ oracle.states(proposal.control)[1:]).ravel()
    assert (np.abs(limits - outputs) <= evidence.output_errors + evidence.output_floors).all()
    misses = np.vstack([oracle.final_root @ final[:, None], *(oracle.path_roots @ path.reshape(CASE.steps, 2, 1))])
    assert np.linalg.norm(misses[:, 0] - oracle.observation(proposal.control)) <= evidence.primal_error + evidence.floor


def test_what_the_limited_outputs_see_of_a_leak_and_of_rounding():
    """With all of the space in the basis, nothing else is left of an initial error."""
    reductor = fta.GalerkinReductor(limited(CASE), CASE.vectors(np.eye(CASE.size)))
    rom, basis, oracle = reductor.reduce(), reductor.bases['RB'].to_numpy(), CASE.oracle
    target = address('start_effects', beside='prepare_certificate')
    with mock.patch(target, wraps=start_effects) as spy:
        certificate = first_call(PreparedCertificate, 'examine', lambda: rom.optimize(CASE.mu))[0]
    (factors, problem, _), effects = spy.call_args.args, start_effects(*spy.call_args.args)
    decay, adjoints = (3 / 7) ** np.arange(1, 5), np.abs(np.linalg.solve(oracle.E @ basis, oracle.D[0].T))
    assert effects.by_leak == approx(np.kron(decay[:, None], adjoints.T))
    with mock.patch(target, return_value=effects._replace(by_leak=0 * effects.by_leak)):
        without = first_call(PreparedCertificate, 'examine', lambda: rom.optimize(CASE.mu))[0]
    assert (certificate.primal_roundings - without.primal_roundings)[3:, -CASE.size :] == approx(effects.by_leak)

    data, columns = factors.limit_terminal(problem).magnitudes[0], factors.terminal.basis.magnitudes[0]
    sizes = np.linalg.norm(data, axis=0) + np.linalg.norm(columns @ adjoints, axis=0)
    with mock.patch(address('ROUNDING', beside='initial_errors'), 0.5):
        assert start_effects(*spy.call_args.args).by_missed == approx(np.kron(decay, sizes / 2))


def test_the_rounding_of_the_terminal_defect_counts_in_the_dual_of_the_mass():
    rom = fta.GalerkinReductor(limited(CASE), CASE.vectors(CASE.good_basis(4))).reduce()
    with (
        mock.patch.object(Stability, 'at', return_value=Constants(COERCIVITY, LOWER, 1.0, GROWTH, 1.0)),
        mock.patch.object(Defect, 'roundings', lambda self, mu, values, _: np.full(values.shape[1], 0.3)),
    ):
        certificate = first_call(PreparedCertificate, 'examine', lambda: rom.optimize(CASE.mu))[0]
    assert certificate.adjoint_roundings[0, : CASE.outputs] == approx(0.3 / np.sqrt(LOWER))


def test_a_gain_grows_with_what_rounding_may_hide_of_it():
    factor, hidden, units = CASE.normal('factor', 3, 4), np.arange(1.0, 5), CASE.normal('units', 4, 2)
    plain, safe = _largest_residual(factor, hidden, units, GROWTH)
    assert [plain, safe - plain] == approx(
        [GROWTH * spectral(factor @ units), GROWTH * np.linalg.norm(hidden @ np.abs(units))]
    )


def test_what_a_projection_misses_is_measured():
    oracle, state = CASE.oracle, CASE.normal('state', CASE.size, 1)
    reductor = fta.GalerkinReductor(CASE.fom, CASE.vectors(CASE.good_basis(3)))
    projected = fta.Controller(reductor.reduce(), CASE.mu).project(state[:, 0])
    basis = reductor.bases['RB'].to_numpy()
    miss = state - basis @ projected.coefficients[:, None]
    assert projected.missed == approx(norms(oracle.E, miss)[0], rel=1e-9)
    assert (np.abs(basis.T @ oracle.E @ miss)[:, 0] <= projected.leak).all()
    assert projected.leak.max() < 1e-8
