"""The residual gains by quadratic forms, against defects that are multiplied out."""

import gc
import weakref
from unittest import mock

import numpy as np
import pytest
from pymor.parameters.base import Mu
from pytest import approx
from support import rod
from support.floors import residual_gain, with_sweeps, without_forms
from support.internals import (
    EPSILON,
    Affine,
    DefectForms,
    Dynamics,
    Residual,
    RowParts,
    StepResiduals,
    Stretch,
    UnitData,
    WeightedForms,
    address,
    forms_of,
    no_source,
)
from support.oracle import spectral
from support.systems import Case

import pymor_fta as fta

SIZE, INPUTS, STEPS, THETA, MU = 3, 2, 6, 0.7, Mu(a=[0.6], b=[1.7])
PARTS = RowParts(np.repeat([0, 1, 2], [3, 4, 2]), 0.0)
draw = Case(7).normal


class HandMade:
    """A residual on an unsymmetric system. Its terms are P times those of the system, plus a `miss`."""

    def __init__(self, backwards=False, miss=1.0, densities=None):
        self.backwards, self.P = backwards, draw('P', 9, SIZE)
        A = [('a', -5 * np.eye(SIZE)), ('b', draw('A1', SIZE, SIZE))]
        A += [('t', draw('A2', SIZE, SIZE)), ('a * cos(3 * t)', draw('A3', SIZE, SIZE))]
        B = [(1, draw('B0', SIZE, INPUTS)), ('t', draw('B1', SIZE, INPUTS))]
        E, self.grid = np.eye(SIZE) + draw('E', SIZE, SIZE) / 5, fta.TimeGrid.graded(1, STEPS, 2, THETA)
        model = fta.LTVModel(A, B, np.ones(SIZE), E, time_grid=self.grid, parameters={'a': 1, 'b': 1})
        self.system = system = model.discrete_system
        self.dynamics, self.E, self.A = Dynamics(system, MU), *(p.T if backwards else p for p in (system.E, system.A))

        def missed(affine, share):
            terms = (self.P @ term + share * draw(f'miss {q}', 9, term.shape[1]) for q, term in enumerate(affine.terms))
            return Affine(affine.name, (9, affine.shape[1]), affine.coefficients, tuple(terms))

        parts = missed(self.E, 0), missed(self.A, miss), missed(system.B, miss), Affine('f', (9, 1))
        self.residual = Residual(*parts, PARTS)
        self.defects = StepResiduals(self.residual, MU, self.grid, backwards)
        self.reliefs = np.abs(draw('reliefs', STEPS, 3)) if densities is None else densities
        self.start, self.units = draw('start', SIZE, 2), draw('units', STEPS, INPUTS, INPUTS)
        self.typical = self.dynamics.run(self.start[:, :1], no_source, backwards)
        self.size = np.sqrt(self.grid.widths @ self.relieve() ** 2)
        self.forms = forms_of(self.residual, system, system.B, backwards)

    def relieve(self):
        return self.defects.relieved(self.defects.entries(self.typical), self.reliefs[:, None])[0]

    def stack(self, affine):
        return np.broadcast_to(affine.at(MU, self.grid.stages).stack(), (STEPS, *affine.shape))

    def exact(self, impulses=True):
        """By the θ-scheme and the definition of the defect."""
        (E, A, B), (R_E, R_A, R_B) = (
            map(self.stack, parts)
            for parts in ((self.E, self.A, self.system.B), (self.residual.E, self.residual.A, self.residual.B))
        )
        state, rows = np.pad(self.start, [(0, 0), (0, STEPS * INPUTS)]), []
        for k in range(STEPS)[:: -1 if self.backwards else 1]:
            width, inputs = self.grid.widths[k], impulses * self.units[k] @ np.eye(2, len(state.T), 2 + 2 * k)
            mean = np.linalg.solve(E[k] - THETA * width * A[k], E[k] @ state + THETA * width * B[k] @ inputs)
            rate = (mean - state) / (THETA * width)
            roots = np.sqrt(width * self.reliefs[k, PARTS.index, None])
            rows.append(roots * (R_A[k] @ mean + R_B[k] @ inputs - R_E[k] @ rate))
            state = state + width * rate
        return spectral(np.vstack(rows))

    def gain(self, impulses=INPUTS):
        units = self.units[:, :, :impulses]
        sources = self.stack(self.system.B) @ units
        data = UnitData(self.start, np.zeros((0, 2)), lambda steps: (units[steps], sources[steps]))
        return residual_gain(self.dynamics, self.defects, self.grid.widths, data, self.typical, self.size, self.reliefs)


@pytest.mark.parametrize('backwards', [False, True])
def test_the_forms_give_the_gains_of_a_sweep_and_of_a_block(backwards):
    made = HandMade(backwards)
    for gain, exact in ((made.gain(), made.exact()), (made.gain(impulses=0), made.exact(impulses=False))):
        assert gain.bound == approx(exact, rel=1e-11)
        assert gain.amplification == approx(1 + np.linalg.norm(made.P))


def test_the_forms_of_a_long_window_come_in_portions(monkeypatch):
    monkeypatch.setattr(address('_PORTION', beside='DefectForms'), 1)
    assert (made := HandMade()).gain().bound == approx(made.exact(), rel=1e-11)


@pytest.mark.parametrize('flat', [[0], [0, 2], [0, 1, 2]])
def test_weights_that_hardly_vary_are_raised_to_their_peak(flat):
    densities = np.abs(draw('densities', STEPS, 3))
    densities[:, flat] = densities[0, flat] * np.linspace(1, 1.015, STEPS)[:, None]
    made = HandMade(densities=densities.copy())
    gain, exact = made.gain().bound, made.exact()
    made.reliefs[:, flat] = densities[-1, flat]
    assert exact < gain == approx(made.exact(), rel=1e-11)


def test_the_rounding_of_the_forms_is_its_formula():
    made = HandMade()
    block = made.dynamics.run(made.start, no_source)
    meter, window = (
        WeightedForms(made.forms, made.defects, made.grid.widths[:, None] * made.reliefs),
        Stretch(np.arange(STEPS), block),
    )
    roots = np.sqrt(made.grid.widths[:, None] * made.reliefs[:, PARTS.index])
    terms = np.array(made.residual.A.terms) - made.P @ np.array(made.A.terms)
    columns = np.linalg.norm(roots[:, None, :, None] * terms, axis=2)
    lengths = (np.abs(made.A.table(MU, made.grid.stages))[:, :, None] * columns).sum(axis=1)
    # The longest segment has four rows, and five terms make 15 pairs in each of the three.
    operations = 4 + 2 * 45 + 2 * (SIZE + INPUTS) + 10
    rounding = operations * EPSILON / 2 * np.sqrt(2) * ((lengths[:, None] @ np.abs(block.means)) ** 2).sum()
    assert meter.rounding(window) == approx(rounding, rel=1e-9, abs=0)
    for calls in (1, 2):
        meter.gram(window)
        assert meter.rest == approx(calls * rounding, rel=1e-9, abs=0)


def cancelling(share):
    """The terms for a and for b cancel down to that `share`, which the products of pairs do not see."""
    made = HandMade(miss=share)
    big, (first, second, *others) = draw('big', 9, SIZE), made.residual.A.terms
    A = Affine('A', big.shape, made.A.coefficients, (first + 1.7 * big, second - 0.6 * big, *others))
    made.residual = Residual(made.residual.E, A, made.residual.B, made.residual.forcing, PARTS)
    made.defects = StepResiduals(made.residual, MU, made.grid)
    made.size = np.sqrt(made.grid.widths @ made.relieve() ** 2)
    made.forms = forms_of(made.residual, made.system, made.system.B, False)
    return made


@pytest.mark.parametrize('share', [1e-4, 1e-5, 1e-6])
def test_the_gain_holds_where_the_squares_lose_digits(share):
    made = cancelling(share)
    gain, exact = made.gain(), made.exact()
    assert gain.amplification > 1
    assert exact * (1 + 1e-15 / share**2) < gain.bound < 1.1 * exact


@pytest.mark.parametrize('misleading_size', [None, 1.0])
@pytest.mark.parametrize('share', [1e-7, 1e-9])
def test_rows_take_over_where_the_squares_lose_too_many(share, misleading_size):
    made = cancelling(share)
    made.size = misleading_size or made.size
    gain = made.gain()
    assert (gain.bound, gain.amplification) == (approx(made.exact(), rel=1e-5), 1)


def test_no_forms_where_the_rates_cannot_be_eliminated():
    made = HandMade()
    for mass in (np.zeros((SIZE, SIZE)), np.diag([1, 1, 1e-9]), np.full((SIZE, SIZE), np.nan)):
        assert DefectForms.if_possible(made.residual, Affine.fixed('E', mass), made.A, None) is None
    for limit in ('_MAX_ENTRIES', '_MAX_SUMMANDS'):
        with mock.patch(address(limit, beside='DefectForms'), 10):
            assert DefectForms.if_possible(made.residual, made.E, made.A, None) is None


@pytest.mark.parametrize('changes', [{}, {'scaled_mass': True}, {'dirichlet': 'differential'}, {'skew': 1.0}])
@pytest.mark.parametrize('tracked', [0, 2])
def test_a_model_has_the_same_bounds_without_forms(changes, tracked):
    case = Case(3, states=7, inputs=2, outputs=2, theta=0.7, uneven=True, varying=True, data=True, tracked=tracked)
    case = case.but(**changes)
    rom = fta.GalerkinReductor(case.fom, case.vectors(case.good_basis(5))).reduce()
    with without_forms():
        by_rows = rom.optimize(case.mu).bounds.parts
    parts = rom.optimize(case.mu).bounds.parts
    for name in ('adjoint', 'primal'):
        assert by_rows[name] * (1 - 1e-9) <= parts[name] <= 1.011 * by_rows[name]


def test_forms_are_made_once_follow_new_data_and_go_with_their_model():
    rom = fta.reduce(rod.model(30, tracking=fta.Tracking('t', 4)), [rod.MU], rtol=1e-2).rom
    with mock.patch.object(DefectForms, 'if_possible', side_effect=AssertionError):
        rom.optimize(rod.MU)
        rom.with_(tracking=fta.Tracking('2 * t', 4), time_grid=fta.TimeGrid.uniform(0.5, 9, theta=1)).optimize(rod.MU)
    for changes in ({'tracking': fta.Tracking('t', '9 + t')}, {'time_grid': fta.TimeGrid.graded(0.5, 7, theta=1)}):
        changed = rom.with_(**changes)
        with without_forms(), mock.patch(address('_TAIL_SHARE'), 0):
            by_rows = changed.optimize(rod.MU).bounds.control
        assert changed.optimize(rod.MU).bounds.control == approx(by_rows, rel=0.02)

    system = with_sweeps(rom.optimize, rod.MU)[1].problem.dynamics.system
    forms = weakref.ref(forms_of(rom.error_estimator.primal, system, system.B, False))
    del rom, changed, system
    gc.collect()
    assert forms() is None
