"""Our whole step beside those of `peers.py`, each filter in its own closed loop."""

import math
import time
from functools import partial
from typing import Any, NamedTuple

import gymnasium as gym
import numpy as np
from peers import Cbfpy, IpoptBaseline, VectorCbfpy
from tables import markdown, summary

from ccmpc_gym import SafetyFilter, VectorSafetyFilter
from ccmpc_gym.evaluation.cases import Case
from ccmpc_gym.evaluation.rollout import episode_seeds, play

ENV = "ccmpc_gym:MovingObstacles-v0"
SEED = 2

OURS = partial(SafetyFilter, solver="daqp")


class Run(NamedTuple):
    """One episode."""

    microseconds: list[float]
    squared_errors: list[float]
    changes: np.ndarray
    failed: bool


def _run(actor: Any, env: Any, seed: int) -> Run:
    steps = [(1e6 * env.filter_seconds, info) for *_, info in play(actor, env, seed)][1:]
    infos = [info for _, info in steps]
    changes = np.diff([info["applied_action"] for info in infos], axis=0)
    return Run(
        [taken for taken, _ in steps],
        [info["tracking_error"] ** 2 for info in infos],
        np.linalg.norm(changes, axis=1),
        infos[-1]["collision"] or infos[-1]["out_of_bounds"],
    )


def table(policy: str, filters: dict[str, Any], episodes: int) -> str:
    """The filters take turns, an episode at a time, so a slow spell hits all alike."""
    case = Case(policy, "none")
    actor, envs = case.make_actor(), [wrap(case.make_env()) for wrap in filters.values()]
    seeds = episode_seeds(SEED, episodes + max(episodes // 10, 1))
    rounds = [[_run(actor, env, seed) for env in envs] for seed in seeds]
    rows, means = [], []
    for name, runs in zip(filters, zip(*rounds[-episodes:], strict=True), strict=True):
        times, errors, changes, failed = zip(*runs, strict=True)
        figures = summary(np.concatenate(times))
        means.append(figures[0])
        quality = np.concatenate(errors).mean() ** 0.5, np.concatenate(changes).mean()
        rows.append(
            [name, *(f"{x:,.0f}" for x in figures), f"{means[0] / means[-1]:.3g}", sum(failed)]
            + [f"{x:.2f}" for x in quality]
        )
    header = [f"`{policy}`, {episodes} episodes", "Mean, us", "Median", "p99", "First row / this"]
    return markdown([*header, "Collisions or exits", "Tracking RMS, m", "Action change"], rows)


def ipopt(effort: float) -> str:
    filters = {
        "One IPOPT solve a step": IpoptBaseline,
        "Ours, `daqp`": OURS,
        "Ours, `clarabel`": SafetyFilter,
    }
    own_path = {"Ours, `ipopt`": partial(SafetyFilter, solver="ipopt"), "Ours, `daqp`": OURS}
    tables = (
        table("follow", filters, math.ceil(100 * effort)),
        table("follow", own_path, math.ceil(10 * effort)),
    )
    return "\n\n".join(tables)


def cbfpy(effort: float) -> str:
    filters = {"cbfpy": Cbfpy, "Ours": OURS}
    policies = ("mpc", "follow", "chase")
    return "\n\n".join(table(policy, filters, math.ceil(200 * effort)) for policy in policies)


def horizon(effort: float) -> str:
    filters = {f"`horizon={steps}`": partial(OURS, horizon=steps) for steps in (60, 30, 15)}
    return table("follow", filters, math.ceil(100 * effort))


def vector(effort: float) -> str:
    """The time of `step` alone, with the episodes' resets. The first round warms up."""
    envs = {
        "No filter": gym.make_vec(ENV, 256),
        "cbfpy": VectorCbfpy(gym.make_vec(ENV, 256)),
        "`VectorSafetyFilter`": VectorSafetyFilter(gym.make_vec(ENV, 256), solver="daqp"),
        "No filter, `SyncVectorEnv`": gym.make_vec(ENV, 256, "sync", disable_env_checker=True),
    }
    turns, follow = math.ceil(40 * effort), Case("follow", "none").make_actor()
    observations = [env.reset(seed=SEED)[0] for env in envs.values()]
    seconds = np.zeros((turns + 1, len(envs), 20))
    for turn, index, step in np.ndindex(seconds.shape):
        actions, began = follow(observations[index]), time.perf_counter()
        observations[index] = [*envs.values()][index].step(actions)[0]
        seconds[turn, index, step] = time.perf_counter() - began
    means = seconds[1:].mean(axis=(0, 2))
    rows = [
        [name, f"{256 / mean:,.0f}", f"{mean / means[0]:.1f}"]
        for name, mean in zip(envs, means, strict=True)
    ]
    return markdown(["256 robots, `follow`", "Steps a second", "Time against no filter"], rows)
