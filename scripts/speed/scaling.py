"""How the cost of a filter step grows: with obstacles, the look-ahead and walls."""

import itertools
import math
import time
import warnings
from typing import Any, NamedTuple

import numpy as np

from ccmpc_gym import Forecast, Plan, PredictiveFilter, Walls, double_integrator
from ccmpc_gym.checks import Array
from ccmpc_gym.evaluation.cases import Case
from ccmpc_gym.evaluation.rollout import episode_seeds, run_episode
from ccmpc_gym.filtering.plan import offered_plan
from scripts.speed.timing import SEED, summary, table_of_cases
from scripts.tables import markdown

_POLICIES = ("mpc", "random", "chase")


class _Step(NamedTuple):
    """The arguments of one `PredictiveFilter.step`."""

    state: Array
    forecast: Forecast
    proposed: Array
    plan: Plan | None


class _Recording(NamedTuple):
    dynamics: Any
    horizon: int
    episodes: list[list[_Step]]


def scaling(effort: float) -> str:
    """Return the time of recorded steps, as the obstacles and the horizon grow."""
    warnings.filterwarnings("ignore", "horizon=5 is too short")  # one row times just that
    episodes = math.ceil(8 * effort)
    recordings = {"2 obstacles, horizon 15": _record(episodes)}
    for count in (20, 200):
        recordings[f"{count} obstacles, equal density"] = _record(episodes, **_equal_density(count))
    recordings["20 obstacles in the one arena"] = _record(episodes, **_one_arena(20))
    for horizon in (5, 30, 60):
        recordings[f"horizon {horizon}"] = _record(episodes, horizon)
    return table_of_cases(_replay(recordings, episodes))


def _equal_density(count: int) -> dict[str, Any]:
    """Return the default pair of obstacles, repeated in each cell of a grid of default arenas."""
    cells = sorted(itertools.product(range(-3, 4), repeat=3), key=lambda cell: np.dot(cell, cell))
    pairs = count // 2
    centres = np.repeat(10.0 * np.array(cells[:pairs]) + (0, 0, 2), 2, axis=0)
    return {"angular_speeds": (0.8, -0.4) * pairs, "orbit_centers": centres.tolist()}


def _one_arena(count: int) -> dict[str, Any]:
    """Return orbits that are scattered through the default arena, clear of the robot's start."""
    centres = np.random.default_rng(SEED).uniform(-4, 4, (10 * count, 3))
    from_start = np.hypot(np.hypot(centres[:, 0], centres[:, 1]) - 2, centres[:, 2] - 2)
    centres = centres[from_start > 1.2][: count - 2]
    return {
        "angular_speeds": (0.8, -0.4) * (count // 2),
        "orbit_centers": [(0, 0, 2), (0, 0, 2), *centres.tolist()],
    }


def _record(episodes: int, horizon: int = 15, **env_keywords: Any) -> _Recording:
    """Record that many filtered episodes of each policy."""
    recorded = []
    for policy in _POLICIES:
        case = Case(policy, "robust", env_keywords=env_keywords, overrides={"horizon": horizon})
        actor = case.make_actor()
        env = case.make_env()
        base: Any = env.unwrapped
        for seed in episode_seeds(SEED, episodes):
            actor.start(seed)
            observation, _ = env.reset(seed=seed)
            steps = []
            ended = False
            while not ended:
                action = actor(observation)
                state, forecast = base.sense(horizon)
                proposed = np.asarray(action, dtype=float) * base.task.max_acceleration
                steps.append(_Step(state, forecast, proposed, offered_plan(action)))
                observation, _, terminated, truncated, _ = env.step(action)
                ended = terminated or truncated
            recorded.append(steps)
    return _Recording(base.task.dynamics, horizon, recorded)


def _replay(recordings: dict[str, _Recording], episodes_per_policy: int) -> dict[str, Array]:
    """Return each step's milliseconds. The recordings take turns, so a slow spell hits all."""
    # The states follow another filter's inputs, which would look like a wrong model.
    filters = {
        name: PredictiveFilter(
            recording.dynamics, solver="daqp", horizon=recording.horizon, watch_model=False
        )
        for name, recording in recordings.items()
    }

    def replay_episode(name: str, index: int) -> list[float]:
        safety = filters[name]
        safety.reset()
        milliseconds = []
        for step in recordings[name].episodes[index]:
            began = time.perf_counter()
            safety.step(step.state, step.forecast, step.proposed, step.plan)
            milliseconds.append(1e3 * (time.perf_counter() - began))
        return milliseconds

    episodes = episodes_per_policy * len(_POLICIES)
    for index in range(0, episodes, episodes_per_policy):  # one of each policy builds the solvers
        for name in recordings:
            replay_episode(name, index)
    times: dict[str, list[float]] = {name: [] for name in recordings}
    for index in range(episodes):
        for name in recordings:
            times[name] += replay_episode(name, index)
    return {name: np.array(milliseconds) for name, milliseconds in times.items()}


def look_ahead(effort: float) -> str:
    """Return the time of the wrapper's whole step. The cases take turns, an episode at a time."""
    cases = {}
    for dt in (0.1, 0.02, 0.01):
        keywords = {"dt": dt, "max_steps": round(20 / dt)}
        cases[f"`follow`, `robust`, `dt={dt}`"] = Case("follow", "robust", env_keywords=keywords)
    cases["`follow`, `smooth`, `dt=0.1`"] = Case("follow", "smooth")
    for preset in ("robust", "smooth"):
        crowd = Case("straight", preset, overrides={"margin": 0.2}, task="crowd")
        cases[f"The crowd, `{preset}`, `margin=0.2`"] = crowd

    actors = {name: case.make_actor() for name, case in cases.items()}
    envs = {name: case.make_env() for name, case in cases.items()}
    episodes: dict[str, list[Any]] = {name: [] for name in cases}
    for seed in episode_seeds(SEED, 1 + math.ceil(60 * effort)):
        for name in cases:
            episodes[name].append(run_episode(actors[name], envs[name], seed).filter_ms)
    # The first episode builds the solvers.
    return table_of_cases({name: np.concatenate(times[1:]) for name, times in episodes.items()})


def walls(effort: float) -> str:
    """Return the time of one wander through clutter that goes on ever further out of its reach."""
    generator = np.random.default_rng(SEED)
    middles = generator.uniform(-700, 700, (1_000_010, 1, 2))  # one for each 2 m^2
    nearest_first = np.abs(middles).max(axis=(1, 2)).argsort()
    middles = middles[nearest_first][10:]  # leaves the start free
    segments = middles + generator.normal(0, 0.2, middles.shape) * [[-1], [1]]
    actions = generator.uniform(-3, 3, (math.ceil(500 * effort), 2)).repeat(10, axis=0)

    _wander(segments[:1000], actions)  # loads the compiled code
    rows = [_wander(segments[:count], actions) for count in (1000, 100_000, len(segments))]
    return markdown(["Segments", "Building, s", "Mean step, ms", "Median", "p99"], rows)


def _wander(segments: Array, actions: Array) -> list[str]:
    began = time.perf_counter()
    clutter = Walls(segments)
    building_seconds = time.perf_counter() - began

    bounds = [-9, -9, -2, -2], [9, 9, 2, 2]
    robot = double_integrator(2, 0.1, (-3, 3), state_bounds=bounds, radius=0.2)
    safety = PredictiveFilter(robot, solver="daqp", constraints=[clutter])
    state = np.zeros(4)
    milliseconds = []
    for action in actions:
        began = time.perf_counter()
        applied = safety.step(state, None, action).input
        milliseconds.append(1e3 * (time.perf_counter() - began))
        state = robot.step(state, applied)
    return [f"{len(segments):,}", f"{building_seconds:.2g}", *summary(np.array(milliseconds))]
