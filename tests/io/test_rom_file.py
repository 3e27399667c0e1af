import dataclasses
import errno
import functools
import hashlib
import io
import json
import os
import pickle
import re
import runpy
import zipfile
from pathlib import Path

import numpy as np
import pytest
import scipy.sparse as sp
from hypothesis import given
from hypothesis import strategies as st
from pymor.algorithms.to_matrix import to_matrix
from pymor.core import pickle as pymor_pickle
from pymor.parameters.base import Mu
from pymor.parameters.functionals import (
    ConstantParameterFunctional,
    ExpressionParameterFunctional,
    GenericParameterFunctional,
    LincombParameterFunctional,
    MinThetaParameterFunctional,
    ProjectionParameterFunctional,
)
from pymor.vectorarrays.numpy import NumpyVectorSpace
from scipy.linalg import expm
from support.internals import FEW_OUTPUTS, home

import pymor_fta as fta

rom_archive = home('read_archive')
rom_schema = home('Record')

DATA = Path(__file__).parents[1] / 'data'
GUIDE = Path(__file__).parents[2] / 'docs' / 'rom_format.md'
MU, STEPS = {'k': [0.7, 1.6]}, 6
K0, K1 = (ProjectionParameterFunctional('k', 2, index) for index in range(2))


def rod(n=13, dirichlet=False, conductivity='k[0]', **changes):
    """Heat in a rod with two inputs and two outputs."""
    x = np.linspace(0, 1, n)
    stiffness = (n - 1) * (2 * np.eye(n) - np.eye(n, k=1) - np.eye(n, k=-1))
    mass = np.diag(1 + x) / n
    B, reaction = np.column_stack([x**2, np.sin(3 * x)]) / n, np.diag(x) / n
    options = {'B': B, 'C': np.vstack([x, np.cos(2 * x)]) / n, 'E': mass, 'initial_data': [('k[1]', 0.1 * x)]}
    A = [(conductivity, -0.1 * stiffness), ('k[1] * (1 + t)', -reaction)]
    if dirichlet:
        A[0][1][0], mass[0] = 0, 0
        A.append((1, -np.diag(1.0 * (x == 0))))
        options |= {'forcing': [('0.3 * k[0] * t', 1.0 * (x == 0))], 'product': np.eye(n) / n}
    grid = fta.TimeGrid.graded(1, STEPS, theta=1 if dirichlet else 0.75)
    return fta.LTVModel(**{'A': A, 'time_grid': grid, 'parameters': {'k': 2}, **options, **changes})


def control(system=None, **changes):
    options = {'control_weight': 0.01, 'target_output': [('k[0]', np.full((system or rod()).dim_output, 0.2))]}
    return fta.OptimalControlModel(system or rod(), name='rod', **options | changes)


def snapshots(fom):
    inputs = np.resize([1, -2], fom.system.dim_input)
    return fom.system.solve(MU, input=inputs), fom.system.solve_adjoint(fom.system.solve(MU, input=1)[-1], MU)


def galerkin(fom, modes=2, **options):
    reductor = fta.GalerkinReductor(fom, **options)
    for vectors in snapshots(fom) if modes else ():
        reductor.extend_basis(vectors, method='pod', pod_modes=modes)
    return reductor


def two_stage(fom, modes=(4, 3), oblique=False, **options):
    reductor = fta.TwoStageReductor(fom, **options)
    if modes:
        final = fom.solve(MU)
        final.append(fom.solve({'k': [2, 0.5]}))
        reductor.extend_basis(final, 'fta')
        states, adjoints = snapshots(fom)[0], fom.system.solve_adjoint(final[0], MU)
        reductor.extend_basis(states, 'primal', 'pod', modes[0])
        reductor.extend_basis(adjoints, 'adjoint', 'pod', modes[1])
        if oblique:
            reductor.extend_basis(fom.system.solve({'k': [1, 1]}, input=[1, -2]), 'primal_test', 'pod', modes[0])
    return reductor


def tracked():
    path = np.outer([0.1, 0.2], np.linspace(0, 1, STEPS))
    tracking = fta.Tracking(path, weight=[('1 + t', 2)])
    return control(rod(dirichlet=True), tracking=tracking, control_bounds=([-np.inf, 0], [1, np.inf]))


def limited():
    spots = fta.OutputLimits(upper=[0.25, 0.2], operator=np.eye(13)[[4, 11]], penalty=[np.inf, 30])
    rates = {'rate_limits': (-2, [1, 2]), 'rate_weight': [('k[0]', 1e-4)], 'previous_control': [0.1, 0]}
    return control(
        rod(dirichlet=True), tracking=fta.Tracking(0.2, 1, np.ones((1, 13)) / 13), output_limits=spots, **rates
    )


def in_exact_steps(fom):
    return fom.with_(time_grid=fom.system.time_grid.with_(theta='exact'))


def held_below():
    spot, tracking = (
        fta.OutputLimits(upper=0.18, operator=np.eye(13)[[10]]),
        fta.Tracking(0.2, 1, np.ones((1, 13)) / 13),
    )
    return control(rod(time_grid=fta.TimeGrid.graded(1, STEPS)), tracking=tracking, output_limits=spot)


def whole_state(**changes):
    n = FEW_OUTPUTS + 3
    return control(rod(n, C=sp.eye_array(n)), terminal_weight=1 / n, **changes)


def parametric_mass():
    return control(rod(E=[(1, np.full(13, 0.05)), ('k[1]', np.linspace(0.01, 0.05, 13))]))


def unsymmetric_mass():
    return control(rod(E=(np.eye(13) + 0.3 * np.eye(13, k=1)) / 13))


def singular_mass():
    system = rod(E=np.arange(13) % 3 / 13, time_grid=fta.TimeGrid.uniform(1, STEPS, theta=1))
    return control(system, tracking=fta.Tracking(0.1))


def many_inputs():
    system = rod(B=sp.csr_array(np.cos(np.outer(range(13), range(260))) / 99))
    A = [('k[0]', sp.diags_array([1.0, -2, 1], offsets=[-1, 0, 1], shape=(13, 13)))]
    return control(system.with_(A=A), control_weight=[('k[0]', np.arange(1, 261))])


def pymor_coefficients():
    wave = ExpressionParameterFunctional('2 + sin(t[0] * k[1])', {'k': 2, 't': 1})
    inner = LincombParameterFunctional([K0, ConstantParameterFunctional(3)], [2, 0.1])
    total = LincombParameterFunctional([0.5 * K0 * wave, inner, K1], [0.3, 0.2, 1])
    return control(rod(conductivity=total), control_weight=[(K0 * K1 * 0.01, 1)])


CASES = {
    'plain': lambda: galerkin(control()),
    'tracking, bounds and lifts': lambda: galerkin(tracked()),
    'tracking only': lambda: galerkin(control(target_output=None, tracking=fta.Tracking('t', 1, np.ones((1, 13))))),
    'limits on outputs and rates': lambda: galerkin(limited(), 4),
    'exact steps': lambda: galerkin(held_below(), 6),
    'exact steps, lifts': lambda: galerkin(in_exact_steps(tracked())),
    'parametric E': lambda: galerkin(parametric_mass()),
    'compressed outputs': lambda: galerkin(whole_state(tracking=fta.Tracking('0.1 * t'))),
    'sparse weight': lambda: galerkin(control(rod(B=np.cos(np.outer(range(13), range(70))) / 99)), 0),
    'empty': lambda: galerkin(control(), 0),
    'only lifts': lambda: galerkin(tracked(), 0),
    'no certificate': lambda: galerkin(unsymmetric_mass(), product=1),
    'Lyapunov norm': lambda: galerkin(unsymmetric_mass(), reference=[{'k': [0.5, 0.1]}, {'k': [4, 2]}]),
    'singular E': lambda: galerkin(singular_mass()),
    'compressed inputs': lambda: galerkin(many_inputs()),
    'given coercivity': lambda: galerkin(control(), coercivity='0.1 * min(k)'),
    'dissipative': lambda: galerkin(control(rod(A=[('k[0]', -np.diag(np.arange(13.0)))]))),
    'pyMOR coefficients': lambda: galerkin(pymor_coefficients()),
    'gap': lambda: two_stage(control()),
    'gap, exact steps': lambda: two_stage(in_exact_steps(control())),
    'gramian, exact steps': lambda: two_stage(in_exact_steps(control()), estimator='gramian'),
    'gramian': lambda: two_stage(control(), estimator='gramian'),
    'gramian, oblique': lambda: two_stage(control(), oblique=True, estimator='gramian', transition_bound='1 + k[0]'),
    'gramian, lifts': lambda: two_stage(control(rod(dirichlet=True)), estimator='gramian'),
    'gramian, parametric E': lambda: two_stage(parametric_mass(), estimator='gramian'),
    'gramian, compressed': lambda: two_stage(whole_state(), estimator='gramian'),
    'gramian, no constants': lambda: two_stage(unsymmetric_mass(), estimator='gramian'),
    'gramian, empty': lambda: two_stage(control(), (), estimator='gramian'),
}
PINNED_CASES = {'galerkin': 'tracking, bounds and lifts', 'two_stage_gap': 'gap', 'two_stage_gramian': 'gramian'}
# Files of what later versions added, each with its cost and its bound on the control.
PINNED_LATER = {
    'limits_v5': ('limits on outputs and rates', 0.0043277175645, 0.0068314),
    'limits_v4': ('limits on outputs and rates', 0.0043277175645, 0.0068314),
    'lyapunov_v4': ('Lyapunov norm', 0.0035762669808, 0.001297),
    'lyapunov_v3': ('Lyapunov norm', 0.0035762669808, 0.001297),
    'singular_mass_v3': ('singular E', 0.0038544693226, 0.0129493),
    'compressed_inputs_v3': ('compressed inputs', 0.013930790159, 0.0298249),
}


@functools.cache
def built(case):
    reductor = CASES[case]()
    return reductor.reduce(), reductor


@pytest.fixture
def file(tmp_path):
    return tmp_path / 'model.rom'


def reloaded(rom, file, **options):
    fta.save_rom(rom, file, **options)
    return fta.load_rom(file)


def numbers(solution):
    bounds = solution.bounds
    errors = [bounds.control, bounds.cost, bounds.suboptimality, bounds.final_output, bounds.final_time_adjoint]
    return np.hstack([solution.control.ravel(), solution.cost, solution.final_output, errors, *bounds.parts.values()])


def assert_same_answers(first, second, mu=MU):
    expected, found = first.optimize(mu), second.optimize(mu)
    np.testing.assert_allclose(numbers(found), numbers(expected), rtol=1e-10, atol=1e-15, equal_nan=False)
    if 'no final time adjoint' not in expected.bounds.method:
        adjoints = (solution.final_time_adjoint.to_numpy() for solution in (found, expected))
        np.testing.assert_allclose(*adjoints, 1e-10, 1e-15)
    assert found.bounds.method == expected.bounds.method


@pytest.mark.parametrize('case', CASES)
def test_a_loaded_model_answers_as_the_saved_one_and_saves_to_the_same_bytes(case, file):
    rom, reductor = built(case)
    loaded = reloaded(rom, file, reductor=reductor)
    assert (type(loaded), repr(loaded), loaded.parameters) == (type(rom), repr(rom), rom.parameters)
    assert_same_answers(rom, loaded)
    assert_same_answers(rom, loaded, {'k': [3, 0.2]})
    guess = np.full((rom.system.dim_input, STEPS), 0.5 if rom.rate_limits is None else 0.1)
    np.testing.assert_allclose(numbers(loaded.certify(guess, MU)), numbers(rom.certify(guess, MU)), 1e-10, 1e-15)
    fta.save_rom(loaded, file.with_name('again'))
    assert file.with_name('again').read_bytes() == file.read_bytes()


def test_the_cases_reach_every_record(file):
    seen = set()
    for case in CASES:
        fta.save_rom(built(case)[0], file, reductor=built(case)[1])
        seen |= set(re.findall(r'"record": "(\w+)"', members(file)['manifest.json'].decode()))
    assert seen == rom_schema.RECORDS.keys()


def test_the_schema_holds_every_field_of_the_estimators():
    records = [record for record in rom_schema.RECORDS.values() if '.certificates.' in record.python.__module__]
    assert records
    for record in records:
        stored = {source if isinstance(source, str) else name for name, (_, source) in record.fields.items()}
        fields = {field.name for field in dataclasses.fields(record.python) if field.init}
        assert stored == fields - {'any_growth'}  # Only a full model sets that.


@pytest.mark.parametrize('build', [fta.reduce, fta.combined_greedy])
def test_a_loaded_model_bounds_its_error_against_the_full_one(build, file):
    fom = control()
    solution = reloaded(build(fom, [[0.5, 1], [1, 2]], atol=1e-3).rom, file).optimize(MU)
    assert fom.control_norm(solution.control - fom.optimize(MU).control, MU) <= solution.bounds.control < np.inf


def test_a_changed_model_keeps_its_name_weight_bounds_and_parameters(file):
    weight = ExpressionParameterFunctional('0.1 * price[0]', {'price': 1, 'unused': 3})
    rom = built('plain')[0].with_(name='Küche "1"\n\udc80', control_weight=weight, control_bounds=(0, 0.1))
    loaded = reloaded(rom, file)
    assert (loaded.name, loaded.parameters) == (rom.name, rom.parameters)
    assert_same_answers(rom, loaded, {**MU, 'price': 2, 'unused': [0, 0, 0]})


def test_infinities_survive_in_strict_json(file):
    rom = reloaded(built('gramian, no constants')[0], file)
    json.loads(members(file)['manifest.json'], parse_constant=pytest.fail)
    assert rom.error_estimator.states.equivalence == np.inf


# The stored basis


@pytest.mark.parametrize('case', ['plain', 'tracking, bounds and lifts', 'empty', 'gap', 'gramian, lifts'])
def test_a_stored_basis_reconstructs_as_the_reductor_does(case, file):
    rom, reductor = built(case)
    loaded = reloaded(rom, file, reductor=reductor).with_(name='copy')
    states = 'primal' if 'primal' in reductor.bases else 'RB'
    for u, basis in ((loaded.solve(MU), None), (loaded.system.solve(MU, input=1), states)):
        full = loaded.reconstruct(u)
        assert full in NumpyVectorSpace(13)
        np.testing.assert_allclose(full.to_numpy(), reductor.reconstruct(u, basis).to_numpy(), atol=1e-14)


def test_bases_of_equal_size_are_never_mixed_up(file):
    reductor = two_stage(control(), (2, 2))
    rom = reloaded(reductor.reduce(), file, reductor=reductor)
    stranger = NumpyVectorSpace(2).ones()
    results = rom.solve(MU), rom.system.solve(MU, input=1)[-1], rom.system.solve_adjoint(stranger, MU)
    for name, u in zip(('fta', 'primal', 'adjoint'), results, strict=True):
        np.testing.assert_allclose(rom.reconstruct(u).to_numpy(), reductor.reconstruct(u, name).to_numpy())
        np.testing.assert_allclose(
            rom.reconstruct(stranger, name).to_numpy(), reductor.reconstruct(stranger, name).to_numpy()
        )
    for arguments, message in [
        ((stranger,), 'Name one as basis'),
        ((stranger, 'RB'), 'basis must be one of'),
        ((NumpyVectorSpace(3).ones(),), 'u must be'),
        ((np.ones(2),), 'u must be'),
    ]:
        with pytest.raises(ValueError, match=message):
            rom.reconstruct(*arguments)


@pytest.mark.parametrize('case', ['tracking, bounds and lifts', 'gramian, oblique', 'compressed outputs'])
def test_a_model_may_use_the_leading_vectors_only(case, file):
    reductor = CASES[case]()
    rom = reloaded(reductor.reduce(1), file, reductor=reductor)
    u = rom.solve(MU)
    np.testing.assert_allclose(rom.reconstruct(u).to_numpy(), reductor.reconstruct(u).to_numpy())


def test_without_a_stored_basis_reconstruct_names_the_option(file):
    rom = reloaded(built('plain')[0], file)
    with pytest.raises(ValueError, match='reductor=reductor'):
        rom.reconstruct(rom.solve(MU))


def other_final_basis():
    reductor = CASES['gap']()
    reductor.bases['fta'].scal(-1)
    return reductor


@pytest.mark.parametrize(
    ('case', 'stranger'),
    [
        ('plain', lambda: galerkin(control(), 1)),
        ('plain', lambda: galerkin(control(), 3)),
        ('plain', lambda: galerkin(control(rod(14)))),
        ('plain', CASES['tracking, bounds and lifts']),
        ('plain', CASES['gap']),
        ('plain', lambda: True),
        ('gap', CASES['gramian, oblique']),
        ('gap', other_final_basis),
    ],
)
def test_another_reductor_is_refused(case, stranger, file):
    with pytest.raises(ValueError, match=r'^reductor '):
        fta.save_rom(built(case)[0], file, reductor=stranger())
    assert not file.exists()


# What cannot be saved


GENERIC = GenericParameterFunctional(lambda mu: mu['k'][0], {'k': 2}, name='my_law')


@pytest.mark.parametrize(
    ('reductor', 'name'),
    [
        (lambda: galerkin(control(rod(conductivity=GENERIC))), "'my_law' is a GenericParameterFunctional"),
        (lambda: galerkin(control(control_weight=K0 * (GENERIC + K1))), 'control_weight.*my_law'),
        (
            lambda: galerkin(control(), coercivity=MinThetaParameterFunctional([K0], [1, 1], 0.01)),
            'coercivity.*MinTheta',
        ),
        (lambda: galerkin(control(control_weight=ExpressionParameterFunctional('norm(k * k)', {'k': 2}))), 'k \\* k'),
    ],
)
def test_a_coefficient_that_is_code_is_refused_before_anything_is_written(reductor, name, file):
    with pytest.raises(ValueError, match=f'{name}.*scalar expression'):
        fta.save_rom(reductor().reduce(), file)
    assert not list(file.parent.iterdir())


@pytest.mark.parametrize(
    ('model', 'remedy'),
    [
        (control, r'full model. Pass reduce\('),
        (rod, r'full model. Pass reduce\('),
        (lambda: fta.FTAReductor(control()).reduce(), 'greedy_then_system'),
        (lambda: fta.AdaptiveControlModel(control()), r'reductor.reduce\(\)'),
        (lambda: fta.Reduction(*built('plain'), True, []), 'Pass its rom'),
        (lambda: built('plain')[0].system, 'pymor.core.pickle'),
        (lambda: 'model.rom', 'then the path'),
    ],
)
def test_other_models_are_refused_with_the_remedy(model, remedy, file):
    with pytest.raises(ValueError, match=remedy):
        fta.save_rom(model(), file)
    assert not file.exists()


# Writing


@pytest.mark.parametrize('step', ['numpy.lib.format.write_array', 'os.fsync', 'os.replace'])
@pytest.mark.parametrize(
    ('failure', 'raised'), [(OSError(errno.ENOSPC, 'No space'), ValueError), (KeyboardInterrupt(), KeyboardInterrupt)]
)
def test_an_existing_file_survives_a_failure(step, failure, raised, file, monkeypatch):
    def fail(*_, **__):
        raise failure

    file.write_bytes(b'old')
    monkeypatch.setattr(step, fail)
    with pytest.raises(raised):
        fta.save_rom(built('plain')[0], file)
    assert list(file.parent.iterdir()) == [file]
    assert file.read_bytes() == b'old'


@pytest.mark.skipif(os.name != 'posix', reason='needs Unix permissions and links')
def test_the_file_is_written_as_an_ordinary_one(tmp_path):
    rom, target, link, plain = built('plain')[0], tmp_path / ('m' * 255), tmp_path / 'link', tmp_path / 'plain'
    plain.touch()
    fta.save_rom(rom, str(target))
    assert target.stat().st_mode == plain.stat().st_mode
    target.chmod(0o640)
    link.symlink_to(target)
    fta.save_rom(rom.with_(name='second'), link)
    assert (fta.load_rom(target).name, target.stat().st_mode & 0o777) == ('second', 0o640)
    assert set(tmp_path.iterdir()) == {target, link, plain}


@pytest.mark.parametrize('use', [fta.load_rom, lambda path: fta.save_rom(built('plain')[0], path)])
def test_bad_paths_are_named(use, tmp_path):
    with pytest.raises(FileNotFoundError, match='nowhere'):
        use(tmp_path / 'nowhere' / 'model.rom')
    with pytest.raises(ValueError, match='it is a folder'):
        use(tmp_path)
    for path in (None, 3, '', f'{tmp_path}/new/'):
        with pytest.raises(ValueError, match='path must name a file'):
            use(path)


# Damaged files


def members(file):
    with zipfile.ZipFile(file) as archive:
        return {name: archive.read(name) for name in archive.namelist()}


def zipped(content, compression=zipfile.ZIP_STORED):
    with zipfile.ZipFile(buffer := io.BytesIO(), 'w', compression) as archive:
        for name, data in content.items():
            archive.writestr(name, data)
    return buffer.getvalue()


def signed(content):
    """An archive whose checksums are right, as another program could write it."""
    content = {name: data for name, data in content.items() if name != 'SHA256SUMS'}
    sums = ''.join(f'{hashlib.sha256(data).hexdigest()}  {name}\n' for name, data in content.items())
    return zipped({**content, 'SHA256SUMS': sums})


def npy(array):
    np.save(buffer := io.BytesIO(), array)
    return buffer.getvalue()


def edited(content, old, new):
    assert old in content['manifest.json']
    return {**content, 'manifest.json': content['manifest.json'].replace(old, new, 1)}


def with_array(content, data):
    return {**content, 'arrays/0.npy': data}


def vast_array():
    np.lib.format.write_array_header_1_0(
        buffer := io.BytesIO(), {'descr': '<f8', 'fortran_order': False, 'shape': (2**40,)}
    )
    return buffer.getvalue()


def overstated(content):
    data = zipped(content)
    size = data.index(b'PK\x01\x02') + 24
    return data[:size] + (2**31).to_bytes(4, 'little') + data[size + 4 :]


DAMAGES = [
    (lambda c: b'', 'it is empty'),
    (lambda c: pickle.dumps([1]), 'not a reduced model'),
    (lambda c: zipped({'A.npy': npy(np.eye(2))}), 'not a reduced model'),
    (lambda c: zipped({'manifest.json': b'[]'}), 'not a reduced model'),
    (lambda c: zipped(c)[:-30], 'cut short'),
    (lambda c: zipped(edited(c, b'"version": 1', b'"version": 99')), 'newer format version 99.*upgrade'),
    (lambda c: signed(edited(c, b'"version": 1', b'"version": true')), 'no valid version'),
    (lambda c: zipped(edited(c, b'"theta": 1.0', b'"theta": 0.5')), "checksum of 'manifest.json'"),
    (lambda c: zipped(with_array(c, npy(np.linspace(0, 2, STEPS + 1)))), "checksum of 'arrays/0.npy'"),
    (lambda c: zipped({k: v for k, v in c.items() if k != 'SHA256SUMS'}), 'SHA256SUMS is missing'),
    (lambda c: zipped({k: v for k, v in c.items() if k != 'arrays/3.npy'}), 'not those that SHA256SUMS lists'),
    (lambda c: zipped(c, zipfile.ZIP_DEFLATED), 'is compressed'),
    (overstated, 'more bytes than the file has'),
    (lambda c: signed(with_array(c, vast_array())), 'past the limit'),
    (lambda c: signed(with_array(c, npy(np.array([None])))), 'pickled'),
    (lambda c: signed(with_array(c, npy(np.full(STEPS + 1, np.nan)))), 'points: an entry is NaN'),
    (lambda c: signed({**c, 'extra.npy': npy(np.ones(1))}), 'belongs to no record'),
    (lambda c: signed({**c, 'manifest.json': b'[' * 100_000}), 'not valid JSON'),
    (lambda c: signed(edited(c, b'"theta": 1.0', b'"theta": Infinity')), 'not valid JSON'),
    (lambda c: signed(edited(c, b'"time_grid",', b'"pathlib.Path",')), 'expected time_grid'),
    (lambda c: signed(edited(c, b'"theta"', b'"alpha"')), "'alpha' is unknown"),
    (lambda c: signed(edited(c, b'arrays/2.npy', b'arrays/1.npy')), 'used twice'),
    (lambda c: signed(edited(c, b'k[1] * (1 + t)', b'k.shape')), 'attributes are not allowed'),
]


@pytest.mark.parametrize(('damage', 'reason'), DAMAGES, ids=[reason for _, reason in DAMAGES])
def test_a_damaged_file_is_refused_with_its_name_and_the_reason(damage, reason, file):
    file.write_bytes(damage(members(DATA / 'galerkin_v1.rom')))
    with pytest.raises(ValueError, match=f'^{re.escape(str(file))}: .*{reason}'):
        fta.load_rom(file)


@given(st.floats(0, 1, exclude_max=True), st.integers(1, 255))
def test_a_cut_file_never_loads_and_a_changed_byte_never_changes_a_model(tmp_path, where, flip):
    file, data = tmp_path / 'model.rom', bytearray((DATA / 'galerkin_v1.rom').read_bytes())
    position = int(where * len(data))
    file.write_bytes(data[:position])
    with pytest.raises(ValueError, match=file.name):
        fta.load_rom(file)
    data[position] ^= flip
    file.write_bytes(data)
    try:
        rom = fta.load_rom(file)
    except ValueError as error:
        assert file.name in str(error)
    else:
        assert_same_answers(fta.load_rom(DATA / 'galerkin_v1.rom'), rom)


def places(value, path=()):
    yield path, value
    for key, child in value.items() if isinstance(value, dict) else enumerate(value) if isinstance(value, list) else ():
        yield from places(child, (*path, key))


def load_with(content, path, value, file):
    manifest = json.loads(content['manifest.json'])
    functools.reduce(lambda part, key: part[key], path[:-1], manifest)[path[-1]] = value
    file.write_bytes(signed({**content, 'manifest.json': json.dumps(manifest).encode()}))
    return fta.load_rom(file)


@pytest.mark.slow
@pytest.mark.parametrize('name', PINNED_CASES)
def test_a_sum_with_one_more_row_or_column_is_refused(name, file):
    content = members(DATA / f'{name}_v1.rom')
    sums = [(p, v) for p, v in places(json.loads(content['manifest.json'])) if isinstance(v, dict) and 'terms' in v]
    assert len(sums) > 20
    for path, record in sums:
        for axis, size in enumerate(('rows', 'columns')):
            if (path[-1], size) == ('inputs', 'rows'):
                continue  # Only the norm of this factor matters.
            padding = [(0, 1 - axis), (0, axis)]
            terms = {term: npy(np.pad(np.load(io.BytesIO(content[term])), padding)) for term in record['terms']}
            with pytest.raises(ValueError, match=r'no valid model.*shape'):
                load_with(content | terms, path, {**record, size: record[size] + 1}, file)


@pytest.mark.slow
@pytest.mark.parametrize('version', range(1, rom_archive.VERSION + 1))
@given(st.data())
def test_any_value_in_the_manifest_gives_a_model_that_works_or_a_value_error(tmp_path, version, data):
    content = members(data.draw(st.sampled_from(sorted(DATA.glob(f'*_v{version}.rom')))))
    paths, values = zip(*list(places(json.loads(content['manifest.json'])))[1:], strict=True)
    oddities = [None, True, -1, 0, 3, 10**7, 10**400, 0.5, 'inf', 'x', 'given', [], [[]], {}, {'k': 3}, {'record': []}]
    path = paths[data.draw(st.integers(0, len(paths) - 1))]
    value = data.draw(st.sampled_from(oddities) | st.integers(0, len(values) - 1).map(values.__getitem__))
    try:
        rom = load_with(content, path, value, tmp_path / 'model.rom')
    except ValueError as error:
        assert 'model.rom' in str(error)
    else:
        assert rom.optimize(MU).bounds.control >= 0


# The promise that stored files keep opening


PINNED = {
    'galerkin': {
        'results': [0.0055153999692, 0.075620647557, 0.10188120446, 0.12098730847, 0.85040101283],
        'bounds': [0.00604646, 0.00511176],
    },
    'two_stage_gap': {
        'results': [0.0036922407317, 0.075422069221, 0.1109676407, 0.1107918667, 0.87336681722],
        'bounds': [0.0271824, 0.0165837],
    },
    'two_stage_gramian': {
        'results': [0.0036922407317, 0.075422069221, 0.1109676407, 0.1107918667, 0.87336681722],
        'bounds': [0.0271824, 0.114968],
    },
}


@pytest.mark.parametrize('version', range(1, rom_archive.VERSION + 1))
@pytest.mark.parametrize('name', PINNED_CASES)
def test_files_of_every_version_give_their_results(name, version):
    """These files stand for those of users. Never write them again: add a migration instead."""
    rom, expected = fta.load_rom(DATA / f'{name}_v{version}.rom'), PINNED[name]
    assert rom.system.time_grid.theta == (1 if name == 'galerkin' else 0.75) and rom.system.time_grid.chosen
    solution = rom.optimize(MU)
    state = rom.reconstruct(rom.system.solve(MU, input=solution.control)[-1])
    found = [solution.cost, solution.control_norm, *solution.final_output, state.norm()[0]]
    np.testing.assert_allclose(found, expected['results'], rtol=1e-8)
    fom = CASES[PINNED_CASES[name]]().fom
    exact = fom.optimize(MU)
    miss = rom.reconstruct(solution.final_time_adjoint) - exact.final_time_adjoint
    errors = fom.control_norm(solution.control - exact.control, MU), miss.norm(fom.system.product)[0]
    bounds = np.array([solution.bounds.control, solution.bounds.final_time_adjoint])
    # A later release may sharpen a bound, as long as it holds.
    assert (errors <= bounds).all() and (bounds <= 1.001 * np.array(expected['bounds'])).all()


@pytest.mark.parametrize('name', PINNED_LATER)
def test_files_with_the_newer_records_give_their_results(name):
    case, cost, bound = PINNED_LATER[name]
    solution, fom = fta.load_rom(DATA / f'{name}.rom').optimize(MU), built(case)[1].fom
    assert solution.cost == pytest.approx(cost, rel=1e-8)
    assert fom.control_norm(solution.control - fom.optimize(MU).control, MU) <= solution.bounds.control <= 1.001 * bound


def states_of_the_equation(system, control, samples):
    """At so many `samples` in each step, with A held at the middle of the step."""
    grid, state, states = system.time_grid, system.initial_data.as_range_array(Mu(MU)).to_numpy()[:, 0], []
    for end, width, values in zip(grid.ends, grid.widths, control.T, strict=True):
        E, A, B = (to_matrix(op, 'dense', Mu(MU, t=end - width / 2)) for op in (system.E, system.A, system.B))
        flow = expm(np.pad(np.linalg.solve(E, np.column_stack([A, B @ values])), [(0, 1), (0, 0)]) * width / samples)
        for _ in range(samples):
            states.append(state := flow[:-1] @ np.append(state, 1))
    return np.array(states)


def test_a_file_in_exact_steps_keeps_its_limit_between_the_steps():
    rom, fom = fta.load_rom(DATA / 'exact_steps_v5.rom'), held_below()
    assert (rom.system.time_grid.theta, rom.system.time_grid.chosen) == ('exact', False)
    solution = rom.optimize(MU)
    states = states_of_the_equation(fom.system, solution.control, 20)
    assert 0.179 < states[:, 10].max() <= 0.18
    final = rom.reconstruct(rom.system.solve(MU, input=solution.control)[-1])
    np.testing.assert_allclose(final.to_numpy()[:, 0], states[-1], atol=1e-6)
    exact = fom.optimize(MU)
    assert exact.cost == pytest.approx(0.0043187, rel=1e-5)
    assert abs(solution.cost - exact.cost) <= solution.bounds.cost
    assert fom.control_norm(solution.control - exact.control, MU) <= solution.bounds.control <= 8e-4


@pytest.mark.parametrize('name', PINNED_CASES)
def test_a_file_of_version_1_can_be_saved_again(name, file):
    rom = fta.load_rom(DATA / f'{name}_v1.rom')
    fta.save_rom(rom, file)
    assert_same_answers(rom, fta.load_rom(file))


with_tables = runpy.run_path(str(GUIDE.with_name('record_tables.py')))['with_tables']


def test_the_guide_gets_its_tables_from_the_schema():
    documented = {}
    for section in with_tables(GUIDE.read_text(encoding='utf-8')).split('\n### `')[1:]:
        documented[section.split('`')[0]] = dict(re.findall(r'^\| `(\w+)` \| ([\w ]+) \| \S', section, re.MULTILINE))
    factors = 'list of expression or samples or weighted_sum'
    assert documented == {
        name: {field: kind.replace(factors, 'coefficient') for field, (kind, _) in record.fields.items()}
        for name, record in rom_schema.RECORDS.items()
    }


@pytest.mark.parametrize(
    ('old', 'new', 'cause'),
    [
        ('| `theta` |', '| no field |', 'fields of time_grid: only one has theta'),
        ('| `theta` |', '| `steps` | K. |\n| `theta` |', 'fields of time_grid: only one has steps'),
        ('### `corners`', '### `edges`', 'the records: only one has corners, edges'),
    ],
)
def test_a_guide_that_parts_from_the_schema_is_refused(old, new, cause):
    with pytest.raises(ValueError, match=cause):
        with_tables(GUIDE.read_text(encoding='utf-8').replace(old, new))


# Pickling

PICKLERS = pytest.mark.parametrize('pickler', [pickle, pymor_pickle], ids=['plain', 'pymor'])


def unpickled(thing, pickler):
    return pickler.loads(pickler.dumps(thing))


@pytest.mark.slow
@PICKLERS
@pytest.mark.parametrize('case', CASES)
def test_used_models_and_reductors_survive_pickling(case, pickler, file):
    rom, reductor = built(case)
    for model in (reductor.fom, rom, reloaded(rom, file, reductor=reductor)):
        model.optimize(MU)
        assert_same_answers(model, unpickled(model, pickler))
    twin = unpickled(reductor, pickler)
    np.testing.assert_allclose(numbers(twin.reduce().optimize(MU)), numbers(rom.optimize(MU)), rtol=1e-5, atol=1e-10)
    assert reloaded(unpickled(rom, pickler), file, reductor=twin).stored_bases


@pytest.mark.slow
@PICKLERS
@pytest.mark.parametrize(
    'build',
    [
        fta.reduce,
        fta.fta_greedy,
        fta.system_then_greedy,
        fta.greedy_then_system,
        fta.combined_greedy,
        fta.double_greedy,
    ],
)
def test_reductions_survive_pickling(build, pickler):
    reduction = build(control(), [[0.5, 1], [1, 2]], atol=1e-3)
    twin = unpickled(reduction, pickler)
    assert repr(twin) == repr(reduction)
    assert_same_answers(reduction.rom, twin.rom)
    assert twin.reductor.reconstruct(twin.rom.solve(MU)).dim == 13


@PICKLERS
def test_sparse_adaptive_and_state_models_survive_pickling(pickler):
    n = 400
    laplace = sp.diags_array([1.0, -2.0, 1.0], offsets=[-1, 0, 1], shape=(n, n))
    fom = control(rod(n, A=[('k[0]', laplace)], E=sp.eye_array(n) + 0.1 * laplace, product=sp.eye_array(n)))
    adaptive, reductor = fta.AdaptiveControlModel(fom, rtol=1e-2), fta.LTVReductor(fom.system)
    reductor.extend_basis(snapshots(fom)[0], method='pod', pod_modes=2)
    for model in (fom, adaptive):
        solution = model.optimize(MU)
        assert_same_answers(model, unpickled(model, pickler))
        np.testing.assert_array_equal(numbers(unpickled(solution, pickler)), numbers(solution))
    expected = reductor.reduce().estimate_error(MU, input=1)
    for twin in (unpickled(reductor.reduce(), pickler), unpickled(reductor, pickler).reduce()):
        np.testing.assert_allclose(twin.estimate_error(MU, input=1), expected, rtol=1e-6)


@pytest.mark.parametrize('make', [galerkin, functools.partial(two_stage, estimator='gramian')])
def test_a_model_with_few_outputs_holds_nothing_of_the_full_size(make, file):
    n, shapes = 101, []

    class Spy(pickle.Pickler):
        def persistent_id(self, thing):
            if isinstance(thing, np.ndarray) or sp.issparse(thing):
                shapes.append(thing.shape)

    rom = make(control(rod(n, dirichlet=True))).reduce()
    rom.optimize(MU)
    Spy(io.BytesIO()).dump(rom)
    pickled = len(shapes)
    fta.save_rom(rom, file)
    shapes += [np.load(io.BytesIO(data)).shape for name, data in members(file).items() if name.endswith('.npy')]
    assert 0 < pickled < len(shapes)
    assert max(size for shape in shapes for size in shape) < n // 2
