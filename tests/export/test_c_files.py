"""The exported files: how they build, what they hold, and what is refused."""

import re
import subprocess
from pathlib import Path

import numpy as np
import pytest
from support import dense_plant as dense
from support.dense_plant import MU
from support.exported import KINDS, NOISE, SANITIZED, STRICT, quick_compiler, reduction, regulator, run  # noqa: F401
from support.internals import address

import pymor_fta as fta

WILD = Path(__file__).with_name('wild_loop.c')
HOSTILE = 'oven */ int x; /* ??/ <&"\n $name fta_step ‮ é \\'


@pytest.mark.slow
@pytest.mark.parametrize('kind', KINDS)
def test_it_builds_strictly_and_survives_anything_under_the_sanitizers(kind, tmp_path):
    fta.export_c(regulator(kind), tmp_path)
    run(tmp_path, 'cc', *STRICT, '-O2', '-c', 'regulator.c', 'regulator_example.c')
    run(tmp_path, 'cc', *STRICT, *SANITIZED, '-c', 'regulator.c')
    for main, last_words in (('regulator_example.c', '30 of 30 steps agree'), (WILD, 'all moves were finite')):
        run(tmp_path, 'cc', *STRICT, *SANITIZED, '-I.', main, 'regulator.o', '-lm')
        assert last_words in run(tmp_path, './a.out')


def test_the_example_notices_a_wrong_table(tmp_path):
    (python := regulator('hard')).step([0.3, 0.3])
    fta.export_c(python, tmp_path / 'new' / 'folder')
    assert python.steps == 1
    source = (folder := tmp_path / 'new' / 'folder') / 'regulator.c'
    run(folder, 'cc', 'regulator.c', 'regulator_example.c', '-lm')
    assert run(folder, './a.out') == '30 of 30 steps agree with Python\n'
    source.write_text(source.read_text().replace((0.9).hex(), (0.89).hex()))
    run(folder, 'cc', 'regulator.c', 'regulator_example.c', '-lm')
    assert subprocess.run('./a.out', cwd=folder, capture_output=True).returncode == 1


@pytest.mark.slow
@pytest.mark.parametrize(('kind', 'horizon'), [('exact', 4), ('region of ends', 30)])
def test_two_regulators_link_and_need_only_libm(kind, horizon, tmp_path):
    fta.export_c(fta.Regulator(fta.Controller(reduction(kind), MU, horizon=horizon), **NOISE), tmp_path, 'left')
    fta.export_c(regulator('plain'), tmp_path, 'Right_2')
    (tmp_path / 'main.c').write_text(
        '#include "left.h"\n#include "Right_2.h"\nstatic left_state a; static Right_2_state b;\n'
        'int main(void) { double y[2] = {0}, u[LEFT_INPUTS + RIGHT_2_INPUTS]; left_init(&a); Right_2_init(&b);\n'
        'return left_step(&a, y, 0, 0, u, 0) + Right_2_step(&b, y, 0, 0, u, 0) != LEFT_CERTIFIED; }\n'
    )
    run(tmp_path, 'cc', *STRICT, '-O2', '-fno-stack-protector', '-fcallgraph-info=su', '-c', 'left.c')
    run(tmp_path, 'cc', *STRICT, 'main.c', 'left.o', 'Right_2.c', '-lm')
    run(tmp_path, './a.out')
    symbols = [line.split()[-2:] for line in run(tmp_path, 'nm', 'left.o').splitlines()]
    assert {name for kind, name in symbols if kind == 'T'} == {'left_init', 'left_step', 'left_step_ahead'}
    assert {kind for kind, _ in symbols} <= set('TtrU')
    # A compiler may call these three for any loop, also without a library.
    assert {name for kind, name in symbols if kind == 'U'} <= {'sqrt', 'hypot', 'memcpy', 'memmove', 'memset'}

    graph, header = (tmp_path / 'left.ci').read_text(), (tmp_path / 'left.h').read_text()
    frames = {name: int(size) for name, size in re.findall(r'title: "(.*?)" label: ".*?\\n(\d+) bytes', graph)}
    calls = set(re.findall(r'sourcename: "(.*?)" targetname: "(.*?)"', graph))

    def stack(function):
        """Recursion would never end here."""
        return frames.get(function, 0) + max((stack(to) for source, to in calls if source == function), default=0)

    stated = {key: int(size) for key, size in re.findall(r'LEFT_(\w+)_BYTES (\d+)', header)}
    assert stated['STACK'] / 3 < stack('left_step_ahead') < stated['STACK']
    tables = int(re.search(r'\.rodata\s+(\d+)', run(tmp_path, 'size', '-A', 'left.o'))[1])
    assert tables == pytest.approx(stated['TABLE'], abs=500)


@pytest.mark.slow
def test_the_example_passes_with_a_horizon_of_one(tmp_path):
    fta.export_c(fta.Regulator(fta.Controller(reduction('exact'), MU, horizon=1), **NOISE), tmp_path)
    run(tmp_path, 'cc', 'regulator.c', 'regulator_example.c', '-lm')
    assert '30 of 30' in run(tmp_path, './a.out')


@pytest.mark.parametrize('option', ['-ffast-math', '-Ofast', '-ffinite-math-only'])
def test_the_build_fails_under_fast_math(option, tmp_path):
    fta.export_c(regulator('plain'), tmp_path)
    with pytest.raises(AssertionError, match='Build without -ffast-math'):
        run(tmp_path, 'cc', option, '-fsyntax-only', 'regulator.c')


def test_the_header_states_the_parameter_and_keeps_names_as_text(tmp_path):
    rom = reduction('plain').rom.with_(name=HOSTILE)
    fta.export_c(fta.Regulator(fta.Controller(rom, MU, horizon=3), **NOISE), tmp_path, 'oven')
    header = (tmp_path / 'oven.h').read_text(encoding='utf-8')
    assert all(text in header for text in ('k = 0.8', 'OVEN_PERIOD 0.05', 'OVEN_HORIZON 3', '$name fta_step', 'é'))
    assert 'int x' not in run(tmp_path, 'cc', *STRICT, '-E', 'oven.h')


@pytest.mark.parametrize(
    'name', ['', '2nd', 'a b', 'a-b', 'ofen_ä', '_a', '../a', 'a' * 49, 'a\n', None, 'Math', 'find', 'oven_example']
)
def test_a_name_that_is_no_safe_prefix_is_refused(name, tmp_path):
    with pytest.raises(ValueError, match=r'^name '):
        fta.export_c(regulator('plain'), tmp_path / 'out', name)
    assert not list(tmp_path.iterdir())


def test_only_an_earlier_export_is_replaced(tmp_path):
    fta.export_c(regulator('plain'), tmp_path)
    fta.export_c(regulator('hard'), tmp_path)
    header = (tmp_path / 'regulator.h').read_text()
    assert 'REGULATOR_LIMITED 2' in header
    (tmp_path / 'regulator_example.c').write_text('my own')
    with pytest.raises(ValueError, match=r'regulator_example\.c exists, and is no earlier export'):
        fta.export_c(regulator('plain'), tmp_path)
    assert (tmp_path / 'regulator.h').read_text() == header
    with pytest.raises(ValueError, match='is a file, but the C needs a folder'):
        fta.export_c(regulator('plain'), tmp_path / 'regulator.h' / 'below')


def test_what_cannot_be_exported_is_named(tmp_path, monkeypatch):
    def export(model):
        fta.export_c(fta.Regulator(fta.Controller(model, MU, horizon=3), **NOISE), tmp_path)

    with pytest.raises(ValueError, match='of a full model cannot be exported'):
        export(dense.model(theta=1))
    rom = reduction('hard').rom
    for changes in (
        {'tracking': fta.Tracking('sin(t)')},
        {'disturbance': 't'},
        {'control_target': [('t', np.ones(2))]},
    ):
        with pytest.raises(ValueError, match=rf'^{next(iter(changes))}\S* cannot be exported, since it is a function'):
            export(rom.with_(**changes))
    with pytest.raises(ValueError, match='must be a Regulator, but is a Controller'):
        fta.export_c(fta.Controller(rom, MU), tmp_path)
    monkeypatch.setattr(address('MAX_TABLE_BYTES'), 1000)
    with pytest.raises(ValueError, match='bytes are past the limit of 1000'):
        export(rom)
    assert not list(tmp_path.iterdir())
