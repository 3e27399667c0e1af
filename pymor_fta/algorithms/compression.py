"""pyMOR's HaPOD, on snapshots that are computed as it asks for them."""

from collections.abc import Callable
from typing import Any

import numpy as np
from pymor.algorithms.hapod import hapod, inc_hapod_tree, std_local_eps
from pymor.core.logger import log_levels
from pymor.vectorarrays.interface import VectorArray
from pymor.vectorarrays.numpy import NumpyVectorSpace

from pymor_fta.numerics.pod import principal_components
from pymor_fta.numerics.spectra import Norm
from pymor_fta.numerics.types import Array

# The share of the error that the last POD may spend, as in the paper.
_OMEGA = 0.9


def compress(batches: int, snapshots: Callable[[int], list[Array]], tolerance: float, norm: Norm) -> list[Array]:
    """The modes, times their singular values, of several families of snapshots, each to a mean error `tolerance`.

    `snapshots(i)` gives batch i of every family, all of one shape. The families ride through one incremental HaPOD
    stacked on each other, so that each batch is computed once and then dropped.
    """
    size = norm.matrix.shape[0]
    failures: list[BaseException] = []

    def guarded(function: Callable[..., Any]) -> Callable[..., Any]:
        # The HaPOD runs in a thread that would print an exception and drop it. After one, the rest is skipped.
        def call(*args: Any) -> Any:
            try:
                return None if failures else function(*args)
            except BaseException as error:
                failures.append(error)
                return None

        return call

    def nothing() -> VectorArray:
        return NumpyVectorSpace(rows).empty()

    def leaf(node: Any) -> VectorArray:
        blocks = first.pop() if node.tag == 0 else guarded(snapshots)(node.tag)
        return nothing() if blocks is None else NumpyVectorSpace.make_array(np.vstack(blocks))

    def pod(U: VectorArray, error: float, *_: Any) -> tuple[VectorArray, Array]:
        modes = guarded(_stacked_pod)(U.to_numpy(), size, norm, error)
        return (
            (nothing(), np.ones(0)) if modes is None else (NumpyVectorSpace.make_array(modes), np.ones(modes.shape[1]))
        )

    first = [snapshots(0)]
    rows = size * len(first[0])
    tree = inc_hapod_tree(batches)
    try:
        with log_levels({'pymor.algorithms.hapod': 'WARNING'}):
            modes = hapod(tree, leaf, std_local_eps(tree, tolerance, _OMEGA, False), pod_method=pod)[0]
    except KeyboardInterrupt as interrupt:
        failures.append(interrupt)
    if failures:
        raise failures[0]
    return [family[:, family.any(axis=0)] for family in np.split(modes.to_numpy(), rows // size)]


def _stacked_pod(stack: Array, size: int, norm: Norm, error: float) -> Array:
    families = [principal_components(f[:, f.any(axis=0)], norm, error)[0] for f in np.split(stack, len(stack) // size)]
    width = max(family.shape[1] for family in families)
    return np.vstack([np.pad(family, ((0, 0), (0, width - family.shape[1]))) for family in families])
