"""The steady Kalman filter of a regulator, which also estimates what the model does not know.

There are as many slowly drifting unknowns as sensors: loads through F first, then biases of the sensors, and loads
through B only where neither can serve, as for an integrator. Any lasting error of the prediction then ends in them.
"""

from typing import NamedTuple

import numpy as np
from scipy.linalg import block_diag, orth, solve_triangular

from pymor_fta.feedback.realization import Realization
from pymor_fta.linalg.matrices import symmetric_part
from pymor_fta.types import UNDERFLOW, Array

# By default an unknown may move the sensors by this share of their noise in each step.
_DRIFT = 0.3
# What an unknown adds for good to the effect of those before it is also about the rate at which it is learnt. It serves
# from these rates on: as a load, as a bias, as a load on the inputs, and as a bias where nothing else does.
_LEAST_RATES = 3e-2, 5e-3, 3e-4, 1e-7
# A load has no lasting effect on the sensors if no more than this share of its summands is left.
_UNFELT = 1e-6
# The inputs have at least the noise that moves the sensors by this share of theirs. Else no unstable mode is corrected.
_LEAST_NOISE = 1e-6
_MAX_DOUBLINGS, _CONVERGED = 30, 1e-13
# A covariance this close to the steady one counts as that.
SETTLED = 1e-6
# Modes that never decay count as decaying at this rate, so that steady states exist.
_SLOWEST = 1e-12


class Unknowns(NamedTuple):
    """The parts of a vector of unknowns, or of a block of them."""

    loads: Array
    """They add to the disturbance."""
    biases: Array
    """They add to the sensors."""
    inputs: Array
    """They add to the control."""


class SteadyFilter:
    """For the standard deviations of the noise, and of the `drift` in a step. That is None for the default."""

    def __init__(self, plant: Realization, input_noise: Array, output_noise: Array, drift: Array | None) -> None:
        (size, inputs), loads = plant.B.shape, plant.forcing[:, 1:]
        self._noise, self._size, self._splits = output_noise, size, np.cumsum([loads.shape[1], len(output_noise)])
        # From here on, each output is in the unit of its noise.
        C = plant.C / output_noise[:, None]
        reach = np.linalg.norm(C) * np.linalg.norm(plant.B, axis=0)
        noise = plant.B * np.maximum(input_noise, _LEAST_NOISE / np.where(reach > 0, reach, np.inf))
        covariance = _steady_covariance(plant.A, C, noise)
        self._plain_gain = plant.A @ _gain(covariance, C)
        self._settling = (1 + _SLOWEST) * np.eye(size) - plant.A + self._plain_gain @ C

        self._directions = np.zeros((self._splits[-1] + inputs, 0))
        if drift is None or drift.ndim or drift:
            self._directions = self._drifts(plant, C, covariance, drift)
        # The unknowns follow the state. The Riccati equation takes only their independent drifts.
        total = size + len(self._directions)
        self.A, lift = np.eye(total), block_diag(np.eye(size), self._directions)
        self.A[:size] = np.hstack([plant.A, loads, np.zeros((size, len(C))), plant.B])
        self.C = np.hstack([C, self.split(np.eye(self.unknowns)).biases / output_noise[:, None]])
        A, C = block_diag(plant.A, np.eye(count := self._directions.shape[1])), self.C @ lift
        A[:size], noise = self.A[:size] @ lift, block_diag(noise, np.eye(count))
        covariance = _steady_covariance(A, C, noise) if count else covariance
        self.covariance, self.noise_root = lift @ covariance @ lift.T, lift @ noise
        """With `A` and `C`, these are the filter's model of the state and the unknowns."""
        self._disturbed = self.noise_root @ self.noise_root.T
        gain = _gain(covariance, C)
        self.gain = lift @ gain / output_noise
        """From the errors of the predicted sensors to the change of the state and of the unknowns."""
        self.poles = np.linalg.eigvals(A - A @ gain @ C)

    @property
    def unknowns(self) -> int:
        return len(self._directions)

    def split(self, unknowns: Array) -> Unknowns:
        first, second = self._splits
        return Unknowns(unknowns[:first], unknowns[first:second], unknowns[second:])

    def correction(self, errors: Array, covariance: Array | None) -> tuple[Array, Array, Array | None]:
        """Of the state and of the unknowns for the `errors` of the predicted sensors, and the next `covariance`.

        That is None while it is the steady one. A sensor that is NaN is left out. No steady gain need be stable without
        it, so the covariance is followed from then on, until it is steady again.
        """
        read, size = ~np.isnan(errors), self._size
        if covariance is None and read.all():
            change = self.gain.dot(errors)
            return change[:size], change[size:], None
        covariance = self.covariance if covariance is None or covariance.shape != self.A.shape else covariance
        gain = _gain(covariance, C := self.C[read])
        change, left = gain.dot((errors / self._noise)[read]), covariance - gain @ (C @ covariance)
        # Joseph's form keeps it semidefinite.
        corrected = left - (left @ C.T - gain) @ gain.T
        following, steady = (
            symmetric_part(self.A @ corrected @ self.A.T) + self._disturbed,
            self.covariance.diagonal(),
        )
        settled = (np.abs(following.diagonal() - steady) <= SETTLED * steady).all()
        return change[:size], change[size:], None if settled or not np.isfinite(following).all() else following

    def deviations(self, of_state: Array, of_biases: Array) -> Array:
        """The steady standard deviations of some outputs, as they are predicted one step ahead."""
        rows = np.hstack([of_state, of_biases @ self.split(np.eye(self.unknowns)).biases])
        return np.sqrt(np.abs(((rows @ self.covariance) * rows).sum(axis=1)))

    def settled(self, loads: Array) -> tuple[Array, Array]:
        """A steady state under constant `loads` v with the outputs y is X v + Y y. This gives X and Y.

        They come from the filter without unknowns. It is stable, so they exist for an integrator too.
        """
        states = np.linalg.solve(self._settling, np.hstack([loads, self._plain_gain / self._noise]))
        return states[:, : loads.shape[1]], states[:, loads.shape[1] :]

    def _drifts(self, plant: Realization, C: Array, covariance: Array, drift: Array | None) -> Array:
        """For each independent drift, what it changes of the unknowns in a step."""
        by_loads, by_outputs = self.settled(np.hstack([plant.forcing[:, 1:], plant.B]))
        count, seen = self._splits[0], symmetric_part(C @ covariance @ C.T)
        whitening = solve_triangular(np.linalg.cholesky(np.eye(len(C)) + seen), np.eye(len(C)), lower=True)
        # What a constant value of each unknown leaves of the prediction's error for good.
        of_loads, of_biases = whitening @ C @ by_loads, whitening @ (np.diag(1 / self._noise) - C @ by_outputs)
        lengths = np.linalg.norm(of_loads, axis=0)
        felt = lengths > _UNFELT * np.linalg.norm(np.abs(whitening @ C) @ np.abs(by_loads), axis=0)
        units = _DRIFT * felt / (lengths + UNDERFLOW)
        # A bias has to drift as fast as the noise of the state moves the sensors, or the state takes its place.
        bias_units = self._noise[:, None] * np.linalg.cholesky(_DRIFT**2 * np.eye(len(C)) + seen)
        rates = np.ones(count) if drift is None or not drift.ndim else drift
        kinds = [
            (of_loads[:, :count], np.diag(units[:count] * (rates > 0))),
            (of_biases, bias_units),
            (of_loads[:, count:], np.diag(units[count:])),
            (of_biases, bias_units),
        ]
        explained, chosen = np.zeros((len(C), 0)), []
        for (effects, scales), least in zip(kinds, _LEAST_RATES, strict=True):
            rest = effects @ scales - explained @ (explained.T @ effects @ scales)
            left, values, right = np.linalg.svd(rest, full_matrices=False)
            rank = int((values > least).sum())
            explained = np.hstack([explained, left[:, :rank]])
            chosen.append(scales @ right[:rank].T)
        chosen[1] = np.hstack([chosen[1], chosen.pop()])
        if drift is not None and drift.ndim:
            chosen[0] = drift[:, None] * _orthonormal(chosen[0] / np.where(drift > 0, drift, 1)[:, None])
        elif drift is not None:
            chosen = [drift * _orthonormal(part) for part in chosen]
        return block_diag(*chosen)


def _gain(covariance: Array, C: Array) -> Array:
    """For outputs with the noise one."""
    cross = C @ covariance
    return np.linalg.solve(np.eye(len(C)) + cross @ C.T, cross).T


def _orthonormal(columns: Array) -> Array:
    return orth(columns, rcond=0) if columns.size else columns


@np.errstate(all='ignore')
def _steady_covariance(A: Array, C: Array, noise: Array) -> Array:
    """Of the prediction, for outputs with the noise one and the covariance `noise` `noise`ᵀ in each step.

    Each pass doubles the number of steps. Unlike SciPy's solver, that takes modes that neither decay nor are disturbed.
    """
    flow, information, covariance = A.T, C.T @ C, noise @ noise.T
    for _ in range(_MAX_DOUBLINGS):
        try:
            solved = np.linalg.solve(np.eye(len(A)) + information @ covariance, np.hstack([flow, information]))
        except np.linalg.LinAlgError:
            solved = np.full((len(A), 2 * len(A)), np.nan)
        change = flow.T @ covariance @ solved[:, : len(A)]
        information = symmetric_part(information + flow @ solved[:, len(A) :] @ flow.T)
        flow, covariance = flow @ solved[:, : len(A)], symmetric_part(covariance + change)
        if not np.isfinite(covariance).all():
            raise ValueError('The sensors do not see an unstable motion of the system, so no filter can. Add a sensor.')
        if (np.abs(change.diagonal()) <= _CONVERGED * np.abs(covariance.diagonal())).all():
            break
    return covariance
