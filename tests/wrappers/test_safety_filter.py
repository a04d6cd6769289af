import copy
import pickle
from functools import partial

import gymnasium as gym
import numpy as np
import pytest
from gymnasium.utils.env_checker import check_env, data_equivalence
from stable_baselines3.common.env_checker import check_env as sb3_check_env

from ccmpc_gym import (
    Detections,
    Forecast,
    InterventionPenalty,
    KalmanForecaster,
    LinearDynamics,
    SafetyFilter,
    Tracker,
    Walls,
    evaluate,
    single_integrator,
)
from ccmpc_gym.evaluation.cases import Case
from ccmpc_gym.filtering.core import FilterCore
from ccmpc_gym.planning.solvers import SOLVERS
from ccmpc_gym.planning.status import STATUSES


def bare(**keywords):
    return gym.make("MovingObstacles-v0", **keywords)


def make(solver="daqp", **keywords):
    return SafetyFilter(bare(**keywords), solver=solver)


def push(env, steps):
    return [env.step([1, 0.5, 0]) for _ in range(steps)]


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:.*different from the unwrapped")
@pytest.mark.parametrize("build", [bare, make, lambda: InterventionPenalty(make("clarabel"), 0.1)])
def test_both_checkers_pass(build):
    check_env(build())
    sb3_check_env(build())


@pytest.mark.slow
@pytest.mark.parametrize("solver", SOLVERS)
def test_copies_made_after_a_solve_carry_on_identically(solver):
    env = make(solver)
    env.reset(seed=0)
    start = push(env, 14)
    assert start[-1][4]["episode_interventions"] > 0
    rebuilt = gym.make(env.spec)
    rebuilt.reset(seed=0)
    assert data_equivalence(push(rebuilt, 14), start, exact=True)
    copies = [pickle.loads(pickle.dumps(env)), copy.deepcopy(env)]
    expected = push(env, 6)
    for other in copies:
        assert data_equivalence(push(other, 6), expected, exact=True)


def test_the_spec_survives_json_with_its_overrides():
    spec = SafetyFilter(bare(noise_var=0.3), "paper", "daqp", horizon=7).spec
    env = gym.make(gym.envs.registration.EnvSpec.from_json(spec.to_json()))
    assert (env.settings.horizon, env.unwrapped.noise_var) == (7, 0.3)


@pytest.mark.slow
@pytest.mark.parametrize("solver", SOLVERS)
def test_one_seed_gives_one_episode_whatever_ran_before(solver):
    env, runs = make(solver), []
    for seed in (1, 2, 1):
        env.reset(seed=seed)
        runs.append(push(env, 20))
    assert data_equivalence(runs[0], runs[2], exact=True)


def test_a_safe_action_comes_through_bit_for_bit_and_is_never_edited():
    env, action = make(), np.float32([0.1, -1 / 3, 1e-20])
    env.reset(seed=0)
    info = env.step(action)[4]
    assert (info["filter_status"], info["intervened"]) == ("passed", False)
    assert info["applied_action"].tobytes() == action.tobytes()
    wild = np.array([9.0, 9.0, 0.0])
    infos = [env.step(wild)[4] for _ in range(30)]
    assert wild.tolist() == [9, 9, 0]
    assert infos[-1]["proposed_action"].tolist() == [1, 1, 0]
    assert infos[-1]["episode_interventions"] == sum(info["intervened"] for info in infos) > 0


@pytest.mark.parametrize("build", [bare, make])
@pytest.mark.parametrize(
    "action", [[np.nan, 0, 0], [0, np.inf, 0], [0, 0], [[0, 0, 0]], 0.5, None, "abc", [1j, 0, 0]]
)
def test_a_bad_action_leaves_the_episode_as_it_was(build, action):
    env = build()
    env.reset(seed=0)
    push(env, 6)
    twin = copy.deepcopy(env)
    with pytest.raises(ValueError, match="action"):
        env.step(action)
    assert data_equivalence(push(env, 3), push(twin, 3), exact=True)


def test_the_filter_follows_a_change_of_noise():
    changed, fresh = make(noise_var=0), make(noise_var=2)
    changed.reset(seed=0)
    calm = push(changed, 20)
    changed.set_wrapper_attr("noise_var", 2)
    changed.reset(seed=0)
    fresh.reset(seed=0)
    noisy = push(changed, 20)
    assert data_equivalence(noisy, push(fresh, 20), exact=True)
    assert not data_equivalence(noisy, calm)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("keywords", "overrides"),
    [
        ({"noise_var": 0.6}, {}),
        ({"noise_var": 0}, {}),
        ({"angular_speeds": (1.6, -0.8)}, {}),
        ({"angular_speeds": (2.4, -1.2)}, {}),
        ({"dt": 0.05}, {}),
        ({"dt": 0.2}, {}),
        ({"obstacle_radii": [(0.4, 0.8, 1.2), 0.5]}, {}),
        ({"robot_model": "printed"}, {}),
        ({"noise_model": "measurement"}, {}),
        ({}, {"horizon": 8}),
        ({}, {"horizon": 30}),
    ],
)
def test_a_chaser_neither_collides_nor_leaves(keywords, overrides):
    case = Case("chase", "robust", "daqp", keywords, overrides)
    report = evaluate(case.make_actor().policy, case.make_env, episodes=3)
    assert (report.success_rate, report.fallback_rate) == (1, 0)
    assert report.intervention_rate > 0.1


@pytest.mark.parametrize("horizon", [1, 3, 15])
def test_a_policy_that_runs_for_the_wall_stays_inside(horizon):
    report = evaluate(
        lambda observation: np.sign(observation[3:6] + 1e-3),
        lambda: SafetyFilter(bare(angular_speeds=()), solver="daqp", horizon=horizon),
        episodes=1,
    )
    assert report.success_rate == 1


class Halving(gym.Wrapper):
    def step(self, action):
        return super().step(action / 2)


def test_wrappers_that_change_the_action_beneath_are_refused_with_the_fix():
    with pytest.raises(ValueError, match=r"RescaleAction\(SafetyFilter\(env\)\)"):
        SafetyFilter(gym.wrappers.RescaleAction(bare(), np.float32(0), np.float32(1)))
    with pytest.raises(ValueError, match="only one"):
        SafetyFilter(make())
    with pytest.raises(ValueError, match=r"Autoreset\(SafetyFilter"):
        SafetyFilter(gym.wrappers.Autoreset(bare()))
    sly = SafetyFilter(Halving(bare()), solver="daqp")
    sly.reset(seed=0)
    with pytest.raises(ValueError, match="changes the action"):
        sly.step([0.1, 0, 0])


def test_normalised_observations_do_not_reach_the_filter():
    envs = make(), SafetyFilter(gym.wrappers.NormalizeObservation(bare()), solver="daqp")
    for env in envs:
        env.reset(seed=0)
    assert data_equivalence(*([step[4] for step in push(env, 20)] for env in envs), exact=True)


def test_the_penalty_is_the_weighted_squared_correction():
    envs = make(), InterventionPenalty(make(), 2.0)
    for env in envs:
        env.reset(seed=0)
    for (_, reward, *_, info), penalised in zip(*(push(env, 30) for env in envs), strict=True):
        correction = ((info["applied_action"] - info["proposed_action"]) ** 2).sum()
        assert penalised[1] == pytest.approx(reward - 2 * correction, abs=1e-5)
    assert info["episode_interventions"] > 0
    with pytest.raises(ValueError, match="outside a filter"):
        InterventionPenalty(bare(), 0.1)
    with pytest.raises(ValueError, match="weight"):
        InterventionPenalty(make(), -1)


class Cart(gym.Env):
    """Velocity-controlled, with a post at (2, 0.1)."""

    observation_space = gym.spaces.Box(-99, 99, (2,), np.float64)
    action_space = gym.spaces.Box(-0.7, 0.7, (2,), np.float32)
    model = LinearDynamics(np.eye(2), 0.1 * np.eye(2), [0, 1], (-0.7, 0.7))

    def reset(self, seed=None, options=None):
        self.position = np.zeros(2)
        return self.position, {}

    def step(self, action):
        self.position = self.position + 0.1 * action
        return self.position, 0.0, False, False, {"gap": np.hypot(*(self.position - [2, 0.1])) - 1}


@pytest.mark.parametrize(
    "sensing",
    [
        {
            "sense": lambda env, n: (
                env.position,
                Forecast(np.tile([2, 0.1], (1, n + 1, 1)), radii=1),
            )
        },
        {
            "sense": lambda env, _: (env.position, [[2, 0.1]]),
            "forecaster": KalmanForecaster(0.1, 1, speed_sd=0.1),
        },
        {
            "sense": lambda env, _: (env.position, Detections([[2, 0.1]], radii=1)),
            "forecaster": Tracker(0.1, 0.2, position_sd=0.01, speed_sd=0.1),
        },
    ],
)
def test_an_own_environment_is_guarded_and_starts_each_episode_afresh(sensing):
    env, runs = SafetyFilter(Cart(), solver="daqp", dynamics=Cart.model, **sensing), []
    for _ in range(2):
        env.reset()
        runs.append([env.step([1, 0])[4] for _ in range(60)])
    assert runs[0][0]["filter_status"] == "passed"
    assert 0 < min(info["gap"] for info in runs[0]) < 0.5
    assert data_equivalence(*runs, exact=True)


def test_a_tracker_at_the_sensors_rate_and_not_the_robots_is_refused():
    robot = single_integrator(2, 0.1, (-1, 1))
    with pytest.raises(ValueError, match=r"dt is 0\.2 s, but the robot's step is 0\.1 s"):
        SafetyFilter(Cart(), dynamics=robot, sense=print, forecaster=Tracker(0.2, 1))


def test_an_own_environment_is_told_what_is_missing():
    with pytest.raises(ValueError, match=r"def sense\(env, horizon\)"):
        SafetyFilter(Cart())
    with pytest.raises(ValueError, match="action_scale"):
        SafetyFilter(
            Cart(), dynamics=LinearDynamics(np.eye(2), np.eye(2), [0, 1], (-4, 4)), sense=print
        )
    with pytest.raises(ValueError, match="float Box"):
        SafetyFilter(gym.make("CartPole-v1"), dynamics=Cart.model, sense=print)


def test_the_input_is_the_action_times_action_scale():
    scale, runs = np.array([2.0, 5.0]), []
    sensing = {
        "sense": lambda env, n: (env.position, Forecast(np.tile([2, 0.1], (1, n + 1, 1)), radii=1))
    }
    scaled = LinearDynamics(np.eye(2), np.diag(0.1 / scale), [0, 1], (-0.7 * scale, 0.7 * scale))
    for keywords in ({"dynamics": Cart.model}, {"dynamics": scaled, "action_scale": scale}):
        env = SafetyFilter(Cart(), solver="daqp", **sensing, **keywords)
        env.reset()
        runs.append([env.step([0.6, 0.05])[4]["applied_action"] for _ in range(40)])
    np.testing.assert_allclose(*runs, atol=1e-4)
    assert np.ptp(runs[0], axis=0).min() > 0.1


def test_what_does_not_fit_the_built_in_environment_is_refused():
    with pytest.raises(ValueError, match="action times 4"):
        SafetyFilter(bare(), action_scale=8)
    with pytest.raises(ValueError, match="has 6 states"):
        SafetyFilter(bare(), dynamics=LinearDynamics(np.eye(9), np.eye(9, 3), [0, 1, 2], (-4, 4)))


def test_steps_without_a_promise_are_counted_in_info_and_in_the_report(monkeypatch):
    def starts_inside():
        return make(orbit_radii=0.9, obstacle_radii=0.8, noise_var=2, max_steps=12)

    env, runs = starts_inside(), []
    for _ in range(2):
        env.reset(seed=0)
        runs.append([step[4] for step in push(env, 12)])
    unpromised = np.cumsum([info["filter_status"] == "relaxed" for info in runs[1]])
    assert [info["episode_relaxed"] for info in runs[1]] == unpromised.tolist()
    assert 0 < unpromised[-1] < 12

    statuses = iter(["relaxed", "passed", "fallback", "corrected", "relaxed", "passed"] * 2)
    step = FilterCore.step

    def scripted(core, *given, **keywords):
        status = np.array([STATUSES.index(next(statuses))])
        step(core, *given, **keywords)
        core.outcome = core.outcome._replace(status=status)

    monkeypatch.setattr(FilterCore, "step", scripted)
    report = evaluate(lambda _: [0, 0, 0], lambda: make(max_steps=6), 1)
    assert (report.records[0].relaxed, report.relaxed_rate, report.fallback_rate) == (3, 0.5, 1 / 6)
    env.reset(seed=0)
    assert [step[4]["episode_relaxed"] for step in push(env, 6)] == [1, 1, 2, 2, 3, 3]


@pytest.mark.parametrize("repeats", [0, 2])
def test_any_wrapper_beneath_that_skips_or_repeats_a_step_is_refused(repeats):
    class Repeating(gym.Wrapper):
        def step(self, action):
            steps = [self.env.step(action) for _ in range(repeats)]
            return steps[-1] if steps else (None, 0.0, False, False, {})

    env = SafetyFilter(Repeating(bare()), solver="daqp")
    env.reset(seed=0)
    with pytest.raises(ValueError, match=f"take {repeats} steps"):
        env.step([0, 0, 0])


@pytest.mark.parametrize("name", ["confidence", "solver", "action_scale", "dt", "obstacle_radii"])
def test_a_setting_that_cannot_change_raises_however_it_is_assigned(name):
    inner = make()
    env = InterventionPenalty(inner, 1)
    for assign in (
        gym.Wrapper(env).set_wrapper_attr,
        partial(setattr, env),
        partial(setattr, inner),
    ):
        with pytest.raises(AttributeError, match=name):
            assign(name, 0.7)


def test_an_own_environments_attribute_is_reached_though_the_filter_has_its_name():
    cart = Cart()
    cart.horizon = 5
    env = SafetyFilter(cart, solver="daqp", dynamics=Cart.model, sense=print)
    env.set_wrapper_attr("horizon", 50)
    assert (cart.horizon, env.settings.horizon) == (50, 15)


def test_the_penalty_passes_an_automatic_reset_through():
    env = InterventionPenalty(gym.wrappers.Autoreset(make(max_steps=1)), 5)
    env.reset(seed=0)
    assert [step[1] == 0 for step in push(env, 3)] == [False, True, False]


@pytest.mark.parametrize("sensed", [False, True])
def test_walls_are_kept_from_the_constructor_or_from_sense(sensed):
    walls = [Walls([[(1, -9), (1, 9)]], radius=0.1)]
    env = SafetyFilter(
        Cart(), solver="daqp", dynamics=Cart.model, constraints=None if sensed else walls,
        sense=lambda env, _: (env.position, None, walls)[: 2 + sensed],
    )  # fmt: skip
    env.reset()
    assert 0.88 < max(env.step([0.7, 0])[0][0] for _ in range(60)) < 0.89
