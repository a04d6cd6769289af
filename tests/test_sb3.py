from functools import partial

import gymnasium as gym
import numpy as np
import pytest
from aisle import Aisle, Aisles
from gymnasium.utils.env_checker import data_equivalence
from gymnasium.vector import AutoresetMode, SyncVectorEnv
from gymnasium.wrappers import vector
from stable_baselines3 import PPO
from stable_baselines3.common.evaluation import evaluate_policy
from stable_baselines3.common.monitor import Monitor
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
    with pytest.raises(ValueError, match="give make_vec_env a function"):
        NativeVecEnv(gym.make(ENV))
    with pytest.raises(ValueError, match="needs a filter"):
        NativeVecEnv(gym.make_vec(ENV, 2), penalty=0.1)


def test_a_model_trains_and_is_scored_through_sb3s_own_wrappers():
    env = VecNormalize(VecMonitor(native()))
    model = PPO("MlpPolicy", env, n_steps=64, seed=0).learn(192)
    assert [episode["l"] for episode in model.ep_info_buffer] == [30] * 6
    assert evaluate_policy(model, env, 3, return_episode_rewards=True)[1] == [30] * 3


@pytest.mark.parametrize("mode", AutoresetMode)
@pytest.mark.parametrize("batch", ["sync", "native"])
def test_a_users_batch_gives_the_episodes_and_statistics_of_a_dummy_vec_env(batch, mode):
    bare = (
        Aisles(3, mode)
        if batch == "native"
        else SyncVectorEnv([Aisle] * 3, copy=False, autoreset_mode=mode)
    )
    ours = NativeVecEnv(vector.RecordEpisodeStatistics(VectorSafetyFilter(bare, solver="daqp")))
    theirs = DummyVecEnv([lambda: Monitor(SafetyFilter(Aisle(), solver="daqp"))] * 3)
    lengths, actions = [], np.float32([[1, 0], [0.8, 0], [0.6, 0]])
    for env in (ours, theirs):
        env.seed(1), env.reset()
    for _ in range(75):
        own, other = ours.step(actions), theirs.step(actions)
        assert data_equivalence(own[:3], other[:3], exact=True)
        for info, wanted in zip(own[3], other[3], strict=True):
            assert info.keys() == wanted.keys()
            if "episode" in info:
                lengths.append(wanted["episode"]["l"])
                assert (info["episode"]["l"], info["episode"]["r"]) == (lengths[-1],) * 2
                assert np.array_equal(info["terminal_observation"], wanted["terminal_observation"])
    assert len(set(lengths)) > 2


def test_normalising_wrappers_keep_what_they_know_of_the_other_robots():
    observed = vector.NormalizeObservation(gym.make_vec("Aisle-v0", 2))
    env = NativeVecEnv(rewarded := vector.NormalizeReward(observed, gamma=1))
    env.reset()
    steps, dones = 0, [False]
    while not dones[0]:
        observations, _, dones, _ = env.step(np.float32([[1, 0], [0, 1]]))
        steps += 1
    assert rewarded.accumulated_reward.tolist() == [0, steps]
    assert observed.obs_rms.count == pytest.approx(2 * (steps + 1), abs=0.01)
    start = -observed.obs_rms.mean[0] / observed.obs_rms.var[0] ** 0.5
    assert observations[0, 0] == pytest.approx(start, rel=1e-4)


def test_nested_observations_and_each_robots_options_reach_their_places():
    def nested(env):
        space = gym.spaces.Dict({"all": env.observation_space})
        return gym.wrappers.TransformObservation(env, lambda seen: {"all": seen}, space)

    env = NativeVecEnv(gym.make_vec("Aisle-v0", 2, wrappers=[nested]))
    env.set_options([{"start": (0.0, 3.0)}, {"start": (3.95, 5.0)}])
    assert env.reset()["all"][:, 1].tolist() == [3, 5]
    observations, *_, infos = env.step(np.float32([[1, 0]] * 2))
    assert observations["all"][:, 1].tolist() == [3, 0]
    assert infos[1]["terminal_observation"]["all"][1] == 5


@pytest.mark.parametrize("mode", ["sync", "async", "vector_entry_point"])
def test_attributes_answer_as_a_dummy_vec_envs_do(mode):
    ours, theirs = (
        NativeVecEnv(gym.make_vec(ENV, 2, mode)),
        DummyVecEnv([partial(gym.make, ENV)] * 2),
    )
    for call in (
        ("set_wrapper_attr", "noise_var", 0.2),
        ("get_wrapper_attr", "noise_var"),
        ("get_wrapper_attr", "action_space"),
        ("get_wrapper_attr", "observation_space"),
        ("has_wrapper_attr", "dt"),
        ("has_wrapper_attr", "level"),
    ):
        assert ours.env_method(*call) == theirs.env_method(*call), call
    for force in (False, True):
        answers = [
            env.env_method("set_wrapper_attr", "level", 3, force=force) for env in (ours, theirs)
        ]
        assert answers == [[force] * 2] * 2 and ours.has_attr("level") == force
    assert ours.get_attr("level", 1) == [3]
    ours.close()


def test_each_robot_of_a_sync_batch_has_its_own_attributes_and_mask():
    envs = VectorSafetyFilter(gym.make_vec("Buttons-v0", 2, render_mode="rgb_array"), solver="daqp")
    env = NativeVecEnv(envs)
    env.seed(0), env.reset()
    env.set_attr("position", env.get_attr("trolley", 1)[0] - [0.7, 0], indices=1)
    assert [mask.all() for mask in env.env_method("action_masks")] == [True, False]
    assert not env.get_attr("action_masks", 1)[0]().all()
    assert env.env_is_wrapped(gym.wrappers.TimeLimit) == [True] * 2 and len(env.get_images()) == 2


def test_a_batch_that_ignores_the_reset_mask_is_refused():
    deaf = type("Deaf", (Aisles,), {"reset": lambda self, seed, options: Aisles.reset(self, 0)})
    env = NativeVecEnv(deaf(2))
    env.reset()
    with pytest.raises(ValueError, match="ignores options"):
        for _ in range(30):
            env.step(np.float32([[1, 0], [0, 1]]))
