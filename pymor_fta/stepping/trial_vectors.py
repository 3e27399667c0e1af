"""Vectors to try operators on that hide their entries. A back end need not have random ones."""

from contextlib import suppress
from dataclasses import replace

import numpy as np
from pymor.parameters.base import Mu

from pymor_fta.linalg.actions import NoAdjointError
from pymor_fta.linalg.bases import qr
from pymor_fta.linalg.blocks import entry_sizes, hstack, normalised, scrambled, zeros
from pymor_fta.linalg.matrices import absolute, symmetric_part
from pymor_fta.linalg.vectors import Dimension, is_native
from pymor_fta.stepping.dynamics import Dynamics
from pymor_fta.stepping.steps import window_grid
from pymor_fta.stepping.system import System
from pymor_fta.types import Block, Matrix

_SEEDS, _INVERSE_ITERATIONS = 2, 3
# Only a defect beyond this share counts, since the vectors may cancel in a product.
_CLEAR = 1e-10


def trial_vectors(system: System, mu: Mu) -> Block:
    """A few orthonormal vectors of the free rows, from smooth to rough, made of the inputs and the outputs.

    The smooth ones come from inverse iteration at `mu`: from a few very long implicit steps. The first call leaves the
    rough ones with a native `Dimension`, for the envelopes.
    """
    rng, rows = np.random.default_rng(0), system.rows
    length = 4 * system.grid.widths.sum(keepdims=True)
    grid = window_grid(system.grid, 0, 1)._replace(widths=length, exact=False, implicitness=1.0)
    blocks = [zeros(rows.size, _SEEDS) if is_native(rows.size) else rng.standard_normal((rows.size, _SEEDS))]
    # What fails here is reported by the first solve that needs it.
    with suppress(ValueError):
        for side in (side for table in (system.B.at(mu, grid.held_at), system.C.at(mu).T) for side in table.terms):
            blocks[0] = blocks[0] + normalised(side @ rng.standard_normal((side.shape[1], _SEEDS)))
        dynamics = Dynamics(replace(system, grid=grid), mu, refine=False)
        for _ in range(_INVERSE_ITERATIONS):
            blocks.append(normalised(dynamics.step(0, rows.cleared(blocks[-1]), None)[0]))
        # All of these may be constant, and in the kernel of A. Then what rounding leaves of their image is not.
        blocks.append(dynamics.step(0, blocks[-1] + normalised(dynamics.A.apply(0, blocks[-1])), None)[0])
    noise = normalised(scrambled(scrambled(blocks[-1]), 1))
    if isinstance(rows.size, Dimension) and rows.size.noise is None:
        rows.size.noise = noise.array
    return qr(hstack([*blocks, noise])[rows.free])[0]


def looks_symmetric(matrix: Matrix, vectors: Block) -> bool:
    """False if the orthonormal `vectors` show that `matrix` is not symmetric."""
    images, sizes = matrix @ vectors, (absolute(matrix) @ abs(vectors)).max(axis=0, initial=0)
    try:
        return bool((entry_sizes(images - matrix.T @ vectors) <= _CLEAR * sizes).all())
    except NoAdjointError:
        gram = vectors.T @ images
        return bool((np.abs(gram - gram.T) <= _CLEAR * np.abs(gram).max(initial=0)).all())


def looks_positive(matrix: Matrix, vectors: Block) -> bool:
    """False if the orthonormal `vectors` show that vᵀ `matrix` v can be negative."""
    gram = symmetric_part(vectors.T @ (matrix @ vectors))
    return bool((np.linalg.eigvalsh(gram) > -_CLEAR * np.abs(gram).max(initial=0)).all())
