"""The record that lets a model with a stored basis project full states."""

from typing import NamedTuple

import numpy as np
from pymor.vectorarrays.numpy import NumpyVectorSpace

from pymor_fta.io.rom.checks import check_fit
from pymor_fta.models.prepared.states import FullStates
from pymor_fta.models.reduced import ReducedControlModel
from pymor_fta.solvers.matrices import has_entries
from pymor_fta.solvers.operators.affine import Affine
from pymor_fta.types import Array


class StoredStates(NamedTuple):
    """`FullStates` without the basis, which has its own field."""

    fixed: Array
    mass: Affine
    root: Array | None


def of_model(rom: ReducedControlModel) -> StoredStates | None:
    full = rom.full_states
    if rom.stored_bases is None or full is None or not all(map(has_entries, full.mass.terms)):
        return None
    return StoredStates(full.fixed, full.mass, full.root)


def with_basis(stored: StoredStates | None, basis: Array | None, lifts: int) -> FullStates | None:
    if stored is None:
        return None
    if basis is None:
        raise ValueError('full_states need a basis')
    fixed, size = stored.fixed, len(basis)
    if len(fixed) and not ((np.diff(fixed) > 0).all() and fixed[0] >= 0 and fixed[-1] < size):
        raise ValueError('the dirichlet_rows must increase, and be rows of the basis')
    free = size - len(fixed)
    check_fit('the root of the full_states', stored.root, None, free)
    check_fit('the mass of the full_states', stored.mass, *[free if stored.root is None else len(stored.root)] * 2)
    return FullStates(NumpyVectorSpace(size), basis[:, :lifts], basis[:, lifts:], fixed, stored.mass, stored.root)
