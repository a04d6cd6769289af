"""A policy that offers only an action gets where it was going."""

import casadi as ca
import gymnasium as gym
import numpy as np
import pytest
from helpers import PLANAR, cruise, drive, post, promised
from scipy.signal import cont2discrete

from ccmpc_gym import (
    ControlAffineDynamics,
    Forecast,
    LinearDynamics,
    PredictiveFilter,
    SafetyFilter,
    double_integrator,
    evaluate,
    single_integrator,
    unicycle,
)
from ccmpc_gym.filtering.strategies.paper import PaperStrategy
from ccmpc_gym.policies.named import FollowPolicy

X, PUSHED = ca.SX.sym("x", 4), np.eye(4)[:, 2:]


def damped(rate, gain, dt=0.1):
    A, B = np.kron([[0, 1], [0, -rate]], np.eye(2)), gain * PUSHED
    return LinearDynamics(*cont2discrete((A, B, np.eye(4), 0), dt)[:2], [0, 1], (-1, 1))


def car(dt=0.1):
    drift = ca.vertcat(X[3] * ca.cos(X[2]), X[3] * ca.sin(X[2]), 0, 0)
    return ControlAffineDynamics(X, drift, PUSHED, dt, [0, 1], ([-1, -2], [1, 2]))


def off_course(state):
    return np.angle(complex(9 - state[0], -state[1]) * np.exp(-1j * state[2]))


def steer(state):
    return [max(np.cos(off_course(state)), 0), np.clip(2 * off_course(state), -2, 2)]


def guess(robot, state, action):
    guesser = PredictiveFilter(robot, solver="daqp").core.level_of(0).strategy.guesser
    return guesser.guess(np.array([state], dtype=float), np.array([action], dtype=float))[0]


FALLING = ControlAffineDynamics(X, ca.vertcat(X[2:], 0, -3), PUSHED, 0.1, [0, 1], ([-2, 0], [2, 8]))


@pytest.mark.parametrize(
    ("robot", "state", "action", "ends_on"),
    [
        (PLANAR, [0, 0, 1, 0], [2, -3], [0, 0]),
        (double_integrator(2, 0.01, (-4, 4)), [0, 0, 1, 0], [2, -3], [0, 0]),
        (single_integrator(2, 0.1, (-1, 1)), [5, 5], [0.7, -0.2], [0.7, -0.2]),
        (damped(4, 4), [0, 0, 0, 0], [0.7, -0.2], [0.7, -0.2]),  # a speed loop that lags
        (damped(0.5, 1), [0, 0, 1.2, 0], [0.6, 0], [0.6, 0]),  # thrust that balances the drag
        (unicycle(0.1, (-2, 2)), [0, 0, 1], [0.8, 1.5], [0.8, 0]),
        (car(), [0, 0, 1, 2], [0.5, 1], [0, 0]),
        (FALLING, [0, 0, 0, 0], [1, 3], [0, 3]),  # it goes on hovering
    ],
)
def test_the_guess_carries_on_at_the_velocity(robot, state, action, ends_on):
    inputs = guess(robot, state, action)
    assert inputs[0] == pytest.approx(action)
    assert inputs[-1] == pytest.approx(ends_on, abs=0.2)


def follow(preset, **overrides):
    def make_env():
        return SafetyFilter(gym.make("MovingObstacles-v0"), preset, "daqp", **overrides)

    return evaluate(FollowPolicy(None), make_env, 12, seed=5)


@pytest.mark.slow
def test_a_follower_is_herded_only_without_the_guess_and_smooth_is_smoother():
    herded, robust, smooth = (
        follow("robust", guess_plan="never"),
        follow("robust"),
        follow("smooth"),
    )
    assert max(robust.tracking_rms, smooth.tracking_rms) < 0.6 < 0.8 < herded.tracking_rms
    assert smooth.action_change < 0.16 < robust.action_change
    assert herded.collisions == robust.collisions == smooth.collisions == 0


@pytest.mark.parametrize("robot", [PLANAR, unicycle(0.1, (-2, 2))], ids=["puck", "unicycle"])
def test_under_robust_whatever_the_nearest_input_filter_passes_still_passes(robot):
    generator, passed, early = np.random.default_rng(0), 0, 0
    keywords = ({"guess_plan": "never"}, {}, {"preset": "smooth"})
    filters = [PredictiveFilter(robot, solver="daqp", **own) for own in keywords]
    for _ in range(150):
        state = np.append([0, 0], generator.uniform(-1.5, 1.5, robot.state_dim - 2))
        action = generator.uniform(robot.input_low, robot.input_high)
        obstacle = post(generator.uniform(1.1, 1.8), generator.uniform(-0.5, 0.5))
        for safety in filters:
            safety.reset()
        nearest, robust, smooth = (safety.step(state, obstacle, action) for safety in filters)
        if nearest.status == "passed":
            assert (robust.status, robust.input.tobytes()) == ("passed", action.tobytes())
            passed, early = passed + 1, early + (smooth.status == "corrected")
    assert 50 < passed < 145
    assert early > 10


@pytest.mark.slow
@pytest.mark.parametrize("preset", ["robust", "smooth"])
@pytest.mark.parametrize(("dt", "back"), [(0.1, -0.4), (0.1, 0), (0.04, -0.4), (0.02, 0)])
@pytest.mark.parametrize("offset", [0, -0.2, 0.83])
def test_a_unicycle_gets_round_a_post(preset, dt, back, offset):
    robot = unicycle(dt, ([back, -2], [1, 2]), radius=0.25)
    safety = PredictiveFilter(robot, preset, "daqp")
    states, _ = drive(safety, [0, 0, 0], steer, round(7.5 / dt), post(2, offset, radius=0.6))
    assert np.linalg.norm(states[:, :2] - [2, offset], axis=1).min() > 0.85
    assert states[-1, 0] > 3.5


@pytest.mark.parametrize(("other_sides", "arrives"), [(True, True), (False, False)])
def test_another_side_leads_round_a_notch(other_sides, arrives):
    pair = Forecast(np.array([[4, 0.55], [4, -0.55]])[:, None].repeat(2, axis=1), radii=0.6)
    robot = single_integrator(2, 0.1, (-1, 1))
    safety = PredictiveFilter(robot, "smooth", "daqp", other_sides=other_sides)
    states, statuses = drive(
        safety, [0, 0], lambda state: [1, np.clip(-state[1], -0.2, 0.2)], 120, pair
    )
    assert promised(statuses)
    assert (states[-1, 0] > 6) == arrives


@pytest.mark.parametrize(("other_sides", "arrives"), [(True, True), (False, False)])
def test_a_unicycle_takes_a_detour_round_two_posts_that_it_cannot_pass_between(
    other_sides, arrives
):
    pair = Forecast(np.array([[2, 0.5], [2, -0.4]])[:, None].repeat(2, axis=1), radii=0.3)
    robot = unicycle(0.1, ([0, -2], [1, 2]), radius=0.25)
    safety = PredictiveFilter(robot, solver="daqp", other_sides=other_sides)
    states, statuses = drive(safety, [0, 0, 0], steer, 150, pair)
    assert promised(statuses)
    assert (states[-1, 0] > 3.5) == arrives


def test_a_stuck_car_looks_further_and_then_as_far_as_before():
    safety, state, lengths = PredictiveFilter(car(), "smooth", "daqp"), np.zeros(4), []
    for _ in range(250):
        wanted = np.clip([-0.5 * state[1] - 2 * state[2], 2 * (1 - state[3])], [-1, -2], [1, 2])
        result = safety.step(state, post(5, 0, radius=0.9), wanted)
        assert result.plan[0].tolist() == result.input.tolist()
        state = safety.dynamics.step(state, result.input)
        lengths.append(safety.steps_ahead)
    assert state[0] > 8
    assert lengths[0] == lengths[-1] < max(lengths)


@pytest.mark.parametrize(("limit", "looks_further"), [(4, True), (25, False)])
def test_a_nimble_robot_that_is_stuck_already_looks_far_enough(limit, looks_further):
    safety, lengths = (
        PredictiveFilter(double_integrator(2, 0.1, (-limit, limit)), solver="daqp"),
        [],
    )

    def push(state):
        lengths.append(safety.steps_ahead)
        return cruise(2, 0)(state)

    drive(safety, np.zeros(4), push, 40, post(103, 0, radius=100))
    assert (max(lengths) > lengths[0]) == looks_further


@pytest.mark.parametrize("solver", ["daqp", "clarabel", "ipopt"])
def test_only_a_robot_that_is_slow_to_answer_keeps_room_for_later_surprises(solver):
    """Two posts are sure to stand now, but soon may be anywhere."""
    spread = (0.02 + 0.25 * np.arange(-2, 14).clip(0))[None, :, None, None] ** 2 * np.eye(2)
    centres = np.array([[1.0, 1.3], [1.0, -1.3]])
    gate = Forecast(centres[:, None].repeat(16, axis=1), spread.repeat(2, axis=0), radii=0.4)
    base = PredictiveFilter(single_integrator(2, 0.1, (-0.5, 0.5)), solver=solver, margin=0.2)
    assert base.step([0.6, 0], gate, [0.5, 0]).status == "passed"
    barge = PredictiveFilter(double_integrator(2, 0.1, (-0.5, 0.5)), solver=solver, margin=0.2)
    assert barge.step([0.6, 0, 0.5, 0], gate, [0, 0]).status == "relaxed"


def test_a_robot_that_is_surprised_spends_its_reserve_and_says_so():
    lane, spread = double_integrator(1, 0.1, (-4, 4)), (0.02 * np.arange(16))[None, :, None, None]
    post = Forecast(np.full((1, 16, 1), 2.7), spread**2, radii=1)
    result = PredictiveFilter(lane, solver="daqp").step([0, 3], post, [0])
    assert result.status == "relaxed"
    assert result.plan[1:].min() < -0.6 * 4 - 0.1
    assert result.states[:, 0].max() < 1.7


def test_a_touch_now_is_not_traded_for_a_deeper_one_later():
    """A ring closes on the robot. To break out through it would hurt least, but at once."""
    angles = np.linspace(0, 2 * np.pi, 8, endpoint=False)
    ring = np.column_stack([np.cos(angles), np.sin(angles)])[:, None]
    closing = Forecast(ring * np.linspace(0.72, 0.3, 16)[:, None], radii=0.3)
    robot = single_integrator(2, 0.25, (-1, 1), radius=0.3)
    result = PredictiveFilter(robot, solver="daqp", margin=0.2).step([0, 0], closing, [1, 0])
    assert result.status == "relaxed"
    assert np.linalg.norm(result.states[1] - closing.means[:, 1], axis=1).min() > 0.6


def test_the_paper_presets_get_none_of_it():
    for preset in ("paper", "deterministic", "distance", "one-step"):
        safety = PredictiveFilter(double_integrator(2, 0.01, (-1, 1)), preset, "daqp")
        drive(safety, [0, 0, 3, 0], cruise(3, 0), 3)
        assert safety.steps_ahead == safety.horizon
        assert type(safety.core.level_of(0).strategy) is PaperStrategy
        assert not (safety.settings.other_sides or safety.settings.give_way)
