import numpy as np
import pytest
from support.plate import MU, plate
from support.posed import definite, normal

import pymor_fta as fta

GRID = fta.TimeGrid([0, 0.2, 0.5, 0.6, 1.0], 0.6)
E, A, B, C, FORCING = (
    definite(0, 5),
    normal(1, 5, 5) / 3 - 2 * np.eye(5),
    normal(2, 5, 2),
    normal(3, 3, 5),
    normal(4, 5),
)
INPUT_NOISE, OUTPUT_NOISE = np.array([0.5, 2]), np.array([0.1, 0.02, 1])


def small_model():
    system = fta.LTVModel([('1 + t', A)], B, C, E, time_grid=GRID, forcing=FORCING, initial_data=np.arange(5.0))
    return fta.OptimalControlModel(system, control_weight=1, tracking=fta.Tracking(1))


def conditional_mean(controls, measurements):
    """The last state for the most likely noise, from one least-squares problem over all steps."""
    steps = len(controls)
    widths = np.append(GRID.widths, [0.4] * steps)[:steps]
    state, rows = np.hstack([np.arange(5.0)[:, None], np.zeros((5, 2 * steps))]), []
    for k, (width, end) in enumerate(zip(widths, np.cumsum(widths), strict=True)):
        source, matrix = np.zeros_like(state), (1 + end - 0.4 * width) * A
        source[:, 0], source[:, 1 + 2 * k : 3 + 2 * k] = B @ controls[k] + FORCING, B * INPUT_NOISE
        new = np.linalg.solve(E - 0.6 * width * matrix, (E + 0.4 * width * matrix) @ state + width * source)
        outputs, state = C @ (0.6 * new + 0.4 * state), new
        outputs[:, 0] -= measurements[k]
        rows.append(outputs / OUTPUT_NOISE[:, None])
    misses = np.vstack(rows)
    noise = np.linalg.solve(np.eye(2 * steps) + misses[:, 1:].T @ misses[:, 1:], -misses[:, 1:].T @ misses[:, 0])
    return state @ np.append(1, noise)


@pytest.mark.parametrize('reduced', [False, True])
def test_the_estimate_is_the_conditional_mean(reduced):
    fom = small_model()
    reductor = fta.GalerkinReductor(fom, fom.solution_space.from_numpy(normal(5, 5, 5)))
    controller = fta.Controller(reductor.reduce() if reduced else fom)
    observer = fta.Observer(controller, input_noise=INPUT_NOISE, output_noise=OUTPUT_NOISE)
    controls, measurements = normal(6, 7, 2), normal(7, 7, 3)
    for _ in range(2):
        for k in range(7):
            state = observer.update(controls[k], measurements[k])
            found = reductor.bases['RB'].lincomb(state.coefficients) if reduced else state
            np.testing.assert_allclose(found.to_numpy()[:, 0], conditional_mean(controls[: k + 1], measurements), 1e-7)
        assert observer.step == 7
        assert controller.solve(state, step=7).bounds.control < 1e-6
        observer.reset()


def test_a_stored_model_needs_no_basis_and_finds_a_plant_that_started_elsewhere(tmp_path):
    fom = plate(9, 20)
    fta.save_rom(fta.reduce(fom, [MU]).rom, tmp_path / 'plate.rom')
    controller = fta.Controller(fta.load_rom(tmp_path / 'plate.rom'), MU, horizon=10)
    blind, seeing = (fta.Observer(controller, input_noise=noise, output_noise=0.01) for noise in (0, 0.5))
    loops = [fta.closed_loop(controller, fom, observer=o, state=np.full(81, 0.8), steps=40) for o in (blind, seeing)]
    misses = [np.abs(loop.outputs[:, -10:] - 1).max() for loop in loops]
    assert misses[1] < 0.2 * misses[0]


def test_bad_input_is_refused_and_changes_nothing():
    controller = fta.Controller(small_model())
    for options, message in [
        ({'input_noise': -1}, 'cannot be negative'),
        ({'output_noise': [1, 0, 1]}, 'must be positive'),
        ({'output_noise': np.eye(3)}, 'a number or 3 of them'),
        ({'input_noise': np.nan}, 'finite'),
        ({'state': [1, 2]}, 'dimension 5'),
    ]:
        with pytest.raises(ValueError, match=message):
            fta.Observer(controller, **{'input_noise': 1, 'output_noise': 1} | options)
    with pytest.raises(ValueError, match='must be a Controller'):
        fta.Observer(small_model(), input_noise=1, output_noise=1)
    observer = fta.Observer(controller, input_noise=1, output_noise=1, state=np.ones(5), step=2)
    for arguments, message in [(([1, 1], [1, np.inf, 1]), 'outputs.*finite'), (([1, 1, 1], 1), 'control must be')]:
        with pytest.raises(ValueError, match=message):
            observer.update(*arguments)
    assert (observer.step, observer.state.to_numpy().tolist()) == (2, [[1]] * 5)


def test_a_loop_whose_observer_fails_ends_at_its_last_whole_step(monkeypatch):
    system = fta.LTVModel([-1, -2], [1, 1], [1, 0.5], time_grid=fta.TimeGrid.uniform(1, 5, theta=1))
    fom = fta.OptimalControlModel(system, control_weight=0.1, tracking=fta.Tracking(1))
    controller, update = fta.Controller(fom, horizon=2), fta.Observer.update

    def failing(observer, control, outputs):
        if observer.step == 2:
            raise KeyboardInterrupt
        return update(observer, control, outputs)

    monkeypatch.setattr(fta.Observer, 'update', failing)
    with pytest.raises(KeyboardInterrupt) as caught:
        fta.closed_loop(controller, fom, observer=fta.Observer(controller, input_noise=0.1, output_noise=0.1))
    loop = caught.value.loop
    states = system.solve(input=np.pad(loop.control, [(0, 0), (0, 3)]))
    np.testing.assert_allclose(loop.final_state.to_numpy(), states[2].to_numpy())
    for seed in (1.5, 'a', -1):
        with pytest.raises(ValueError, match=r'^seed must be'):
            fta.closed_loop(controller, fom, seed=seed)


def textbook_estimates(A, B, C, input_noise, output_noise, measurements):
    """For implicit Euler steps of 0.1 without a control. A NaN drops its row of C."""
    step = np.linalg.inv(np.eye(len(A)) - 0.1 * A)
    drive, state, covariance = 0.1 * step @ B * input_noise, np.zeros(len(A)), np.zeros(A.shape)
    for measured in measurements:
        state, covariance = step @ state, step @ covariance @ step.T + drive @ drive.T
        seen = C[read := ~np.isnan(measured)]
        gain = covariance @ seen.T @ np.linalg.inv(seen @ covariance @ seen.T + np.diag(output_noise[read] ** 2))
        state, covariance = state + gain @ (measured[read] - seen @ state), covariance - gain @ seen @ covariance
        yield state


def observer_of(A, B, C, input_noise, output_noise):
    system = fta.LTVModel(A, B, C, time_grid=fta.TimeGrid.uniform(1, 10, theta=1))
    controller = fta.Controller(fta.OptimalControlModel(system, control_weight=1), horizon=1)
    return fta.Observer(controller, input_noise=input_noise, output_noise=output_noise)


@pytest.mark.parametrize('decades', [0, 5, 40])
@pytest.mark.parametrize('coupled', [False, True])
def test_the_estimates_are_the_same_in_any_units(coupled, decades):
    matrices = (A, B, C) if coupled else (np.diag([-1, -0.01, -1, -1, -1]), np.eye(5, 2), np.eye(3, 5))
    states, inputs, outputs = (10.0 ** (decades * np.linspace(1, -1, size)) for size in (5, 2, 3))
    sides = zip(matrices, (states, states, outputs), (states, inputs, states), strict=True)
    scaled = (left[:, None] * matrix / right for matrix, left, right in sides)
    observer, measurements = observer_of(*scaled, INPUT_NOISE * inputs, OUTPUT_NOISE * outputs), normal(8, 12, 3)
    expected = textbook_estimates(*matrices, INPUT_NOISE, OUTPUT_NOISE, measurements)
    for measured, state in zip(measurements, expected, strict=True):
        found = observer.update(0, measured * outputs).to_numpy()[:, 0] / states
        np.testing.assert_allclose(found, state, rtol=1e-7, atol=1e-9)


@pytest.mark.parametrize('form', ['NaN', 'masked', 'list of masked'])
def test_it_goes_on_without_some_sensors_or_without_any(form):
    measurements = normal(9, 6, 3)
    measurements[1, 0] = measurements[2] = measurements[4, 1:] = np.nan
    observer = observer_of(A, B, C, INPUT_NOISE, OUTPUT_NOISE)
    expected = textbook_estimates(A, B, C, INPUT_NOISE, OUTPUT_NOISE, measurements)
    for measured, state in zip(measurements, expected, strict=True):
        masked = np.ma.array(np.nan_to_num(measured, nan=1e9), mask=np.isnan(measured))
        outputs = {'NaN': measured, 'masked': masked, 'list of masked': list(masked)}[form]
        found = observer.update(0, None if form == 'NaN' and masked.mask.all() else outputs)
        np.testing.assert_allclose(found.to_numpy()[:, 0], state, rtol=1e-8)
