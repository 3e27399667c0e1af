"""The evidence on hard limits inside exact steps, and what keeping them there costs.

A program limits the Bernstein coefficients of the outputs, and these prove the limits. But the gap refers to the limits
at all times, so a multiplier has to belong to a true time. That of a coefficient moves to its node, or is dropped if
that changes less. What this leaves of stationarity and slack is the *price*, which no basis removes.
"""

import math

import numpy as np

from pymor_fta.certificates.gap import Evidence
from pymor_fta.optimizers.program import Program, ProgramData
from pymor_fta.optimizers.proposal import Proposal
from pymor_fta.types import UNDERFLOW, Array

# The errors at the nodes grow by at most this factor between them.
INTERPOLATION = 2.5
# The least error of a coefficient against its size, and that of its row.
VALUE_ROUND_OFF, ROW_ROUND_OFF = 1e-11, 1e-9


class InnerEvidence:
    """Extends the `evidence` for a `proposal` to the `inner_rows` of the `program`."""

    def __init__(self, program: Program, data: ProgramData, proposal: Proposal, evidence: Evidence) -> None:
        assert program.between is not None
        between, rows, limited = program.between, program.inner_rows, program.problem.limited
        course, outputs = between.swept_course(data.start, proposal.control, data.drive), program.row_outputs[rows]
        self.rests, self.values = np.outer(course.rests, between.scales).ravel(), between.values(course.coefficients)
        self.after_change = course.after_change * between.scales
        multipliers, matrix = proposal.multipliers[rows], program.rows[rows]
        self.proposal = proposal._replace(multipliers=proposal.multipliers.copy())
        self.proposal.multipliers[rows] = kept = multipliers * program.near_node
        moved = (between.values(kept, transposed=True) - multipliers).dot(matrix).dot(program.inputs)
        self.stationarity = math.sqrt(moved.dot(moved))

        # Rounding inside a step is no worse than at the ends of this one and of those before.
        at_ends = np.maximum.accumulate(evidence.output_floors.reshape(-1, limited))
        # The last node of a step is its end, computed in another way.
        last = self.values.reshape(len(at_ends), between.nodes, -1)[:, -1]
        ends = evidence.observation[program.problem.observed :].reshape(at_ends.shape)[:, between.outputs]
        at_ends[:, between.outputs] += np.maximum.accumulate(np.abs(last - ends))
        floors = INTERPOLATION * at_ends[program.row_steps[rows], outputs] + VALUE_ROUND_OFF * course.sizes
        sizes = course.sizes.reshape(-1, len(between.outputs)).max(axis=0)
        accuracy = ROW_ROUND_OFF + np.minimum(at_ends[-1, between.outputs] / (sizes + UNDERFLOW), 1) * (sizes > 0)
        pressure = np.abs(kept).reshape(-1, len(between.outputs)).sum(axis=0)
        errors, pulls = (np.broadcast_to(part, limited)[between.outputs] for part in evidence.at_all_times)
        self.evidence = evidence._replace(
            observation=np.concatenate([evidence.observation, course.coefficients]),
            gradient=evidence.gradient + multipliers.dot(matrix).dot(program.inputs),
            floor=evidence.floor + float(pressure @ (accuracy * program.inner_lengths)),
            adjoint_error=evidence.adjoint_error + _paired(pressure, pulls),
            output_floors=np.concatenate([evidence.output_floors, floors]),
            output_errors=np.append(
                evidence.output_errors + 0 * evidence.output_floors, np.resize(errors, len(floors))
            ),
            pairing_error=evidence.pairing_error + _paired(pressure, errors),
        )


def _paired(pressure: Array, errors: Array) -> float:
    return float(pressure[pressure > 0] @ errors[pressure > 0])
