"""A regulator as an FMU of FMI 2, for co-simulation."""

import os
import struct
import sys
import tempfile
import uuid
import zipfile
from collections.abc import Mapping
from importlib.metadata import version
from pathlib import Path
from xml.etree import ElementTree

import numpy as np

from pymor_fta.export.c_source import MARK, c_file, c_numbers, check_name, description_of, sources_of
from pymor_fta.export.compiler import LIBRARY_SUFFIX, build_library, find_compiler
from pymor_fta.export.tables import Tables, tables_of
from pymor_fta.feedback.regulator import Regulator
from pymor_fta.io.files import as_path, replacing
from pymor_fta.messages import warn_caller
from pymor_fta.types import Array

_PLATFORM = {'win32': 'win', 'darwin': 'darwin'}.get(sys.platform, 'linux') + str(8 * struct.calcsize('P'))
# FMI 2 has no feedthrough. So an importer that steps all FMUs at once hands a move on one of its own steps late.
_DEFAULT_STEPS_IN_A_PERIOD = 1024
# FMPy doubles the default step until it has at most this many. It must not pass the period.
_MOST_DEFAULT_PERIODS = 1000
_MEANINGS = {
    'y': 'A sensor. One that is not finite is left out.',
    'target': "The target of a tracked output. Until any is set, the model's own path holds.",
    'w': "A disturbance. Until any is set, the model's own holds.",
    'u': 'The move for the period that has begun. Keep the default step, or step this FMU before the plant.',
    'bound': 'On the error of the plan. It is infinite if there is none.',
    'status': '0 certified, 1 uncertified, 2 relaxed, 3 held.',
}


def export_fmu(regulator: Regulator, path: str | os.PathLike[str], name: str = 'regulator') -> None:
    """Write the C of `export_c` as an FMU for co-simulation. It has the sources, and a binary if there is a compiler.

    Its inputs are the sensors `y1`, `y2`, …, the targets `target1`, … and the disturbances `w1`, …. Its outputs are the
    move `u1`, …, `status` and `bound`. A `doStep` that begins a period reads the inputs, and gives that period's move.
    Its default step is far below the period, so the plant gets the move in time in any order of the FMUs. For longer
    steps, up to the period, step it before the plant.

    Parameters
    ----------
    regulator
        As for `export_c`.
    path
        The file, which should end in `.fmu`. An existing one is replaced only by a complete new one.
    name
        The FMU's identifier, and the prefix of its C.

    Examples
    --------
    >>> import tempfile, zipfile
    >>> import pymor_fta as fta
    >>> system = fta.LTVModel([-1, -2, -3], [1, 1, 1], [1, 0.5, 0.1], time_grid=fta.TimeGrid.uniform(2, 20))
    >>> fom = fta.OptimalControlModel(system, control_weight=0.01, tracking=fta.Tracking(1), control_bounds=(0, 2))
    >>> regulator = fta.Regulator(fta.Controller(fta.reduce(fom), horizon=5), input_noise=0.1, output_noise=0.01)
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     export_fmu(regulator, f'{folder}/oven.fmu', 'oven')
    ...     zipfile.Path(f'{folder}/oven.fmu', 'sources/oven.c').exists()
    True
    """
    check_name(name)
    file = as_path(path)
    if not file.parent.is_dir() or (file.exists() and not file.is_file()):
        raise ValueError(f'{file} cannot be written: {"it is no file" if file.exists() else "its folder is missing"}.')
    tables = tables_of(regulator)
    sources, starts = sources_of(tables, name), _start_values(regulator, tables)
    guid = f'{{{uuid.uuid5(uuid.NAMESPACE_OID, "".join(sources.values()))}}}'
    values = c_numbers(np.concatenate([*starts.values(), [np.inf]]).tolist())
    sources[f'{name}_fmu.c'] = c_file(
        'fmu.c', name, mark=MARK, guid=guid, start_values=values, period=f'{tables.period:g}'
    )
    members = {'modelDescription.xml': _description(tables, name, guid, starts, regulator)}
    members |= {f'sources/{source}': text.encode() for source, text in sources.items()}
    if compiler := find_compiler():
        with tempfile.TemporaryDirectory() as folder:
            library = build_library(compiler, sources, Path(folder), '-DWITHOUT_FMI_HEADERS')
            members[f'binaries/{_PLATFORM}/{name}{LIBRARY_SUFFIX}'] = library.read_bytes()
    else:
        warn_caller(f'No C compiler was found, so {file} has only sources, which its importer has to build.')
    with replacing(file) as stream, zipfile.ZipFile(stream, 'w') as archive:
        for member, content in members.items():
            info = zipfile.ZipInfo(member)
            info.external_attr = 0o100644 << 16
            archive.writestr(info, content, zipfile.ZIP_DEFLATED)


def _start_values(regulator: Regulator, tables: Tables) -> dict[str, Array]:
    """Of the real variables before `bound`, in the order of their references."""
    plant, matrices = regulator.tuning.plant, tables.matrices
    lower, upper = matrices['control_bounds'][0].reshape(2, -1) * [[-1], [1]]
    return {
        'y': plant.C @ plant.start[:, 0],
        'target': matrices['tracked_path'][0, : tables.sizes['TARGETS']],
        'w': matrices['disturbance_path'][0],
        'u': np.clip(matrices['previous_control'][0], lower, upper),
    }


def _description(tables: Tables, name: str, guid: str, starts: Mapping[str, Array], regulator: Regulator) -> bytes:
    add, tool = ElementTree.SubElement, f'pymor-fta {version("pymor-fta")}'
    root = ElementTree.Element('fmiModelDescription', fmiVersion='2.0', modelName=name, guid=guid, generationTool=tool)
    root.set('description', description_of(tables))
    abilities = dict.fromkeys(['canHandleVariableCommunicationStepSize', 'canGetAndSetFMUstate'], 'true')
    files = add(add(root, 'CoSimulation', abilities, modelIdentifier=name), 'SourceFiles')
    for file in (f'{name}.c', f'{name}_fmu.c'):
        add(files, 'File', name=file)
    stop = tables.period * min(regulator.controller.planner.model.system.time_grid.steps, _MOST_DEFAULT_PERIODS)
    step = tables.period / _DEFAULT_STEPS_IN_A_PERIOD
    add(root, 'DefaultExperiment', startTime='0', stopTime=repr(stop), stepSize=repr(step))

    variables, structure = add(root, 'ModelVariables'), add(root, 'ModelStructure')
    outputs = add(structure, 'Outputs'), add(structure, 'InitialUnknowns')
    numbered = [
        (kind, f'{kind}{i + 1}', value) for kind, part in starts.items() for i, value in enumerate(part.tolist())
    ]
    for reference, (kind, label, start) in enumerate([*numbered, ('bound', 'bound', 0), ('status', 'status', 0)]):
        variable = add(variables, 'ScalarVariable', name=label, valueReference=str(reference))
        variable.set('description', _MEANINGS[kind])
        if kind in ('y', 'target', 'w'):
            variable.set('causality', 'input')
            add(variable, 'Real', start=repr(start))
            continue
        variable.attrib |= {'causality': 'output', 'variability': 'discrete'}
        add(variable, 'Integer' if kind == 'status' else 'Real')
        for unknowns in outputs:
            add(unknowns, 'Unknown', index=str(reference + 1), dependencies='')
    ElementTree.indent(root)
    return ElementTree.tostring(root, 'UTF-8', xml_declaration=True)
