"""A robot behind a velocity smoother, with and without telling the filter."""

import numpy as np
import pytest
from helpers import post, promised

from ccmpc_gym import (
    BatchFilter,
    LinearDynamics,
    PredictiveFilter,
    Walls,
    bicycle,
    double_integrator,
    single_integrator,
    unicycle,
)
from ccmpc_gym.planning.solvers import SOLVERS

ROOM = Walls.from_polygon([(6, -2), (6, 2), (-3, 2), (-3, -2)])
ROBOTS = {  # how to build it, its rates, and a policy
    "rover": (
        lambda **k: unicycle(0.1, ([-0.3, -1.5], [1.2, 1.5]), radius=0.25, **k), [0.6, 2.5],
        lambda state: [1.2, np.clip(0.2 - 2 * state[2], -1.5, 1.5)],
    ),
    "trolley": (
        lambda **k: single_integrator(2, 0.1, (-1.5, 1.5), radius=0.25, max_input_norm=1.5, **k),
        [0.5, 1.5], lambda _: [1.4, 0.3],
    ),
    "puck": (
        lambda **k: double_integrator(2, 0.1, (-2, 2), radius=0.25, **k), [1.5, 1.5],
        lambda state: np.clip(1.5 * ([1.5, 0.2] - state[2:]), -2, 2),
    ),
    "car": (
        lambda **k: bicycle(0.1, ([-3, -0.5], [2, 0.5]), wheelbase=1, radius=0.25, **k), [2, 0.4],
        lambda state: np.clip([2 - state[3], -state[2]], [-3, -0.5], [2, 0.5]),
    ),
}  # fmt: skip


def follow(present, command, rates):
    return present + np.clip(command - present, -0.1 * np.array(rates), 0.1 * np.array(rates))


def run(name, safety, steps=90, forecast=None, late=0):
    """The states, and each step's result with the input that the robot had reached before it."""
    (_, rates, policy), robot = ROBOTS[name], safety.dynamics
    states, results, reached = [np.zeros(robot.state_dim)], [], np.zeros(2)
    for step in range(steps):
        results.append((safety.step(states[-1], forecast, policy(states[-1])), reached))
        reached = follow(reached, results[step - late][0].input if step >= late else 0, rates)
        states.append(robot.step(states[-1], reached))
    return np.array(states), results


def told(name, **settings):
    build, rates, _ = ROBOTS[name]
    return PredictiveFilter(build(max_input_rate=rates), **{"solver": "daqp"} | settings)


def least_gap(states):
    return min(5.75 - states[:, 0].max(), 1.75 - np.abs(states[:, 1]).max())


@pytest.mark.slow
@pytest.mark.parametrize("name", ROBOTS)
@pytest.mark.parametrize(("preset", "late"), [("robust", 0), ("smooth", 2), ("paper", 0)])
def test_a_robot_that_names_its_rates_stops_close(name, preset, late):
    safety = told(name, preset=preset, constraints=[ROOM], delay=late)
    states, results = run(name, safety, late=late)
    assert 0 < least_gap(states) < (0.5 if late else 0.2)
    assert states[:, 0].max() > (4 if late else 5.2)
    assert np.mean([promised([result.status]) for result, _ in results]) > 0.85
    assert safety.model_error == 0


@pytest.mark.slow
@pytest.mark.parametrize("solver", SOLVERS)
@pytest.mark.parametrize("name", ["rover", "trolley"])
def test_the_plan_can_be_followed_and_a_safe_command_passes_whole(solver, name):
    safety, rates = told(name, solver=solver), ROBOTS[name][1]
    states, results = run(name, safety, 35, post(2.8, 0.4, radius=0.6))
    assert results[0][0].status == "passed" and results[0][0].input[0] > 1
    assert {result.status for result, _ in results} == {"passed", "corrected"}
    assert np.linalg.norm(states[:, :2] - [2.8, 0.4], axis=1).min() > 0.85
    for result, reached in results:
        inputs = [reached := follow(reached, command, rates) for command in result.plan]
        np.testing.assert_allclose(
            safety.dynamics.rollout(result.states[0], inputs), result.states, atol=1e-9
        )


@pytest.mark.slow
@pytest.mark.parametrize("name", ROBOTS)
def test_untold_rates_are_found_while_it_speeds_up_and_named_once(name):
    safety = PredictiveFilter(ROBOTS[name][0](), solver="daqp", margin=0.2, constraints=[ROOM])
    with pytest.warns(UserWarning, match=rf"max_input_rate=\[{ROBOTS[name][1][0]}, ") as caught:
        states, _ = run(name, safety)
    assert len(caught) == 1 and least_gap(states) > 0.1 and states[:, 0].max() > 5
    safety.reset()
    assert run(name, safety)[0].tolist() == states.tolist()


@pytest.mark.filterwarnings("ignore:the model misses")
def test_a_long_cruise_forgets_no_rate_and_each_robot_of_a_batch_has_its_own():
    robot, wall = ROBOTS["trolley"][0](), Walls([[(40, -9), (40, 9)]])
    batch = BatchFilter(robot, 2, solver="daqp", margin=0.2, constraints=[wall])
    (states, reached), rates = np.zeros((2, 2, 2)), [[0.4, 0.4], [np.inf, np.inf]]
    for _ in range(330):
        reached = follow(reached, batch.step(states, None, [[1.5, 0]] * 2).input, rates)
        states = states + 0.1 * reached
        assert states[:, 0].max() < 39.56
    assert states[
        :, 0
    ].min() > 39.4 and batch.core.adaptation.actuation.has_fitted_rates.tolist() == [
        True,
        False,
    ]


def test_what_was_really_sent_moves_the_smoother():
    safety, state, reached, sent = told("rover"), np.zeros(3), np.zeros(2), None
    for step in range(30):
        result = safety.step(state, None, [1, 0], applied=sent)
        sent = [-0.3, 1] if 10 <= step < 20 else result.input
        state = safety.dynamics.step(state, reached := follow(reached, sent, ROBOTS["rover"][1]))
        assert safety.model_error == 0


def test_a_table_of_commands_keeps_the_promise():
    rows = [[v, w] for v in (-0.3, 0, 1.2) for w in (-1.5, 0, 1.5)]
    safety, state, reached = (
        told("rover", constraints=[ROOM], actions=rows),
        np.zeros(3),
        np.zeros(2),
    )
    for _ in range(70):
        result = safety.step(state, None, [1.2, 0])
        state = safety.dynamics.step(
            state, reached := follow(reached, result.input, ROBOTS["rover"][1])
        )
        assert result.input.tolist() in rows and least_gap(state[None]) > 0
    assert state[0] > 5


def test_a_fit_allows_for_the_rates_that_it_is_given():
    puck, reached = ROBOTS["puck"][0](), np.zeros(2)
    commands = np.random.default_rng(0).uniform(-2, 2, (20, 2)).repeat(8, axis=0)
    states = puck.rollout(np.zeros(4), [reached := follow(reached, one, 3) for one in commands])
    fitted = LinearDynamics.fit([(states, commands)], [0, 1], (-2, 2), max_input_rate=3, dt=0.1)
    np.testing.assert_allclose(fitted.B, puck.B, atol=1e-9)
    with pytest.raises(ValueError, match="give its dt"):
        LinearDynamics.fit([(states, commands)], [0, 1], (-2, 2), max_input_rate=3)


@pytest.mark.parametrize("rate", [0, -1, np.nan, [1, 2, 3], "1"])
def test_a_bad_rate_is_refused(rate):
    with pytest.raises(ValueError, match="max_input_rate"):
        unicycle(0.1, (-1, 1), max_input_rate=rate)
