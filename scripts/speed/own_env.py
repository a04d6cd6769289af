"""A user's own environment: a batch against a loop of filters, and what a mask costs."""

import itertools
from collections.abc import Callable
from functools import partial
from typing import Any

import gymnasium as gym
import numpy as np
from gymnasium.vector.utils import batch_space

from ccmpc_gym import (
    Forecast,
    PredictiveFilter,
    SafetyFilter,
    VectorSafetyFilter,
    Walls,
    double_integrator,
)
from ccmpc_gym.checks import Array
from scripts.speed.timing import seconds_of
from scripts.tables import markdown

ROBOTS = 128
STEPS = 80
ROBOT = double_integrator(2, 0.1, (-2, 2), radius=0.2)
PUSHES = 2.0 * np.array(list(itertools.product((-1, 0, 1), repeat=2)))
_WALK = np.array([-0.05, 0.0])  # metres a step
_CRUISE = np.array([1.2, 0.0])  # m/s
_CENTRING = np.array([0.0, 1.0])  # 1/s^2, on each coordinate of the position

Play = Callable[[int], None]  # plays one episode for every robot, from the first robot's seed


def _place_people(seed: int) -> Array:
    return np.random.default_rng(seed).uniform((3, -1), (14, 1), (3, 2))


def _forecast(people: Array, horizon: int) -> Forecast:
    return Forecast(people[..., None, :] + np.outer(np.arange(horizon + 1), _WALK), radii=0.3)


def _cruise(states: Array) -> Array:
    """Return the pushes that hold the cruising velocity, and the middle of the street."""
    return np.clip(3 * (_CRUISE - states[..., 2:]) - _CENTRING * states[..., :2], -2, 2)


class Street(gym.Env):
    """A robot passes three people who walk toward it. Its episodes never end by themselves."""

    dynamics = ROBOT
    actions = PUSHES  # used only if the action space is made discrete
    observation_space = gym.spaces.Box(-1e3, 1e3, (4,), np.float64)
    action_space: Any = gym.spaces.Box(-2, 2, (2,), np.float64)

    def __init__(self, walled: bool = False) -> None:
        self.constraints = Walls([[(-5, y), (50, y)] for y in (-2, 2)]) if walled else None

    def sense(self, horizon: int) -> tuple[Array, Forecast]:
        return self.state, _forecast(self.people, horizon)

    def reset(self, *, seed: Any = None, options: Any = None) -> Any:
        self.state = np.zeros(4)
        self.people = _place_people(seed)
        return self.state, {}

    def step(self, action: Any) -> Any:
        push = action if self.action_space.shape else PUSHES[action]
        self.state = self.state @ ROBOT.A.T + push @ ROBOT.B.T
        self.people = self.people + _WALK
        return self.state, 0.0, False, False, {}


class Streets(gym.vector.VectorEnv):
    """A natively batched `Street`."""

    dynamics = ROBOT
    num_envs = ROBOTS
    single_action_space = Street.action_space
    action_space = batch_space(Street.action_space, ROBOTS)

    def sense(self, horizon: int) -> tuple[Array, Forecast]:
        return self.states, _forecast(self.people, horizon)

    def reset(self, *, seed: Any = None, options: Any = None) -> Any:
        self.states = np.zeros((ROBOTS, 4))
        self.people = np.array([_place_people(seed + index) for index in range(ROBOTS)])
        return self.states, {}

    def step(self, actions: Any) -> Any:
        self.states = self.states @ ROBOT.A.T + actions @ ROBOT.B.T
        self.people = self.people + _WALK
        never = np.zeros(ROBOTS, bool)
        return self.states, np.zeros(ROBOTS), never, never, {}


def _loop_of_filters(walled: bool) -> Play:
    envs = [Street(walled) for _ in range(ROBOTS)]
    filters = [PredictiveFilter(ROBOT, solver="daqp", constraints=env.constraints) for env in envs]

    def play(seed: int) -> None:
        for index, (env, safety) in enumerate(zip(envs, filters, strict=True)):
            env.reset(seed=seed + index)
            safety.reset()
            for _ in range(STEPS):
                state, forecast = env.sense(safety.steps_ahead)
                env.step(safety.step(state, forecast, _cruise(state)).input)

    return play


def _batch_filter(bare: gym.vector.VectorEnv) -> Play:
    envs = VectorSafetyFilter(bare, solver="daqp")

    def play(seed: int) -> None:
        states, _ = envs.reset(seed=seed)
        for _ in range(STEPS):
            states = envs.step(_cruise(states))[0]

    return play


def _no_filter(bare: gym.vector.VectorEnv) -> Play:
    """Return the work that any filter must pay for: the environment's `sense` and `step`."""
    sensing_envs = getattr(bare, "envs", [bare])
    horizon = PredictiveFilter(ROBOT, solver="daqp").steps_ahead

    def play(seed: int) -> None:
        states, _ = bare.reset(seed=seed)
        for _ in range(STEPS):
            for env in sensing_envs:
                env.sense(horizon)
            states = bare.step(_cruise(states))[0]

    return play


def batches(effort: float) -> str:
    """Return the time for each robot in a loop of filters and in a `VectorSafetyFilter`."""
    seeds = range(0, ROBOTS * max(round(8 * effort), 2), ROBOTS)
    open_streets = gym.vector.SyncVectorEnv([Street] * ROBOTS)
    walled_streets = gym.vector.SyncVectorEnv([partial(Street, walled=True)] * ROBOTS)
    rows = [
        ["Natively batched", *_batch_cells(Streets(), seeds, walled=False)],
        ["`SyncVectorEnv`", *_batch_cells(open_streets, seeds, walled=False)],
        ["The same, each with its own walls", *_batch_cells(walled_streets, seeds, walled=True)],
    ]
    columns = "A loop, us a robot", "`VectorSafetyFilter`", "Of that, the environment"
    return markdown([f"{ROBOTS} robots", *columns, "Times as quick"], rows)


def _batch_cells(bare: gym.vector.VectorEnv, seeds: range, walled: bool) -> list[str]:
    plays = _loop_of_filters(walled), _batch_filter(bare), _no_filter(bare)
    seconds = [[seconds_of(play, seed) for play in plays] for seed in seeds]
    # The first turn compiles.
    loop, batch, environment = 1e6 * np.median(seconds[1:], axis=0) / ROBOTS / STEPS
    return [f"{loop:.0f}", f"{batch:.0f}", f"{environment:.0f}", f"{loop / batch:.1f}"]


def masks(effort: float) -> str:
    """Return the time of an action mask, beside a step with a box action in the same scenes."""
    street = Street()
    street.action_space = gym.spaces.Discrete(len(PUSHES))
    discrete_env = SafetyFilter(street, solver="daqp")
    box_env = SafetyFilter(Street(), solver="daqp")
    mask_seconds = []
    step_seconds = []
    for seed in range(max(round(40 * effort), 2)):
        discrete_state, _ = discrete_env.reset(seed=seed)
        box_state, _ = box_env.reset(seed=seed)
        for _ in range(STEPS):
            mask_seconds.append(seconds_of(discrete_env.action_masks))
            nearest_push = ((PUSHES - _cruise(discrete_state)) ** 2).sum(axis=1).argmin()
            discrete_state = discrete_env.step(nearest_push)[0]
            box_state = box_env.step(_cruise(box_state))[0]
            step_seconds.append(box_env.filter_seconds)

    # The first episode compiles.
    mask = 1e6 * np.mean(mask_seconds[STEPS:])
    step = 1e6 * np.mean(step_seconds[STEPS:])
    return markdown(
        ["A mask of 9, us", "A filtered step, us", "Share of nine steps"],
        [[f"{mask:.0f}", f"{step:.0f}", f"{mask / step / len(PUSHES):.2f}"]],
    )
