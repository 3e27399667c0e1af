"""The certified answer of a large model in exact steps: that of its projection at this one parameter.

The space resolves the states of all inputs and the adjoints of all outputs. So the product bound is about at its floor.
"""

import math
from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np
from pymor.parameters.base import Mu

from pymor_fta.certificates.constants.energy import TOLERABLE_GROWTH
from pymor_fta.certificates.constants.norms import Norms
from pymor_fta.certificates.margins import Verdict
from pymor_fta.certificates.reduced.assembly import Assembler, Bases
from pymor_fta.certificates.reduced.estimator import ControlEstimator, NoEstimator
from pymor_fta.certificates.swept.checked_sweeps import adjoint_rounding, checked
from pymor_fta.linalg.bases import orthonormal_extension, orthonormalised
from pymor_fta.linalg.spectra import Norm
from pymor_fta.models.solving.outcome import Outcome, expanded
from pymor_fta.models.solving.programs import ReducedProgram
from pymor_fta.operators.affine import Affine, frozen
from pymor_fta.optimizers.optimum import find_optimum
from pymor_fta.optimizers.program import ProgramData, size_obstacle
from pymor_fta.optimizers.proposal import evaluated
from pymor_fta.parameters.coefficients import ANY_TIME, Samples
from pymor_fta.stepping.cost import FEW_OUTPUTS, Cost, OutputCost
from pymor_fta.stepping.dynamics import Dynamics
from pymor_fta.stepping.krylov_steps import KrylovSteps, symmetrized
from pymor_fta.stepping.penalties import split_penalties
from pymor_fta.stepping.problem import ControlProblem
from pymor_fta.stepping.system_projector import Basis, SystemProjector, with_skew_envelopes
from pymor_fta.stepping.trajectory import Sweep
from pymor_fta.types import Array, Grid

# Of the sweeps. The next serves if one leaves more than the last share of √(2 cost) in the bound.
_TOLERANCES, _NEAR_FLOOR = (1e-4, 1e-6, 1e-9), 1e-6
# From so many states times the square of the vectors on, the next takes minutes, and the second share will do.
_DEAR, _DEAR_SHARE = 1e9, 1e-3
# Each A takes a flow of its own. With more than a few, the first tolerance comes first, and the next only if their
# number times the cube of the vectors is below the second figure. Holding A in each step leaves a larger error anyway.
_FEW_FLOWS, _MAX_WORK = 4, 1e8
_METHOD = 'full model on a rational Krylov space of {} vectors: '
_UNRESOLVED = '. They do not resolve the system, as happens with waves that hardly decay. For those take theta=0.5'


def projected_outcome(
    problem: ControlProblem, adjoint_gain: float, certify: bool, control: Array | None, step: int | None = None
) -> Outcome | None:
    """For the optimum, or for the given `control`. None where dense exponentials serve better, and are affordable."""
    mu, system, scheme = problem.mu, symmetrized(problem.dynamics.system, problem.mu), problem.dynamics.scheme
    assert isinstance(scheme, KrylovSteps)
    # With one term for all that is steady, the constants need no search. E is the norm that the estimator has at hand.
    E = frozen(system.E, mu)
    system = replace(system, E=E, A=frozen(system.A, mu), product=E.renamed('product'), product_mu=mu)
    split = split_penalties(
        replace(system, assume_semidefinite=False), _separable(problem.cost, mu, problem.grid), [mu]
    )
    assert split.cost is not None
    norms = Norms(with_skew_envelopes(split.system), [mu], None, None, for_gap=False, any_growth=True)
    if scheme.has_fallback and (norms.certificate is None or norms.certificate.growths.max() > TOLERABLE_GROWTH):
        return None

    whole = problem if split.fold is None else ControlProblem(Dynamics(split.system, mu), split.cost)
    assert isinstance(whole.dynamics.scheme, KrylovSteps)
    # With many outputs the bound is no product, and so needs the finer tolerance from the start.
    many = max(problem.outputs * problem.cost.penalises_final, problem.tracked) > FEW_OUTPUTS
    flows, found = len(np.unique(whole.dynamics.A.table, axis=0)), None
    sweeps, at_ends = _unit_sweeps(whole), whole.ends_suffice
    for tolerance in _TOLERANCES[(flows <= _FEW_FLOWS) + many :]:
        vectors, resolved = whole.dynamics.scheme.vectors_for(sweeps, tolerance, at_ends)
        if not resolved and (found or scheme.has_fallback):
            break
        projector, free = SystemProjector(norms.system), norms.system.rows.free
        jumps = split.jumps_of(np.hstack([projector.lifts.trial, whole.dynamics.initial]))
        vectors = _basis(jumps, vectors[free], norms.energy)
        if at_ends:
            # The bounds see in full what the basis misses of a start, although the ends of the steps do not.
            starts = np.hstack([*(sweep.start for sweep in sweeps), *whole.sampled_adjoints()])
            vectors = np.hstack([vectors, orthonormal_extension(vectors, starts[free], norms.energy)])
        vectors = norms.system.rows.embed(vectors)
        basis = Basis('RB', vectors, projector.lifts.trial)
        cost, outputs, tracked = projector.projected_cost(split.cost, basis)
        dynamics = Dynamics(projector.projected(basis, basis, cost.final.operator, energy=norms.energy), mu)
        small, bases = ControlProblem(dynamics, cost), Bases(basis, basis, basis, outputs, tracked)
        if obstacle := small.cost.needs_program and size_obstacle(small.cost, small.dynamics.steps, reduced=True):
            if scheme.has_fallback:
                return None
            raise ValueError(
                f'{obstacle} Or give the time_grid a theta: a large model takes exact steps as a reduced one.'
            )
        estimator = partial(Assembler(norms, split.cost).gap_estimator, bases, True)
        # Without enough vectors, only the bound can tell how good the answer is.
        outcome = _solved(small, estimator, certify or not resolved, control, step)
        method = _METHOD.format(vectors.shape[1]) + '{}' + _UNRESOLVED * (not resolved)
        found = _for_full_model(problem, outcome, outputs, adjoint_gain, method)
        share = _DEAR_SHARE if vectors.size * vectors.shape[1] > _DEAR else _NEAR_FLOOR
        if not resolved or _is_near_floor(outcome.verdict, share) or flows * vectors.shape[1] ** 3 > _MAX_WORK:
            break
    return found


def _basis(jumps: Array, vectors: Array, norm: Norm) -> Array:
    """The `vectors` are independent, but may hold some of the `jumps`."""
    if jumps.shape[1]:
        return orthonormal_extension(vectors[:, :0], np.hstack([jumps, vectors]), norm)
    return orthonormalised(vectors, norm.matrix)


def _is_near_floor(verdict: Verdict, share: float) -> bool:
    if verdict.bounds is None or not (parts := verdict.bounds.parts):
        return True
    return parts['adjoint'] + parts['primal'] <= parts['round-off'] + share * math.sqrt(2 * verdict.cost)


def _separable(cost: Cost, mu: Mu, grid: Grid) -> Cost:
    """With a term for each value of an operator that is no sum of fixed terms."""

    def summed(affine: Affine, times: Array) -> Affine:
        if affine.separable:
            return affine
        table = affine.at(mu, times)
        if len(times) == 1:
            return Affine.fixed(affine.name, table.first)
        coefficients = tuple((Samples(grid.ends, column),) for column in table.table.T)
        return Affine(affine.name, affine.shape, coefficients, table.terms)

    def miss(part: OutputCost, times: Array) -> OutputCost:
        return OutputCost(*(summed(affine, times) for affine in (part.operator, part.target, part.weight)))

    limits = cost.output_limits and replace(cost.output_limits, operator=summed(cost.output_limits.operator, grid.ends))
    tracking = cost.tracking and miss(cost.tracking, grid.ends)
    return replace(cost, final=miss(cost.final, ANY_TIME), tracking=tracking, output_limits=limits)


def _unit_sweeps(problem: ControlProblem) -> list[Sweep]:
    """A column for the data, for each input and for each of a few outputs. Each is random in time."""
    rng, dynamics, inputs = np.random.default_rng(0), problem.dynamics, problem.metric.inputs
    signals = np.eye(inputs, inputs + 1) * (1 + rng.standard_normal((dynamics.steps, 1, 1)))
    sweeps = [Sweep(*dynamics.driven(signals, np.eye(1, inputs + 1, inputs)), False)]
    counts = problem.outputs * problem.cost.penalises_final, problem.tracked, problem.limited
    for which, count in enumerate(counts):
        if 0 < count <= FEW_OUTPUTS:
            multipliers = np.zeros((len(problem.target), count))
            part = (*problem.split(multipliers), problem.limited_part(multipliers))[which]
            part[...] = np.eye(count) * (1 + rng.standard_normal((*part.shape[:-2], 1, 1)) * (which > 0))
            sweeps.append(Sweep(*problem.backward_data(multipliers), True))
    return sweeps


def _solved(
    small: ControlProblem,
    estimator: Callable[[], ControlEstimator],
    certify: bool,
    control: Array | None,
    step: int | None,
) -> Outcome:
    if small.cost.needs_program:
        adjoints = small.backward_data(np.eye(len(small.target), small.outputs))[0]
        needed = certify or small.cost.has_hard_output_limits
        prepared = estimator() if needed else NoEstimator('no certificate was prepared')
        program = ReducedProgram(small, prepared, small.dynamics.initial, adjoints)
        return program.solve(program.own_state(np.ones(1)), ProgramData.of(small, step), certify, control)
    small, proposal, sweeps = checked(
        small, find_optimum if control is None else partial(evaluated, control=control), True
    )
    assert sweeps is not None
    adjoint = small.final_adjoint(proposal.observation)
    return Outcome.of(small, proposal, adjoint, estimator().bounds(sweeps, adjoint) if certify else None, sweeps)


def _for_full_model(
    problem: ControlProblem, outcome: Outcome, basis: Array | None, adjoint_gain: float, method: str
) -> Outcome:
    """With the full outputs, and with the final time adjoint from E itself."""
    proposal, bounds = outcome.verdict.proposal, outcome.verdict.bounds
    final = proposal.observation[: outcome.problem.outputs]
    if basis is not None:
        final, outcome = basis @ final, outcome._replace(outputs=expanded(basis, outcome.outputs))
    proposal = proposal._replace(observation=np.pad(final, (0, len(problem.target) - len(final))), doubtful=False)
    adjoint = problem.final_adjoint(proposal.observation)
    if bounds is not None and bounds.control < np.inf:
        error = adjoint_gain * bounds.control + adjoint_rounding(problem, proposal, adjoint, adjoint, 4)
        bounds = replace(bounds, final_time_adjoint=error, method=method.format(bounds.method))
    verdict = outcome.verdict._replace(proposal=proposal, bounds=bounds)
    times, target = problem.grid.stages, problem.target[:, 0]
    return outcome._replace(problem=problem, verdict=verdict, adjoint=adjoint, times=times, target=target, sweeps=None)
