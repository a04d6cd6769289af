"""A user's own environment, in several forms: a robot meets a trolley in an aisle."""

import itertools

import gymnasium as gym
import numpy as np
from gymnasium.vector import AutoresetMode
from gymnasium.vector.utils import batch_space

from ccmpc_gym import Forecast, Tracker, single_integrator

MOVES = 1.5 * np.array(list(itertools.product((-1, 0, 1), repeat=2)), float)
AHEAD, STAY = 7, 4  # rows of MOVES
ROLL = np.array([-0.04, 0])


def paths(trolleys, horizon):
    return trolleys[..., None, None, :] + np.outer(np.arange(horizon + 1), ROLL)


def outcome(position, trolley):
    gap = np.linalg.norm(position - trolley, axis=-1) - 0.6
    return {"collision": gap < 0, "clearance": gap, "is_success": position[..., 0] > 4}


class Aisle(gym.Env):
    metadata = {"render_modes": ["rgb_array"], "render_fps": 10}  # noqa: RUF012
    observation_space = gym.spaces.Box(-99, 99, (4,), np.float64)
    action_space = gym.spaces.Box(-1, 1, (2,))
    action_scale = 1.5

    def __init__(self, radius=0.25, render_mode=None):
        self.dynamics = single_integrator(2, 0.1, (-1.5, 1.5), radius=radius)
        self.render_mode = render_mode

    def sense(self, horizon):
        return self.position, Forecast(paths(self.trolley, horizon), radii=0.35)

    def reset(self, seed=None, options=None):
        super().reset(seed=seed)
        self.position = np.array((options or {}).get("start", (0.0, 0.0)))
        self.trolley = self.np_random.uniform((2, -0.2), (3.5, 0.2))
        return np.append(self.position, self.trolley), {}

    def velocity(self, action):
        return 1.5 * np.ravel(action).astype(float)

    def step(self, action):
        assert self.action_space.contains(np.asarray(action, self.action_space.dtype))
        self.position, self.trolley = (
            self.position + 0.1 * self.velocity(action),
            self.trolley + ROLL,
        )
        info = {key: one.item() for key, one in outcome(self.position, self.trolley).items()}
        ended = info["collision"] or info["is_success"]
        return np.append(self.position, self.trolley), 1.0, ended, False, info

    def render(self):
        frame = np.zeros((20, 50, 3), np.uint8)
        frame[:, int(10 * self.position[0])] = 255
        return frame


class Buttons(Aisle):
    action_space, actions = gym.spaces.Discrete(9), MOVES

    def velocity(self, action):
        return self.actions[action]


class Levers(Aisle):
    action_space = gym.spaces.MultiDiscrete([3, 3])
    actions = MOVES.reshape(3, 3, 2)

    def velocity(self, action):
        return self.actions[tuple(action - self.action_space.start)]


class Detected(Aisle):
    forecaster = Tracker(0.1, 0.35)

    def sense(self, horizon):
        return self.position, [self.trolley + self.np_random.normal(0, 0.005, 2)]


class Aisles(gym.vector.VectorEnv):
    """Natively batched, with the episodes of `Aisle` and no masks in its `info`."""

    dynamics, action_scale = Aisle().dynamics, 1.5
    single_observation_space, single_action_space = Aisle.observation_space, Aisle.action_space

    def __init__(self, num_envs, mode=AutoresetMode.NEXT_STEP):
        self.num_envs, self.metadata = num_envs, {"autoreset_mode": mode}
        self.observation_space = batch_space(self.single_observation_space, num_envs)
        self.action_space = batch_space(self.single_action_space, num_envs)
        self.positions, self.trolleys = np.zeros((2, num_envs, 2))
        self.ended = np.zeros(num_envs, bool)

    def sense(self, horizon):
        return self.positions, Forecast(paths(self.trolleys, horizon), radii=0.35)

    def reset(self, seed=None, options=None):
        if seed is not None:
            self.generators = [np.random.default_rng(seed + row) for row in range(self.num_envs)]
        return self.restart((options or {}).get("reset_mask", np.ones(self.num_envs, bool))), {}

    def restart(self, mask):
        for row in np.flatnonzero(mask):
            self.trolleys[row] = self.generators[row].uniform((2, -0.2), (3.5, 0.2))
        self.positions[mask], self.ended = 0, self.ended & ~mask
        return np.hstack([self.positions, self.trolleys])

    def step(self, actions):
        self.positions += 0.1 * (1.5 * actions.astype(float))
        self.trolleys += ROLL
        rewards, observations = 1.0 - self.ended, self.restart(self.ended)
        info = outcome(self.positions, self.trolleys)
        ended = self.ended = info["collision"] | info["is_success"]
        if self.metadata["autoreset_mode"] is AutoresetMode.SAME_STEP:
            info |= {"final_obs": observations, "_final_obs": ended}
            observations = self.restart(ended)
        return observations, rewards, ended, np.zeros_like(ended), info


def ahead(observation):
    return np.float32([1, 0])


def press(observation):
    return AHEAD


def pull(observation):
    return [2, 1]


def buttons(render_mode=None):
    return gym.wrappers.TimeLimit(Buttons(render_mode=render_mode), 60)


for kind in (Aisle, Buttons, Levers, Detected):
    gym.register(f"{kind.__name__}-v0", f"aisle:{kind.__name__}", max_episode_steps=60)
