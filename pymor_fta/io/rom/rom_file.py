"""Reduced models in files, if wanted with their bases, from a reductor that may have grown since."""

import os
from collections.abc import Callable
from functools import partial
from typing import cast

import numpy as np
from pymor.models.interface import Model

from pymor_fta.io.files import as_path, prefix_errors
from pymor_fta.io.rom.archive import Arrays, Json, read_archive, write_archive
from pymor_fta.io.rom.records import decode, encode
from pymor_fta.io.rom.schema import MODEL
from pymor_fta.linalg.vectors import Vectors, to_array
from pymor_fta.models.adjoint_basis import FTAModel, TwoStageModel
from pymor_fta.models.ltv import LTVModel
from pymor_fta.models.reduced import ReducedControlModel
from pymor_fta.models.reduced_ltv import ReducedLTVModel
from pymor_fta.operators.affine import Affine
from pymor_fta.operators.projection import project_affine
from pymor_fta.parallel.resources import single_blas_thread
from pymor_fta.reductors.base import Reductor
from pymor_fta.reductors.galerkin import GalerkinReductor
from pymor_fta.reductors.two_stage import TwoStageReductor
from pymor_fta.stepping.system_projector import Basis
from pymor_fta.types import SingularError

_TOLERANCE = 1e-9
_OTHER_MODEL = 'reductor did not build this rom: {}. Pass the rom and the reductor of one Reduction.'


def save_rom(rom: ReducedControlModel, path: str | os.PathLike[str], *, reductor: Reductor | None = None) -> None:
    """Store a reduced model with its certificate, and without the full model.

    The file holds arrays and JSON, and no code. An existing file is replaced only by a complete new one.

    Parameters
    ----------
    rom
        A model of `reduce`, a fully reduced one such as that of `combined_greedy`, or one from `load_rom`.
    path
        The file. No suffix is added.
    reductor
        The reductor that built `rom`. With it the bases, each (n, size), are stored too, and the loaded model can
        `reconstruct` full vectors. A model of `reduce` then holds E too, so that its `Controller` takes full states.

    Examples
    --------
    >>> import tempfile
    >>> import pymor_fta as fta
    >>> system = fta.LTVModel([-1, -2, -3], [1, 1, 1], [1, 0.5, 0.1], time_grid=fta.TimeGrid.uniform(1, 10))
    >>> reduction = fta.reduce(fta.OptimalControlModel(system, control_weight=0.1, target_output=1), None)
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     save_rom(reduction.rom, f'{folder}/model.rom', reductor=reduction.reductor)
    ...     rom = load_rom(f'{folder}/model.rom')
    >>> rom.optimize().bounds.control < 1e-4, rom.reconstruct(rom.solve()).dim
    (True, 3)
    """
    if type(rom) not in (ReducedControlModel, TwoStageModel):
        raise ValueError(f'rom cannot be stored: {_why_not_stored(rom)}')
    file = as_path(path)
    if reductor is not None:
        rom = _with_bases(rom, reductor)
    arrays: Arrays = {}
    with prefix_errors('rom cannot be stored'):
        record = encode(rom, MODEL, arrays)
        # What cannot be loaded must not replace a file that can.
        _build(record, dict(arrays))
    with prefix_errors(file):
        write_archive(file, record, arrays, rom.controller_table)


def load_rom(path: str | os.PathLike[str]) -> ReducedControlModel:
    """The reduced model that `save_rom` stored at `path`; see there for an example. Loading runs no code from the file.

    A damaged, foreign or newer file raises a `ValueError` with the reason.
    """
    file = as_path(path)
    with prefix_errors(file):
        record, arrays, controller = read_archive(file)
        with prefix_errors('it holds no valid model'):
            rom = _build(record, arrays)
            return rom.with_(controller_table=controller) if controller else rom


def _build(record: Json, arrays: Arrays) -> ReducedControlModel:
    try:
        rom = decode(record, MODEL, arrays)
    except RecursionError:
        raise ValueError('its records are nested too deeply') from None
    except AssertionError as error:
        # pyMOR checks its arguments by assertions.
        raise ValueError(f'its parts do not fit together ({error})') from None
    if arrays:
        raise ValueError(f'the array {next(iter(arrays))!r} belongs to no record')
    return cast(ReducedControlModel, rom)


def _why_not_stored(model: object) -> str:
    kind = type(model).__name__
    if isinstance(model, FTAModel):
        return (
            'an FTAModel still solves with the full system. Use reduce, or reduce the system too, as '
            'greedy_then_system and combined_greedy do.'
        )
    if hasattr(model, 'rom') and not isinstance(model, Model):
        return f'it is a {kind}. Pass its rom.'
    if hasattr(model, 'reductor'):
        return f'this {kind} holds the full model. Pass model.reductor.reduce(), the reduced model that it has built.'
    if isinstance(model, ReducedControlModel | ReducedLTVModel):
        return f'the format has no record for a {kind}. Use reduce, or keep this model with pymor.core.pickle.'
    if isinstance(model, Model):
        return f'this {kind} is a full model. Pass reduce(fom, training).rom for an OptimalControlModel fom.'
    return f'it is a {kind}, not a reduced model. Pass reduce(fom, training).rom first, and then the path.'


def _with_bases(rom: ReducedControlModel, reductor: Reductor) -> ReducedControlModel:
    """`rom` with its bases as arrays. If it was pickled, it has lost its tie to the full states, and gets that back."""
    kind = TwoStageReductor if isinstance(rom, TwoStageModel) else GalerkinReductor
    if not isinstance(reductor, kind):
        raise ValueError(
            f'reductor must be the {kind.__name__} that built the rom, but is a {type(reductor).__name__}.'
        )
    sizes = {name: space.dim for name, space in rom.basis_spaces().items()}
    sizes['primal' if 'primal' in sizes else 'RB'] -= len(rom.system.dirichlet_rows)
    bases = {name: _leading(reductor, name, sizes[name.removesuffix('_test')]) for name in reductor.bases}
    with single_blas_thread():
        if not _are_its_bases(rom, reductor, bases):
            raise ValueError(_OTHER_MODEL.format('its bases give another reduced system'))
    columns = {name: reductor.workspace.split.folded(bases[name].columns) for name in sizes}
    arrays = {name: to_array(block.array) if isinstance(block, Vectors) else block for name, block in columns.items()}
    if isinstance(reductor, GalerkinReductor):
        return rom.with_(stored_bases=arrays, full_states=reductor.workspace.full_states(bases['RB']))
    return rom.with_(stored_bases=arrays)


def _leading(reductor: Reductor, name: str, size: int) -> Basis:
    if (available := len(reductor.bases[name])) < size:
        raise ValueError(_OTHER_MODEL.format(f'its basis {name} has {available} vectors, and the rom uses {size}'))
    return reductor.workspace.basis(name).first(size)


def _are_its_bases(rom: ReducedControlModel, reductor: Reductor, bases: dict[str, Basis]) -> bool:
    """Whether they project the full system to the reduced one."""
    if isinstance(reductor, GalerkinReductor):
        return _is_result(rom.system, bases['RB'], partial(reductor.workspace.project, bases['RB']))
    project, primal, test = reductor.workspace.projector.system, bases['primal'], bases['adjoint_test']
    final_data = project_affine(reductor.workspace.system.E.T, test.vectors, bases['fta'].vectors)
    return (
        _is_result(rom.system, primal, partial(project, primal, bases['primal_test'], with_data=True))
        and _is_result(rom.system.adjoint_system, test, partial(project, test, bases['adjoint'], with_data=False))
        and _agree(rom.final_data, final_data)
    )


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
