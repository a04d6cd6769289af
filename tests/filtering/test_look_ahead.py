import warnings

import gymnasium as gym
import numpy as np
import pytest
from helpers import cruise, drive, post

from ccmpc_gym import (
    Forecast,
    LinearDynamics,
    Plan,
    PredictiveFilter,
    SafetyFilter,
    double_integrator,
    evaluate,
    single_integrator,
    unicycle,
)
from ccmpc_gym.obstacles.staging import staged_covariances, staged_means
from ccmpc_gym.planning.model import Model
from ccmpc_gym.planning.settings import Settings
from ccmpc_gym.planning.solvers import SOLVERS
from ccmpc_gym.planning.stages import Stages, stage_lengths
from ccmpc_gym.policies.named import FollowPolicy


@pytest.mark.parametrize("dt", [0.001, 0.01, 0.03, 0.1])
def test_the_look_ahead_follows_from_the_robot_and_the_result_keeps_its_shape(dt):
    quick = double_integrator(2, dt, (-4, 4))
    unnamed = LinearDynamics(quick.A, quick.B, [0, 1], (-4, 4))
    # 2 m at 60% of the limit: 1.3 s at 4 m/s^2, 3.7 s at 0.5 m/s^2, and 3.3 s at 1 m/s.
    expected = [(quick, 1.5), (unnamed, 1.5), (double_integrator(2, dt, (-0.5, 0.5)), 3.65)]
    for robot, seconds in [*expected, (single_integrator(2, dt, (-1, 1)), 3.33)]:
        safety = PredictiveFilter(robot, solver="daqp")
        assert seconds - 1e-9 <= safety.steps_ahead * dt < 1.1 * seconds
        result = safety.step(np.zeros(robot.state_dim), post(9, 9), [0.1, 0])
        assert (safety.horizon, result.plan.shape) == (15, (15, 2))
        np.testing.assert_allclose(result.states, robot.rollout(result.states[0], result.plan))


def test_a_fast_heavy_robot_looks_as_far_as_it_needs_to_stop_until_it_is_reset():
    safety = PredictiveFilter(double_integrator(1, 0.1, (-1, 1)), solver="daqp")
    at_rest = safety.steps_ahead
    states, _ = drive(safety, [0, 8], lambda _: [0], 160, post(70))
    assert states[:, 0].max() < 69
    assert safety.steps_ahead >= 80
    safety.reset()
    assert safety.steps_ahead == at_rest < 30


def test_a_horizon_that_is_named_is_kept_and_warns_once_if_it_is_too_short():
    robot = double_integrator(2, 0.02, (-4, 4))
    with pytest.warns(UserWarning, match="horizon=15 is too short") as warned:
        safety = PredictiveFilter(robot, solver="daqp", horizon=15)
        drive(safety, np.zeros(4), cruise(3, 0), 100)
    assert (len(warned), safety.steps_ahead) == (1, 15)
    with pytest.raises(ValueError, match="16 or more"):
        safety.step(np.zeros(4), Forecast(np.zeros((1, 15, 2)), radii=1), [0, 0])
    with pytest.warns(UserWarning, match="too short"):  # at once, where the top speed is known
        SafetyFilter(gym.make("MovingObstacles-v0", dt=0.02), horizon=30)
    with warnings.catch_warnings(action="error"):
        for preset, horizon in (("robust", 45), ("paper", 15)):
            safety = PredictiveFilter(robot, preset, "daqp", horizon=horizon)
            drive(safety, np.zeros(4), cruise(3, 0), 100)


@pytest.mark.parametrize("solver", SOLVERS)
def test_a_short_forecast_is_carried_on(solver):
    robot, results = double_integrator(2, 0.02, (-4, 4)), []
    for points in (2, 16, 100):
        oncoming = np.column_stack([4 - 0.06 * np.arange(points), np.full(points, 0.1)])
        safety = PredictiveFilter(robot, "smooth", solver)
        results.append(safety.step(np.zeros(4), Forecast([oncoming], radii=0.5), [0, 0]))
    assert {result.status for result in results} == {"corrected"}
    np.testing.assert_allclose([one.input for one in results], [results[2].input] * 3, atol=1e-4)


def test_a_forecast_is_extended_as_it_last_went_and_its_bends_are_measured():
    steps, samples = np.arange(6.0), np.array([0, 1, 5, 9])
    means = np.column_stack([steps, [0, 0, 0, 3, 0, 0]])[None, None]
    (_, centres), (_, bends) = staged_means(np.vstack([0 * means, means]), samples)
    assert centres[0].tolist() == [[0, 0], [1, 0], [5, 0], [9, 0]]
    assert bends[0].tolist() == [0, 3, 0]
    spread = staged_covariances(steps[None, :, None, None] ** 2 * np.diag([1, 4]), samples)
    np.testing.assert_allclose(spread[0], samples[:, None, None] ** 2 * np.diag([1, 4]))


def test_an_obstacle_that_darts_in_within_a_long_stage_is_seen():
    path = np.tile([0.0, 1.0], (200, 1))
    robot, statuses = double_integrator(2, 0.01, (-4, 4)), []
    for depth in (1.0, 0.0):
        path[5, 1] = depth
        safety = PredictiveFilter(robot, solver="daqp")
        statuses.append(safety.step(np.zeros(4), Forecast([path], radii=0.3), [0, 0]).status)
    assert statuses == ["passed", "relaxed"]


def test_stages_cover_the_steps_and_a_shift_keeps_what_the_inputs_add_up_to():
    generator = np.random.default_rng(0)
    for stages, steps in generator.integers([2, 1], [30, 400], (100, 2)).tolist():
        lengths = stage_lengths(stages, steps)
        assert (len(lengths), lengths[0]) == (stages, 1)
        assert 0 <= sum(lengths) - max(steps, stages) < max(*lengths, stages)
        plan = np.append(generator.normal(size=stages), 2.0)  # it rests on 2
        robot = single_integrator(1, 0.1, (2, 3))
        model = Model(robot, Settings(stages), stages=Stages(stage_lengths(stages, steps)))
        (shifted,) = model.shifted(plan[None, :-1, None])
        assert shifted[:, 0] @ lengths == pytest.approx(plan[1:] @ (*lengths[1:], 1))


@pytest.mark.parametrize("robot", [double_integrator(2, 0.02, (-2, 2)), unicycle(0.02, (-2, 2))])
def test_an_offered_plan_is_read_step_by_step(robot):
    safety, swerve = PredictiveFilter(robot, solver="daqp"), np.tile([0.5, 0.0], (400, 1))
    swerve[9:, 1] = 0.3
    result = safety.step(np.zeros(robot.state_dim), None, swerve[0], Plan(swerve))
    assert result.status == "passed"
    assert result.plan[[0, -1], 1].tolist() == pytest.approx([0, 0.3], abs=0.1)


@pytest.mark.slow
@pytest.mark.parametrize("dt", [0.025, 0.008])
def test_a_fast_loop_does_not_collide(dt):
    def make_env():
        env = gym.make("MovingObstacles-v0", dt=dt, max_steps=round(8 / dt))
        return SafetyFilter(env, solver="daqp")

    report = evaluate(FollowPolicy(None), make_env, 4, seed=3)
    assert (report.collisions, report.out_of_bounds) == (0, 0)
    assert report.intervention_rate > 0.02


@pytest.mark.parametrize("horizon", [1, 2, 40])
def test_a_look_ahead_named_beside_a_horizon_is_spread_over_its_stages(horizon):
    robot = double_integrator(2, 0.1, (-1, 1))
    safety = PredictiveFilter(robot, solver="daqp", horizon=horizon, look_ahead=5)
    assert safety.step([0, 0, 9, 0], None, [0, 0]).plan.shape == (horizon, 2)
    assert safety.steps_ahead >= (90 if horizon > 1 else 1)
