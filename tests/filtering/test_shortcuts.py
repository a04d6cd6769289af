"""The quick ways must end where the thorough ones do."""

import copy

import gymnasium as gym
import numpy as np
import pytest
from helpers import after_each_correction, filtered_steps, twin

from ccmpc_gym import Forecast, PredictiveFilter, SafetyFilter, double_integrator, evaluate
from ccmpc_gym.envs.moving_obstacles import MovingObstaclesEnv
from ccmpc_gym.envs.moving_obstacles.scenario import Scenario
from ccmpc_gym.planning.quadratic import cost_of
from ccmpc_gym.planning.search import solve
from ccmpc_gym.planning.solvers import make_solver


def twins(policy):
    """Each step's result, and that of a filter with the same memory and no shortcuts."""
    thorough = PredictiveFilter(Scenario().dynamics, solver="daqp", shortcuts=False)
    for seed in range(6):
        for _, before, arguments, result in filtered_steps(policy, seed=seed, max_steps=120):
            yield result, twin(thorough, before).step(*arguments)


@pytest.mark.slow
@pytest.mark.parametrize("policy", ["follow", "chase", "random"])
def test_the_same_actions_pass_and_corrections_are_alike(policy):
    pairs = list(twins(policy))
    lost = sum(quick.status != "passed" == thorough.status for quick, thorough in pairs)
    apart = [
        np.abs(a.input - b.input).max() for a, b in pairs if a.status == b.status == "corrected"
    ]
    assert lost <= 1 and len(apart) > 80
    assert np.median(apart) < 0.05 * 8  # of the inputs' span


@pytest.mark.slow
@pytest.mark.parametrize("horizon", [15, 60])
def test_the_robot_tracks_about_as_well(horizon):
    def tracking(shortcuts):
        env = SafetyFilter(
            gym.make("MovingObstacles-v0"), solver="daqp", horizon=horizon, shortcuts=shortcuts
        )
        return evaluate(lambda seen: 4 * seen[6:9] + 2 * seen[9:12], lambda: env, 12).tracking_rms

    assert tracking(shortcuts=True) < 1.06 * tracking(shortcuts=False)


@pytest.mark.slow
@pytest.mark.parametrize(("horizon", "most"), [(15, 1.1), (60, 1.3)])
def test_a_plan_that_stops_short_or_is_in_blocks_costs_little_more(horizon, most, monkeypatch):
    costs, ipopt = [], make_solver("ipopt")

    def compare(problem, objective, solution):
        if solution.found:
            best, _ = solve(problem._replace(solver=ipopt), objective, solution.plans)
            costs.append(
                [cost_of(problem, objective, one).item() for one in (solution.plans, best)]
            )

    after_each_correction(monkeypatch, compare)
    for seed in (1, 2, 3):  # the corrections of one episode are much alike
        for _ in filtered_steps("follow", seed=seed, settings={"horizon": horizon}):
            if len(costs) >= 20 * seed:
                break
    assert len(costs) >= 60 and 1 < np.median(np.divide(*np.transpose(costs))) < most


def test_a_long_plan_that_no_blocks_can_give_is_still_found():
    """A gap that darts to and fro late in the plan, where inputs are held for four steps."""
    lane, steps = double_integrator(1, 0.1, (-40, 40)), np.arange(61)
    middle = 0.06 * np.sin(np.pi * steps / 2) * (steps > 40)
    posts = Forecast((middle + np.array([[-1.04], [1.04]]))[..., None], radii=1)
    safety = PredictiveFilter(lane, solver="daqp", horizon=60, gamma=1, zeta=0)
    result = safety.step([0, 0], posts, [0])
    assert result.status == "passed"
    assert np.abs(result.states[:, 0] - middle).max() < 0.04


def test_what_sense_gave_is_not_written_over_and_a_sense_of_ones_own_is_used():
    class Blind(MovingObstaclesEnv):
        def sense(self, horizon):
            state, forecast = super().sense(horizon)
            return state, forecast.moved(forecast.means + 50)

    for kind in (MovingObstaclesEnv, Blind):
        env = SafetyFilter(kind(phases=0, angular_speeds=[0]), solver="daqp")
        env.reset(seed=0)
        sensed = env.unwrapped.sense(15)
        kept = copy.deepcopy(sensed)
        collisions = [env.step([0, 0.3, 0])[4]["collision"] for _ in range(18)]
        assert any(collisions) == (kind is Blind)
        assert (sensed[0] == kept[0]).all() and (sensed[1].means == kept[1].means).all()


@pytest.mark.parametrize("dtype", [np.float16, np.float32, np.float64])
def test_actions_are_rounded_as_numpy_rounds_them(dtype):
    base = gym.make("MovingObstacles-v0", angular_speeds=()).unwrapped
    base.action_space = gym.spaces.Box(-1, 1, (3,), dtype)
    env, generator = SafetyFilter(base, "paper", "daqp"), np.random.default_rng(0)
    env.reset(seed=0)
    for action in generator.normal(size=(100, 3)) * 10.0 ** generator.integers(-9, 1, (100, 3)):
        info = env.step(action)[4]
        assert base.last_action.tolist() == action.clip(-1, 1).astype(dtype).tolist()
        assert (
            env.predictive.core.outcome.plans.inputs[0, 0].tolist()
            == (4 * base.last_action).tolist()
        )
        assert (info["applied_action"].dtype, info["filter_status"]) == (dtype, "passed")
