"""A `PreparedCertificate` as the runtime reads it.

A regulator's state lies in the basis, so nothing is missed of it. Each floor is then a fixed combination of the sizes
|z| of the data, and of the *drift* of each input: how far the control is from one that keeps its rate limits exactly.
The multipliers w are those of the misses, of the weighted rates, and then of limited rows at the ends of the steps.
"""

import numpy as np

from pymor_fta.certificates.at_all_times import VALUE_ROUND_OFF
from pymor_fta.certificates.prepared.certificate import PreparedCertificate
from pymor_fta.export.course_tables import CourseTables
from pymor_fta.optimizers.program import Program
from pymor_fta.types import ROUNDING, Array

_MATRICES = 'primal_root primal_roundings adjoint_root adjoint_roundings miss_gradients weight_roots'
_OF_OUTPUTS = 'output_gains output_pulls carried_floors limiter_sizes'
_GAINS = 'CONTROL_GAIN OBSERVATION_GAIN METRIC_ROUNDING AIM_ROUNDING'


def certificate_tables(
    certificate: PreparedCertificate | None, program: Program, course: CourseTables
) -> tuple[dict[str, Array], dict[str, float]]:
    """The matrices and the constants. Without a `certificate`, the runtime reads none of them."""
    if certificate is None:
        constants = dict.fromkeys(_GAINS.split(), 0.0) | {'HAS_CERTIFICATE': 0, 'ADJOINT_ENDS': 0}
        return dict.fromkeys(f'{_MATRICES} {_OF_OUTPUTS}'.split(), np.zeros((1, 0))), constants
    observed, (steps, inputs), width = program.problem.observed, program.shape, certificate.primal_root.shape[1]
    # From the entries of a control to the drift of their input.
    drifts = np.tile(np.eye(inputs), (steps, 1)) * program.has_rate_limits
    by_drift = [np.linalg.norm(certificate.primal_root, axis=0)[-len(drifts) :], program.curvatures]

    gradients, roots = certificate.gradient[:observed], certificate.weight_roots[:observed]
    rate_roundings = np.zeros(0)
    if (rates := program.rates) is not None and rates.weight is not None:
        gradients = np.vstack([gradients, rates.weight @ rates.matrix @ program.inputs])
        roots = np.append(roots, np.sqrt(rates.envelope.sum(axis=1)))
        rate_roundings = ROUNDING * np.linalg.norm(rates.envelope @ abs(rates.matrix) @ abs(program.inputs), axis=1)
    of_rates = np.full(len(rate_roundings), observed)
    matrices = {
        'primal_root': certificate.primal_root,
        'primal_roundings': np.hstack([certificate.primal_roundings[:2, :width], 3 * np.array(by_drift) @ drifts]),
        'adjoint_root': np.insert(certificate.adjoint_root, of_rates, 0, axis=1),
        'adjoint_roundings': np.insert(
            certificate.adjoint_roundings[:2], of_rates, np.outer([0, 1], rate_roundings), axis=1
        ),
        'miss_gradients': gradients,
        'weight_roots': np.diag(roots),
    }
    constants = {
        'HAS_CERTIFICATE': 1,
        'ADJOINT_ENDS': certificate.adjoint_root.shape[1] - observed,
        'CONTROL_GAIN': certificate.control_gain.safe,
        'OBSERVATION_GAIN': certificate.observation_gain.safe,
        'METRIC_ROUNDING': certificate.metric_rounding + ROUNDING,
        'AIM_ROUNDING': program.aim_rounding,
    }
    return matrices | _output_tables(certificate, program, course, drifts), constants


def _output_tables(
    certificate: PreparedCertificate, program: Program, course: CourseTables, drifts: Array
) -> dict[str, Array]:
    """The margin of an output is its gain times Δ_pr, plus its floor. Its pull is the error of its row."""
    steps, count, width = course.carried.shape
    if (region := certificate.region) is not None:
        gains, any_time = certificate.growth * region.norms[None], certificate.growth * region.norms
        at_ends, limiter_sizes = VALUE_ROUND_OFF * region.state_sizes[None], region.roundings / VALUE_ROUND_OFF
    else:
        gains, any_time = certificate.output_gains[1].reshape(steps, count), np.zeros(count)
        at_ends, limiter_sizes = certificate.primal_roundings[3:, :width].reshape(steps, count, width), np.eye(count)
        if certificate.anytime is not None:
            any_time = np.where(course.inside, certificate.anytime.errors(1.0, 0.0), 0)
            gains = np.where(course.inside, any_time, gains)
    floors, controls = course.floors_inside(at_ends), slice(width - len(drifts), width)
    pulls = limiter_sizes @ np.linalg.norm(floors[..., controls].max(axis=0) @ np.abs(program.inputs), axis=1)
    pulls += any_time * certificate.control_gain.safe / certificate.growth + course.row_floors()
    floors = np.concatenate([np.broadcast_to(floors, course.sizes.shape), course.sizes[..., controls] @ drifts], axis=2)
    return {
        'output_gains': gains,
        'output_pulls': pulls,
        'carried_floors': floors.max(axis=0) if course.is_region else np.concatenate(floors),
        'limiter_sizes': limiter_sizes,
    }
