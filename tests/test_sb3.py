from functools import partial

import gymnasium as gym
import numpy as np
import pytest
from gymnasium.utils.env_checker import data_equivalence
from gymnasium.vector import AutoresetMode
from stable_baselines3 import PPO
from stable_baselines3.common.evaluation import evaluate_policy
from stable_baselines3.common.vec_env import DummyVecEnv, VecMonitor, VecNormalize

from ccmpc_gym import InterventionPenalty, SafetyFilter, VectorSafetyFilter
from ccmpc_gym.sb3 import NativeVecEnv

ENV = "MovingObstacles-v0"


def native(safe=True, **keywords):
    envs = gym.make_vec(ENV, 3, max_steps=30, **keywords)
    return (
        NativeVecEnv(VectorSafetyFilter(envs, solver="daqp"), 0.3) if safe else NativeVecEnv(envs)
    )


def single(safe):
    env = gym.make(ENV, max_steps=30)
    return InterventionPenalty(SafetyFilter(env, solver="daqp"), 0.3) if safe else env


@pytest.mark.parametrize("safe", [False, True])
@pytest.mark.parametrize("mode", AutoresetMode)
def test_it_gives_all_that_a_dummy_vec_env_of_single_environments_does(mode, safe):
    both = native(safe, autoreset_mode=mode), DummyVecEnv([partial(single, safe)] * 3)
    generator, infos = np.random.default_rng(0), []
    for env in both:
        env.seed(5)
    np.testing.assert_array_equal(*(env.reset() for env in both))
    for step in range(100):
        actions = generator.uniform(-0.6, 1.3, (3, 3)).astype(np.float32)
        ours, theirs = (env.step(actions) for env in both)
        assert data_equivalence(ours[:3], theirs[:3], exact=True)
        for pair in (ours[3], theirs[3]), (both[0].reset_infos, both[1].reset_infos):
            assert data_equivalence(*map(tuple, pair), exact=True)
        infos += ours[3]
        if step == 40:
            for env in both:
                env.env_method("set_wrapper_attr", "noise_var", 0.5)
    assert sum("terminal_observation" in info for info in infos) >= 9
    assert any(info.get("intervened") if safe else info["collision"] for info in infos)


def test_attributes_reach_the_layer_that_has_them_and_are_shared():
    env = native()
    env.set_attr("noise_var", 0.4)
    assert env.get_attr("noise_var", [0, 2]) == [0.4, 0.4]
    assert env.vector_env.unwrapped.noise_var == 0.4
    assert env.get_attr("settings", 1)[0].confidence == 0.99
    assert env.env_is_wrapped(VectorSafetyFilter) == [True] * 3
    assert not env.has_attr("action_masks")
    with pytest.raises(ValueError, match="leave indices out"):
        env.set_attr("noise_var", 0.1, indices=0)
    with pytest.raises(AttributeError, match="build a new one"):
        env.set_attr("gamma", 0.1)


def test_what_it_cannot_serve_is_refused_with_the_fix():
    for other in (gym.make(ENV), gym.make_vec(ENV, 2, "sync")):
        with pytest.raises(ValueError, match="give make_vec_env a function"):
            NativeVecEnv(other)
    with pytest.raises(ValueError, match="needs a filter"):
        NativeVecEnv(gym.make_vec(ENV, 2), penalty=0.1)


def test_a_model_trains_and_is_scored_through_sb3s_own_wrappers():
    env = VecNormalize(VecMonitor(native()))
    model = PPO("MlpPolicy", env, n_steps=64, seed=0).learn(192)
    assert [episode["l"] for episode in model.ep_info_buffer] == [30] * 6
    assert evaluate_policy(model, env, 3, return_episode_rewards=True)[1] == [30] * 3
