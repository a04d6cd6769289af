"""`VectorSafetyFilter` on a user's own vector environments."""

from functools import partial

import casadi
import gymnasium as gym
import numpy as np
import pytest
from aisle import Aisle, Aisles, Detected
from gymnasium.utils.env_checker import data_equivalence
from gymnasium.vector import AsyncVectorEnv, AutoresetMode, SyncVectorEnv

from ccmpc_gym import (
    Barrier,
    BatchFilter,
    PredictiveFilter,
    SafetyFilter,
    VectorSafetyFilter,
    Walls,
)

AHEAD = np.float32([[1, 0]] * 3)
safe, safe_batch = (partial(kind, solver="daqp") for kind in (SafetyFilter, VectorSafetyFilter))


def played(envs, steps=50):
    envs.reset(seed=2)
    results = []
    for _ in range(steps):
        results.append(envs.step(AHEAD))
        ended = results[-1][2] | results[-1][3]
        if envs.metadata["autoreset_mode"] is AutoresetMode.DISABLED and ended.any():
            envs.reset(options={"reset_mask": ended})
    return results


def observations(envs, steps=50):
    return np.array([step[0] for step in played(envs, steps)])


@pytest.mark.slow
@pytest.mark.parametrize("mode", AutoresetMode)
@pytest.mark.parametrize("kind", [Aisle, Detected])
def test_a_sync_batch_gives_all_that_single_filters_do(kind, mode):
    ours = played(safe_batch(SyncVectorEnv([kind] * 3, autoreset_mode=mode)))
    theirs = played(SyncVectorEnv([lambda: safe(kind())] * 3, autoreset_mode=mode))
    assert sum(step[2].sum() for step in ours) >= 3
    for own, other in zip(ours, theirs, strict=True):
        assert data_equivalence(own[:4], other[:4], exact=True)
        for infos in ((own[4], other[4]), [one[4].get("final_info", {}) for one in (own, other)]):
            for key in infos[1].keys() - {"final_info", "final_obs"}:
                np.testing.assert_array_equal(infos[0][key], infos[1][key])


@pytest.mark.parametrize("mode", AutoresetMode)
def test_a_native_batch_is_read_through_its_sense_or_the_argument(mode):
    expected = observations(safe_batch(SyncVectorEnv([Aisle] * 3, autoreset_mode=mode)))
    np.testing.assert_array_equal(observations(safe_batch(Aisles(3, mode))), expected)
    mute = type("Mute", (Aisles,), {"sense": None})(3, mode)
    np.testing.assert_array_equal(observations(safe_batch(mute, sense=Aisles.sense)), expected)


def test_each_robot_of_a_native_batch_has_its_own_forecaster():
    def detect(env, horizon):
        return env.positions, env.trolleys[:, None]

    def detect_one(env, horizon):
        return env.position, [env.trolley]

    batch = safe_batch(Aisles(3), sense=detect, forecaster=Detected.forecaster)
    single = partial(safe, sense=detect_one, forecaster=Detected.forecaster)
    expected = observations(SyncVectorEnv([lambda: single(Aisle())] * 3))
    np.testing.assert_array_equal(observations(batch), expected)
    with pytest.raises(ValueError, match="detections of each of the 3 robots"):
        played(
            safe_batch(
                Aisles(3),
                sense=lambda env, _: (env.positions, [[0, 0]]),
                forecaster=Detected.forecaster,
            )
        )


def fence(x):
    return [Walls([[(x, -9), (x, 9)]])]


@pytest.mark.parametrize("way", ["argument", "sense", "attribute", "attribute, one sense"])
def test_each_robot_keeps_its_own_constraints(way):
    each = [fence(0.6), None, fence(0.9)]
    if way.startswith("attribute"):
        sense = None if way == "attribute" else lambda envs, _: (envs.get_attr("position"), None)
        envs = safe_batch(SyncVectorEnv([Aisle] * 3), sense=sense)
        envs.unwrapped.set_attr("constraints", each)
    elif way == "sense":
        envs = safe_batch(Aisles(3), sense=lambda env, horizon: (*env.sense(horizon), each))
    else:
        envs = safe_batch(Aisles(3), constraints=each)
    envs.warm_up(1)
    furthest = observations(envs, 10)[..., 0].max(axis=0)
    np.testing.assert_allclose(furthest[::2], [0.35, 0.65], atol=0.02)
    assert furthest[1] > 1
    with pytest.raises(ValueError, match="3 robots, but the constraints are for 2"):
        safe_batch(Aisles(3), constraints=each[:2])


@pytest.mark.parametrize("margin", [0.0, 0.1])
def test_robots_with_constraints_of_their_own_do_what_each_would_alone(margin):
    robot, x = Aisle().dynamics, casadi.SX.sym("x", 2)
    each = [
        fence(0.2),
        fence(0.7),
        [Barrier(x, 0.5 - x[0])],
        [Barrier(x, 1 - x[0] - x[1] ** 2)],
        [],
    ]
    each.append([Walls.from_points(np.random.default_rng(0).uniform(1, 9, (999, 2)) - [0, 5], 0.1)])
    batch = BatchFilter(robot, 6, solver="daqp", constraints=each, margin=margin)
    alone = [PredictiveFilter(robot, solver="daqp", constraints=own, margin=margin) for own in each]
    states = np.zeros((6, 2))
    for _ in range(12):
        inputs = batch.step(states, None, [[1.5, 0.2]] * 6).input
        for one, state, control in zip(alone, states, inputs, strict=True):
            np.testing.assert_array_equal(one.step(state, None, [1.5, 0.2]).input, control)
        states = states + 0.1 * inputs


def test_where_it_cannot_see_the_robots_it_says_what_to_do():
    envs = AsyncVectorEnv([Aisle] * 3)
    with pytest.raises(ValueError, match=r"other processes.*vectorization_mode='sync'"):
        safe_batch(envs)

    def sense(envs, horizon):
        states, forecasts = zip(*envs.call("sense", horizon), strict=True)
        return states, forecasts

    told = safe_batch(envs, dynamics=Aisles.dynamics, action_scale=1.5, sense=sense)
    np.testing.assert_array_equal(observations(told, 20), observations(safe_batch(Aisles(3)), 20))
    envs.close()


def test_what_a_batch_cannot_guard_is_refused():
    with pytest.raises(ValueError, match="differ in their dynamics"):
        safe_batch(SyncVectorEnv([Aisle, partial(Aisle, radius=0.4)]))
    with pytest.raises(ValueError, match="already has a SafetyFilter"):
        safe_batch(gym.make_vec("Aisle-v0", 3, wrappers=[safe]))
    with pytest.raises(ValueError, match="ClipAction changes the action"):
        safe_batch(gym.make_vec("Aisle-v0", 3, wrappers=[gym.wrappers.ClipAction]))
    sly = type("Sly", (gym.Wrapper,), {"step": lambda self, action: self.env.step(-action)})
    with pytest.raises(ValueError, match="A wrapper changes the action"):
        played(safe_batch(SyncVectorEnv([Aisle, lambda: sly(Aisle()), Aisle])))
    with pytest.raises(ValueError, match="use SafetyFilter"):
        safe_batch(Aisle())


def test_the_spec_of_a_sync_batch_rebuilds_it_through_json():
    bare = gym.make_vec(
        "Aisle-v0", 3, vector_kwargs={"autoreset_mode": AutoresetMode.SAME_STEP}, radius=0.3
    )
    envs = safe_batch(bare, margin=0.1)
    rebuilt = gym.make_vec(
        gym.make_vec(gym.envs.registration.EnvSpec.from_json(envs.spec.to_json())).spec
    )
    np.testing.assert_array_equal(observations(rebuilt), observations(envs))


def test_advice_leaves_a_batch_alone_across_its_resets():
    advised = played(safe_batch(Aisles(3), enforce=False))
    np.testing.assert_array_equal([step[0] for step in advised], observations(Aisles(3)))
    assert not any(step[4]["model_error"].any() for step in advised)
    assert any(step[4]["would_intervene"].any() for step in advised)
