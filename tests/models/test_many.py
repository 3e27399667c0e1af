"""`optimize_many`. Real pools are in `test_pools.py`."""

import os
import pickle
import signal
from concurrent.futures import wait
from functools import cache

import numpy as np
import pytest
from loky.backend.process import LokyProcess
from pymor.parallel.dummy import DummyPool
from pymor.parameters.base import Mu
from pymor.parameters.functionals import GenericParameterFunctional
from support.internals import home
from support.systems import Case, assert_close

import pymor_fta as fta

many = home('optimize_many')
processes = home('map_with_helpers')

CASE = Case(parametric=True, data=True, outputs=2)
ROWS = np.random.default_rng(0).uniform(0.5, 2, (7, 2))


class TwoWorkers(DummyPool):
    """Everything travels as bytes, so this differs from a real pool only in where the work runs."""

    def __len__(self):
        return 2

    def __bool__(self):
        return True


@cache
def reduced(case=CASE):
    reductor = fta.GalerkinReductor(case.fom)
    reductor.extend_basis(case.vectors(case.random_basis('basis', 3)))
    return reductor.reduce()


def assert_as_a_loop(model, solutions, rows, certify=True):
    for solution, row in zip(solutions, rows, strict=True):
        expected = model.optimize(row, certify)
        for name in ('control', 'cost', 'final_output', 'outputs'):
            assert_close(getattr(solution, name), getattr(expected, name))
        assert solution.final_time_adjoint.space is model.solution_space
        assert solution.bounds.control == pytest.approx(expected.bounds.control) if certify else not solution.bounds


def scalar(A='-k', theta=None, **cost):
    system = fta.LTVModel([(A, [[1]])], [[1]], [[1]], time_grid=fta.TimeGrid.uniform(1, 2, theta), parameters={'k': 1})
    return fta.OptimalControlModel(system, **{'control_weight': 1, 'target_output': 1} | cost)


@pytest.mark.parametrize('pool', [None, TwoWorkers()], ids=['alone', 'pool'])
@pytest.mark.parametrize('certify', [True, False])
def test_the_solutions_are_those_of_a_loop(certify, pool):
    for model in (CASE.fom, reduced()):
        assert_as_a_loop(model, model.optimize_many(ROWS, certify, pool), ROWS, certify)
    for solution, (a, b) in zip(CASE.fom.optimize_many(ROWS[:2], certify, pool), ROWS, strict=False):
        assert_close(solution.control, CASE.but(a=a, b=b).oracle.control)
    assert reduced().optimize_many([], certify, pool) == []


def test_each_spelling_of_the_parameters():
    rows = [{'b': 2, 'a': 1}, Mu(a=[1], b=[2]), [1, 2], np.array([1, 2])]
    assert {solution.cost for solution in reduced().optimize_many(iter(rows))} == {reduced().optimize([1, 2]).cost}


@pytest.mark.slow
def test_the_columns_of_a_data_frame_count_by_name():
    import pandas as pd

    frame = pd.DataFrame({'b': ROWS[:, 1], 'a[0]': ROWS[:, 0]})
    assert_as_a_loop(reduced(), reduced().optimize_many(frame), ROWS)
    with pytest.raises(ValueError, match="parameters: the column 'a' is missing"):
        reduced().optimize_many(frame[['b']])
    with pytest.raises(ValueError, match='row 1'):
        reduced().optimize_many(pd.DataFrame({'a': [1, 'two'], 'b': [1, 2]}))


@pytest.mark.parametrize(
    ('model', 'bad', 'cause'),
    [
        (scalar(), [1, 2], 'mu has 2 values'),
        (scalar(), {'K': 1}, "'K' is unknown"),
        (scalar(), np.nan, 'finite'),
        (scalar('-1 / (k - t)'), 0.25, 'A: a coefficient is not a finite'),
        (scalar('-1 / (k - t)', theta=1), 0.5, 'A: a coefficient is not a finite'),
        (scalar(control_weight='k'), 0, 'control_weight must be positive definite'),
        (scalar(terminal_weight='k'), -1, 'terminal_weight must be positive semidefinite'),
        (scalar(tracking=fta.Tracking(1, 'k - t')), 0.7, 'weight must be positive semidefinite'),
        (scalar(tracking=fta.Tracking('log(k)')), 0, 'tracking.target: a coefficient'),
    ],
)
def test_a_bad_row_is_named_before_any_work(model, bad, cause, monkeypatch):
    monkeypatch.setattr(type(model), 'optimize', lambda *_: pytest.fail('the work began'))
    with pytest.raises(ValueError, match=f'parameters, row 2: .*{cause}'):
        model.optimize_many([2, 3, bad, 4])


def test_what_is_no_list_or_no_pool():
    fom = scalar()
    for parameters in ({'k': [1, 2]}, Mu(k=[1]), 1.0, '12', fom.parameters.space(1, 2)):
        with pytest.raises(ValueError, match='parameters must be a list'):
            fom.optimize_many(parameters)
    with pytest.raises(ValueError, match='pool must be'):
        fom.optimize_many([1], pool=2)


@pytest.mark.parametrize('pool', [None, TwoWorkers()], ids=['alone', 'pool'])
def test_a_solve_that_fails_names_its_row_and_warnings_arrive(pool):
    fom = scalar(theta=1)
    with pytest.raises(ValueError, match=r'parameters, row 3: .*step matrix.*singular') as failure:
        fom.optimize_many([1, 2, 3, -2, 4], pool=pool)
    assert [solution.cost for solution in failure.value.solutions] == [fom.optimize(k).cost for k in (1, 2, 3)]
    with pytest.warns(RuntimeWarning, match='exceeds its norm') as caught:
        scalar(control_weight='k').optimize_many([1, 1e30], pool=pool)
    assert len(caught) == 1


def test_an_adaptive_model_learns_on_the_way():
    adaptive = fta.AdaptiveControlModel(CASE.fom, rtol=1e-6)
    for pool, learns in ((TwoWorkers(), False), (None, True)):
        solutions = adaptive.optimize_many(ROWS[:3], pool=pool)
        assert (adaptive.full_solves, len(solutions)) == (learns, 3)
        adjoint = CASE.but(a=ROWS[2, 0], b=ROWS[2, 1]).oracle.final_time_adjoint
        assert_close(solutions[2].final_time_adjoint.to_numpy(), adjoint, 1e-6)


def test_progress_counts_the_rows(capsys):
    reduced().optimize_many(ROWS)
    assert capsys.readouterr() == ('', '')
    reduced().optimize_many(ROWS, progress=True)
    assert '7/7' in capsys.readouterr().err


@pytest.mark.parametrize('certify', [True, False])
def test_nothing_of_full_size_travels_back(certify):
    rom = reduced(CASE.but(outputs=400, parametric=False))
    packed = many.pack(rom, rom.optimize(ROWS[0], certify))
    assert len(packed) < 8 * 400
    assert_as_a_loop(rom, [many.unpack(rom, packed)], ROWS[:1], certify)


@pytest.fixture
def helpers(monkeypatch):
    """Two cores, and work that counts as long. Yields the processes that are started."""
    started, start = [], LokyProcess.start
    monkeypatch.setattr(many, 'usable_cores', lambda: 2)
    monkeypatch.setattr(many, '_PORTION_SECONDS', 1e-9)
    monkeypatch.setattr(many, '_SECONDS_PER_HELPER', 1e-9)
    monkeypatch.setattr(LokyProcess, 'start', lambda process: (start(process), started.append(process)))
    yield started
    assert not any(process.is_alive() for process in started)


def let_a_helper_go_first(monkeypatch, then=lambda calls: None):
    """The caller works only when all that was handed over has come back. Returns the rows that it did itself."""
    futures, rows, submit, answer = [], [], processes._submit, many._Query.answer

    def submit_and_count(executor, *call):
        then(len(futures))
        futures.append(submit(executor, *call))
        return futures[-1]

    def answer_late(query, portion):
        assert not wait(futures, 120).not_done
        rows.extend(portion)
        return answer(query, portion)

    monkeypatch.setattr(processes, '_submit', submit_and_count)
    monkeypatch.setattr(many._Query, 'answer', answer_late)
    return rows


@pytest.mark.slow
@pytest.mark.parametrize('dies', [False, True])
def test_a_helper_takes_a_part_and_nothing_is_lost_if_it_dies(helpers, monkeypatch, dies):
    def kill(calls):
        if dies and calls == 1:
            os.kill(helpers[0].pid, signal.SIGKILL)

    own_rows = let_a_helper_go_first(monkeypatch, kill)
    assert_as_a_loop(reduced(), reduced().optimize_many(ROWS), ROWS)
    assert len(helpers) == 1
    assert len(own_rows) == 7 if dies else len(own_rows) <= 5


def interrupt_at(monkeypatch, row):
    answer = many._Query.answer

    def interrupted(query, portion):
        if portion[0]['a'][0] >= row:
            raise KeyboardInterrupt
        return answer(query, portion)

    monkeypatch.setattr(many._Query, 'answer', interrupted)


@pytest.mark.parametrize('pool', [None, TwoWorkers()], ids=['alone', 'pool'])
def test_an_interrupt_keeps_the_finished_rows(monkeypatch, pool):
    rows = [[a, 1] for a in range(1, 6)]
    interrupt_at(monkeypatch, 3)
    with pytest.raises(KeyboardInterrupt) as interrupt:
        CASE.fom.optimize_many(rows, pool=pool)
    assert_as_a_loop(CASE.fom, interrupt.value.solutions, rows[:2])


@pytest.mark.slow
def test_an_interrupt_ends_the_helpers_and_keeps_their_rows(helpers, monkeypatch):
    rows, own_rows = [[a, 1] for a in range(1, 13)], let_a_helper_go_first(monkeypatch)
    interrupt_at(monkeypatch, 7)
    with pytest.raises(KeyboardInterrupt) as interrupt:
        reduced().optimize_many(rows)
    solutions = interrupt.value.solutions
    assert len(helpers) == 1 and len(solutions) > len(own_rows)
    assert_as_a_loop(reduced(), solutions, rows[: len(solutions)])


def test_the_caller_works_alone_if_no_helper_starts(helpers, monkeypatch):
    def fail(process):
        raise OSError('no more processes')

    monkeypatch.setattr(LokyProcess, 'start', fail)
    assert_as_a_loop(reduced(), reduced().optimize_many(ROWS), ROWS)


def users_weight(mu):
    return mu['a'][0]


def test_full_models_and_the_users_own_code_stay_in_this_process(helpers):
    rom = reduced().with_(control_weight=GenericParameterFunctional(users_weight, {'a': 1}))
    assert pickle.dumps(rom)
    for model in (rom, CASE.fom):
        assert_as_a_loop(model, model.optimize_many(ROWS[:3]), ROWS[:3])
    assert not helpers


def test_short_work_starts_no_helper(monkeypatch):
    monkeypatch.setattr(many, 'usable_cores', lambda: 64)
    assert [many._useful_helpers(reduced(), seconds) for seconds in (2, 7, 1e4)] == [0, 2, 7]
