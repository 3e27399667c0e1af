"""Reduced models whose inputs are compressed."""

from dataclasses import replace
from unittest import mock

import numpy as np
import pytest
import scipy.sparse as sp
from pytest import approx
from support.floors import with_sweeps
from support.internals import Affine, SparseInputs, address, operator_norm
from support.oracle import EnergyBound, norms, root
from support.posed import Posed, assert_parts, definite, normal

import pymor_fta as fta

K, REFERENCE = np.array([1.5, 0.7]), [[0.5, 0.5], [2, 2]]
N, WEIGHTS = 9, np.geomspace(0.1, 1, 9)


@pytest.fixture(autouse=True)
def _few_inputs_are_many():
    with mock.patch(address('_FEW_INPUTS'), 2):
        yield


def field(**changes):
    matrices = {'E': definite(0, N), 'A': [('k[0]', -definite(1, N))], 'B': definite(0, N), 'C': normal(2, 2, N)}
    return Posed(**matrices | {'R': [('k[1] + t', np.diag(WEIGHTS))], 'initial': normal(3, N)} | changes)


def reductor_of(posed, size=4):
    return fta.GalerkinReductor(posed.fom, posed.vectors(posed.good_basis(K, size)), reference=REFERENCE)


@pytest.mark.parametrize(
    'changes',
    [
        {},
        {'R': definite(4, N), 'D': np.eye(N), 'theta': 0.5},
        {
            'B': [('1', definite(0, N)), ('k[1] * t', normal(5, N, N) / 9)],
            'R': [('k[0]', definite(4, N)), ('t', definite(4, N) / 3)],
        },
        {'E': np.diag(np.arange(N) % 3 * 1.0)},
        {'E': np.eye(N) + np.eye(N, k=1) / 2},
    ],
)
def test_the_answer_is_that_of_all_inputs(changes):
    posed = field(**changes)
    reductor = reductor_of(posed)
    solution, answer = with_sweeps(reductor.reduce().optimize, K)
    with mock.patch(address('_FEW_INPUTS'), N):
        whole = reductor_of(posed).reduce().optimize(K)
    assert answer.problem.metric.inputs < N
    assert not isinstance(vars(solution)['control'], np.ndarray)
    assert 'compressed inputs' in solution.bounds.method
    assert (solution.cost, solution.control_norm) == approx((whole.cost, whole.control_norm), rel=1e-9)
    assert solution.control == approx(whole.control, rel=1e-7)
    posed.assert_bounds_hold(solution, K, reductor)


@pytest.mark.parametrize(
    'changes', [{}, {'R': [('1', np.diag(WEIGHTS**2)), ('t', np.eye(N))]}, {'limits': (-0.05, 0.1)}]
)
@pytest.mark.parametrize('sparse', [False, True])
def test_the_bound_is_its_formula_with_any_weight_and_limits(changes, sparse):
    built, posed = field(), field(**changes)
    if sparse:
        built = field(E=sp.csr_array(built.E), A=[('k[0]', sp.csr_array(built.A[0][1]))], B=sp.csr_array(built.B))
    reductor = reductor_of(built)
    rom = reductor.reduce().with_(control_weight=posed.R, control_bounds=posed.limits)
    solution, oracle, basis = rom.optimize(K), posed.oracle(K), reductor.bases['RB'].to_numpy()
    found = EnergyBound(oracle, basis, basis, definite(1, N), np.full(4, K[0]))
    gain = rom.error_estimator.inputs.gains.terms[0][0, 0]
    assert 1 <= gain / np.linalg.norm(root(np.linalg.inv(definite(1, N))) @ posed.B / np.sqrt(WEIGHTS), 2) <= 1.1

    inputs = rom.input_compression.basis
    seen = inputs @ (inputs.T @ (WEIGHTS[:, None] * solution.control))
    states = basis @ found.forward.states(solution.control)
    defects = np.linalg.norm(found.dual_root @ oracle.defects(states, oracle.B @ seen.T[:, :, None]), axis=(1, 2))
    rest = solution.control - seen
    unseen = norms(np.linalg.inv(definite(1, N)), posed.B @ rest) if sparse else gain * norms(np.diag(WEIGHTS), rest)
    defects += unseen / np.sqrt(K[0])
    primal = np.sqrt(norms(oracle.E, oracle.initial - states[0])[0] ** 2 + oracle.widths @ defects**2)
    ratio = min((np.diag(R) / WEIGHTS).min() for R in oracle.R)
    dual = found.adjoint_size(found.forward.observation(solution.control)[:, None])
    assert_parts(
        solution.bounds,
        dual * gain / np.sqrt(ratio * K[0]),
        primal * min(found.output_gain, found.adjoint_residual_gain),
    )
    assert ('certify may be' in solution.bounds.method) == bool(changes)
    assert solution.control == approx(found.forward.control, abs=1e-9)
    posed.assert_bounds_hold(solution, K, reductor)
    posed.assert_bounds_hold(rom.certify(np.clip(normal(0, N, 4), -0.05, 0.1), K), K, reductor)


def test_what_the_basis_misses_of_the_gradient_joins_the_floor():
    posed = field()
    with mock.patch(address('_INDEPENDENCE', beside='InputCompressor'), 0.9):
        rom = (reductor := reductor_of(posed, N)).reduce()
    solution, answer = with_sweeps(rom.optimize, K)
    inputs, oracle = rom.input_compression.basis, posed.oracle(K)
    gradients = (posed.B.T @ reductor.bases['RB'].to_numpy()) / WEIGHTS[:, None]
    leaks = rom.error_estimator.inputs.leaks.terms[0][0]
    missed = norms(np.diag(WEIGHTS), gradients - inputs @ (inputs.T @ (WEIGHTS[:, None] * gradients)))
    assert (leaks >= missed).all()
    assert leaks[-1] == approx(missed[-1])
    ratios = K[1] + posed.points[1:]
    lost = np.sqrt(oracle.widths @ ((np.abs(answer.adjoints.means[:, :, 0]) @ leaks) ** 2 / ratios))
    assert solution.bounds.parts['round-off'] == approx(lost, rel=1e-6)
    assert posed.assert_bounds_hold(solution, K, reductor)['control'] > 1e-2


def test_the_rounding_of_the_compression():
    weight = definite(4, N)
    posed = field(R=[('k[1]', weight)])
    with mock.patch(address('ROUNDING', beside='InputCompressor'), 1e-3):
        rom = (reductor := reductor_of(posed, 1)).reduce()
    compression, inputs, basis = rom.input_compression, rom.error_estimator.inputs, reductor.bases['RB'].to_numpy()
    U, scales = compression.basis, np.sqrt(np.diag(weight))
    sizes = np.abs(posed.B.T) @ np.abs(basis) + np.abs(weight) @ np.abs(U) @ np.abs(U.T @ posed.B.T @ basis)
    gain = np.linalg.eigvalsh(weight / scales / scales[:, None])[0] ** -0.5
    assert 1 <= inputs.leaks.terms[0][0, 0] / (1e-3 * gain * np.linalg.norm(sizes[:, 0] / scales)) <= 1.06
    spread = np.sqrt(np.abs(U).T @ np.abs(weight) @ np.abs(U))[0, 0]
    answer = with_sweeps(rom.optimize, K)[1]
    with mock.patch(address('ROUNDING', beside='CompressedInputs'), 1.0):
        lost = replace(inputs, leaks=inputs.leaks.map(np.zeros_like, inputs.leaks.shape)).lost_gradient(answer)
    assert lost == approx(spread * np.linalg.norm(answer.proposal.coordinates))
    answer, gain = with_sweeps(rom.certify, 3 * U.repeat(4, axis=1), K)[1], inputs.gains.terms[0][0, 0]
    with mock.patch(address('ROUNDING', beside='CompressedCost'), 1.0):
        assert inputs.seen(answer).unseen == approx(np.full(4, 3 * spread * gain))
    answer = with_sweeps(rom.certify, normal(0, N, 4), K)[1]
    blind = replace(inputs, sparse=SparseInputs(Affine('B', (N, N)), sp.eye_array(N, format='csr')))
    with mock.patch(address('ROUND_OFF', beside='CompressedInputs'), 0.5):
        assert blind.seen(answer).unseen == approx(inputs.seen(answer).unseen / 2)


def test_the_gain_of_a_sparse_operator():
    matrix, source, target = normal(0, 5, 3), definite(1, 3), definite(2, 5)
    exact = np.linalg.norm(root(np.linalg.inv(target)) @ matrix @ root(np.linalg.inv(source)).T, 2)
    assert exact <= operator_norm(*map(sp.csr_array, (matrix, source, target))) <= 1.1 * exact


@pytest.mark.parametrize(
    ('changes', 'cause'),
    [({'limits': (0, 1)}, 'control_bounds'), ({'R': [('k[0]', np.diag(WEIGHTS)), ('1', np.eye(N))]}, 'one matrix')],
)
def test_inputs_that_cannot_be_compressed_are_kept_or_refused(changes, cause):
    fom = field(**changes).fom
    reduction = fta.reduce(fom, REFERENCE)
    assert reduction.converged
    assert reduction.rom.input_compression is None
    with mock.patch(address('_MAX_WHOLE_INPUTS'), (5, 50)):
        with pytest.raises(ValueError, match=f'at most 5 inputs.*{cause}.*with_'):
            fta.reduce(fom, REFERENCE)
        with pytest.raises(ValueError, match=r'at most 5 inputs.*Use reduce'):
            fta.TwoStageReductor(field().fom)


def test_reduce_and_the_adaptive_model_compress():
    fom = field().fom
    reduction, adaptive = fta.reduce(fom, REFERENCE), fta.AdaptiveControlModel(fom, reference=REFERENCE)
    assert reduction.converged
    for model in (reduction.rom, reduction.reductor.reduce(N), adaptive, adaptive):
        solution = model.optimize(K)
        assert solution.control == approx(fom.optimize(K).control, rel=1e-4)
    assert 'compressed inputs' in solution.bounds.method
    rom = reduction.rom
    assert rom.estimate_output_error(K) < 1e-4
    assert rom.control_from_adjoint(rom.solve(K), K) == approx(solution.control, rel=1e-4)
    assert rom.system.output(K, input=solution.control)[:, -1] == approx(solution.final_output, rel=1e-4)


def test_a_weight_that_is_far_from_a_multiple_keeps_a_bound():
    posed = field(R=np.diag(WEIGHTS) + 1e4 * definite(7, N, 3))
    reductor = reductor_of(field())
    posed.assert_bounds_hold(reductor.reduce().with_(control_weight=posed.R).optimize(K), K, reductor)
