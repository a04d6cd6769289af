"""A team's step for each robot, in turns with ORCA and with a lone filter for each robot."""

import math
import time
import warnings
from collections import defaultdict
from typing import NamedTuple

import numpy as np
from scipy.spatial.distance import cdist

import ccmpc_gym as cg
from ccmpc_gym.checks import Array
from ccmpc_gym.teams import parallel_env
from scripts.tables import markdown
from scripts.trials.common import spawn_seeds
from scripts.trials.teams import DT, RADIUS, SIGHT, TOP_SPEED, Scene, run

_SEED = 1
_SIDES = {8: 4, 64: 4, 1024: 16}  # for each number of robots, the side of their square in metres
_MOST_LONE_FILTERS = 64

# The team benchmark's robot and episode.
_ACCELERATION = 10  # m/s^2
_MOST_STEPS = 600
_ARRIVED = 0.1  # metres from the goal


class Timing(NamedTuple):
    steps: int
    seconds: float


def teams(effort: float) -> str:
    """Return the microseconds for each robot and step, in scattered teams of three sizes."""
    first_seed, *seeds = spawn_seeds(_SEED, 1 + math.ceil(30 * effort))
    _time_methods(8, first_seed)  # compiles
    timings: dict[int, dict[str, list[Timing]]] = {robots: defaultdict(list) for robots in _SIDES}
    for seed in seeds:
        for robots in _SIDES:
            for method, timing in _time_methods(robots, seed).items():
                timings[robots][method].append(timing)

    header = "Ours, us", "Lone filters, us (ours against it)", "Their `step` alone", "ORCA, us"
    rows = [[f"{robots:,}", _SIDES[robots], *_cells(robots, timings[robots])] for robots in _SIDES]
    return markdown(["Robots", "Side, m", *header], rows)


def _time_methods(robots: int, seed: int) -> dict[str, Timing]:
    scene = Scene("", {"robots": robots, "side": _SIDES[robots]})
    timings = {}
    for method in ("Ours", "ORCA"):
        outcome = run(scene, method, seed)
        timings[method] = Timing(outcome.steps, outcome.seconds)
    if robots <= _MOST_LONE_FILTERS:
        env = parallel_env(**scene.keywords)
        env.reset(seed=seed)
        with warnings.catch_warnings(action="ignore"):
            timings["Lone"], timings["Lone steps"] = lone_filters(env.states[:, :2], env.goals)
    return timings


def _cells(robots: int, timings: dict[str, list[Timing]]) -> list[str]:
    def microseconds(method: str) -> float:
        seconds = sum(timing.seconds for timing in timings[method])
        return 1e6 * seconds / (robots * sum(timing.steps for timing in timings[method]))

    ours = microseconds("Ours")
    lone_cells = [
        f"{microseconds(method):,.0f} ({ours / microseconds(method):.2f})"
        if method in timings
        else ""
        for method in ("Lone", "Lone steps")
    ]
    return [f"{ours:.0f}", *lone_cells, f"{microseconds('ORCA'):.1f}"]


def lone_filters(starts: Array, goals: Array) -> tuple[Timing, Timing]:
    """Play an episode in which each robot has its own filter, and sees the others as obstacles.

    Args:
        starts: the robots' positions (B, 2), in metres.
        goals: their goals (B, 2).

    Returns:
        The time with that for finding the neighbours and making the forecasts, and the time in the
        filters' `step` alone.
    """
    highs = np.array([np.inf, np.inf, TOP_SPEED, TOP_SPEED])
    robot = cg.double_integrator(
        2, DT, (-_ACCELERATION, _ACCELERATION), state_bounds=(-highs, highs), radius=RADIUS
    )
    count = len(starts)
    filters = [cg.PredictiveFilter(robot, solver="daqp") for _ in range(count)]
    states = np.hstack([starts, np.zeros_like(starts)])
    reached = np.zeros(count, bool)
    steps = 0
    whole_seconds = 0.0
    step_seconds = 0.0
    while steps < _MOST_STEPS and not reached.all():
        inputs = _to_goals(states, goals)
        whole_began = time.perf_counter()
        sees = (cdist(states[:, :2], states[:, :2]) < SIGHT) & ~np.eye(count, dtype=bool)
        paths = states[:, None, :2] + DT * np.arange(2)[:, None] * states[:, None, 2:]
        for index, safety in enumerate(filters):
            forecast = cg.Forecast(paths[sees[index]], radii=RADIUS) if sees[index].any() else None
            step_began = time.perf_counter()
            inputs[index] = safety.step(states[index], forecast, inputs[index]).input
            step_seconds += time.perf_counter() - step_began
        whole_seconds += time.perf_counter() - whole_began
        states = _moved(states, inputs)
        reached |= np.linalg.norm(goals - states[:, :2], axis=1) < _ARRIVED
        steps += 1
    return Timing(steps, whole_seconds), Timing(steps, step_seconds)


def _to_goals(states: Array, goals: Array) -> Array:
    """Return the accelerations of the team benchmark's policy, from states and not observations."""
    errors = np.hstack([goals, np.zeros_like(goals)]) - states
    errors *= SIGHT / np.linalg.norm(errors, axis=1, keepdims=True).clip(min=SIGHT)
    return _ACCELERATION * np.clip(1.585 * errors[:, :2] + 1.706 * errors[:, 2:], -1, 1)


def _moved(states: Array, inputs: Array) -> Array:
    velocities = (states[:, 2:] + DT * inputs).clip(-TOP_SPEED, TOP_SPEED)
    return np.hstack([states[:, :2] + DT * (states[:, 2:] + velocities) / 2, velocities])
