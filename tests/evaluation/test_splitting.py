import itertools
import signal
from functools import partial

import gymnasium as gym
import numpy as np
import pytest
from helpers import local_cluster
from scipy.stats import binom, chi2, norm

from ccmpc_gym import estimate_risk, evaluate
from ccmpc_gym.evaluation.cases import Case
from ccmpc_gym.evaluation.rare.levels import estimate_level
from ccmpc_gym.evaluation.report import exact_interval
from ccmpc_gym.evaluation.rollout import play

pytestmark = pytest.mark.filterwarnings("ignore:.*upper bound")
STEPS = 16


class Ladder(gym.Env):
    """Climbs a rung with probability `chance` at each step, so the rate is a binomial tail."""

    observation_space = action_space = gym.spaces.Box(-99, 99, (1,), np.float64)

    def __init__(self, rungs=9, chance=0.15):
        self.rungs, self.chance = rungs, chance

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.height, self.steps = 0, 0
        return np.zeros(1), {}

    def climb(self, action):
        return self.np_random.random() < self.chance

    def info(self):
        return {"collision": self.height >= self.rungs, "clearance": self.rungs - self.height}

    def step(self, action):
        self.height += self.climb(action)
        self.steps += 1
        return (
            np.array([float(self.height)]),
            0.0,
            self.height >= self.rungs,
            self.steps == STEPS,
            self.info(),
        )


def changed(**methods):
    return type("Changed", (Ladder,), methods)


def still(_):
    return np.zeros(1)


@pytest.mark.slow
def test_over_many_seeds_the_mean_is_the_exact_rate_and_the_intervals_cover_it():
    truth = binom.sf(8, STEPS, 0.15)
    estimates = [estimate_risk(still, Ladder, 2000, seed) for seed in range(40)]
    rates = np.array([one.rate for one in estimates])
    assert abs(rates.mean() - truth) < 3 * rates.std() / 40**0.5 < truth / 3
    assert sum(one.interval[0] <= truth <= one.interval[1] for one in estimates) >= 36


def test_each_level_has_its_own_exact_probability():
    levels = [one for one in estimate_risk(still, Ladder, 6000).levels if one.reliable]
    assert len(levels) > 4
    for level in levels:
        truth = binom.sf(9 - level.clearance, STEPS, 0.15)
        assert level.low / 1.2 < truth < level.high * 1.2


def test_equal_weights_give_the_exact_poisson_interval_and_a_family_counts_once():
    level = estimate_level(0.0, np.arange(5), np.full(5, 1e-3))
    assert level[2:] == pytest.approx((chi2.ppf(0.025, 10) / 2e3, chi2.ppf(0.975, 12) / 2e3, 5))
    assert estimate_level(0.0, np.zeros(50), np.full(50, 1e-3)).ancestors == pytest.approx(1)


def test_every_failure_replays_to_its_collision():
    estimate = estimate_risk(still, Ladder, 1500)
    assert len(set(estimate.failures)) == len(estimate.failures) > 10
    for failure in estimate.failures:
        infos = list(failure.replay(still, Ladder()))
        assert (len(infos) - 1, infos[-1]["collision"]) == (failure.step, True)


def test_a_policys_own_noise_is_branched_too():
    env = changed(climb=lambda self, action: action[0] < 0.15)
    estimate = estimate_risk(lambda _: np.random.random(1), env, 8000)
    assert estimate.reliable
    assert estimate.interval[0] < binom.sf(8, STEPS, 0.15) < estimate.interval[1]


def test_frequent_collisions_are_counted_as_evaluate_counts_them():
    env = partial(Ladder, rungs=4)
    estimate = estimate_risk(still, env, 303, seed=2)
    report = evaluate(still, env, 300, seed=2)
    assert (estimate.rate, estimate.interval) == (report.collision_rate, report.interval)
    assert estimate.reliable


def test_the_budget_is_never_passed():
    resets = itertools.count()
    env = changed(reset=lambda self, **given: (next(resets), Ladder.reset(self, **given))[1])
    assert estimate_risk(still, env, 777).episodes < next(resets) <= 777


@pytest.mark.slow
def test_where_none_can_collide_only_an_upper_bound_is_claimed():
    with pytest.warns(UserWarning, match="No episode collided"):
        estimate = estimate_risk(still, partial(Ladder, rungs=STEPS + 1), 8000)
    assert (estimate.rate, estimate.interval[0], estimate.failures) == (0, 0, ())
    assert not estimate.reliable
    assert 0 < estimate.interval[1] < exact_interval(0, estimate.counted_episodes)[1]


@pytest.mark.parametrize("episodes", [10, 60, 400])
def test_with_no_collision_the_bound_is_never_looser_than_a_counts(episodes):
    estimate = estimate_risk(still, partial(Ladder, rungs=STEPS + 1), episodes)
    assert estimate.interval[1] <= exact_interval(0, episodes)[1]
    assert estimate.episodes <= episodes
    assert ("count was completed" in estimate.note) == (estimate.counted_episodes == episodes)


def test_collisions_of_few_ancestors_are_given_but_no_rate_is_claimed():
    with pytest.warns(UserWarning, match="Too few ancestors"):
        estimate = estimate_risk(still, Ladder, 800)
    assert estimate.failures
    assert estimate.interval[0] < binom.sf(8, STEPS, 0.15) < estimate.interval[1]
    assert "no reliable rate" in repr(estimate)


def _all_noise_at_the_reset(self, **given):
    result = Ladder.reset(self, **given)
    self.draws = iter(self.np_random.normal(size=STEPS))
    return result


@pytest.mark.parametrize(
    ("env", "reason"),
    [
        (changed(info=lambda _: {"collision": False, "clearance": 1.0}), "no near miss"),
        (changed(info=lambda _: {"collision": False, "clearance": np.inf}), "no near miss"),
        (
            changed(
                reset=_all_noise_at_the_reset,
                climb=lambda self, _: next(self.draws) > norm.isf(0.15),
            ),
            "changed no episode",
        ),
    ],
)
def test_where_branches_cannot_help_the_episodes_are_counted(env, reason):
    estimate = estimate_risk(still, env, 200)
    assert reason in estimate.note
    assert estimate.interval == exact_interval(0, estimate.counted_episodes)
    assert estimate.counted_episodes > 150


def _wears_out(self, **given):
    self.chance *= 1.5
    return Ladder.reset(self, **given)


@pytest.mark.parametrize(
    ("env", "reason"),
    [
        (changed(climb=lambda *_: np.random.default_rng().random()), "draw all its noise"),
        (changed(reset=_wears_out), "keep nothing from one episode"),
        (changed(info=lambda _: {"collision": False}), r"info\['clearance'\]"),
        (changed(info=lambda _: {"clearance": 1.0}), r"info\['collision'\]"),
        (changed(info=lambda _: {"collision": False, "clearance": np.nan}), "one number"),
        (changed(info=lambda _: {"collision": False, "clearance": np.ones(2)}), "one number"),
    ],
)
def test_an_unfit_environment_is_refused_with_the_reason(env, reason):
    with pytest.raises(ValueError, match=reason):
        estimate_risk(still, env, 200)


def test_a_policy_that_does_not_replay_is_named_as_the_cause():
    generator, env = np.random.default_rng(0), changed(climb=lambda _, action: action[0] / 9)
    with pytest.raises(ValueError, match=r"another action at step 1\. The policy"):
        estimate_risk(lambda _: generator.random(1), env, 200)


@pytest.mark.parametrize("episodes", [9, 10**6 + 1, 20.5, "many"])
def test_the_budget_has_limits(episodes):
    with pytest.raises(ValueError, match="episodes"):
        estimate_risk(still, Ladder, episodes)


@pytest.mark.slow
def test_one_seed_gives_one_answer_on_any_workers():
    run = partial(estimate_risk, lambda _: np.zeros(1), partial(Ladder, rungs=7), 200)
    here = run()
    assert here.counted_episodes < here.episodes
    with local_cluster() as cluster:
        assert here == run(jobs=2) == run(scheduler=cluster.scheduler_address) != run(seed=1)


@pytest.mark.parametrize("stop_after", [50, 700])
def test_ctrl_c_gives_what_holds_and_the_resumed_run_is_the_uninterrupted_one(tmp_path, stop_after):
    run, played = partial(estimate_risk, still, Ladder, 1500), itertools.count(1)

    def press(_):
        if next(played) == stop_after:
            signal.raise_signal(signal.SIGINT)

    part = run(resume=tmp_path / "j", on_episode=press)
    assert (part.interrupted, part.episodes) == (True, stop_after)
    assert part.interval[0] <= binom.sf(8, STEPS, 0.15) < part.interval[1]
    assert run(resume=tmp_path / "j") == run()
    with pytest.raises(ValueError, match="another policy or environment"):
        estimate_risk(still, partial(Ladder, chance=0.3), 1500, resume=tmp_path / "j")


@pytest.mark.parametrize(
    "case",
    [
        Case("follow", "robust"),
        Case("follow", "paper", env_keywords={"noise_model": "measurement"}),
        Case("random", "none", env_keywords={"noise_var": 0.0}),
        Case("straight", "smooth", task="crowd", env_keywords={"detector_noise": 0.05}),
    ],
)
def test_in_our_scenes_a_branch_keeps_the_past_and_changes_the_future(case):
    actor, env = case.make_actor(), case.make_env()

    def clearances(*branches):
        steps = itertools.islice(play(actor, env, 3, branches), 45)
        return [info["clearance"] for *_, info in steps]

    parent, child = clearances(), clearances((6, 1))
    assert parent[:7] == child[:7]
    assert parent != child == clearances((6, 1)) != clearances((6, 2))
