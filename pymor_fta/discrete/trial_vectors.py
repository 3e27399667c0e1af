"""Vectors to try operators on that hide their entries. A back end need not have random ones."""

from contextlib import suppress
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from pymor.parameters.base import Mu

from pymor_fta.discrete.dynamics import Dynamics
from pymor_fta.discrete.system import System
from pymor_fta.solvers.matrices import absolute
from pymor_fta.solvers.operators.actions import NoAdjointError
from pymor_fta.solvers.vectors.blocks import hstack, normalised, zeros
from pymor_fta.solvers.vectors.native import is_native
from pymor_fta.solvers.vectors.qr import qr
from pymor_fta.solvers.vectors.rounding import entry_sizes, scrambled
from pymor_fta.types import Array, Block, Matrix

_SEEDS, _INVERSE_ITERATIONS = 2, 3
# Only a defect beyond this share counts, since the vectors may cancel in a product.
_CLEAR = 1e-10


class _OneStep(NamedTuple):
    widths: Array
    stages: Array
    theta: float = 1.0


def trial_vectors(system: System, mu: Mu) -> Block:
    """A few orthonormal vectors of the free rows, from smooth to rough, made of the inputs and the outputs.

    The smooth ones come from inverse iteration at `mu`: from a few very long implicit steps.
    """
    rng, rows = np.random.default_rng(0), system.rows
    grid = _OneStep(4 * system.grid.widths.sum(keepdims=True), system.grid.stages[:1])
    blocks = [zeros(rows.size, _SEEDS) if is_native(rows.size) else rng.standard_normal((rows.size, _SEEDS))]
    # What fails here is reported by the first solve that needs it.
    with suppress(ValueError):
        for side in (side for table in (system.B.at(mu, grid.stages), system.C.at(mu).T) for side in table.terms):
            blocks[0] = blocks[0] + normalised(side @ rng.standard_normal((side.shape[1], _SEEDS)))
        dynamics = Dynamics(replace(system, grid=grid), mu, refine=False)
        for _ in range(_INVERSE_ITERATIONS):
            blocks.append(normalised(dynamics.step(0, rows.cleared(blocks[-1]), None)[0]))
    return qr(hstack([*blocks, scrambled(blocks[-1])])[rows.free])[0]


def looks_definite(matrix: Matrix, vectors: Block) -> bool:
    """False if the orthonormal `vectors` show that `matrix` is not symmetric positive definite."""
    images = matrix @ vectors
    with suppress(NoAdjointError):
        sizes = (absolute(matrix) @ abs(vectors)).max(axis=0, initial=0)
        if (entry_sizes(images - matrix.T @ vectors) > _CLEAR * sizes).any():
            return False
    gram = vectors.T @ images
    size = _CLEAR * np.abs(gram).max(initial=0)
    return bool((np.abs(gram - gram.T) <= size).all() and (np.linalg.eigvalsh(gram) > -size).all())
