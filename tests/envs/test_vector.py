import gymnasium as gym
import numpy as np
import pytest
from gymnasium.utils.env_checker import data_equivalence
from gymnasium.vector import AutoresetMode

from ccmpc_gym import SafetyFilter, VectorSafetyFilter

ENV = "ccmpc_gym:MovingObstacles-v0"


def filtered(env):
    return SafetyFilter(env, solver="daqp")


@pytest.mark.slow
@pytest.mark.parametrize(("mode", "safe"), [("sync", False), ("sync", True), ("async", True)])
def test_the_native_env_gives_the_single_envs_episodes_through_resets(mode, safe):
    native = gym.make_vec(ENV, 3, max_steps=40)
    assert type(native).__name__ == "MovingObstaclesVectorEnv"
    native = VectorSafetyFilter(native, solver="daqp") if safe else native
    options = {"vector_kwargs": {"context": "spawn"}} if mode == "async" else {}
    singles = gym.make_vec(ENV, 3, mode, wrappers=[filtered] * safe, max_steps=40, **options)
    generator, ends = np.random.default_rng(0), 0
    assert data_equivalence(native.reset(seed=7), singles.reset(seed=7), exact=True)
    for step in range(120):
        actions = generator.uniform(-0.6, 1.3, (3, 3)).astype(np.float32)
        (*ours, info), (*theirs, other) = native.step(actions), singles.step(actions)
        assert data_equivalence(tuple(ours), tuple(theirs), exact=True)
        assert_holds(info, other)
        ends += (ours[2] | ours[3]).sum()
        if step == 60:
            mask = np.array([False, True, False])
            first, second = (
                env.reset(options={"reset_mask": mask})[0] for env in (native, singles)
            )
            np.testing.assert_array_equal(first, second)
    assert ends >= 5
    singles.close()


def assert_holds(info, expected):
    for key, value in expected.items():
        if key == "final_obs":
            assert data_equivalence(info[key].tolist(), value.tolist(), exact=True)
        elif isinstance(value, dict):
            assert_holds(info[key], value)
        else:
            np.testing.assert_array_equal(info[key], value, err_msg=key)


@pytest.mark.slow
@pytest.mark.parametrize("safe", [False, True])
@pytest.mark.parametrize("mode", AutoresetMode)
def test_each_autoreset_mode_is_that_of_gymnasiums_own_vector_env(mode, safe):
    native = gym.make_vec(ENV, 3, max_steps=30, autoreset_mode=mode)
    native = gym.make_vec(VectorSafetyFilter(native, solver="daqp").spec) if safe else native
    options = {"wrappers": [filtered] * safe, "vector_kwargs": {"autoreset_mode": mode}}
    singles = gym.make_vec(ENV, 3, "sync", max_steps=30, **options)
    generator = np.random.default_rng(1)
    assert native.metadata["autoreset_mode"] is mode
    both, ends = (native, singles), 0
    for env in both:
        env.reset(seed=2)
    for step in range(100):
        actions = generator.uniform(-0.6, 1.3, (3, 3)).astype(np.float32)
        (*ours, info), (*theirs, expected) = (env.step(actions) for env in both)
        assert data_equivalence(tuple(ours), tuple(theirs), exact=True)
        assert_holds(info, expected)
        ended = ours[2] | ours[3]
        ends += ended.sum()
        if step == 9 or (mode is AutoresetMode.DISABLED and ended.any()):  # so that they part ways
            mask = ended | [step == 9, False, False]
            np.testing.assert_array_equal(
                *(env.reset(options={"reset_mask": mask})[0] for env in both)
            )
    assert ends >= 8


def test_a_mode_may_be_named_and_with_none_an_ended_episode_must_be_reset():
    env = gym.make_vec(ENV, 2, max_steps=1, autoreset_mode="Disabled")
    env = VectorSafetyFilter(env, solver="daqp")
    env = gym.make_vec(gym.envs.registration.EnvSpec.from_json(env.spec.to_json()))
    env.reset(seed=0)
    env.step(np.zeros((2, 3)))
    env.reset(options={"reset_mask": np.array([True, False])})
    with pytest.raises(gym.error.ResetNeeded, match=r"\[1\] have ended"):
        env.step(np.zeros((2, 3)))
    with pytest.raises(ValueError, match="'NextStep', 'SameStep', 'Disabled'"):
        gym.make_vec(ENV, 2, autoreset_mode="same")


def test_one_bad_action_moves_no_robot():
    env = VectorSafetyFilter(gym.make_vec(ENV, 2), solver="daqp")
    env.reset(seed=0)
    with pytest.raises(ValueError, match="finite"):
        env.step([[1, 1, 1], [0, np.nan, 0]])
    assert not env.unwrapped.world.steps.any()


def test_the_vector_filter_refuses_what_it_cannot_guard():
    with pytest.raises(ValueError, match=r"RescaleAction\(VectorSafetyFilter\(env\)\)"):
        VectorSafetyFilter(
            gym.wrappers.vector.RescaleAction(gym.make_vec(ENV, 2), np.float32(0), np.float32(1))
        )
    with pytest.raises(ValueError, match="use VectorSafetyFilter"):
        SafetyFilter(gym.make_vec(ENV, 2))
