"""`pymor-fta export`."""

import shlex
import zipfile
from pathlib import Path

import pytest
from support.exported import quick_compiler, run  # noqa: F401

import pymor_fta as fta
from pymor_fta import cli

PROBLEM = """
[parameters]
k = { range = [0.5, 2] }
[time]
final = 1
steps = 8
[system]
A = { matrix = [-1, -2, -3], coefficient = "k" }
B = [[1], [1], [1]]
C = [[1, 0.5, 0.1]]
[cost]
control_weight = 0.01
target_output = 1
control_bounds = [0, 2]
"""
CONTROLLER = '[controller]\nmoves = [1, 3]\ninput_noise = 0.1\noutput_noise = [0.01]\n'


@pytest.fixture
def command(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    Path('plain.toml').write_text(PROBLEM)
    Path('problem.toml').write_text(PROBLEM + CONTROLLER)

    def command(line, status=0):
        assert cli.main(shlex.split(line)) == status
        return ''.join(capsys.readouterr())

    return command


def test_a_problem_file_becomes_c(command):
    assert 'oven.h, oven.c and oven_example.c in out' in command('export problem.toml --set k=1.5 -o out --name oven')
    assert all(text in Path('out/oven.h').read_text() for text in ('k = 1.5', 'OVEN_HORIZON 4', 'OVEN_UNKNOWNS 2'))
    run('out', 'cc', 'oven.c', 'oven_example.c', '-lm')
    assert '30 of 30' in run('out', './a.out')


def test_a_stored_model_keeps_the_table_of_its_problem(command):
    command('reduce problem.toml -o model.rom --quiet')
    command('export model.rom --set k=1 -o Oven.FMU')
    assert 'REGULATOR_UNKNOWNS 2' in zipfile.Path('Oven.FMU', 'sources/regulator.h').read_text()

    command('reduce plain.toml -o bare.rom --quiet')
    assert 'add --input-noise NUMBER' in command('export bare.rom --set k=1 -o out', 1)
    command('export bare.rom --set k=1 -o out --input-noise 0.1 --output-noise 0.01 --horizon 5')
    assert 'REGULATOR_HORIZON 5' in Path('out/regulator.h').read_text()
    assert '--rtol is for a problem file' in command('export model.rom --set k=1 -o out --rtol 1e-3', 1)


def test_the_table_survives_when_a_loaded_model_is_saved_again(command):
    command('reduce problem.toml -o model.rom --quiet')
    rom = fta.load_rom('model.rom')
    fta.save_rom(rom, 'same.rom')
    assert Path('same.rom').read_bytes() == Path('model.rom').read_bytes()

    fta.save_rom(rom.with_(target_output=0.5, terminal_weight=2), 'model.rom')
    command('export model.rom --set k=1 -o out')
    assert 'REGULATOR_UNKNOWNS 2' in Path('out/regulator.h').read_text()


@pytest.mark.parametrize(
    ('line', 'cause'),
    [
        ('problem.toml -o out', 'add --set k=NUMBER'),
        ('plain.toml --set k=1 -o out --input-noise 1', 'add --output-noise NUMBER'),
        ('problem.toml --set k=1 -o out --output-noise low', '--output-noise takes numbers'),
        ('problem.toml --set k=1 -o out --output-noise 0', 'output_noise'),
        ('problem.toml --set k=1 -o out --horizon 5', 'must add up to the horizon of 5'),
        ('problem.toml --set k=1 -o out --name "my oven"', 'prefix of the names in C'),
        ('problem.toml --set k=1 -o problem.toml', 'is a file, but the C needs a folder'),
        ('problem.toml --set k=1 -o missing/oven.fmu', 'cannot be written'),
    ],
)
def test_bad_input_is_refused_before_the_work(command, line, cause):
    text = command(f'export {line}', 1)
    assert cause in text and 'reduced' not in text and not Path('out').exists()
