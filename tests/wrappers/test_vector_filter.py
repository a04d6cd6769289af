import gymnasium as gym
import numpy as np
import pytest
from gymnasium.utils.env_checker import data_equivalence

from ccmpc_gym import SafetyFilter, VectorSafetyFilter, Walls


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


@pytest.mark.parametrize(("preset", "dt"), [("robust", 0.1), ("smooth", 0.1), ("smooth", 0.04)])
def test_it_steers_as_single_environments_do_also_across_resets(preset, dt):
    scene, settings = {"dt": dt, "max_steps": 90}, {"solver": "daqp", "margin": 0.1}
    native = VectorSafetyFilter(gym.make_vec("MovingObstacles-v0", 3, **scene), preset, **settings)
    singles = gym.vector.SyncVectorEnv(
        [lambda: SafetyFilter(gym.make("MovingObstacles-v0", **scene), preset, **settings)] * 3
    )
    (observations, _), corrections = native.reset(seed=6), 0
    singles.reset(seed=6)
    for _ in range(190):
        actions = np.clip(4 * observations[:, 6:9] + 2 * observations[:, 9:12], -1, 1)
        observations, *_, info = native.step(actions)
        assert observations.tolist() == singles.step(actions)[0].tolist()
        corrections += info["intervened"].sum() if "intervened" in info else 0
    assert corrections > 20
