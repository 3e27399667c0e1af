"""The residual gain of a sweep whose steps are all alike. It follows from the response to the first impulse."""

import numpy as np
import scipy.fft

from pymor_fta.discrete.dynamics import Dynamics
from pymor_fta.estimators.online.residuals import StepDefects
from pymor_fta.solvers.matrices import largest_eigenvalue
from pymor_fta.types import Array

# Up to this many impulses in all, their Gram matrix is formed.
_FEW_IMPULSES = 128


def steady_gain(
    dynamics: Dynamics, defects: StepDefects, weights: Array, inputs: Array, source: Array
) -> tuple[float, float]:
    """A bound on (Σ weights_k ‖defect_k‖²)^½, where each step has any combination of the `inputs` with that `source`.

    The combinations of all steps have the norm one together. The second result bounds the Frobenius norm of the states
    of all impulses, each of which repeats a part of those of the first.
    """
    steps, count, backwards = dynamics.steps, source.shape[1], defects.transposed
    first = steps - 1 if backwards else 0
    states = dynamics.run(np.zeros_like(source), lambda k: source if k == first else None, backwards)
    responses = defects.of(defects.split(states)).reshape(steps, count, defects.rank)
    responses[first] += defects.B.apply(first, inputs).T
    if defects.parts is not None and defects.choices is not None:
        squares = np.einsum('kcr,kcr->r', responses, responses)
        responses *= np.sqrt(defects.parts.reliefs(defects.choices.max(axis=0)[None], squares[None]))
    gain = np.sqrt(weights.max() * _squared_toeplitz_norm(responses[::-1] if backwards else responses))
    return float(gain), float(np.sqrt(steps) * np.linalg.norm(states.states))


def _squared_toeplitz_norm(responses: Array) -> float:
    """Of the causal convolution with the `responses` of shape (lags, impulses, rows), over as many steps as lags."""
    steps, count, rows = responses.shape
    if not np.isfinite(responses).all():
        return np.inf
    if steps * count > _FEW_IMPULSES:
        # The matrix is a block of a circulant one of twice its size, which the Fourier transform makes block diagonal.
        spectrum = scipy.fft.rfft(responses, scipy.fft.next_fast_len(2 * steps - 1, True), axis=0)
        return float(np.linalg.eigvalsh(spectrum @ spectrum.conj().mT).max())
    flat = responses.reshape(steps * count, rows)
    # An impulse one step earlier has one more lag to go. So the blocks add up along each diagonal, here by doubling.
    gram, shift = flat @ flat.T, count
    while shift < len(gram):
        gram[shift:, shift:] += gram[:-shift, :-shift]
        shift *= 2
    return largest_eigenvalue(gram)
