"""A user's own environment: a batch against a loop of filters, and what a mask costs."""

import itertools
import time
from collections.abc import Callable
from functools import partial
from typing import Any

import gymnasium as gym
import numpy as np
from gymnasium.vector.utils import batch_space
from tables import markdown

from ccmpc_gym import (
    Forecast,
    PredictiveFilter,
    SafetyFilter,
    VectorSafetyFilter,
    Walls,
    double_integrator,
)

ROBOTS, STEPS = 128, 80
ROBOT = double_integrator(2, 0.1, (-2, 2), radius=0.2)
PUSHES = 2.0 * np.array(list(itertools.product((-1, 0, 1), repeat=2)))
_WALK = np.array([-0.05, 0.0])  # metres a step


class Street(gym.Env):
    """A robot passes three people who walk toward it. It has no end, as the timing has."""

    dynamics, actions = ROBOT, PUSHES
    observation_space = gym.spaces.Box(-1e3, 1e3, (4,), np.float64)
    action_space: Any = gym.spaces.Box(-2, 2, (2,), np.float64)
    lead: tuple[int, ...] = ()

    def __init__(self, walled: bool = False) -> None:
        self.constraints = Walls([[(-5, y), (50, y)] for y in (-2, 2)]) if walled else None

    def sense(self, horizon: int) -> tuple[np.ndarray, Forecast]:
        paths = self.people[..., None, :] + np.outer(np.arange(horizon + 1), _WALK)
        return self.state, Forecast(paths, radii=0.3)

    def reset(self, *, seed: Any = None, options: Any = None) -> Any:
        seeds = seed + np.arange(ROBOTS if self.lead else 1)
        people = [np.random.default_rng(one).uniform((3, -1), (14, 1), (3, 2)) for one in seeds]
        self.state, self.people = np.zeros((*self.lead, 4)), np.reshape(people, (*self.lead, 3, 2))
        return self.state, {}

    def step(self, action: Any) -> Any:
        inputs = action if self.action_space.shape else PUSHES[action]
        self.state, self.people = self.state @ ROBOT.A.T + inputs @ ROBOT.B.T, self.people + _WALK
        return self.state, 0.0, False, False, {}


class Streets(gym.vector.VectorEnv):
    """The same, natively batched."""

    dynamics, lead, num_envs = ROBOT, (ROBOTS,), ROBOTS
    single_action_space, action_space = (
        Street.action_space,
        batch_space(Street.action_space, ROBOTS),
    )
    sense: Any = Street.sense
    reset: Any = Street.reset

    def step(self, actions: Any) -> Any:
        street: Any = self
        never = np.zeros(ROBOTS, bool)
        return Street.step(street, actions)[0], np.zeros(ROBOTS), never, never, {}


def _cruise(states: np.ndarray) -> np.ndarray:
    return np.clip(3 * ([1.2, 0] - states[..., 2:]) - [0, 1] * states[..., :2], -2, 2)


def _loop(walled: bool) -> Callable[[int], None]:
    envs = [Street(walled) for _ in range(ROBOTS)]
    filters = [PredictiveFilter(ROBOT, solver="daqp", constraints=env.constraints) for env in envs]

    def run(seed: int) -> None:
        for row, (env, safety) in enumerate(zip(envs, filters, strict=True)):
            env.reset(seed=seed + row)
            safety.reset()
            for _ in range(STEPS):
                env.step(safety.step(*env.sense(safety.steps_ahead), _cruise(env.state)).input)

    return run


def _batch(bare: gym.vector.VectorEnv) -> Callable[[int], None]:
    envs = VectorSafetyFilter(bare, solver="daqp")

    def run(seed: int) -> None:
        states, _ = envs.reset(seed=seed)
        for _ in range(STEPS):
            states = envs.step(_cruise(states))[0]

    return run


def _unfiltered(bare: gym.vector.VectorEnv) -> Callable[[int], None]:
    """What any filter must pay for: the environment's `sense` and `step`."""
    sensing, horizon = getattr(bare, "envs", [bare]), PredictiveFilter(ROBOT).steps_ahead

    def run(seed: int) -> None:
        states, _ = bare.reset(seed=seed)
        for _ in range(STEPS):
            for env in sensing:
                env.sense(horizon)
            states = bare.step(_cruise(states))[0]

    return run


def _seconds(work: Callable[..., Any], *arguments: Any) -> float:
    began = time.perf_counter()
    work(*arguments)
    return time.perf_counter() - began


def batches(effort: float) -> str:
    rows, seeds = [], range(0, ROBOTS * max(round(8 * effort), 2), ROBOTS)
    plain, with_walls = ([partial(Street, walled)] * ROBOTS for walled in (False, True))
    for name, walled, bare in (
        ("Natively batched", False, Streets()),
        ("`SyncVectorEnv`", False, gym.vector.SyncVectorEnv(plain)),
        ("The same, each with its own walls", True, gym.vector.SyncVectorEnv(with_walls)),
    ):
        runs = _loop(walled), _batch(bare), _unfiltered(bare)
        times = [[_seconds(run, seed) for run in runs] for seed in seeds][1:]  # less the compiling
        loop, batch, own = 1e6 * np.median(times, axis=0) / ROBOTS / STEPS
        rows.append([name, f"{loop:.0f}", f"{batch:.0f}", f"{own:.0f}", f"{loop / batch:.1f}"])
    columns = "A loop, us a robot", "`VectorSafetyFilter`", "Of that, the environment"
    return markdown([f"{ROBOTS} robots", *columns, "Times as quick"], rows)


def masks(effort: float) -> str:
    """Against the steps of a filter with a box action, in the same scenes."""
    buttons = Street()
    buttons.action_space = gym.spaces.Discrete(len(PUSHES))
    env, plain = (SafetyFilter(one, solver="daqp") for one in (buttons, Street()))
    times = []
    for seed in range(max(round(40 * effort), 2)):
        state, other = (one.reset(seed=seed)[0] for one in (env, plain))
        for _ in range(STEPS):
            mask = _seconds(env.action_masks)
            state = env.step(((PUSHES - _cruise(state)) ** 2).sum(axis=1).argmin())[0]
            other = plain.step(_cruise(other))[0]
            times += [(mask, plain.filter_seconds)] * bool(seed)
    mask, step = 1e6 * np.mean(times, axis=0)
    return markdown(
        ["A mask of 9, us", "A filtered step, us", "Share of nine steps"],
        [[f"{mask:.0f}", f"{step:.0f}", f"{mask / step / 9:.2f}"]],
    )
