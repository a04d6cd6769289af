import sys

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
    assert 0.48 < positions[..., 0].max(axis=0).min() <= positions[..., 0].max() < 0.49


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


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:the model misses")
@pytest.mark.parametrize(
    ("preset", "scene", "settings"),
    [
        ("robust", {}, {}),
        ("paper", {}, {}),
        ("smooth", {}, {}),
        ("smooth", {"dt": 0.04}, {}),
        ("robust", {"max_steps": 40}, {"solver": "clarabel"}),
        ("robust", {"motor_lag": 0.1}, {}),
        ("robust", {"delay": 2}, {"delay": 2}),
        ("robust", {"start": (0, 0, 4.95)}, {"horizon": 30}),
        ("robust", {"max_acceleration": 1.5}, {"constraints": [Walls([[(1, -9), (1, 9)]])]}),
    ],
)
def test_it_steers_as_single_environments_do_also_across_resets(preset, scene, settings):
    scene, settings = {"max_steps": 90, **scene}, {"solver": "daqp", "margin": 0.1, **settings}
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


def test_python_runs_for_each_solve_and_not_for_each_robot():
    def python_calls(robots):
        envs = VectorSafetyFilter(gym.make_vec("MovingObstacles-v0", robots), solver="daqp")
        calls = []
        envs.reset(seed=0)
        for step in range(4):
            if step == 3:
                sys.setprofile(lambda _, event, __: calls.append(event))
            envs.step(np.zeros((robots, 3), np.float32))
        sys.setprofile(None)
        return len(calls)

    assert python_calls(200) == python_calls(2)
