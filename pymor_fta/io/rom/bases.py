"""The bases of a reduced model, taken from a reductor that may have grown since."""

from collections.abc import Callable
from functools import partial

import numpy as np

from pymor_fta.estimators.offline.assembly import Basis
from pymor_fta.models.adjoint_basis.two_stage import TwoStageModel
from pymor_fta.models.ltv import LTVModel
from pymor_fta.models.reduced import ReducedControlModel
from pymor_fta.reductors.base import Reductor
from pymor_fta.reductors.galerkin import GalerkinReductor
from pymor_fta.reductors.projection import project_affine
from pymor_fta.reductors.two_stage import TwoStageReductor
from pymor_fta.solvers.operators.affine import Affine
from pymor_fta.solvers.threads import single_blas_thread
from pymor_fta.solvers.vectors.native import Vectors, to_array
from pymor_fta.types import Array, SingularError

_TOLERANCE = 1e-9
_OTHER_MODEL = 'reductor did not build this rom: {}. Pass the rom and the reductor of one Reduction.'


def with_bases(rom: ReducedControlModel, reductor: Reductor) -> ReducedControlModel:
    """`rom` with its bases as arrays. If it was pickled, it has lost its tie to the full states, and gets that back."""
    rom = rom.with_(stored_bases=_bases_of(rom, reductor))
    if not isinstance(reductor, GalerkinReductor):
        return rom
    basis = _leading(reductor, 'RB', rom.system.order - len(rom.system.dirichlet_rows))
    return rom.with_(full_states=reductor.workspace.full_states(basis))


def _bases_of(rom: ReducedControlModel, reductor: Reductor) -> dict[str, Array]:
    """The bases of `rom`, known by the fact that they project the full system to the reduced one."""
    kind = TwoStageReductor if isinstance(rom, TwoStageModel) else GalerkinReductor
    if not isinstance(reductor, kind):
        raise ValueError(
            f'reductor must be the {kind.__name__} that built the rom, but is a {type(reductor).__name__}.'
        )
    system = rom.system
    sizes = {name: space.dim for name, space in rom.basis_spaces().items()}
    sizes['primal' if 'primal' in sizes else 'RB'] -= len(system.dirichlet_rows)
    bases = {name: _leading(reductor, name, sizes[name.removesuffix('_test')]) for name in reductor.bases}
    with single_blas_thread():
        if isinstance(rom, TwoStageModel):
            test = bases['adjoint_test']
            final_data = project_affine(reductor.workspace.system.E.T, test.vectors, bases['fta'].vectors)
            same = (
                _projects_to(system, reductor, bases['primal'], bases['primal_test'], True)
                and _projects_to(system.adjoint_system, reductor, test, bases['adjoint'], False)
                and _agree(rom.final_data, final_data)
            )
        else:
            same = _is_galerkin_projection(system, reductor, bases['RB'])
    if not same:
        raise ValueError(_OTHER_MODEL.format('its bases give another reduced system'))
    columns = {name: reductor.workspace.split.folded(bases[name].columns) for name in sizes}
    return {name: to_array(block.array) if isinstance(block, Vectors) else block for name, block in columns.items()}


def _leading(reductor: Reductor, name: str, size: int) -> Basis:
    if (available := len(reductor.bases[name])) < size:
        raise ValueError(_OTHER_MODEL.format(f'its basis {name} has {available} vectors, and the rom uses {size}'))
    return reductor.workspace.basis(name).first(size)


def _is_galerkin_projection(system: LTVModel, reductor: Reductor, basis: Basis) -> bool:
    assert isinstance(reductor, GalerkinReductor)
    return _is_result(system, basis, partial(reductor.workspace.project, basis))


def _projects_to(system: LTVModel, reductor: Reductor, trial: Basis, test: Basis, with_data: bool) -> bool:
    return _is_result(system, trial, partial(reductor.workspace.projector.system, trial, test, with_data=with_data))


def _is_result(system: LTVModel, trial: Basis, project: Callable[[Affine], LTVModel]) -> bool:
    """`project` takes the reduced output operator, which is not compared."""
    if trial.lifts.shape[1] != len(system.dirichlet_rows):
        return False
    stored = system.discrete_system
    try:
        projected = project(Affine('C', stored.C.shape)).discrete_system
    except SingularError:
        return False
    names = ('E', 'A', 'B', 'forcing', 'initial', 'product')
    return all(_agree(getattr(stored, name), getattr(projected, name)) for name in names)


def _agree(first: Affine, second: Affine) -> bool:
    if first.shape != second.shape or len(first.terms) != len(second.terms):
        return False
    scale = max((np.abs(term).max(initial=0) for term in first.terms), default=0)
    pairs = zip(first.terms, second.terms, strict=True)
    return all(np.abs(one - other).max(initial=0) <= _TOLERANCE * scale for one, other in pairs)
