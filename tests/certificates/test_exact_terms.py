"""Every term that exact steps add to the bounds of a reduced model, against integrals of matrix exponentials."""

from dataclasses import replace
from functools import cache
from types import SimpleNamespace
from unittest import mock

import numpy as np
import pytest
from numpy.polynomial.legendre import leggauss
from pytest import approx
from scipy.linalg import eigh, expm
from support import exact_equation as exact
from support import rod
from support.exact_equation import MU, POINTS, WEIGHT
from support.internals import (
    CONTOUR_GAIN,
    MAJOR,
    MINOR,
    RESIDUES,
    ROUNDING,
    SAFETY,
    AnytimeGains,
    BetweenSteps,
    CheckedSweeps,
    Combination,
    Constants,
    FlowResiduals,
    ForwardErrors,
    GapEstimator,
    PreparedCertificate,
    RowParts,
    Stability,
    StepSizes,
    UnitResponse,
    _flow_residuals,
    _growth,
    address,
    loads_of,
)
from support.internals import NODES as CONTOUR

import pymor_fta as fta

N, WIDTHS, LOWER, GROWTH = 9, np.diff(POINTS), 0.6, 1.7
M, K, B, C, X = (part.toarray() if hasattr(part, 'toarray') else part for part in exact.rod(N))
E, A, ENERGY = M[1:], -MU['k'] * K[1:], K + 2 * M
UNEVEN, EVEN = 0.05 * np.array([0.9, 0.6, 0.8, 0.7, 0.5]), np.full(5, 0.04)
NODES, WEIGHTS = (leggauss(20)[0] + 1) / 2, leggauss(20)[1] / 2


def first_call(owner, name, query):
    """The arguments with which `query` first calls a function."""
    with mock.patch.object(owner, name, autospec=True, side_effect=StopIteration) as spy, pytest.raises(StopIteration):
        query()
    return spy.call_args.args


def constants_of(coercivity):
    return Constants(coercivity, LOWER, 1.0, GROWTH, 1.0)


def dual(gram, functionals):
    """Rows whose length is the norm of the `functionals` on the free rows."""
    return np.linalg.solve(np.linalg.cholesky(gram[1:, 1:]), functionals)


@cache
def reduced(limited=False):
    """The rod with a Dirichlet value that jumps, on three vectors."""
    fom = exact.model('Dirichlet path', N).with_(output_limits=fta.OutputLimits(upper=0.6) if limited else None)
    basis = fom.system.solution_space.from_numpy(np.column_stack([X, X**2, np.sin(5 * X)]))
    reductor = fta.GalerkinReductor(fom, basis, product=ENERGY, coercivity=0.01)
    rom = reductor.reduce()
    return rom, reductor.reconstruct(rom.system.solution_space.from_numpy(np.eye(4))).to_numpy()


class Residuals:
    """Rows whose length is Δ. Jumps add up in length, and Cauchy–Schwarz over the steps makes squares of them."""

    def __init__(self, columns, coercivity):
        self.lift, self.basis, self._coercivity = columns[:, 0] / columns[0, 0], columns[:, 1:], coercivity
        self._projector = np.linalg.solve(self.basis.T @ M @ self.basis, self.basis[1:].T)

    def _jump(self, momentum):
        change = self._projector @ momentum
        return change, dual(M, momentum - E @ self.basis @ change) / np.sqrt(LOWER)

    def _step(self, k, state, momentum, load):
        change, defect = self._jump(momentum)
        sources = np.column_stack([A @ self.basis, load])
        rates = self._projector @ sources
        generator, start = WIDTHS[k] * np.vstack([rates, [0] * 4]), [*state + change, 1]
        rows = dual(ENERGY, (sources - E @ self.basis @ rates) @ self._samples(k, generator, start))
        rows = rows * np.sqrt(MAJOR * WIDTHS[k] / self._coercivity[k])
        end = expm(generator) @ start
        return end[:3], np.append(rows, np.sqrt(2 * MINOR / MAJOR * POINTS[-1] / WIDTHS[k]) * defect)

    def _samples(self, k, generator, start):
        return np.transpose([expm(t * generator) @ start for t in NODES]) * np.sqrt(WEIGHTS)

    def primal(self, control, data=1):
        state, defect = self._jump(E @ X**2 * data)
        rows, values = [defect * np.sqrt(LOWER)], data * np.append(0, np.cos(9 * (POINTS[:-1] + WIDTHS / 2)))
        for k, inputs in enumerate(control.T):
            load = B[1:] @ inputs + data * E @ X + values[k + 1] * A @ self.lift
            state, new = self._step(k, state, (values[k] - values[k + 1]) * E @ self.lift, load)
            rows.append(new)
        return np.concatenate(rows)

    def adjoint(self, final, impulses):
        state, defect = self._jump(C[:, 1:].T @ final)
        rows = [defect]
        for k in reversed(range(5)):
            state, new = self._step(k, state, C[:, 1:].T @ impulses[k], np.zeros(N - 1))
            rows.append(new)
        return np.concatenate(rows)

    def control_gain(self):
        units = np.eye(10).reshape(10, 2, 5) / np.sqrt(WEIGHT * WIDTHS)
        return np.linalg.norm([self.primal(unit, 0) for unit in units], 2)


class Transforms(Residuals):
    """The same at the ends of the steps, for a system that may grow at these `rates`."""

    def __init__(self, columns, coercivity, rates):
        super().__init__(columns, coercivity)
        self._rates = rates

    def _samples(self, k, generator, start):
        weights = np.abs(RESIDUES * np.where(CONTOUR.real < 0, CONTOUR / CONTOUR.imag, 1))
        pencils = (CONTOUR + self._rates[k] * WIDTHS[k])[:, None, None] * np.eye(4) - generator
        samples = np.linalg.solve(pencils, start).T * np.sqrt(weights / (weights @ np.abs(CONTOUR) ** -2))
        return np.hstack([samples.real, samples.imag])


def swept():
    rom, columns = reduced()
    estimator, sweeps, _ = first_call(GapEstimator, 'evidence', lambda: rom.optimize(MU))
    return estimator, sweeps, Residuals(columns, UNEVEN)


def test_the_primal_residual_and_its_gain():
    estimator, sweeps, formulas = swept()
    found = estimator.primal_residual(sweeps, constants_of(UNEVEN))
    assert found.size == approx(np.linalg.norm(formulas.primal(sweeps.proposal.control)), rel=1e-7)
    assert found.gain == approx(formulas.control_gain(), rel=1e-6)


def test_the_adjoint_residual_and_its_gain():
    estimator, sweeps, formulas = swept()
    found, multiplier = estimator.adjoint_residual(sweeps, constants_of(UNEVEN)), sweeps.proposal.observation
    rows = formulas.adjoint(multiplier[:2], WIDTHS[:, None] * multiplier[2:].reshape(5, 2))
    assert found.size == approx(np.linalg.norm(rows), rel=1e-7)
    units = [formulas.adjoint(unit[:2], np.sqrt(WIDTHS)[:, None] * unit[2:].reshape(5, 2)) for unit in np.eye(12)]
    assert found.gain == approx(np.linalg.norm(units, 2), rel=1e-6)


def test_a_tracked_output_counts_in_the_norm_of_the_mass():
    estimator, sweeps, _ = swept()
    gain = np.linalg.norm(dual(M, C[:, 1:].T), 2) / np.sqrt(LOWER)
    assert estimator._gains(sweeps.problem, constants_of(UNEVEN)).output == approx(gain * np.sqrt(1 + POINTS[-1]))


def test_the_growth():
    rates = np.arange(5.0)
    assert _growth(rates, fta.TimeGrid(POINTS, 'exact')) == approx(np.exp(WIDTHS @ rates))
    estimator, sweeps, _ = swept()
    with mock.patch.object(Stability, 'at', return_value=constants_of(UNEVEN)):
        assert estimator._constants(sweeps.problem).energy_growth == approx(MAJOR * CONTOUR_GAIN * GROWTH)
        plain = replace(estimator, jumps=replace(estimator.jumps, at_ends=False))
        assert plain._constants(sweeps.problem).energy_growth == approx(MAJOR * GROWTH)


def test_at_the_ends_the_residuals_count_by_their_transforms():
    estimator, sweeps, plain = swept()
    rates = np.arange(5.0)
    formulas, constants = Transforms(reduced()[1], UNEVEN, rates), replace(constants_of(UNEVEN), at_ends=True)
    found = estimator.primal_residual(sweeps, replace(constants, growth_rates=rates))
    assert found.size == approx(np.linalg.norm(formulas.primal(sweeps.proposal.control)), rel=1e-7)
    assert found.gain == approx(formulas.control_gain(), rel=1e-6) and found.gain < plain.control_gain()
    found = estimator.adjoint_residual(sweeps, replace(constants, growth_rates=rates))
    multiplier = sweeps.proposal.observation
    rows = formulas.adjoint(multiplier[:2], WIDTHS[:, None] * multiplier[2:].reshape(5, 2))
    assert found.size == approx(np.linalg.norm(rows), rel=1e-7)


def test_the_rates_of_growth_are_those_of_the_system():
    rom = exact.reduction('unstable', N).rom
    estimator, sweeps, _ = first_call(GapEstimator, 'evidence', lambda: rom.optimize(MU))
    constants = estimator._constants(sweeps.problem)
    fastest = eigh(8 * M - MU['k'] * K, M, eigvals_only=True)[-1]
    assert constants.at_ends and (fastest <= constants.growth_rates).all()
    growth = np.exp(np.sum(WIDTHS * constants.growth_rates))
    assert constants.energy_growth == approx(MAJOR * CONTOUR_GAIN * growth)


@pytest.mark.parametrize(
    ('kind', 'limits', 'expected'),
    [
        ('plain', None, True),
        ('plain', fta.OutputLimits(upper=9, penalty=1), True),
        ('plain', fta.OutputLimits(upper=9), False),
        ('convection', None, False),
        ('unsymmetric E', None, False),
        ('symmetrizer', None, False),
    ],
)
def test_where_the_ends_suffice(kind, limits, expected):
    assert exact.model(kind, N).with_(output_limits=limits).problem_at(MU).ends_suffice == expected


def test_a_basis_that_hides_the_skew_part_is_not_judged_at_the_ends():
    fom = exact.model('convection', N)
    rom = fta.GalerkinReductor(fom, fom.system.solution_space.from_numpy(X[:, None] ** 2)).reduce()
    estimator, sweeps, _ = first_call(GapEstimator, 'evidence', lambda: rom.optimize(MU))
    assert sweeps.problem.ends_suffice and not estimator._constants(sweeps.problem).at_ends


@pytest.mark.parametrize('rate', [-40, 40])
def test_a_dirichlet_value_that_grows_by_itself_is_not_judged_at_the_ends(rate):
    mass, stiffness = np.vstack([np.eye(1, N), E]), np.vstack([rate * np.eye(1, N), A])
    system = fta.LTVModel(stiffness, B * (X > 0)[:, None], C, mass, initial_data=1e-6, time_grid=fta.TimeGrid(POINTS))
    fom = fta.OptimalControlModel(system, control_weight=WEIGHT, target_output=exact.TARGET)
    assert fom.problem_at(None).ends_suffice == (rate < 0)
    rom = fta.GalerkinReductor(fom, system.solution_space.from_numpy(np.column_stack([X, X**2]))).reduce()
    truth = exact.Equation(mass, stiffness, B * (X > 0)[:, None], C, POINTS, 1e-6)
    exact.assert_bounds_hold(rom.optimize(), truth, path=None)


@pytest.mark.parametrize('transposed', [False, True])
def test_the_jumps_allow_for_their_rounding(transposed):
    estimator, sweeps, _ = swept()

    def gram():
        arguments = sweeps.problem, constants_of(UNEVEN)
        defects = estimator.adjoint_defects(*arguments)[0] if transposed else estimator.primal_defects(*arguments)
        return defects._root(2).T @ defects._root(2), defects.jump(2)

    with mock.patch(address('ROUNDING', beside='FlowResiduals'), 0.1):
        found, jump = gram()

    def lengths(factor):
        return np.linalg.norm(factor.at(sweeps.problem.mu).magnitude.first, axis=0)

    sizes = lengths(estimator.terminal.basis if transposed else estimator.jumps.boundary) @ np.abs(jump)
    if transposed:
        sizes[4:] += WIDTHS[2] * lengths(estimator.jumps.tracking)
    weight = 2 * MINOR / MAJOR * UNEVEN[2] * POINTS[-1] / LOWER / WIDTHS[2] ** 2
    assert found - gram()[0] == approx(np.diag(weight * np.count_nonzero(sizes) * (0.1 * sizes) ** 2), abs=1e-7)


@pytest.mark.parametrize('transposed', [False, True])
def test_a_flow_is_told_the_lengths_of_the_factors(transposed):
    estimator, sweeps, _ = swept()
    arguments, residual = (sweeps.problem, constants_of(UNEVEN)), estimator.adjoint if transposed else estimator.primal
    defects = estimator.adjoint_defects(*arguments)[0] if transposed else estimator.primal_defects(*arguments)
    with mock.patch(address('Combination', beside='FlowResiduals'), wraps=Combination) as spy:
        defects._root(0)
    mu, grid, lengths = sweeps.problem.mu, sweeps.problem.grid, spy.call_args.args[-1]
    for found, factor in zip(lengths, (residual.A, residual.E), strict=False):
        assert found == approx(np.linalg.norm(factor.at(mu, grid.held_at).magnitude.first, axis=0)[transposed:])
    if not transposed:
        assert lengths[2][:2] == approx(np.linalg.norm(residual.B.at(mu).magnitude.first, axis=0))


@pytest.mark.parametrize('coercivity', [EVEN, UNEVEN], ids=['steady', 'varying'])
def test_the_errors_of_the_limited_outputs_at_the_ends_and_at_any_time(coercivity):
    rom, columns = reduced(limited=True)
    with mock.patch.object(Stability, 'at', return_value=constants_of(coercivity)):
        certificate, state, sizes, proposal, _ = first_call(PreparedCertificate, 'examine', lambda: rom.optimize(MU))
    formulas, evidence = Residuals(columns, coercivity), certificate.examine(state, sizes, proposal)
    primal, growth = np.linalg.norm(formulas.primal(proposal.control)), MAJOR * GROWTH
    units = growth * np.linalg.norm([formulas.adjoint(np.zeros(2), unit.reshape(5, 2)) for unit in np.eye(10)], axis=1)
    assert evidence.output_errors == approx(units * primal, rel=1e-5)

    first_order = growth * np.linalg.norm(dual(M, C[:, 1:].T), axis=0) / np.sqrt(LOWER)
    product = units[-2:] if coercivity is EVEN else np.full(2, np.inf)
    assert np.array(certificate.anytime[:2]) == approx(np.array([first_order, product]), rel=1e-5)
    leak = np.sqrt(np.linalg.inv(formulas.basis.T @ M @ formulas.basis).diagonal())
    assert certificate.anytime.leak[1:] == approx(leak)
    expected = np.outer([primal, formulas.control_gain()], np.minimum(first_order, product))
    assert np.array(evidence.at_all_times) == approx(expected, rel=1e-5)

    leaking = certificate._replace(anytime=AnytimeGains(np.array([1e3, 0.1]), np.array([1.0, 1.0]), np.arange(4.0)))
    errors = leaking.examine(
        SimpleNamespace(coefficients=state.coefficients, missed=state.missed, slack=None, leak=1e-3), sizes, proposal
    ).at_all_times[0]
    assert errors == approx([primal + 1e3 * 6 * 1e-3, 0.1 * primal], rel=1e-5)


def test_the_gain_at_any_time_allows_for_its_rounding():
    def gains():
        return first_call(PreparedCertificate, 'examine', lambda: rom.with_(name='new').optimize(MU))[0].anytime[0]

    rom = reduced(limited=True)[0]
    with mock.patch.object(Stability, 'at', return_value=constants_of(EVEN)):
        plain = gains()
        with mock.patch(address('ROUNDING', beside='prepare_certificate'), 0.1):
            found = gains() - plain
    envelope = rom.error_estimator.outputs.terminal.at(rom.parameters.parse(MU)).magnitude.first
    assert found == approx(MAJOR * GROWTH * 0.1 * np.linalg.norm(envelope, axis=0) / np.sqrt(LOWER))


def test_the_residuals_of_a_reduced_system_count_the_jumps_at_both_ends_of_a_step():
    system = exact.system('Dirichlet path', N)
    basis = system.solution_space.from_numpy(np.column_stack([X, X**2]))
    rom = fta.LTVReductor(system, basis, basis).reduce()
    with mock.patch(address('_flow_residuals'), side_effect=StopIteration) as spy, pytest.raises(StopIteration):
        rom.estimate_error(MU, input=np.ones((2, 5)))
    residual, dynamics, trajectory, inputs, forced = spy.call_args.args
    trajectory.states[-1, -1] += 0.3
    with mock.patch(address('ROUNDING', beside='_flow_residuals'), 0.01):
        found = _flow_residuals(residual, dynamics, trajectory, inputs, forced)

    mass, states = residual.E.at(dynamics.mu), trajectory.states[:, :, 0].T
    own = dynamics.E.first
    jump = np.append(1, -np.linalg.solve(own[1:, 1:], own[1:, 0]))
    expected = WIDTHS * FlowResiduals(residual, dynamics, False, loads_of(residual, dynamics)).norms(
        trajectory, inputs, dynamics.drive if forced else None
    )
    expected += np.abs(np.diff(states[0])) * np.linalg.norm(mass.first @ jump)
    expected += 0.01 * np.linalg.norm(mass.magnitude.first @ (np.abs(states[:, :-1]) + np.abs(states[:, 1:])), axis=0)
    expected[-1] += 0.3 * np.linalg.norm(mass.first[:, -1])
    assert found == approx(expected)


def test_the_final_time_adjoint_of_a_large_model():
    with (
        mock.patch(address('MAX_DENSE_STATES'), 0),
        mock.patch(address('adjoint_rounding', beside='projected_outcome'), return_value=0.5),
    ):
        fom = exact.model('plain', N).with_(system=exact.system('plain', N).with_(name='large'))
        bounds = fom.certify(np.ones((2, 5)), MU).bounds
    assert 'Krylov' in bounds.method
    dense = exact.model('plain', N).certify(np.ones((2, 5)), MU).bounds
    assert bounds.final_time_adjoint == approx(dense.final_time_adjoint + 0.5, rel=1e-5)


def test_the_split_norm_relieves_the_rows_of_a_flow():
    fom = rod.model(12, fta.TimeGrid(POINTS, 'exact'))
    rom = fta.GalerkinReductor(fom, fom.system.solve(rod.MU, input=1)[1:3], reference=rod.unseen(3)).reduce()
    estimator, sweeps, _ = first_call(GapEstimator, 'evidence', lambda: rom.optimize(rod.MU))

    def size(relief):
        with mock.patch.object(RowParts, 'reliefs', lambda _, choices, squares: np.full(squares.shape, relief)):
            constants = replace(estimator._constants(sweeps.problem), at_ends=False)
            defects = estimator.primal_defects(sweeps.problem, constants)
            return np.linalg.norm(defects._root(0))

    plain = estimator.primal_defects(sweeps.problem, constants_of(UNEVEN))._root(0)
    assert size(0.09) == approx(0.3 * np.linalg.norm(plain))


def test_the_sizes_against_which_a_step_is_rounded():
    sweeps = swept()[1]
    problem, states = sweeps.problem, sweeps.states
    dynamics, old, new = problem.dynamics, np.abs(states.old), np.abs(states.new)
    assert sweeps.safety == approx(16 * SAFETY)
    assert np.array([sizes for _, sizes in problem._state_sizes(states, 0)]) == approx(old + new)
    sizes = StepSizes(dynamics, 2, 1.0, 2.0, 4.0)
    assert (sizes.means, sizes.rates) == approx((1 + 4, (2 + 4) / WIDTHS[2]))

    # The mean of an adjoint's step is the state that the gradient sees.
    means, old, new = (
        np.abs(part[:, :, 0].T) for part in (sweeps.adjoints.means, sweeps.adjoints.old, sweeps.adjoints.new)
    )
    E, A = (part.magnitude.first.T for part in (dynamics.E, dynamics.A))
    with mock.patch.object(sweeps.backward, '_loads', []):
        found = sweeps.backward._compute(slice(0, 5)).sizes
    assert found[1:] == approx((A @ (means + new) + E @ (old + new) / WIDTHS)[1:])


@pytest.mark.parametrize('rate', [-3.0, 2.0])
def test_the_error_of_a_dirichlet_value_follows_its_own_equation(rate):
    """For 2g' = `rate` g and a step of ½."""
    dynamics = SimpleNamespace(theta=1, widths=[0.5], size=1, grid=SimpleNamespace(exact=True))
    dynamics.E, dynamics.A = SimpleNamespace(first=np.full((1, 1), 2.0)), SimpleNamespace(apply=lambda k, x: rate * x)
    errors = SimpleNamespace(_dynamics=dynamics, _lifts=1, _lift_errors=np.full((1, 1), 0.3))
    states = dict.fromkeys(['old', 'mean', 'new'], np.full((1, 1), 0.1 / ROUNDING))
    step = SimpleNamespace(k=0, portion=SimpleNamespace(swept=1), **states)
    old, mean, new = np.ravel(ForwardErrors._advance_lift_errors(errors, step, np.full((1, 1), 0.7)))
    growth, response = max(np.exp(rate / 4), 1), np.expm1(rate / 4) / rate
    assert mean == new == approx(growth * (old + 0.7 / (2 + abs(rate) / 2)) + 0.2)
    assert new - 0.2 >= np.exp(rate / 4) * 0.3 + response * 0.7


def test_the_sizes_of_prepared_outputs_include_the_start_of_a_step():
    problem = exact.reduction('plain', N).rom.problem_at(MU)
    starts, steps = np.eye(problem.dynamics.size), []
    errors = ForwardErrors(problem, mock.Mock(), starts, len(starts) + 1 + problem.unknowns)
    UnitResponse(problem, starts, lambda step: (steps.append(step), errors(step)), steady=False)
    sizes = problem.dynamics.C.magnitude.first @ (np.abs(steps[-1].old) + np.abs(steps[-1].new))
    assert errors.output_sizes[:2] == approx(sizes)


def test_a_forward_probe_also_acts_as_an_impulse():
    fom = exact.model('plain', N).with_(tracking=None)
    (sweeps,) = first_call(CheckedSweeps, 'bounds', lambda: fom.optimize(MU))[:1]
    loads = np.random.default_rng(0).standard_normal((5, N, 1))
    with mock.patch.object(sweeps, 'forward_probes', return_value=(np.zeros((N, 1)), loads.__getitem__)):
        found = sweeps._observation_probes()
    state = np.zeros((N, 1))
    for width, load in zip(WIDTHS, loads, strict=True):
        flow, steady = expm(-width * MU['k'] * np.linalg.solve(M, K)), np.linalg.solve(MU['k'] * K, load)
        state = steady + flow @ (state + width * np.linalg.solve(M, load) - steady)
    assert found == approx(C @ state)


def test_the_nodes_of_a_step_follow_a_dirichlet_value_that_jumps():
    problem = exact.model('Dirichlet path', N).with_(output_limits=fta.OutputLimits(upper=9)).problem_at(MU)
    between, control = BetweenSteps(problem, 10_000), np.ones((2, 5))
    values = between.values(
        between.swept_course(problem.dynamics.initial, control, problem.dynamics.drive).coefficients
    ).reshape(5, -1, 2)
    assert approx(exact.equation('Dirichlet path', N).outputs(control), abs=1e-10) == values[:, -1].T
