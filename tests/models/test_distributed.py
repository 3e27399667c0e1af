"""Models whose vectors are spread over MPI ranks."""

import gc
import pickle
import re
import sys
from pathlib import Path

import numpy as np
import pytest
from pymor.vectorarrays.interface import VectorArray
from support import distributed, rod
from support.distributed import TRAINING, UNSEEN
from support.launch import ONE_THREAD, run, run_on_two_ranks
from support.strict import StrictOperator, StrictSpace, strict_operator

import pymor_fta as fta

EXAMPLE = Path(__file__).resolve().parents[2] / 'examples' / 'distributed_heat.py'
REDUCED = ['semidefinite', 'coercivity', 'combined_greedy']
# The second rank stops in the import of pyMOR. It could not use a module that it was importing at that time.
ON_THE_RANKS = 'import pymor; from support import distributed; distributed.main()'
WITHOUT_MPI = f"""
import pickle, sys
from pathlib import Path

sys.modules['mpi4py'] = None
import pymor_fta as fta

solutions = {{path.stem: fta.load_rom(path).optimize({UNSEEN}) for path in Path(sys.argv[1]).glob('*.rom')}}
answers = {{name: (solution.control, solution.bounds) for name, solution in solutions.items()}}
Path(sys.argv[1], 'loaded').write_bytes(pickle.dumps(answers))
"""


def output_of(outcome):
    code, output = outcome
    # An error on the second rank is only printed.
    assert code == 0 and 'Caught exception' not in output, output
    return output


@pytest.fixture(scope='module')
def folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp('ranks')
    output_of(run_on_two_ranks([sys.executable, '-c', ON_THE_RANKS, folder]))
    output_of(run([sys.executable, '-c', WITHOUT_MPI, folder]))
    return folder


@pytest.mark.slow
def test_two_ranks_give_the_serial_control_within_their_bounds(folder):
    answers = pickle.loads((folder / 'result').read_bytes())['answers']
    serial = distributed.control_model(distributed.matrix_model())
    exact, galerkin = serial.optimize(UNSEEN), fta.reduce(serial, TRAINING).rom.optimize(UNSEEN)
    two_stage = fta.combined_greedy(serial.with_(system=serial.system.with_(assume_semidefinite=True)), TRAINING)
    counterparts = [exact, galerkin, galerkin, two_stage.rom.optimize(UNSEEN)]
    for name, counterpart in zip(['full', *REDUCED], counterparts, strict=True):
        control, bounds = answers[name]
        assert serial.control_norm(control - exact.control, UNSEEN) <= bounds.control + exact.bounds.control, name
        assert serial.control_norm(control - counterpart.control, UNSEEN) < 1e-7 * exact.control_norm, name
        assert bounds.control < 2 * counterpart.bounds.control + 1e-8 * exact.control_norm, name


@pytest.mark.slow
def test_the_stored_models_answer_without_mpi(folder):
    answers = pickle.loads((folder / 'result').read_bytes())['answers']
    loaded = pickle.loads((folder / 'loaded').read_bytes())
    for name in REDUCED:
        np.testing.assert_allclose(loaded[name][0], answers[name][0], rtol=1e-10)
        assert loaded[name][1].control == pytest.approx(answers[name][1].control, rel=1e-3)


@pytest.mark.slow
def test_the_ranks_free_everything_without_the_collector(folder):
    assert pickle.loads((folder / 'result').read_bytes())['left on the ranks'] == [0, 0]


@pytest.mark.slow
def test_the_dolfinx_example_agrees_with_its_serial_run(tmp_path):
    pytest.importorskip('dolfinx')  # It is not on PyPI, so CI has none either.
    controls, bounds = [], []
    for launch in (run, run_on_two_ranks):
        path = tmp_path / f'{launch.__name__}.rom'
        command = [sys.executable, EXAMPLE, '--cells', '8', '--steps', '3', '--output', path]
        # As the manual says: spare threads of the back end's BLAS would spin against the other rank.
        output = output_of(launch(command, ONE_THREAD))
        bound, error = (float(re.search(f'{name}: (.*)', output)[1]) for name in ('bound on its error', 'true error'))
        assert error <= bound < 1e-4
        rom = fta.load_rom(path)
        controls.append(rom.optimize(UNSEEN).control)
        bounds.append(bound)
    assert rom.control_norm(controls[0] - controls[1], UNSEEN) <= sum(bounds)


def strict_model(**options):
    E, (left, right), B, C = rod.matrices(12)
    A = [('-mu[0] * (1 + t)', strict_operator('A', left)), ('-mu[1]', strict_operator('A', right))]
    parts = map(strict_operator, 'BCE', (B, C, E))
    system = fta.LTVModel(A, *parts, time_grid=fta.TimeGrid.uniform(0.5, 3, theta=1), parameters={'mu': 2}, **options)
    return fta.OptimalControlModel(system, control_weight=0.01, target_output=[1, 0.3])


def reduce_with_coercivity(_):
    return fta.reduce(strict_model(), TRAINING, product=strict_operator('X', sum(rod.matrices(12)[1])), coercivity=0.5)


def reduce_without_constants(_):
    with pytest.warns(RuntimeWarning):
        return fta.reduce(strict_model(), TRAINING)


USES = {
    'optimize': lambda fom: fom.optimize(UNSEEN).final_time_adjoint,
    'bounded': lambda fom: fom.with_(control_bounds=(0, 1)).optimize(UNSEEN),
    'reduce': lambda fom: fta.reduce(fom, TRAINING).rom.optimize(UNSEEN),
    'coercivity': reduce_with_coercivity,
    'no constants': reduce_without_constants,
    'fta_greedy': lambda fom: fta.fta_greedy(fom, TRAINING),
    'combined_greedy': lambda fom: fta.combined_greedy(fom, TRAINING),
    'double_greedy': lambda fom: fta.double_greedy(fom, TRAINING),
    'system_then_greedy': lambda fom: fta.system_then_greedy(fom, TRAINING),
    'adaptive': lambda fom: fta.AdaptiveControlModel(fom).optimize(UNSEEN),
}


def is_of_the_back_end(item):
    return isinstance(item, StrictOperator) or (isinstance(item, VectorArray) and isinstance(item.space, StrictSpace))


@pytest.mark.slow
@pytest.mark.parametrize('use', USES)
def test_no_reference_cycle_holds_a_vector_or_an_operator(use):
    """Freeing one is a command to all ranks. From the collector, it may come in the middle of another, and hang."""
    gc.collect()
    gc.disable()
    try:
        USES[use](strict_model(assume_semidefinite=True))
        gc.set_debug(gc.DEBUG_SAVEALL)
        gc.collect()
        held = [type(item).__name__ for item in gc.garbage if is_of_the_back_end(item)]
    finally:
        gc.set_debug(0)
        gc.garbage.clear()
        gc.enable()
    assert not held
