"""Our whole step beside those of baselines.py. Each filter drives its own episodes."""

import math
import time
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import gymnasium as gym
import numpy as np

from ccmpc_gym import SafetyFilter, VectorSafetyFilter
from ccmpc_gym.checks import Array
from ccmpc_gym.evaluation.cases import Case
from ccmpc_gym.evaluation.rollout import episode_seeds, play
from scripts.speed.baselines import Cbfpy, IpoptBaseline, VectorCbfpy
from scripts.speed.timing import SEED, summary
from scripts.tables import markdown

Wrapper = Callable[[gym.Env], gym.Env]

_OURS = partial(SafetyFilter, solver="daqp")
_ROBOTS = 256  # in a vector environment
_STEPS_IN_A_TURN = 20  # of a vector environment


class _Episode(NamedTuple):
    microseconds: list[float]  # of the filter, at each step
    squared_errors: list[float]  # from the reference, in m^2
    action_changes: Array
    failed: bool
    relaxed_steps: int | None  # None for a filter that gives no status


def _play(actor: Any, env: Any, seed: int) -> _Episode:
    steps = play(actor, env, seed)
    next(steps)  # the reset
    microseconds = []
    infos = []
    for step in steps:
        microseconds.append(1e6 * env.filter_seconds)
        infos.append(step.info)
    changes = np.diff([info["applied_action"] for info in infos], axis=0)
    return _Episode(
        microseconds=microseconds,
        squared_errors=[info["tracking_error"] ** 2 for info in infos],
        action_changes=np.linalg.norm(changes, axis=1),
        failed=infos[-1]["collision"] or infos[-1]["out_of_bounds"],
        relaxed_steps=infos[-1].get("episode_relaxed"),
    )


def compare_filters(policy: str, filters: dict[str, Wrapper], episodes: int) -> str:
    """Return a table of each filter's time and outcomes on the orbits.

    The filters take turns, an episode at a time, so that a slow spell hits all alike.

    Args:
        policy: the name of a built-in policy.
        filters: the wrapper for each row. It must set `filter_seconds` at each step.
        episodes: the number that count. A tenth as many come first, to warm up.
    """
    case = Case(policy, "none")
    actor = case.make_actor()
    envs = {name: wrap(case.make_env()) for name, wrap in filters.items()}
    played: dict[str, list[_Episode]] = {name: [] for name in filters}
    for seed in episode_seeds(SEED, episodes + max(episodes // 10, 1)):
        for name, env in envs.items():
            played[name].append(_play(actor, env, seed))

    rows = []
    means = []
    for name in filters:
        timed = played[name][-episodes:]
        microseconds = np.concatenate([episode.microseconds for episode in timed])
        squared_errors = np.concatenate([episode.squared_errors for episode in timed])
        action_changes = np.concatenate([episode.action_changes for episode in timed])
        means.append(microseconds.mean())
        rows.append(
            [
                name,
                *summary(microseconds, ",.0f"),
                f"{means[0] / means[-1]:.3g}",
                sum(episode.failed for episode in timed),
                _relaxed_share(timed),
                f"{squared_errors.mean() ** 0.5:.2f}",
                f"{action_changes.mean():.2f}",
            ]
        )
    header = [f"`{policy}`, {episodes} episodes", "Mean, us", "Median", "p99", "First row / this"]
    header += ["Collisions or exits", "Steps relaxed", "Tracking RMS, m", "Action change"]
    return markdown(header, rows)


def _relaxed_share(episodes: list[_Episode]) -> str:
    if episodes[0].relaxed_steps is None:
        return ""
    steps = sum(len(episode.microseconds) for episode in episodes)
    return f"{sum(episode.relaxed_steps or 0 for episode in episodes) / steps:.2%}"


def ipopt(effort: float) -> str:
    """Return our solvers beside the IPOPT baseline, and then our own slow `ipopt` path."""
    against_baseline: dict[str, Wrapper] = {
        "One IPOPT solve a step": IpoptBaseline,
        "Ours, `daqp`": _OURS,
        "Ours, `clarabel`": partial(SafetyFilter, solver="clarabel"),
    }
    our_ipopt: dict[str, Wrapper] = {
        "Ours, `ipopt`": partial(SafetyFilter, solver="ipopt"),
        "Ours, `daqp`": _OURS,
    }
    tables = [
        compare_filters("follow", against_baseline, math.ceil(100 * effort)),
        compare_filters("follow", our_ipopt, math.ceil(10 * effort)),
    ]
    return "\n\n".join(tables)


def cbfpy(effort: float) -> str:
    """Return our filter beside cbfpy's, for each of three policies."""
    filters: dict[str, Wrapper] = {"cbfpy": Cbfpy, "Ours": _OURS}
    episodes = math.ceil(200 * effort)
    tables = [compare_filters(policy, filters, episodes) for policy in ("mpc", "follow", "chase")]
    return "\n\n".join(tables)


def horizon(effort: float) -> str:
    """Return our filter's time and outcomes for three horizons."""
    filters: dict[str, Wrapper] = {
        f"`horizon={stages}`": partial(_OURS, horizon=stages) for stages in (60, 30, 15)
    }
    return compare_filters("follow", filters, math.ceil(100 * effort))


def vector(effort: float) -> str:
    """Return the time of a vector environment's `step`, which includes the episodes' resets."""
    make = partial(gym.make_vec, "ccmpc_gym:MovingObstacles-v0", _ROBOTS)
    envs = {
        "No filter": make(),
        "cbfpy": VectorCbfpy(make()),
        "`VectorSafetyFilter`": VectorSafetyFilter(make(), solver="daqp"),
        "No filter, `SyncVectorEnv`": make("sync", disable_env_checker=True),
    }
    follow = Case("follow", "none").make_actor()
    observations = {name: env.reset(seed=SEED)[0] for name, env in envs.items()}
    seconds: dict[str, list[float]] = {name: [] for name in envs}
    for _ in range(1 + math.ceil(40 * effort)):
        for name, env in envs.items():
            for _ in range(_STEPS_IN_A_TURN):
                actions = follow(observations[name])
                began = time.perf_counter()
                observations[name] = env.step(actions)[0]
                seconds[name].append(time.perf_counter() - began)

    # The first turn warms up.
    means = {name: np.mean(times[_STEPS_IN_A_TURN:]) for name, times in seconds.items()}
    rows = [
        [name, f"{_ROBOTS / mean:,.0f}", f"{mean / means['No filter']:.1f}"]
        for name, mean in means.items()
    ]
    header = [f"{_ROBOTS} robots, `follow`", "Steps a second", "Time against no filter"]
    return markdown(header, rows)
