import casadi as ca
import gymnasium as gym
import numpy as np
import pytest
from gymnasium.utils.env_checker import check_env, data_equivalence
from helpers import PLANAR, post
from scipy.stats import special_ortho_group
from stable_baselines3.common.env_checker import check_env as check_for_sb3

from ccmpc_gym import (
    Barrier,
    BatchFilter,
    Forecast,
    PredictiveFilter,
    SafetyFilter,
    VectorSafetyFilter,
    Walls,
    double_integrator,
    single_integrator,
    unicycle,
)  # fmt: skip
from ccmpc_gym.filtering import explanation

X, FAR = ca.SX.sym("x", 4), Walls([[(-9, -9), (-9, 9)], [(-9, 9), (9, 9)]])
PUCK = double_integrator(2, 0.1, (-4, 4), radius=0.25, state_bounds=(-np.inf, [30, 30, 9, 2.1]))
POSTS = Forecast(np.tile([[[0.0, -7]], [[6, 6]], [[1.4, 0]]], (1, 16, 1)), radii=0.5)
BLOCK = Walls.from_grid(np.indices((90, 90)).sum(axis=0) % 2, 0.5, (0.9, -20.1))

pytestmark = pytest.mark.filterwarnings("ignore:a wall, an obstacle")


@pytest.mark.parametrize("preset", ["robust", "smooth", "paper"])
@pytest.mark.parametrize(
    ("forecast", "things", "cause"),
    [
        (POSTS, [FAR], ("obstacle", 2)),
        (None, [FAR, Barrier(X, 9 - X[1]), Walls([[(0.9, -9), (0.9, 9)]])], ("wall", 2)),
        (
            POSTS.moved(POSTS.means - 5),
            [Barrier(X, [9 - X[1], X[0] + 5]), Barrier(X, 0.65 - X[0])],
            ("barrier", 2),
        ),
        (None, [Barrier(X, (X[0] - 0.65) ** 2 - 1e-8)], ("barrier", 0)),
    ],
)
def test_the_cause_is_what_the_policy_would_have_met(preset, forecast, things, cause):
    safety = PredictiveFilter(PUCK, preset, "daqp", constraints=things)
    assert safety.step([0, 0, 2, 0], forecast, [4, 0]).status != "passed"
    why = safety.explain()
    assert why[:2] == cause
    assert why.time == pytest.approx(0.26, abs=0.05)  # 2 t + 2 t^2 = 0.65


def test_bounds_are_named_by_their_state_and_a_passed_action_has_no_cause():
    safety = PredictiveFilter(PUCK, solver="daqp", constraints=[FAR])
    with pytest.raises(ValueError, match="call step first"):
        safety.explain()
    for state, action, cause in (
        ([0, 0, 0, 2], [0, 4], ("bounds", 3)),
        ([0, 0, 0, 0], [7, 0], ("bounds", None)),
        ([-8, 0, 0, 0], [0, 0], (None, None)),
    ):
        safety.reset()
        safety.step(state, None, action)
        assert safety.explain()[:2] == cause
    assert safety.explain()[2:] == (np.inf, pytest.approx(0.75), 0)


def test_a_map_of_many_walls_names_the_segment_and_a_delay_counts_from_now():
    times = []
    for delay in (0, 2):
        safety = PredictiveFilter(PUCK, solver="daqp", constraints=[BLOCK], delay=delay)
        safety.step([-0.4 * delay / 2, 0.15, 2, 0], None, [4, 0])
        why = safety.explain()
        assert why.cause == "wall" and BLOCK.segments[why.index, :, 0].min() == 0.9
        times.append(why.time)
    assert times[1] == pytest.approx(times[0] + 0.2)


def test_a_robot_with_no_radius_meets_a_wall_with_no_thickness():
    safety = PredictiveFilter(PLANAR, solver="daqp", constraints=[Walls([[(0.7, -9), (0.31, 9)]])])
    safety.step([0, 0, 6, 0.3], post(4, 0), [4, 0])
    assert (safety.explain().cause, safety.explain().risk) == ("wall", 1)


def test_resting_inside_the_margin_is_told_from_a_crash():
    corridor = Walls([[(-9, y), (9, y)] for y in (-0.43, 0.43)])
    safety = PredictiveFilter(PUCK, solver="daqp", constraints=[corridor], margin=0.2)
    assert safety.step([0, 0, 0, 0], None, [0, 0]).status == "relaxed"
    assert safety.explain()[3:] == (pytest.approx(0.18, abs=0.005), 0)
    assert safety.step([5, 0, 0, 2], None, [0, 0]).status == "relaxed"
    assert safety.explain().clearance < 0 and safety.explain().risk == 1


def test_the_clearance_from_an_ellipse_is_that_of_its_outline():
    generator, turn = np.random.default_rng(0), np.linspace(0, 2 * np.pi, 5000)
    safety = PredictiveFilter(PUCK, solver="daqp")
    for _ in range(30):
        axes, rotation = (
            generator.uniform(0.1, 2, 2),
            special_ortho_group.rvs(2, random_state=generator),
        )
        centre = (axes.max() + generator.uniform(0.6, 3)) * np.array([0.6, 0.8])
        safety.reset()
        ellipse = Forecast(np.tile(centre, (1, 16, 1)), radii=[axes], rotations=[rotation])
        safety.step([0, 0, 0, 0], ellipse, [0, 0])
        edge = centre + (axes * np.column_stack([np.cos(turn), np.sin(turn)])) @ rotation.T
        exact = np.linalg.norm(edge, axis=1).min() - 0.25
        assert 0.95 * exact < safety.explain().clearance <= exact + 1e-9


@pytest.mark.slow
@pytest.mark.parametrize("errors", ["one draw", "a random walk", "independent"])
@pytest.mark.parametrize("dim", [2, 3])
def test_the_risk_is_never_below_the_sampled_rate(errors, dim):
    generator, times, rates = np.random.default_rng(dim), np.arange(16)[:, None], []
    robots = [single_integrator(dim, 0.1, (-0.3, 0.3), radius=0.1), unicycle(0.1, (-0.5, 0.5))]
    filters = [PredictiveFilter(one, solver="daqp") for one in robots[: 4 - dim]]
    for trial in range(40):
        safety, speeds = filters[trial % len(filters)], generator.normal(0, 0.08, (2, 1, dim))
        means = generator.normal(0, 0.7, (2, 1, dim)) + speeds * (times - 8)
        roots, axes = (
            generator.normal(0, 0.05, (2, dim, dim)),
            generator.uniform(0.1, 0.4, (2, dim)),
        )
        turns = special_ortho_group.rvs(dim, 2, generator)
        spread = times[..., None] * (roots @ roots.swapaxes(1, 2))[:, None]
        safety.reset()
        forecast = Forecast(means, spread, radii=axes, rotations=turns)
        path = safety.step(np.zeros(safety.dynamics.state_dim), forecast, [0.3] * dim).states[
            :11, :dim
        ]

        noise = generator.normal(size=(1500, 2, 11, dim))
        if errors == "a random walk":
            noise = noise.cumsum(axis=2) - noise[:, :, :1]
        else:
            noise = np.sqrt(times[:11]) * (noise if errors == "independent" else noise[:, :, :1])
        offsets = (path - means[:, :11] - noise @ roots.swapaxes(1, 2)) @ turns
        between = np.linspace(offsets[:, :, :-1], offsets[:, :, 1:], 4)
        inside = np.linalg.norm(between / (axes[:, None] + safety.dynamics.radius), axis=-1) < 1
        rates.append((rate := inside.any(axis=(0, 2, 3)).mean(), risk := safety.explain().risk))
        assert rate <= risk + 3 * np.sqrt(risk * (1 - risk) / 1500) + 1e-3
    assert sum(0.005 < rate < risk < 0.9 for rate, risk in rates) >= 3


def test_it_costs_nothing_unless_asked_and_changes_nothing(monkeypatch):
    def run(asks):
        env = SafetyFilter(gym.make("MovingObstacles-v0", motor_lag=0.05), solver="daqp")
        observation, steps = env.reset(seed=3)[0], []
        for _ in range(60):
            steps.append(env.step(observation[6:9]))
            observation = steps[-1][0]
            assert not asks or env.explain() == env.explain()
        return steps

    asked = run(True)
    monkeypatch.setattr(explanation.Explainer, "__init__", None)
    assert data_equivalence(asked, run(False), exact=True)


def test_a_batch_explains_each_robot_as_it_would_be_alone():
    batch, forecasts = BatchFilter(PLANAR, 3, solver="daqp"), [post(1.8, 0), None, POSTS]
    walls = [[], [FAR], [FAR]]
    batch.step([[0, 0, 2, 0]] * 3, forecasts, [[4, 0]] * 3, constraints=walls)
    for row, (cause, index, *numbers) in enumerate(zip(*batch.explain(), strict=True)):
        alone = PredictiveFilter(PLANAR, solver="daqp")
        alone.step([0, 0, 2, 0], forecasts[row], [4, 0], constraints=walls[row])
        assert (cause, None if index < 0 else index, *numbers) == alone.explain()


@pytest.mark.filterwarnings("ignore:.*different from the unwrapped")
def test_info_keeps_its_types_and_the_environments_own_clearance():
    env, plain = (
        SafetyFilter(gym.make("MovingObstacles-v0"), solver="daqp", explain=one)
        for one in (True, False)
    )
    check_env(env, skip_render_check=True)
    check_for_sb3(env)
    observation, causes = env.reset(seed=1)[0], set()
    plain.reset(seed=1)
    for _ in range(80):
        own = plain.step(observation[6:9])[4]
        observation, *_, info = env.step(observation[6:9])
        assert data_equivalence({key: info[key] for key in own}, own)
        assert {key: type(info[key]) for key in info.keys() - own} == {
            "cause": str, "index": int, "time": float, "filter_clearance": float, "risk": float,
        }  # fmt: skip
        causes.add(info["cause"])
    assert causes >= {"", "obstacle"}


def test_a_vector_environment_has_an_explanation_for_each_robot():
    envs = gym.make_vec("MovingObstacles-v0", 3, max_steps=5)
    envs = gym.make_vec(VectorSafetyFilter(envs, solver="daqp", explain=True).spec)
    envs.reset(seed=0)
    for _ in range(8):
        info = envs.step(np.ones((3, 3)))[4]
        assert (info["risk"].shape, info["index"].dtype, info["cause"].dtype) == ((3,), int, object)
    assert envs.explain().risk.tolist() == info["risk"].tolist()


@pytest.mark.slow
def test_a_picture_marks_the_cause():
    env = SafetyFilter(gym.make("MovingObstacles-v0", render_mode="rgb_array"), solver="daqp")
    observation, marked = env.reset(seed=1)[0], {}
    while len(marked) < 2:
        observation, *_, info = env.step(observation[6:9])
        marked[info["intervened"]] = (env.render() == (0xF0, 0xE4, 0x42)).all(axis=2).sum()
    assert marked[True] > 1.5 * marked[False]  # the legend has one too
