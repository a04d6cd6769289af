"""Importance sampling, against exact rates."""

import threading
from functools import partial

import gymnasium as gym
import numpy as np
import pytest
from scipy.stats import kstest, norm

from ccmpc_gym import estimate_risk, evaluate
from ccmpc_gym.evaluation.cases import Case
from ccmpc_gym.evaluation.report import exact_interval

pytestmark = pytest.mark.filterwarnings("ignore:.*upper bound")
STEPS = 12


class Gusts(gym.Env):
    """Collides if the gusts of one stretch of `stretch` steps add up to `sigmas`."""

    observation_space = action_space = gym.spaces.Discrete(1)
    noise_lean = 0.0

    def __init__(self, sigmas=5.0, stretch=4):
        self.limit, self.stretch = sigmas * stretch**0.5, stretch
        self.rate = -np.expm1(STEPS // stretch * norm.logcdf(sigmas))

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.place, self.steps = 0.0, 0
        return 0, {}

    def gust(self):
        self.noise_drawn = self.np_random.normal(self.noise_lean)
        return self.noise_drawn

    def step(self, action):
        self.place = self.place * (self.steps % self.stretch > 0) + self.gust()
        self.steps += 1
        hit = self.steps % self.stretch == 0 and self.place > self.limit
        return (
            0,
            0.0,
            hit,
            self.steps == STEPS,
            {"collision": hit, "clearance": self.limit - self.place},
        )


def still(_):
    return 0


@pytest.mark.slow
@pytest.mark.parametrize(("sigmas", "stretch"), [(5, 1), (5, 4), (3, 12), (2.5, 3)])
def test_a_narrow_interval_holds_the_exact_rate(sigmas, stretch):
    env = partial(Gusts, sigmas, stretch)
    estimate = estimate_risk(still, env, 4000)
    assert estimate.reliable and estimate.interval[0] < env().rate < estimate.interval[1]
    assert estimate.interval[1] < 4 * estimate.interval[0]


class Slips(Gusts):
    """One episode in 50 is slippery: its second stretch needs less, and promises nothing."""

    def reset(self, *, seed=None, options=None):
        found = super().reset(seed=seed)
        self.slippery = self.np_random.random() < 0.02
        return found

    def step(self, action):
        self.limit = 8 if self.slippery and 4 <= self.steps < 8 else 60
        *rest, info = super().step(action)
        warns = self.slippery and 4 <= self.steps < 8
        return *rest, info | {"filter_status": "relaxed" if warns else "passed"}


@pytest.mark.slow
def test_risk_that_lies_in_a_few_steps_without_a_promise_is_weighed_rightly():
    estimate = estimate_risk(still, Slips, 8000)
    assert estimate.reliable and estimate.interval[0] < 0.02 * norm.sf(4) < estimate.interval[1]


@pytest.mark.slow
def test_the_estimate_and_the_counts_bound_are_kept_apart_and_failures_replay():
    estimate = estimate_risk(still, Gusts, 4000)
    assert estimate.reliable and estimate.interval[1] < 1e-5
    assert (estimate.episodes, estimate.counted_episodes, estimate.counted_collisions) == (
        4000,
        4000,
        0,
    )
    assert estimate.bound == exact_interval(0, 4000)[1]
    env = Gusts()
    for failure in estimate.failures[:20]:
        infos = list(failure.replay(still, env))
        assert (len(infos) - 1, infos[-1]["collision"], env.noise_lean) == (failure.step, True, 0)


@pytest.mark.parametrize("sigmas", [0.5, 30])
def test_where_leaning_adds_nothing_the_answer_is_the_count(sigmas):
    env = partial(Gusts, sigmas)
    assert estimate_risk(still, env, 200).interval == evaluate(still, env, 200).interval


@pytest.mark.slow
def test_it_resumes_and_gives_one_answer_on_any_workers(tmp_path):
    case = Case("random", "paper", env_keywords={"max_steps": 20, "noise_var": 0.6})
    run = partial(estimate_risk, case.make_actor().policy, case.make_env, 30)
    first = run(resume=tmp_path / "j")
    assert any(failure.lean for failure in first.failures)
    assert first == run(resume=tmp_path / "j") == run(jobs=2)


def _in_metres(self):
    self.noise_drawn = 0.1 * Gusts.gust(self)
    return self.noise_drawn


@pytest.mark.parametrize(
    ("gust", "said"), [(lambda self: 0.0, "must set noise_drawn"), (_in_metres, "standard normal")]
)
def test_a_lean_that_is_not_followed_is_refused(gust, said):
    with pytest.raises(ValueError, match=said):
        estimate_risk(still, type("Wrong", (Gusts,), {"gust": gust}), 100)


@pytest.mark.parametrize("flaw", ["locked", "shared"])
def test_an_episode_that_cannot_be_copied_is_split(flaw):
    def make():
        env = Gusts()
        if flaw == "locked":
            env.lock = threading.Lock()
        else:  # a copy would step the original
            env.gust = lambda: Gusts.gust(env)
        return env

    with pytest.warns(UserWarning, match="noise is not leaned"):
        assert not any(one.lean for one in estimate_risk(still, make, 500).failures)


def test_our_scene_leans_the_nearest_obstacle_toward_the_robot_and_says_what_it_drew():
    env, draws = gym.make("MovingObstacles-v0", orbit_radii=(1.5, 3)).unwrapped, []
    for seed in range(200):
        before = env.reset(seed=seed)[1]
        way = before["position"] - before["obstacle_positions"][0]
        expected, env.noise_lean = env.sense(1)[1].means[0, 1], 2.0
        moved = env.step(np.zeros(3))[4]["obstacle_positions"][0] - expected
        draws.append(moved @ way / np.linalg.norm(way) / (0.1 * 0.1**0.5))
        assert env.noise_drawn == pytest.approx(draws[-1])
    assert kstest(draws, norm(2).cdf).pvalue > 0.01
    for still_air in ({"noise_var": 0}, {"angular_speeds": ()}, {"noise_model": "measurement"}):
        assert gym.make("MovingObstacles-v0", **still_air).unwrapped.noise_lean is None


@pytest.mark.slow
def test_on_our_scene_it_finds_the_rate_that_a_count_gives():
    """The count, of 10,000 episodes, is in docs/results.md."""
    case = Case("chase", "paper")
    low, high = estimate_risk(case.make_actor().policy, case.make_env, 60).interval
    assert 1e-3 < low < 7.2e-3 < high < 3e-2
