import copy
import runpy

import gymnasium as gym
import numpy as np
import pytest
from pettingzoo import ParallelEnv
from pettingzoo.test import parallel_api_test, parallel_seed_test
from pettingzoo.utils import aec_to_parallel, parallel_to_aec
from scipy.integrate import solve_ivp
from scipy.spatial.distance import pdist

import ccmpc_gym as cg
from ccmpc_gym.teams import ParallelSafetyFilter, parallel_env, to_goal
from scripts.speed.teams import lone_filters
from scripts.trials import teams as trials

TROLLEY = cg.single_integrator(2, 0.1, (-1, 1), radius=0.25)
MOVES = np.array([(0, 0), (1, 0), (-1, 0), (0, 1), (0, -1)])


def filtered(env, **keywords):
    return ParallelSafetyFilter(env, solver="daqp", **keywords)


def last_infos(env, seed=0):
    observations, _ = env.reset(seed=seed)
    while env.agents:
        actions = {agent: to_goal(seen, env.robot_model) for agent, seen in observations.items()}
        observations, *_, infos = env.step(actions)
    return infos.values()


class Yard(ParallelEnv):
    """A user's environment. "a" and "b" face each other, and "c" is there from step 3 to step 6."""

    metadata, render_mode, possible_agents = {}, None, ["a", "b", "c"]

    def __init__(self, discrete=False):
        self.space = gym.spaces.Discrete(5) if discrete else gym.spaces.Box(-1, 1, (2,), float)

    def action_space(self, agent):
        return self.space

    def reset(self, seed=None, options=None):
        self.agents, self.steps = ["a", "b"], 0
        self.places = {"a": np.array([-1.0, 0]), "b": np.array([1.0, 0]), "c": np.array([0, 2.0])}
        return dict(self.places), {agent: {} for agent in self.agents}

    def step(self, actions):
        for agent, action in actions.items():
            assert self.space.contains(action)
            self.places[agent] = self.places[agent] + 0.1 * (
                action if self.space.shape else MOVES[action]
            )
        self.steps += 1
        self.agents = ["a", "b"] + ["c"] * (3 <= self.steps < 6)
        return dict(self.places), {}, {}, {}, {agent: {"time": self.steps} for agent in actions}


def sense(env, horizon):
    return {agent: env.places[agent] for agent in env.agents}, None


def head_on(env):
    ways = {"a": 1, "b": 2, "c": 4}
    return {one: ways[one] if not env.space.shape else 1.0 * MOVES[ways[one]] for one in env.agents}


@pytest.mark.slow
@pytest.mark.parametrize("wrap", [lambda env: env, filtered])
@pytest.mark.parametrize("layout", ["scatter", "ring", "door"])
def test_pettingzoos_own_tests_pass(wrap, layout):
    parallel_api_test(wrap(parallel_env(4, layout, max_cycles=10)), 15)
    parallel_seed_test(lambda: wrap(parallel_env(4, layout, max_cycles=10)), 15)


@pytest.mark.slow
@pytest.mark.parametrize(
    "keywords",
    [
        {"robots": 16, "side": 2},
        {"robots": 8, "layout": "ring", "robot_model": "unicycle"},
        {"robots": 6, "layout": "door"},
    ],
)
def test_robots_touch_bare_and_all_arrive_untouched_with_the_filter(keywords):
    assert sum(info["touched"] for info in last_infos(parallel_env(**keywords))) >= 4
    for info in last_infos(filtered(parallel_env(**keywords))):
        assert info["is_success"] and info["episode_relaxed"] == info["model_error"] == 0


def test_each_agents_info_has_the_keys_of_a_safety_filter():
    for keywords in {"explain": True}, {"enforce": False}:
        bare, team = gym.make("MovingObstacles-v0"), filtered(parallel_env(2), **keywords)
        lone = cg.SafetyFilter(copy.deepcopy(bare), solver="daqp", **keywords)
        keys = []
        for env in bare, lone:
            env.reset(seed=0)
            keys.append({key.replace("filter_clear", "clear") for key in env.step(np.zeros(3))[4]})
        _, before = team.reset(seed=0)
        info = team.step(dict.fromkeys(team.agents, (0, 0)))[4]["robot_1"]
        assert info.keys() - before["robot_1"].keys() - {"clearance"} == keys[1] - keys[0]


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("discrete", [False, True])
def test_a_users_environment_is_filtered_as_its_agents_come_and_go(discrete):
    table = MOVES if discrete else None
    env = filtered(Yard(discrete), dynamics=TROLLEY, sense=sense, actions=table, explain=True)
    env.reset()
    causes, counts = set(), []
    for step in range(40):
        actions, masks = head_on(env), env.action_masks()
        places, *_, infos = env.step(actions)
        assert infos.keys() == actions.keys() and infos["a"]["time"] == step + 1
        assert pdist([places["a"], places["b"]]) > 0.5 and infos["a"]["episode_relaxed"] == 0
        assert not discrete or masks["a"][1] != infos["a"]["intervened"]
        causes.add((infos["a"]["cause"], infos["a"]["index"]))
        counts.append(len(infos))
    assert causes == {("", -1), ("robot", 1)} and counts.count(3) == 3
    assert places["a"][0] > places["b"][0]


def test_advice_leaves_the_actions_alone():
    env = filtered(Yard(), dynamics=TROLLEY, sense=sense, enforce=False)
    env.reset()
    for _ in range(7):
        places, *_, infos = env.step(head_on(env))
    assert np.allclose(places["a"], (-0.3, 0))
    assert infos["a"]["would_intervene"] and not infos["a"]["intervened"]
    *_, infos = env.step(head_on(env), proposed={})  # each agent's own action is judged
    assert infos["a"]["would_intervene"]


def test_an_agent_with_no_dynamics_is_not_filtered_and_can_be_tracked_as_an_obstacle():
    def sense_b(env, horizon):
        return sense(env, horizon)[0], [env.places["b"]]

    dynamics = {"a": TROLLEY, "b": None, "c": TROLLEY}
    env = filtered(Yard(), dynamics=dynamics, sense=sense_b, forecaster=cg.Tracker(0.1, 0.25))
    env.reset()
    for _ in range(25):
        places, *_, infos = env.step(head_on(env) | {"b": np.array([-0.5, 0])})
        assert pdist([places["a"], places["b"]]) > 0.5 and "filter_status" not in infos["b"]


def test_it_works_through_pettingzoos_conversions_and_a_copy_goes_on_alike():
    env = filtered(aec_to_parallel(parallel_to_aec(parallel_env(2, "ring"))))
    env.reset(seed=0)
    twin, actions = copy.deepcopy(env), dict.fromkeys(env.agents, np.ones(2, np.float32))
    for _ in range(5):
        assert np.array_equal(env.step(actions)[0]["robot_0"], twin.step(actions)[0]["robot_0"])


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: filtered(gym.make("MovingObstacles-v0")), "wraps a PettingZoo ParallelEnv"),
        (lambda: filtered(Yard()), "no dynamics and no sense"),
        (
            lambda: filtered(Yard(), dynamics={"a": TROLLEY}, sense=sense),
            "no entry for the agent 'b'",
        ),
        (lambda: filtered(filtered(parallel_env())), "use only one"),
        (lambda: parallel_env(layout="line"), "scatter"),
        (lambda: parallel_env(0), "robots"),
        (lambda: parallel_env(100, side=1), "side, for 100 robots"),
    ],
)
def test_what_cannot_be_built_is_refused(make, message):
    with pytest.raises(ValueError, match=message):
        make()


def test_a_bad_step_names_the_agent():
    env = filtered(parallel_env(2))
    with pytest.raises(gym.error.ResetNeeded):
        env.step({})
    env.reset(seed=0)
    with pytest.raises(ValueError, match="agent 'robot_1'"):
        env.step({"robot_0": (0, 0), "robot_1": (np.nan, 0)})
    blind = filtered(Yard(), dynamics=TROLLEY, sense=lambda env, _: ({"a": (0, 0)}, None))
    blind.reset()
    with pytest.raises(ValueError, match="no state for the agent 'b'"):
        blind.step(head_on(blind))


@pytest.mark.parametrize(("robots", "layout"), [(256, "scatter"), (64, "ring"), (8, "door")])
def test_starts_and_goals_are_spread_out(robots, layout):
    (env := parallel_env(robots, layout)).reset(seed=1)
    assert min(pdist(env.states[:, :2]).min(), pdist(env.goals).min()) > 0.2
    assert np.abs(env.goals).max() <= env.layout.side / 2


def test_the_benchmarks_unicycle_moves_as_its_equation_says():
    (env := parallel_env(1, robot_model="unicycle")).reset(seed=0)
    exact = solve_ivp(
        lambda _, x: [0.4 * np.cos(x[2]), 0.4 * np.sin(x[2]), -6],
        (0, 0.03),
        env.states[0],
        rtol=1e-9,
    )
    env.step({"robot_0": (0.8, -1)})
    np.testing.assert_allclose(env.states[0], exact.y[:, -1], atol=1e-7)


@pytest.mark.parametrize(("aside", "touches"), [(0.0995, True), (0.1005, False)])
def test_a_touch_between_two_samples_counts(aside, touches):
    (env := parallel_env(2)).reset(seed=0)
    env.states = np.array([(-0.0075, 0, 0.5, 0), (0.0075, aside, -0.5, 0)])
    infos = env.step(dict.fromkeys(env.agents, (0, 0)))[4]
    assert pdist(env.states[:, :2]) > 0.1 and infos["robot_0"]["collision"] == touches


def test_it_draws():
    env = filtered(parallel_env(4, "door", render_mode="rgb_array"))
    env.reset(seed=0)
    first = env.render()
    for _ in range(5):
        env.step(dict.fromkeys(env.agents, (1, 0)))
    assert first.shape == (480, 480, 3) and (env.render()[50:] != first[50:]).any()
    env.close()


def test_mpe2_counts_collisions_without_the_filter_and_none_with_it(root):
    example = runpy.run_path(str(root / "examples/simple_spread.py"))
    bare, safe = (
        example["episode"](env, example["to_landmarks"], 2)
        for env in (example["spread"](), example["filtered"](example["spread"]()))
    )
    assert bare["collisions"] > 0 == safe["collisions"] == safe["unpromised"]


def test_the_trials_run_orca_and_the_lone_filters():
    scene = trials.Scene("Chase", {"robots": 6, "side": 1, "max_cycles": 40}, trials.chase)
    table = trials.table([scene], episodes=1, seed=0, jobs=1)
    bare, *_, padded, ours, unpromised = table.splitlines()[-1].split(" | ")[2:-1]
    assert (bare, padded, ours, unpromised) == ("6", "0", "0", "0")
    timing, _ = lone_filters(starts=np.eye(2), goals=np.eye(2) - 0.2)
    assert 10 < timing.steps < 40
