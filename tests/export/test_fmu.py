"""The FMU, as FMPy imports it."""

import re
import zipfile
from xml.etree import ElementTree

import numpy as np
import pytest
from pytest import approx
from support import dense_plant as dense
from support.dense_plant import MU, WIDTH
from support.exported import NOISE, STRICT, UPPER, quick_compiler, reduction, regulator, run  # noqa: F401

import pymor_fta as fta


def started(path, folder):
    """An instance that is ready to step, and its references by name."""
    import fmpy
    from fmpy.fmi2 import FMU2Slave

    description = fmpy.read_model_description(path)
    identifier = description.coSimulation.modelIdentifier
    fmu = FMU2Slave(guid=description.guid, unzipDirectory=folder, modelIdentifier=identifier)
    fmu.instantiate()
    fmu.setupExperiment(startTime=3.0)
    fmu.enterInitializationMode()
    fmu.exitInitializationMode()
    return fmu, {variable.name: variable.valueReference for variable in description.modelVariables}


@pytest.mark.needs('fmpy')
@pytest.mark.parametrize('from_sources', [False, True])
def test_it_is_valid_and_closes_the_loop(from_sources, tmp_path):
    import fmpy
    from fmpy.fmi1 import FMICallException
    from fmpy.validation import validate_fmu

    fta.export_fmu(python := regulator('exact'), path := tmp_path / 'rod.fmu', 'rod')
    assert validate_fmu(str(path)) == []
    folder = fmpy.extract(path, tmp_path / 'rod')
    if from_sources:
        binary, headers = next((tmp_path / 'rod' / 'binaries').rglob('rod.*')), f'-I{fmpy.__path__[0]}/c-code'
        run(
            folder,
            'cc',
            *STRICT,
            '-O2',
            headers,
            '-shared',
            '-fPIC',
            'sources/rod.c',
            'sources/rod_fmu.c',
            '-lm',
            '-o',
            binary,
        )
    fmu, named = started(path, folder)
    assert list(named) == ['y1', 'y2', 'target1', 'target2', 'w1', 'u1', 'u2', 'bound', 'status']
    (A, B, F), C, state, time = dense.step_matrices(12, 'exact'), dense.rod(12)[-1], np.zeros(12), 3.0
    for k in range(30):
        arguments = {} if k < 10 else {'target': [0.6, 0.7], 'disturbance': 0.2}
        fmu.setReal([0, 1], list(C @ state))
        if k == 10:
            fmu.setReal([named[key] for key in ('target1', 'target2', 'w1')], [0.6, 0.7, 0.2])
        saved = fmu.getFMUstate()
        fmu.doStep(time, WIDTH)
        fmu.setFMUstate(saved)
        fmu.freeFMUstate(saved)
        # Only the first third of a period takes a step.
        for _ in range(3):
            fmu.doStep(time, WIDTH / 3)
            time += WIDTH / 3
        *control, bound = fmu.getReal([named[key] for key in ('u1', 'u2', 'bound')])
        assert control == approx(python.step(C @ state, **arguments).control, abs=1e-2)
        assert fmu.getInteger([named['status']]) == [0] and 0 < bound < 0.1
        state = A @ state + B @ control + F[:, 0] * 0.2 * (k >= 10)
    assert C @ state == approx([0.6, 0.7], abs=0.02)
    fmu.setReal([named['target1']], [np.nan])
    fmu.doStep(time, WIDTH)
    assert fmu.getInteger([named['status']]) == [3] and np.isfinite(fmu.getReal([named['u1']]))
    with pytest.raises(FMICallException):
        fmu.setReal([named['u1']], [1.0])
    with pytest.raises(FMICallException):
        fmu.doStep(time + WIDTH, 2 * WIDTH)
    fmu.terminate()
    fmu.freeInstance()


@pytest.mark.needs('fmpy')
def test_inputs_that_are_never_set_follow_the_model(tmp_path):
    import fmpy

    fta.export_fmu(python := regulator('tables'), tmp_path / 'rod.fmu')
    result = fmpy.simulate_fmu(tmp_path / 'rod.fmu')
    moves = np.array([python.step([0, 0]).control[0] for _ in range(6)])
    assert result['time'][-1] == approx(6 * WIDTH)
    assert result['u1'][1:] == approx(moves[np.ceil(result['time'][1:] / WIDTH - 1e-6).astype(int) - 1], abs=1e-6)


@pytest.mark.needs('fmpy')
def test_its_default_step_keeps_the_limit_if_the_plant_steps_at_the_same_time(tmp_path):
    import fmpy

    fta.export_fmu(regulator('exact'), path := tmp_path / 'rod.fmu')
    width = float(fmpy.read_model_description(path).defaultExperiment.stepSize)
    fmu, named = started(path, fmpy.extract(path, tmp_path / 'rod'))
    (A, B, _), C = dense.step_matrices(12, 'exact', width / WIDTH), dense.rod(12)[-1]
    state, hottest = np.zeros(12), 0.0
    for k in range(round(20 * WIDTH / width)):
        control = fmu.getReal([named['u1'], named['u2']])
        fmu.setReal([0, 1], list(C @ state))
        fmu.doStep(3 + k * width, width)
        state = A @ state + B @ control
        hottest = max(hottest, C[0] @ state)
    assert UPPER - 0.05 < hottest <= UPPER and fmu.getInteger([named['status']]) == [0]


@pytest.mark.needs('fmpy')
def test_the_default_experiment_of_a_long_grid_stays_within_the_period(tmp_path):
    import fmpy

    rom = reduction('hard').rom.with_(time_grid=fta.TimeGrid.uniform(1500 * WIDTH, 1500, 1))
    fta.export_fmu(fta.Regulator(fta.Controller(rom, MU, horizon=2), **NOISE), tmp_path / 'rod.fmu')
    assert set(fmpy.simulate_fmu(tmp_path / 'rod.fmu')['status'][1:]) == {0}


@pytest.mark.slow
def test_no_other_library_can_take_the_calls_inside_the_binary(tmp_path):
    fta.export_fmu(regulator('plain'), tmp_path / 'rod.fmu')
    with zipfile.ZipFile(tmp_path / 'rod.fmu') as archive:
        binary = archive.extract(archive.namelist()[-1], tmp_path)
    assert not re.search('regulator_|fmi2', run(tmp_path, 'objdump', '-R', binary).partition('RECORDS')[2])


def test_without_a_compiler_it_has_sources_and_names_stay_text(tmp_path, monkeypatch):
    rom = reduction('plain').rom.with_(name='<a href="x">&amp;\0 é')
    monkeypatch.setenv('CC', 'no such compiler')
    with pytest.warns(RuntimeWarning, match='has only sources'):
        fta.export_fmu(fta.Regulator(fta.Controller(rom, MU), **NOISE), tmp_path / 'rod.fmu', 'rod')
    with zipfile.ZipFile(tmp_path / 'rod.fmu') as archive:
        assert archive.namelist() == ['modelDescription.xml', *(f'sources/rod{end}' for end in ('.h', '.c', '_fmu.c'))]
        root = ElementTree.fromstring(archive.read('modelDescription.xml'))
    assert '"<a href="x">&amp;\\x00 é" at k = 0.8' in root.get('description')
    for path, cause in ((tmp_path, 'it is no file'), (tmp_path / 'missing' / 'rod.fmu', 'its folder is missing')):
        with pytest.raises(ValueError, match=cause):
            fta.export_fmu(regulator('plain'), path)
