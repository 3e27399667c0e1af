"""Python and C read one certificate. If any term of it is made to dwarf the others, both have to follow."""

from unittest import mock

import numpy as np
import pytest
from pytest import approx
from support.c_state import view_of
from support.exported import HORIZON, quick_compiler, regulator  # noqa: F401
from support.internals import CourseTables, ProgramTerms, RegionTerms, SweepGain, Window, address, c_file

pytestmark = pytest.mark.slow


def raised(field, rows, value):
    def change(certificate):
        table = getattr(certificate, field).copy()
        table = table if len(table) else np.zeros((1, table.shape[1]))  # A complete basis has no residual.
        table[rows] += value
        return certificate._replace(**{field: table})

    return change


def of_region(**changes):
    return lambda c: c._replace(region=c.region._replace(**{k: getattr(c.region, k) + v for k, v in changes.items()}))


def with_gains(control, observation, change):
    gains = {'control_gain': SweepGain(control, control), 'observation_gain': SweepGain(observation, observation)}
    return lambda certificate: change(certificate._replace(**gains))


def at_any_time(certificate):
    gains = certificate.anytime._replace(first_order=np.full(2, 10.0), product=np.full(2, 20.0))
    return raised('primal_root', 0, 1e-6)(certificate._replace(anytime=gains))


def hidden_in_rows(certificate):
    return raised('output_gains', slice(None), 1)(raised('primal_roundings', 0, 1e-5)(certificate))


TERMS = {
    'primal error': ('plain', with_gains(0.0, 3.0, raised('primal_root', 0, 1e-3))),
    'adjoint error': ('plain', with_gains(3.0, 0.0, raised('adjoint_root', 0, 1e-3))),
    'hidden primal': ('plain', with_gains(0.0, 3.0, raised('primal_roundings', 0, 1e-3))),
    'hidden adjoint': ('plain', with_gains(3.0, 0.0, raised('adjoint_roundings', 0, 1e-3))),
    'rounding of the observation': ('rates', raised('primal_roundings', 1, 1e-3)),
    'rounding of the gradient': ('rates', raised('adjoint_roundings', 1, 1e-3)),
    'rounding of the metric': ('plain', lambda certificate: certificate._replace(metric_rounding=1e-2)),
    'least floor': ('plain', raised('weight_roots', slice(None), 1e8)),
    'adjoints of the limits': ('hard', with_gains(3.0, 0.0, raised('adjoint_root', (0, slice(-2 * HORIZON, None)), 1))),
    'floors of rows': ('hard', raised('primal_roundings', slice(3, None), 1e-5)),
    'gains of rows': ('hard', lambda c: raised('output_gains', slice(None), 1)(raised('primal_root', 0, 1e-5)(c))),
    'floors that the primal residual hides': ('hard', with_gains(0.0, 0.0, hidden_in_rows)),
    'floors of soft rows': ('tables', raised('primal_roundings', slice(3, None), 1e-4)),
    'floors inside the steps': ('exact', raised('primal_roundings', slice(3, None), 1e-5)),
    'gains at any time': ('exact', at_any_time),
    'floors of a region': ('region of ends', of_region(roundings=1e-5)),
    'gains of a region': ('region of ends', lambda c: of_region(norms=100)(raised('primal_root', 0, 1e-7)(c))),
    'pulls of a region': ('region of ends', with_gains(0.1, 0.0, lambda certificate: certificate)),
    'floors inside a region': ('region', of_region(roundings=1e-6)),
}


def stepped(kind, change):
    """Both have taken one step that presses on the limits."""
    python = regulator(kind, back_off=0)
    program = python.controller.planner.program(Window(0, HORIZON))
    program.certificate = change(program.certificate)
    c, owner = python.compiled(), ProgramTerms if program.region is None else RegionTerms
    with mock.patch.object(owner, '__init__', autospec=True, side_effect=owner.__init__) as made:
        theirs = python.step([0, 0])
    return theirs, c.step([0, 0]), view_of(c), made.call_args.args[0]


def compiled_with(python, old, new):
    """One line of the runtime is replaced."""
    with mock.patch(address('c_file', beside='sources_of'), lambda *a, **k: c_file(*a, **k).replace(old, new)):
        return python.compiled()


@pytest.mark.parametrize('term', TERMS)
def test_the_bound_follows(term):
    kind, change = TERMS[term]
    theirs, ours, view, terms = stepped(kind, change)
    assert theirs.bound > 4 * regulator(kind, back_off=0).step([0, 0]).bound
    assert ours.status == theirs.status == 'certified'
    # The C draws limits in a little further. Python adds the price of exact steps to the root, and not below it.
    assert (0.7 if kind in ('exact', 'region') else 0.95) < ours.bound / theirs.bound < 2.01
    if term.startswith(('floors', 'gains')) and kind != 'tables':
        margins = terms.floors + terms.errors if 'region' in kind else terms.margins[: 2 * HORIZON]
        assert (view.drawn >= 1.9 * margins.ravel()).all()


@pytest.mark.parametrize('kind', ['plain', 'rates'])
def test_the_bound_is_the_distance_of_a_wrong_proposal(kind):
    """The cost has the Hessian I in the unknowns. Stationarity and misfit then add up to their error."""
    last_line = 'return isfinite(length(s->unlimited, UNKNOWNS));'
    spoilt = f'for (int j = 0; j < UNKNOWNS; j++) s->unlimited[j] += 0.01; {last_line}'
    c = compiled_with(regulator(kind), last_line, spoilt)
    assert c.step([0, 0]).bound == approx(0.01 * np.sqrt(2 * HORIZON), rel=1e-3)


def test_the_rounding_of_the_aim_joins_the_floor():
    python = regulator('rates')
    python.controller.planner.program(Window(0, HORIZON)).program(np.zeros(2)).aim_rounding = 0.01
    theirs = python.step([0, 0]).bound
    assert python.compiled().step([0, 0]).bound == approx(theirs, rel=1e-2) and theirs > 1e-4


@pytest.mark.parametrize('kind', ['exact', 'region'])
def test_the_rests_are_those_of_python_and_the_limit_leaves_room_for_them(kind):
    python = regulator(kind, back_off=0)
    (c := python.compiled()).step([0.2, 0.1])
    view, program = view_of(c), python.controller.planner.program(Window(0, HORIZON))
    between = (program.region or program.program(None)).between
    control, drive = (
        view.data[-2 * HORIZON :].reshape(-1, 2).T,
        np.array([[1] * HORIZON, view.data[-3 * HORIZON :][:HORIZON]]),
    )
    course = between.swept_course(c.state.coefficients[:, None], control, drive)
    assert view.rests == approx(course.rests.ravel(), rel=1e-6, abs=1e-9 * course.rests.max())

    values = course.coefficients.reshape(HORIZON, between.nodes, -1)
    hard = np.isinf(view.penalties)
    values = values if program.region is None else program.region.outputs(values)[..., hard]
    scales = between.scales if program.region is None else between.scales[hard]
    reached = (values + course.rests[..., None] * scales).max(axis=1)
    spare = view.limits[1].reshape(HORIZON, -1)[:, hard] - reached
    assert 0 < spare.min() < 1e-3 and (view.spare.reshape(HORIZON, -1)[:, hard] <= spare + 1e-12).all()


def test_the_drift_adds_up_what_each_step_exceeds_of_the_rate_limits():
    c = compiled_with(regulator('hard'), 'double excess = larger(0,', 'double excess = larger(1e-13,')
    assert c.step([0, 0]).status == 'certified'
    assert view_of(c).sizes[-2:] / 1e-13 == approx([HORIZON, HORIZON])


@pytest.mark.parametrize('kind', ['hard', 'region of ends'])
def test_a_drift_counts_against_each_active_limit_and_moves_the_outputs(kind):
    python, drift = regulator(kind), 1e-3
    c = compiled_with(python, 'drifts[i] = 0;', f'drifts[i] = {drift};')
    move, view = c.step([0, 0], applied=[0, 0], target=100.0, output_limits=(None, 100)), view_of(c)
    assert move.status == 'certified' and move.bound >= np.sqrt(2 * view.multipliers.sum() * 2 * drift) > 0.1
    program = python.controller.planner.program(Window(0, HORIZON))
    course = CourseTables(program, program.program(np.zeros(2)))
    moved = np.abs((course.limiter @ course.carried)[..., -2 * HORIZON :]).sum(axis=2) * drift
    assert (view.floors >= 0.999 * moved.ravel()).all()


def test_the_rounding_of_a_change_counts_against_its_active_limit():
    """Only the rate limits are active. The gap is twice their multipliers times their distances."""
    rounding = 1e-3
    c = compiled_with(regulator('region of ends'), 'ROUNDING * fabs(value);', f'{rounding} * fabs(value);')
    move, view = c.step([0, 0], applied=[0, 0], target=100.0, output_limits=(None, 100)), view_of(c)
    distance = 2 * rounding * view.changes.max()
    assert move.bound == approx(np.sqrt(2 * view.multipliers.sum() * distance), rel=1e-2)


def test_the_quick_reach_of_a_step_is_its_chord_with_the_bulge_and_the_rest():
    python = regulator('exact', back_off=0)
    (c := python.compiled()).step([0.2, 0.1], output_limits=(-100, 100))
    view, between = view_of(c), python.controller.planner.program(Window(0, HORIZON)).program(None).between
    drive = np.array([[1] * HORIZON, view.data[-3 * HORIZON :][:HORIZON]])
    course = between.swept_course(c.state.coefficients[:, None], view.data[-2 * HORIZON :].reshape(-1, 2).T, drive)
    values = course.coefficients.reshape(HORIZON, between.nodes)
    starts, ends = values[:, :1], values[:, -1:]
    off_chord = np.linalg.norm(values - starts - between.shares * (ends - starts), axis=1)
    reach = np.maximum(starts, ends)[:, 0] + off_chord + between.scales * course.rests.max(axis=1)
    assert (view.limits[1] - view.spare)[::2] == approx(reach, abs=1e-3 * off_chord.min() + 1e-8)


def test_the_floors_cover_what_the_tables_leave_out_of_the_nodes():
    program = regulator('exact').controller.planner.program(Window(0, HORIZON))

    def first_step(unseen):
        with mock.patch(address('_UNSEEN'), unseen), mock.patch(address('INTERPOLATION', beside='CourseTables'), 0):
            course = CourseTables(program, program.program(None))
            nodes = course.matrices()['to_nodes'] @ course.arguments[0]
            return nodes[::2], course.floors_inside(np.zeros(course.carried.shape))[0, 0]

    (whole, _), (cut, floors) = first_step(0), first_step(0.5)
    errors = np.abs(cut - whole).max(axis=0)
    assert errors.max() > 1e-3 and (errors <= floors).all()
