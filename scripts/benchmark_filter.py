"""How the cost of a filter step grows: with obstacles, the look-ahead and walls."""

import math
import time
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from tables import markdown, summary

from ccmpc_gym import PredictiveFilter, Walls, double_integrator
from ccmpc_gym.evaluation.cases import Case
from ccmpc_gym.evaluation.rollout import episode_seeds, run_episode
from ccmpc_gym.filtering.plan import offered_plan

POLICIES = ("mpc", "random", "chase")
SEED = 2


class Recording(NamedTuple):
    dynamics: Any
    horizon: int
    episodes: list[list[tuple[Any, ...]]]  # the arguments of each `PredictiveFilter.step`


def record(episodes: int, horizon: int = 15, **keywords: Any) -> Recording:
    recorded = []
    for policy in POLICIES:
        case = Case(policy, "robust", "daqp", keywords, {"horizon": horizon})
        actor, env = case.make_actor(), case.make_env()
        base: Any = env.unwrapped
        for seed in episode_seeds(SEED, episodes):
            actor.start(seed)
            observation, _ = env.reset(seed=seed)
            steps, done = [], False
            while not done:
                action = actor(observation)
                proposed = np.asarray(action, dtype=float) * base.task.max_acceleration
                steps.append((*base.sense(horizon), proposed, offered_plan(action)))
                observation, _, terminated, truncated, _ = env.step(action)
                done = terminated or truncated
            recorded.append(steps)
    return Recording(base.task.dynamics, horizon, recorded)


def replay(recordings: Sequence[Recording]) -> list[np.ndarray]:
    """Milliseconds for each step. The entries take turns, so a slow spell hits all alike."""
    filters = [  # the states follow another filter's inputs, which would look like a wrong model
        PredictiveFilter(one.dynamics, solver="daqp", horizon=one.horizon, watch_model=False)
        for one in recordings
    ]
    count = len(recordings[0].episodes)
    warm_up = range(0, count, count // len(POLICIES))  # builds the solvers
    times: list[list[float]] = [[] for _ in recordings]
    for turn, index in enumerate((*warm_up, *range(count))):
        for safety, recording, kept in zip(filters, recordings, times, strict=True):
            safety.reset()
            for arguments in recording.episodes[index]:
                began = time.perf_counter()
                safety.step(*arguments)
                if turn >= len(warm_up):
                    kept.append(1e3 * (time.perf_counter() - began))
    return [np.array(kept) for kept in times]


def look_ahead(effort: float) -> str:
    """The wrapper's whole step. The cases take turns, an episode at a time."""
    cases = {
        f"`follow`, `robust`, `dt={dt}`": Case(
            "follow", "robust", env_keywords={"dt": dt, "max_steps": round(20 / dt)}
        )
        for dt in (0.1, 0.02, 0.01)
    }
    cases["`follow`, `smooth`, `dt=0.1`"] = Case("follow", "smooth")
    for preset in ("robust", "smooth"):
        crowd = Case("straight", preset, overrides={"margin": 0.2}, task="crowd")
        cases[f"The crowd, `{preset}`, `margin=0.2`"] = crowd
    players = [(case.make_actor(), case.make_env()) for case in cases.values()]
    _, *rounds = (  # the first builds the solvers
        [run_episode(actor, env, seed).filter_ms for actor, env in players]
        for seed in episode_seeds(SEED, 1 + math.ceil(60 * effort))
    )
    figures = [summary(np.concatenate(times)) for times in zip(*rounds, strict=True)]
    rows = [
        [name, *(f"{x:.3g}" for x in own), f"{own[0] / figures[0][0]:.2f}"]
        for name, own in zip(cases, figures, strict=True)
    ]
    return markdown(["Case", "Mean, ms", "Median", "p99", "Mean against the first row"], rows)


def equal_density(count: int) -> dict[str, Any]:
    """The default pair of obstacles, repeated in each cell of a grid of default arenas."""
    reach = range(-3, 4)
    cells = [(x, y, z) for x in reach for y in reach for z in reach]
    cells = sorted(cells, key=lambda cell: np.dot(cell, cell))[: count // 2]
    centres = np.repeat(10.0 * np.array(cells) + (0, 0, 2), 2, axis=0)
    return {"angular_speeds": (0.8, -0.4) * (count // 2), "orbit_centers": centres.tolist()}


def one_arena(count: int) -> dict[str, Any]:
    """Orbits scattered through the default arena, clear of the start: ever denser."""
    centres = np.random.default_rng(SEED).uniform(-4, 4, (10 * count, 3))
    from_start = np.hypot(np.hypot(*centres[:, :2].T) - 2, centres[:, 2] - 2)
    centres = centres[from_start > 1.2][: count - 2]
    return {
        "angular_speeds": (0.8, -0.4) * (count // 2),
        "orbit_centers": [(0, 0, 2), (0, 0, 2), *centres.tolist()],
    }


def scaling(effort: float) -> str:
    episodes = math.ceil(8 * effort)
    cases = {"2 obstacles, horizon 15": record(episodes)}
    for count in (20, 200):
        cases[f"{count} obstacles, equal density"] = record(episodes, **equal_density(count))
    cases["20 obstacles in the one arena"] = record(episodes, **one_arena(20))
    for horizon in (5, 30, 60):
        cases[f"horizon {horizon}"] = record(episodes, horizon)
    times = replay(list(cases.values()))
    rows = [
        [name, *(f"{x:.3g}" for x in summary(taken)), f"{taken.mean() / times[0].mean():.2f}"]
        for name, taken in zip(cases, times, strict=True)
    ]
    return markdown(["Case", "Mean, ms", "Median", "p99", "Mean against the first row"], rows)


def walls(effort: float) -> str:
    """One wander through the same clutter, which goes on ever further out of its reach."""
    generator = np.random.default_rng(SEED)
    robot = double_integrator(
        2, 0.1, (-3, 3), state_bounds=([-9, -9, -2, -2], [9, 9, 2, 2]), radius=0.2
    )
    middles = generator.uniform(-700, 700, (1_000_010, 1, 2))  # one for each 2 m^2
    middles = middles[np.abs(middles).max(axis=(1, 2)).argsort()][10:]
    segments = middles + generator.normal(0, 0.2, middles.shape) * [[-1], [1]]
    actions = generator.uniform(-3, 3, (math.ceil(500 * effort), 2)).repeat(10, axis=0)
    rows = []
    for count in (1000, 1000, 100_000, len(segments)):  # the first round loads compiled code
        began = time.perf_counter()
        clutter = Walls(segments[:count])
        building = time.perf_counter() - began
        safety = PredictiveFilter(robot, solver="daqp", constraints=[clutter])
        state, times = np.zeros(4), []
        for action in actions:
            began = time.perf_counter()
            applied = safety.step(state, None, action).input
            times.append(1e3 * (time.perf_counter() - began))
            state = robot.step(state, applied)
        rows.append(
            [f"{count:,}", f"{building:.2g}", *(f"{x:.3g}" for x in summary(np.array(times)))]
        )
    return markdown(["Segments", "Building, s", "Mean step, ms", "Median", "p99"], rows[1:])
