"""Every term of the residual gains and of the rounding of defects, on residuals that are made by hand."""

from dataclasses import replace

import numpy as np
import pytest
from pymor.parameters.base import Mu
from pytest import approx
from support.floors import ROUNDING, coarse_arithmetic, residual_gain, without_forms
from support.internals import (
    ROW_GROUP,
    Affine,
    Defect,
    Dynamics,
    Residual,
    RowParts,
    StepResiduals,
    UnitData,
    no_source,
)
from support.oracle import spectral
from support.systems import Case

import pymor_fta as fta

CASE = Case(5, states=3, inputs=2, steps=4, theta=0.7, uneven=True, varying=True, a=0.7)
WEIGHTS = np.array([0.5, 2.0, 1.5, 0.7])
PARTS = RowParts(np.arange(2 * ROW_GROUP) // ROW_GROUP, 0.0)
ONE_PART = RowParts(np.ones(2 * ROW_GROUP, int), 0.0)


def constant(matrix, envelope=None):
    return Affine('part', np.shape(matrix), ((),), (np.array(matrix, dtype=float),), (envelope,))


@pytest.fixture(autouse=True)
def by_rows():
    with without_forms():
        yield


def stacked(inputs, sources):
    return lambda steps: (inputs[steps], sources[steps])


class HandMade:
    """A residual on the dynamics of `CASE`, with the coefficients of its A. The second group of rows is small."""

    def __init__(self):
        self.dynamics = CASE.fom.problem_at(CASE.mu).dynamics
        system, rows = self.dynamics.system, np.repeat([[1.0], [0.01]], ROW_GROUP, axis=0)
        widths = {'E': 3, 'steady': 3, 'varying': 3, 'B': 2, 'f': 1}
        self.terms = {name: rows * CASE.normal(name, len(rows), width) for name, width in widths.items()}
        self.sizes = {name: np.abs(CASE.normal(f'size of {name}', 1, width)) for name, width in widths.items()}
        E, B, forcing = (constant(self.terms[name], self.sizes[name]) for name in 'EBf')
        terms, sizes = ((part['steady'], part['varying']) for part in (self.terms, self.sizes))
        A = Affine('A', (len(rows), 3), system.A.coefficients, terms, sizes)
        self.defects = StepResiduals(Residual(E, A, B, forcing, ONE_PART), self.dynamics.mu, system.grid)
        self.coefficients = A.table(self.dynamics.mu, system.grid.stages).T[:, :, None, None]
        self.start, self.start_defect = CASE.normal('start', 3, 2), 100 * CASE.normal('start defect', 3, 2)
        self.typical = self.dynamics.run(self.start[:, :1], no_source)

    def factors(self, states, inputs):
        """What multiplies each term in each step."""
        means, rates = CASE.oracle.means(states), np.diff(states, axis=0) / CASE.oracle.widths[:, None, None]
        return {
            'E': -rates,
            'steady': self.coefficients[0] * means,
            'varying': self.coefficients[1] * means,
            'B': inputs,
        }

    def gain(self, start, inputs):
        """The first group of rows multiplied out and the other bounded column by column, and the exact gain."""
        oracle = CASE.oracle
        factors = self.factors(oracle.march(oracle.E, oracle.A, start, oracle.B @ inputs), inputs)
        factors = {name: np.sqrt(WEIGHTS)[:, None, None] * factor for name, factor in factors.items()}
        defects = sum(self.terms[name] @ factor for name, factor in factors.items())
        first = np.pad(self.start_defect, [(0, 0), (0, start.shape[1] - 2)])
        tail = np.linalg.norm(self.terms['B'][ROW_GROUP:] @ factors.pop('B'))
        for name, factor in factors.items():
            tail += np.linalg.norm(self.terms[name][ROW_GROUP:], axis=0) @ np.linalg.norm(factor, axis=(0, 2))
        head = spectral(np.vstack([first, *defects[:, :ROW_GROUP]]))
        return np.hypot(head, tail), spectral(np.vstack([first, *defects]))

    @property
    def typical_size(self):
        return 2 * np.sqrt(WEIGHTS @ self.defects.norms(self.typical) ** 2)

    def found(self, data, reliefs=None):
        size = self.typical_size * (1 if reliefs is None else 2)
        return residual_gain(self.dynamics, self.defects, WEIGHTS, data, self.typical, size, reliefs)

    def starts_alone(self):
        return UnitData(self.start, self.start_defect, stacked(np.zeros((4, 2, 0)), np.zeros((4, 3, 0))))


@pytest.fixture(scope='module')
def made():
    return HandMade()


def impulses_of(made):
    """The data of a gain, and the starts and the inputs of all their columns."""
    units, inputs = CASE.normal('units', 4, 2, 2), np.zeros((4, 2, 10))
    for k in range(4):
        inputs[k, :, 2 * k + 2 : 2 * k + 4] = units[k]
    data = UnitData(made.start, made.start_defect, stacked(units, CASE.oracle.B @ units))
    return data, np.pad(made.start, [(0, 0), (0, 8)]), inputs


@pytest.mark.parametrize('first_apart', [False, True])
def test_head_and_tails_of_the_residual_gain(made, first_apart):
    data, starts, inputs = impulses_of(made)
    data = replace(data, first=data.impulses(slice(1)) if first_apart else None)
    formula, exact = made.gain(starts, inputs)
    gain = made.found(data).bound
    assert exact < gain == approx(formula, rel=1e-11)


def test_head_and_tail_of_the_block_gain(made):
    formula, exact = made.gain(made.start, np.zeros((4, 2, 2)))
    gain = made.found(made.starts_alone()).bound
    assert exact < gain == approx(formula, rel=1e-11)


@pytest.mark.parametrize('first_apart', [False, True])
def test_the_extent_holds_the_states_of_all_unit_data(made, first_apart):
    data, starts, inputs = impulses_of(made)
    data, oracle = replace(data, first=data.impulses(slice(1)) if first_apart else None), CASE.oracle
    states = oracle.march(oracle.E, oracle.A, starts, oracle.B @ inputs)
    # The state between two windows counts in both.
    twice = np.linalg.norm(states[1]) * first_apart
    assert made.found(data).extent == approx(np.hypot(np.linalg.norm(states), twice))
    assert made.found(made.starts_alone()).extent == approx(np.linalg.norm(states[:, :, :2]))


def test_head_and_tails_take_the_reliefs_of_their_parts():
    # Reliefs do what rows that are longer by their roots would do.
    relieved, scaled, reliefs = HandMade(), HandMade(), np.array([0.25, 4.0])
    scaled.terms = {name: np.sqrt(reliefs[1]) * term for name, term in scaled.terms.items()}
    data, starts, inputs = impulses_of(relieved)
    gain = relieved.found(data, np.tile(reliefs, (4, 1))).bound
    assert gain == approx(scaled.gain(starts, inputs)[0], rel=1e-11)


@pytest.mark.slow
@pytest.mark.parametrize('backwards', [False, True])
@pytest.mark.parametrize(('steps', 'starts'), [(7, 0), (60, 0), (60, 2), (200, 0), (200, 2)])
def test_the_gain_of_equal_steps_follows_from_one_response(steps, starts, backwards):
    draw, theta, weight, reliefs = CASE.normal, 0.7, 1.5, np.array([0.25, 4.0])
    A, B = draw('A', 3, 3) - 5 * np.eye(3), draw('B', 3, 2)
    system = fta.LTVModel(A, B, np.ones(3), time_grid=fta.TimeGrid.uniform(steps / 10, steps, theta))
    dynamics = Dynamics(system.discrete_system, Mu())
    terms = [draw(name, 2 * ROW_GROUP, width) for name, width in zip('EABf', (3, 3, 2, 1), strict=True)]
    defects = StepResiduals(Residual(*map(constant, terms), PARTS), Mu(), system.time_grid, backwards)
    start, start_defect = 3 * draw('start', 3, starts), 10 * draw('start defect', 2, starts)
    typical = dynamics.run(np.ones((3, 1)), no_source, backwards)

    state, rows, A = np.pad(start, [(0, 0), (0, 2 * steps)]), [], A.T if backwards else A
    states = [state]
    for k in range(steps):
        inputs = np.eye(2, state.shape[1], starts + 2 * k)
        mean = np.linalg.solve(np.eye(3) - theta / 10 * A, state + theta / 10 * B @ inputs)
        rate = (mean - state) * 10 / theta
        rows.append(
            np.sqrt(weight * reliefs)[PARTS.index, None] * (terms[1] @ mean + terms[2] @ inputs - terms[0] @ rate)
        )
        states.append(state := state + rate / 10)
    whole = np.vstack([np.pad(start_defect, [(0, 0), (0, 2 * steps)]), *rows])
    parts = np.hypot(spectral(whole[:, :starts]), spectral(whole[:, starts:]))

    data = UnitData(
        start, start_defect, stacked(np.tile(np.eye(2), (steps, 1, 1)), np.tile(B, (steps, 1, 1))), steady=True
    )
    gain, extent, _ = residual_gain(
        dynamics, defects, np.full(steps, weight), data, typical, 0, np.tile(reliefs, (steps, 1))
    )
    of_starts, of_first = (np.linalg.norm(part) for part in np.split(np.array(states), [starts, starts + 2], 2)[:2])
    assert np.linalg.norm(states) <= extent == approx(np.hypot(of_starts, np.sqrt(steps) * of_first))
    assert spectral(whole) <= parts * (1 + 1e-12) <= gain * (1 + 1e-11) <= parts * (1.01 if steps > 64 else 1 + 1e-10)


def integrator_gain(direct, jumps, mass=4.0):
    """The input of step k leaves the defect `direct[k]`, and a state of the energy norm `jumps[k]` that stays."""
    steps = len(direct)
    system = fta.LTVModel([[0]], [[1]], [[1]], [[mass]], time_grid=fta.TimeGrid.uniform(steps, steps, theta=1))
    fom = fta.OptimalControlModel(system, control_weight=1, target_output=1)
    dynamics = fom.problem_at(None).dynamics
    residual = Residual(*(constant([[value]]) for value in (0, 0, 1, 0)))
    defects = StepResiduals(residual, Mu(), dynamics.system.grid)
    direct, sources = (np.reshape(values, (steps, 1, 1)) for values in (direct, np.sqrt(mass) * jumps))
    data = UnitData(np.zeros((1, 0)), np.zeros((0, 0)), stacked(direct, sources))
    return residual_gain(dynamics, defects, np.ones(steps), data, dynamics.run(np.ones((1, 1)), no_source), 0).bound


def test_dropped_states_are_added_to_the_residual_gain():
    # The states are too small to be kept, and arise early enough for several merges to drop them all.
    jumps = 1e-3 * (np.arange(60) < 35)
    assert integrator_gain(np.ones(60), jumps) - 1 == approx(np.linalg.norm(jumps))


def test_closed_columns_are_added_to_the_residual_gain():
    direct = np.zeros(200)
    direct[[0, 100, 199]] = 3, 4, 12
    assert integrator_gain(direct, 0 * direct) == approx(13)


def test_norms_and_rounding_of_the_defects_of_steps(made):
    inputs = CASE.normal('inputs', 4, 2, 1)
    factors = made.factors(made.typical.states, inputs) | {'f': np.ones((4, 1, 1))}
    defects = sum(made.terms[name] @ factor for name, factor in factors.items())
    sizes = sum(made.sizes[name] @ np.abs(factor) for name, factor in factors.items())
    lengths = [np.linalg.norm(made.sizes[name]) for name in ('steady', 'varying')]
    with coarse_arithmetic():
        assert made.defects.norms(made.typical, inputs, np.ones((1, 4))) == approx(np.linalg.norm(defects, axis=(1, 2)))
        assert made.defects.rounding(made.typical, inputs, np.ones((1, 4))) == approx(ROUNDING * sizes.ravel())
        assert made.defects.relative_rounding() == approx(ROUNDING * (lengths @ np.abs(made.coefficients[..., 0, 0])))


def test_norm_and_rounding_of_a_start_defect():
    defect = Defect(constant([[3], [1]], np.array([[5.0]])), constant([[1], [1]], np.array([[7.0]])))
    with coarse_arithmetic():
        assert defect.norm(Mu(), np.array([[-2.0]]), np.array([[-3.0]])) == approx(np.sqrt(10) + ROUNDING * 31)
