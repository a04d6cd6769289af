import gymnasium as gym
import numpy as np
import pytest
from gymnasium.utils.env_checker import data_equivalence

from ccmpc_gym import VectorSafetyFilter, Walls


def bare():
    return gym.make_vec("MovingObstacles-v0", 2, noise_var=0.3)


def push(envs):
    envs.reset(seed=0)
    return [envs.step(np.float32([[1, 0, 0]] * 2)) for _ in range(20)]


def test_its_spec_rebuilds_it_with_its_settings_also_through_json():
    envs = VectorSafetyFilter(bare(), "paper", "daqp", horizon=9)
    for spec in (envs.spec, gym.envs.registration.EnvSpec.from_json(envs.spec.to_json())):
        rebuilt = gym.make_vec(gym.make_vec(spec).spec)
        assert (rebuilt.settings.horizon, rebuilt.spec.id) == (9, "MovingObstacles-v0")
        assert data_equivalence(push(rebuilt), push(envs), exact=True)


def test_every_robot_keeps_the_walls():
    envs = VectorSafetyFilter(bare(), solver="daqp", constraints=[Walls([[(0.5, -9), (0.5, 9)]])])
    positions = np.array([step[4]["position"] for step in push(gym.make_vec(envs.spec))])
    assert 0.49 < positions[..., 0].max(axis=0).min() <= positions[..., 0].max() < 0.5


def test_a_repeat_beneath_it_and_an_assigned_setting_are_refused():
    class Twice(gym.vector.VectorWrapper):
        def step(self, actions):
            return [self.env.step(actions) for _ in range(2)][-1]

    envs = VectorSafetyFilter(Twice(bare()), solver="daqp")
    with pytest.raises(ValueError, match="take 2 steps"):
        push(envs)
    for owner, name in ((envs, "gamma"), (envs, "noise_var"), (envs.unwrapped, "max_steps")):
        with pytest.raises(AttributeError, match=name):
            setattr(owner, name, 0.1)
