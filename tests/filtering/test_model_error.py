"""A robot that is not its model, with and without telling the filter."""

import warnings

import casadi
import numpy as np
import pytest
from helpers import PLANAR, cruise, drive, post, promised

from ccmpc_gym import (
    Barrier,
    Forecast,
    LinearDynamics,
    PredictiveFilter,
    Walls,
    double_integrator,
    unicycle,
)
from ccmpc_gym.planning.solvers import SOLVERS

pytestmark = pytest.mark.filterwarnings("ignore:the model misses")


def weave(step, _):
    return [3 * np.cos(step / 3), 3 * np.sin(step / 5)]


def onward(step, state):
    return np.clip(cruise(1.5, 0)(state) + np.array([0, np.sin(step)]), -4, 4)


def run(safety, policy, steps, forecast=None, late=0, lag=1.0, strength=1.0, noise=0.0):
    """The true states, the inputs sent and the statuses."""
    random, states, force = np.random.default_rng(0), [np.zeros(4)], np.zeros(2)
    sent, statuses = [np.zeros(2)] * late, []
    for step in range(steps):
        obstacles = forecast(step) if callable(forecast) else forecast
        sensed = states[-1] + random.normal(0, noise, 4)
        result = safety.step(sensed, obstacles, policy(step, states[-1]))
        sent.append(result.input)
        statuses.append(result.status)
        force += lag * (strength * sent[step] - force)
        states.append(PLANAR.step(states[-1], force))
    return np.array(states), np.array(sent[late:]), statuses


def make(**settings):
    return PredictiveFilter(PLANAR, **{"solver": "daqp"} | settings)


@pytest.mark.parametrize("preset", ["robust", "smooth"])
@pytest.mark.parametrize("late", [0, 2])
def test_with_an_exact_model_nothing_changes(preset, late):
    watching, blind = (make(preset=preset, delay=late, watch_model=on) for on in (True, False))
    first, second = (run(one, onward, 50, post(4, 0.1), late) for one in (watching, blind))
    assert "corrected" in first[2]
    assert (first[1].tolist(), first[2], watching.model_error) == (second[1].tolist(), second[2], 0)


def test_float32_states_far_from_the_origin_are_still_exact():
    safety, state = make(), np.array([5000.0, -3000, 0, 0])
    for step in range(40):
        state = PLANAR.step(
            state, safety.step(state.astype(np.float32), None, weave(step, 0)).input
        )
    assert safety.model_error == 0


def test_the_error_is_the_miss_after_the_window_and_then_fades():
    safety = make()
    states, _, _ = run(safety, lambda *_: [2, 0], 20, strength=0.6)
    assert safety.model_error == pytest.approx(0.4 * 2 * 0.6**2 / 2)
    drive(safety, states[-1], lambda _: [0, 0], 20)
    before = safety.model_error
    drive(safety, states[-1] + [2 * states[-1, 2], 0, 0, 0], lambda _: [0, 0], 10)
    assert safety.model_error == pytest.approx(0.8 * before)
    safety.reset()
    assert safety.model_error == 0


FLAWS = [{"late": 1}, {"late": 2}, {"lag": 0.4}, {"strength": 0.4}, {"noise": 0.03}]


@pytest.mark.slow
@pytest.mark.parametrize("flaw", FLAWS, ids=str)
def test_an_untold_flaw_hits_a_post_only_if_the_model_is_not_watched(flaw):
    def nearest(watch):
        def at_it(step, state):
            return np.clip(3 * ([4, 0] - state[:2]) - 2 * state[2:] + weave(step, 0), -4, 4)

        states, _, _ = run(
            make(watch_model=watch, zeta=0, margin=0), at_it, 150, post(4, 0), **flaw
        )
        return np.linalg.norm(states[:, :2] - [4, 0], axis=1).min()

    assert nearest(False) < 1 < nearest(True)


@pytest.mark.slow
@pytest.mark.parametrize("solver", SOLVERS)
@pytest.mark.parametrize("kind", ["bound", "wall", "barrier"])
def test_the_error_is_kept_from_all_that_is_fixed(kind, solver):
    x = casadi.SX.sym("x", 4)
    fixed = {"wall": Walls([[(3, -50), (3, 50)]]), "barrier": Barrier(x, 3 - x[0])}.get(kind)
    bounds = (-np.inf, [np.inf if fixed else 3, *[np.inf] * 3])
    robot = double_integrator(2, 0.1, (-4, 4), state_bounds=bounds)
    safety = PredictiveFilter(robot, solver=solver, constraints=fixed)
    states, _, statuses = run(safety, onward, 50, lag=0.4)
    assert 2.3 < states[:, 0].max() < 3
    assert "fallback" not in statuses


@pytest.mark.parametrize(
    ("flaw", "told", "advice"),
    [
        ({"late": 1}, 0, "now allows for that.*the filter delay=1;"),
        ({"late": 3}, 1, "now allows for that.*the filter delay=3;"),
        ({}, 2, "now allows for that.*the filter delay=0;"),
        ({"strength": 0.5}, 0, "LinearDynamics.fit"),
        ({"noise": 0.05}, 0, "noisy"),
    ],
)
def test_one_warning_says_what_to_try(flaw, told, advice):
    safety = make(delay=told)
    with pytest.warns(UserWarning, match=advice) as caught:
        for _ in range(2):
            safety.reset()
            run(safety, weave, 60, **flaw)
    assert [warning.filename for warning in caught] == [__file__]


@pytest.mark.parametrize("flaw", FLAWS, ids=str)
def test_no_other_flaw_is_taken_for_a_limited_rate(flaw):
    def noting(step, _):
        assert not safety.core.adaptation.actuation.has_fitted_rates.any()
        return [4 * np.cos(step / 9), 1]

    run(safety := make(), noting, 30, **flaw)
    assert (safety.model_error > 0.03) == ("late" not in flaw)  # a delay is learned exactly


def test_a_fitted_model_is_not_told_to_be_fitted():
    inputs = np.random.default_rng(0).uniform(-4, 4, (60, 2))
    fitted = LinearDynamics.fit([(PLANAR.rollout(np.zeros(4), inputs), inputs)], [0, 1], (-4, 4))
    with pytest.warns(UserWarning, match="leaves something out[^;]*$"):
        run(PredictiveFilter(fitted, solver="daqp"), weave, 60, strength=0.5)


def test_a_small_error_gives_no_warning():
    safety = make()
    with warnings.catch_warnings(action="error"):
        run(safety, weave, 60, strength=0.95)
    assert 0.01 < safety.model_error < 0.1


@pytest.mark.parametrize("spread", [0.5, 5])
def test_unrelated_states_are_resets_and_not_errors(spread):
    safety, random = make(), np.random.default_rng(0)
    for state in random.normal(0, spread, (200, 4)):
        drive(safety, state, lambda _: [1, 0], int(random.integers(1, 4)))
        assert safety.model_error == 0


def test_a_heading_that_wraps_is_no_error():
    robot, state = unicycle(0.1, (-2, 2)), np.zeros(3)
    safety = PredictiveFilter(robot, solver="daqp")
    for _ in range(60):
        state = robot.step(state, safety.step(state, None, [1, 2]).input)
        state[2] = (state[2] + np.pi) % (2 * np.pi) - np.pi
        assert safety.model_error == 0


def test_a_refused_step_changes_nothing():
    def refusing(step, state):
        with pytest.raises(ValueError, match="Forecast"):
            safety.step(state + 0.05, "posts", [0, 0])
        return onward(step, state)

    safety = make(delay=1)
    first, second = (
        run(one, policy, 40, post(4, 0), late=2)[1]
        for one, policy in ((safety, refusing), (make(delay=1), onward))
    )
    assert first.tolist() == second.tolist()


def crossing(step):
    return Forecast([np.c_[np.full(30, 4.0), 0.1 * (step + np.arange(30)) - 2.7]], radii=0.7)


@pytest.mark.parametrize("solver", SOLVERS)
def test_a_known_delay_is_the_same_run_later(solver):
    """From rest, so the prompt robot only has to meet the obstacle that many steps further on."""
    late, inputs, statuses = run(make(solver=solver, delay=3), weave_on, 40, crossing, late=3)
    prompt, same, _ = run(make(solver=solver), weave_on, 40, lambda step: crossing(step + 3))
    assert "corrected" in statuses
    assert promised(statuses)
    np.testing.assert_allclose(inputs, same, atol=1e-3)
    np.testing.assert_allclose(late[3:], prompt[:-3], atol=1e-3)


def weave_on(step, _):
    return [1.0, 0.2 * np.sin(step)]


def test_no_promise_while_the_inputs_under_way_lead_through_something():
    thin = post(0.3, 0, radius=0.05)
    assert make(delay=5).step([0, 0, 2, 0], thin, [0, 0]).status == "relaxed"
    assert make(delay=5).step([0, 0.5, 2, 0], thin, [0, 0]).status == "passed"


@pytest.mark.parametrize("delay", [-1, 0.2, 10**6, True, "1"])
def test_a_delay_is_a_count_of_steps(delay):
    with pytest.raises(ValueError, match="delay, in steps"):
        make(delay=delay)
