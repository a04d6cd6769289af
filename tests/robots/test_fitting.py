import pickle

import numpy as np
import pytest
from helpers import PLANAR

from ccmpc_gym import LinearDynamics, PredictiveFilter, unicycle

BOAT = LinearDynamics(
    np.kron([[1, 0.085], [0, 0.72]], np.eye(2)),
    np.kron([[0.015], [0.28]], np.eye(2)),
    [0, 1],
    (-2, 2),
)


def pushes(seed=0, hold=1, count=5, steps=120):
    random = np.random.default_rng(seed)
    return random.uniform(-2, 2, (count, steps // hold, 2)).repeat(hold, axis=1)


def record(step, all_inputs, delay=0, size=4, noise=0.0):
    random, episodes = np.random.default_rng(1), []
    for inputs in all_inputs:
        states = [np.append(random.normal(size=2), np.zeros(size - 2))]
        for sent in np.vstack([np.zeros((delay, 2)), inputs])[: len(inputs)]:
            states.append(step(states[-1], sent))
        episodes.append((states + random.normal(0, noise, (len(states), size)), inputs))
    return episodes


def fit(episodes, **keywords):
    return LinearDynamics.fit(episodes, [0, 1], (-2, 2), dt=0.1, **keywords)


def matrices(robot):
    return np.hstack([robot.A, robot.B])


@pytest.mark.parametrize("seed", range(6))
def test_any_stable_robot_is_recovered_with_its_delay(seed):
    random = np.random.default_rng(seed)
    A, B = np.eye(5), random.normal(0, 0.1, (5, 2))
    A[:, 2:] += random.normal(0, 0.05, (5, 3)) - 0.3 * np.eye(5)[:, 2:]
    robot, delay = LinearDynamics(A, B, [0, 1], (-2, 2)), int(random.integers(5))
    fitted = fit(record(robot.step, pushes(seed), delay, size=5))
    np.testing.assert_allclose(matrices(fitted), matrices(robot), atol=1e-9)
    assert fitted.report[:4] == (600, 0, delay, pytest.approx(0, abs=1e-9))


@pytest.mark.slow
@pytest.mark.parametrize("noise", [0, 0.002])
@pytest.mark.parametrize("hold", [1, 5, 20])
@pytest.mark.parametrize("delay", [0, 1, 3])
def test_the_delay_is_found_however_long_inputs_are_held(delay, hold, noise):
    fitted = fit(record(BOAT.step, pushes(hold=hold), delay, noise=noise))
    assert fitted.delay == delay
    np.testing.assert_allclose(matrices(fitted), matrices(BOAT), atol=0.005)


def test_a_filter_takes_the_fitted_delay_unless_told_another():
    fitted = pickle.loads(pickle.dumps(fit(record(BOAT.step, pushes(), 2), radius=0.3)))
    assert (fitted.radius, PredictiveFilter(fitted).settings.delay) == (0.3, 2)
    assert PredictiveFilter(fitted, delay=0).settings.delay == 0
    assert "delay is 2 steps" in str(fitted.report)


def test_a_fitted_robot_that_an_old_release_pickled_opens():
    fitted = fit(record(BOAT.step, pushes(), 2))
    stored = pickle.dumps(fitted, protocol=0)  # which names each class in plain text
    for moved in (b"linear\nFittedDynamics", b"identification\nFitReport"):
        assert moved in stored
        stored = stored.replace(moved, b"fitting\n" + moved.split()[1])
    opened = pickle.loads(stored)
    assert opened.same_as(fitted)
    assert opened.report == fitted.report


def test_a_model_of_noisy_data_moves_the_same_everywhere():
    fitted = fit(record(BOAT.step, pushes(hold=5), noise=0.01))
    np.testing.assert_array_equal(fitted.A[:, :2], np.eye(4, 2))
    assert 0.01 < fitted.report.error < 0.03  # two readings' noise, in two axes
    assert 0.9 < fitted.report.explained < 0.99


@pytest.mark.parametrize("half_width", [1.5, 3])
def test_bumps_into_walls_are_left_out(half_width):
    def boxed(state, control):
        state = PLANAR.step(state, control)
        outward = (np.abs(state[:2]) > half_width) & (state[:2] * state[2:] > 0)
        return state * np.append([1, 1], np.where(outward, -0.3, 1))

    fitted = fit(record(boxed, pushes(hold=5)))
    np.testing.assert_allclose(matrices(fitted), matrices(PLANAR), atol=1e-9)
    assert fitted.report.left_out > 10
    assert (fitted.delay, fitted.report.explained) == (0, pytest.approx(1))


@pytest.mark.parametrize("noise", [0, 1e-4])
def test_a_robot_that_mostly_stands_idle_is_fitted_to_its_moves(noise):
    inputs = pushes(hold=5)
    inputs[:, :90] = 0
    episodes = record(lambda x, u: BOAT.step(x, u + 0.02 * u**2), inputs, noise=noise)
    fitted = fit(episodes)
    np.testing.assert_allclose(matrices(fitted), matrices(BOAT), atol=0.01)
    assert fitted.report.left_out < 10


def feedback():
    states, inputs = [np.array([0, 0, 1.0, -2])], []
    for _ in range(60):
        inputs.append([[0, -1], [1, 0]] @ states[-1][2:])
        states.append(PLANAR.step(states[-1], inputs[-1]))
    return [(states, inputs)]


GOOD = record(BOAT.step, pushes())
STATES, INPUTS = GOOD[0]


@pytest.mark.parametrize(
    ("episodes", "reason"),
    [
        ([], "no step"),
        (None, "list of pairs"),
        ((STATES, INPUTS), "not a pair"),
        ([(STATES[1:], INPUTS)], "one state more"),
        ([(STATES * np.nan, INPUTS)], "states of episode 0"),
        ([GOOD[0], (STATES[:, :3], INPUTS)], "differ"),
        ([(STATES[:6], INPUTS[:5])], "too few steps"),
        (record(BOAT.step, pushes() * [1, 0]), "input 1 never changes"),
        (record(BOAT.step, pushes()[..., [0, 0]]), "only follows"),
        (feedback(), "add random noise"),
        ([(np.c_[STATES, 2 * STATES[:, 2]], INPUTS)], "state 4 only follows"),
        ([(STATES, pushes(9)[0])], "no clear effect"),
        (record(lambda x, u: PLANAR.step(x, u - [0, 9.8]), pushes()), "gravity"),
        (record(unicycle(0.1, (-2, 2)).step, pushes(hold=20), size=3), "use unicycle"),
    ],
)
def test_data_that_determine_no_model_are_refused_with_the_reason(episodes, reason):
    with pytest.raises(ValueError, match=reason):
        fit(episodes)


def test_a_poor_fit_warns_at_the_callers_line():
    with pytest.warns(UserWarning, match="explains only") as caught:
        fit(record(BOAT.step, pushes(hold=5), noise=0.09))
    assert caught[0].filename == __file__
