"""How much of a residual is felt at the end of a step of a symmetric system.

The end of a step is a contour integral over resolvents. So only the Laplace transform of the residual on that contour
counts, and not the brief layers at the start of the step, which the mean of its square would see in full.
"""

import math
from collections.abc import Callable

import numpy as np

from pymor_fta.linalg.bases import gram_root
from pymor_fta.linalg.flows import MAJOR, MINOR, Combination, Modes
from pymor_fta.linalg.matrices import triangle
from pymor_fta.types import ROUNDING, Array

# The midpoint rule on the upper half of the parabola ½ + (1 + iu)². For all z ≥ 0, the real part of
# Σ RESIDUES / (NODES + z) is exp(−z), up to less than rounding.
_SPACING, _COUNT = 1 / 7, 45
_ROOTS = 1 + 1j * _SPACING * (np.arange(_COUNT) + 0.5)
NODES = 0.5 + _ROOTS**2
RESIDUES = 2 * _SPACING / np.pi * _ROOTS * np.exp(NODES)
# The largest z / |node + z|.
_RESOLVENT_NORMS = np.where(NODES.real < 0, np.abs(NODES) / NODES.imag, 1)
# With these weights a constant has its own square.
_OF_CONSTANT = float(np.abs(RESIDUES) * _RESOLVENT_NORMS @ np.abs(NODES) ** -2)
_WEIGHTS = np.abs(RESIDUES) * _RESOLVENT_NORMS / _OF_CONSTANT
CONTOUR_GAIN = _OF_CONSTANT * (1 + float((np.abs(RESIDUES) / _RESOLVENT_NORMS).sum()) / 2)
"""The factor on a product of two residuals. Its summands are for errors within a step, and for those it hands on."""
# So many nodes, so far apart, stand for all where a basis is chosen.
_FEW, _STRIDE = 6, 5


def contour_root(function: Combination, E: Array, A: Array, modes: Modes, width: float, rate: float) -> Array:
    """A T with ‖T (x(0), v)‖² ≥ the weighted squares of the transform of exp(−`rate` t) `function`(t) at the nodes.

    The `modes` are those of the last unknowns. The *lifts* before them obey scalar equations.

    All data act as loads on those modes: the start by its momentum, and the lifts and the inputs by their *signals*.
    At a node, a load with the modal coordinates d leaves itself, plus `by_pencil` d, plus `by_modes` (`gains` d).
    Nothing in that divides by the mass of a mode, which a penalty makes tiny and inaccurate.
    """
    lifts, size = len(E) - len(modes.masses), len(modes.masses)
    nodes, of_state, of_rate = NODES[:, None] + rate * width, function.of_state, function.of_rate
    signals = _signals(function.loads[:lifts], E.diagonal()[:lifts], A.diagonal()[:lifts], nodes, width)
    loads = _as_loads(of_state, of_rate, function.of_input, lifts, width)
    drive = modes.vectors.T @ _as_loads(A, E, function.loads, lifts, width)[lifts:]

    stiffnesses = modes.shift * modes.masses - 1
    by_states, by_rates = of_state[:, lifts:] @ modes.vectors, of_rate[:, lifts:] @ modes.vectors
    by_pencil, by_modes = by_states - modes.shift * by_rates, by_states * modes.masses - by_rates * stiffnesses
    resolvents = 1 / (nodes * modes.masses - width * stiffnesses)
    gains, direct = (modes.shift * width - nodes) * resolvents, loads + by_pencil @ drive
    columns = np.hstack([by_modes, direct[:, size:]])
    responses = np.concatenate([gains[:, :, None] * (drive[:, size:] @ signals), signals], axis=1)

    # The shares along two profiles are formed before they are squared, since they may cancel between the modes.
    (leading_gains, gains), (leading_responses, responses) = _split(gains), _split(responses)
    of_start = (by_modes * leading_gains[:, None]) @ drive[:, :size]
    of_start[0] += math.sqrt(_WEIGHTS.sum()) * direct[:, :size]
    shared = np.concatenate(np.concatenate([of_start, columns @ leading_responses], axis=2))
    rest = _root_of_samples(columns, gains, responses)
    rest = np.hstack([rest[:, :size] @ drive[:, :size], rest[:, size:]])

    # Rounding acts on the lengths that the columns would have at each node if nothing had cancelled in them.
    state, change = np.array(function.lengths[:2])[:, lifts:] @ np.abs(modes.vectors)
    of_modes = state * (1 + width * np.abs(resolvents)) + change * (modes.shift + np.abs(nodes * resolvents))
    lengths = _as_loads(*function.lengths, lifts, width) + of_modes @ np.abs(drive)
    lengths = np.hstack([lengths[:, :size], (lengths[:, None, size:] @ np.abs(signals))[:, 0]])
    hidden = MINOR / MAJOR * lengths.shape[1] * ROUNDING**2 * (_WEIGHTS @ lengths**2)

    root = math.sqrt(MAJOR) * triangle(np.vstack([shared, rest, np.diag(np.sqrt(hidden))]))
    return np.hstack([root[:, size : size + lifts], root[:, :size], root[:, size + lifts :]])


def few_samples(transform: Callable[[complex], Array]) -> Array:
    """Real columns whose squares add up to about the weighted ones of the `transform` at all nodes."""
    few = slice(_STRIDE // 2, _FEW * _STRIDE, _STRIDE)
    pairs = zip(NODES[few], np.sqrt(_STRIDE * _WEIGHTS[few]), strict=True)
    block = np.hstack([weight * transform(node) for node, weight in pairs])
    return np.hstack([block.real, block.imag])


def _as_loads(of_state: Array, of_rate: Array, of_input: Array, lifts: int, width: float) -> Array:
    """The columns for the start of the modes, and then those for the signals."""
    return np.hstack([of_rate[..., lifts:] / width, of_state[..., :lifts], of_rate[..., :lifts], of_input])


def _signals(loads: Array, masses: Array, stiffnesses: Array, nodes: Array, width: float) -> Array:
    """For each node, from the start of the lifts and the inputs to the transforms of (lifts, −their rates, inputs)."""
    nodes, (lifts, inputs) = nodes[:, :, None], loads.shape
    starts, constants = np.eye(lifts, lifts + inputs), np.eye(inputs, lifts + inputs, lifts) / nodes
    masses, stiffnesses = masses[:, None], stiffnesses[:, None]
    drives, pencils = loads @ np.eye(inputs, lifts + inputs, lifts), nodes * masses - width * stiffnesses
    values, rates = (masses * starts + width * drives / nodes) / pencils, (stiffnesses * starts + drives) / pencils
    return np.concatenate([values, -rates, constants], axis=1)


def _samples(values: Array) -> Array:
    """Real ones with their weights, from complex `values` at the nodes."""
    weighted = (np.sqrt(_WEIGHTS) * values.T).T
    return np.concatenate([weighted.real, weighted.imag])


def _split(values: Array) -> tuple[Array, Array]:
    """The shares of the samples along the `_PROFILES`, and what is left of them."""
    samples = _samples(values)
    shares = np.tensordot(_PROFILES.T, samples, 1)
    return shares, samples - np.tensordot(_PROFILES, shares, 1)


# Orthonormal. The first is constant, as the gain of a very fast mode is, and the second completes that of a slow one.
_PROFILES = np.linalg.qr(_samples(np.column_stack([NODES**0, 1 / NODES])))[0]
_PROFILES *= np.sign(_PROFILES[0, 0])


def _root_of_samples(columns: Array, gains: Array, responses: Array) -> Array:
    """Of the sum over the samples of ‖`columns` (`gains` p + `responses` v)‖², for p of the leading columns and v."""
    (samples, count, inputs), size, products = responses.shape, gains.shape[1], columns.T @ columns
    flat = responses.transpose(1, 0, 2).reshape(count, samples * inputs)
    applied = (products @ flat).reshape(count, samples, inputs)
    mixed = (gains.T[:, None] @ applied[:size])[:, 0]
    last = flat.reshape(count * samples, inputs).T @ applied.reshape(count * samples, inputs)
    gram = np.block([[products[:size, :size] * (gains.T @ gains), mixed], [mixed.T, last]])
    # The squares of the inputs have cancelled, and their rounding errors have not.
    sizes = np.sqrt(products.diagonal()) @ np.linalg.norm(responses, axis=0)
    return gram_root(gram + np.diag(np.pad(ROUNDING * (count + samples) * sizes**2, (size, 0))))
