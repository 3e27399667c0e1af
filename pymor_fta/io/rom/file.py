"""Reduced models in files."""

import os
from typing import cast

from pymor.models.interface import Model

from pymor_fta.io.matrices.arrays import as_path, prefix_errors
from pymor_fta.io.rom.archive import VERSION, Arrays, Json, read_archive, write_archive
from pymor_fta.io.rom.bases import with_bases
from pymor_fta.io.rom.migrations import MIGRATIONS
from pymor_fta.io.rom.records import decode, encode
from pymor_fta.io.rom.schema import MODEL
from pymor_fta.models.adjoint_basis.fta import FTAModel
from pymor_fta.models.adjoint_basis.two_stage import TwoStageModel
from pymor_fta.models.reduced import ReducedControlModel
from pymor_fta.models.reduced_ltv import ReducedLTVModel
from pymor_fta.reductors.base import Reductor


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
        rom = with_bases(rom, reductor)
    arrays: Arrays = {}
    with prefix_errors('rom cannot be stored'):
        record = encode(rom, MODEL, arrays)
        # What cannot be loaded must not replace a file that can.
        _build(record, dict(arrays))
    with prefix_errors(file):
        write_archive(file, record, arrays)


def load_rom(path: str | os.PathLike[str]) -> ReducedControlModel:
    """The reduced model that `save_rom` stored at `path`; see there for an example. Loading runs no code from the file.

    A damaged, foreign or newer file raises a `ValueError` with the reason.
    """
    file = as_path(path)
    with prefix_errors(file):
        version, record, arrays = read_archive(file)
        with prefix_errors('it holds no valid model'):
            for step in range(version, VERSION):
                record, arrays = MIGRATIONS[step](record, arrays)
            return _build(record, arrays)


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
