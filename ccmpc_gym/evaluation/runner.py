"""`evaluate` and `estimate_risk`, which play many episodes and return one result."""

import os
from collections.abc import Callable, Sequence
from contextlib import suppress
from typing import Any

import gymnasium as gym

from ccmpc_gym import checks
from ccmpc_gym.evaluation.actor import actor_for
from ccmpc_gym.evaluation.journal import Journal
from ccmpc_gym.evaluation.rare.estimate import Estimate
from ccmpc_gym.evaluation.rare.stress import Stress
from ccmpc_gym.evaluation.rare.trial import Trial
from ccmpc_gym.evaluation.report import Episode, Report
from ccmpc_gym.evaluation.resume import resume_runs, resume_stress
from ccmpc_gym.evaluation.run import Run
from ccmpc_gym.evaluation.workers import check_workers


def evaluate(
    policy: Any,
    make_env: Callable[[], gym.Env],
    episodes: int = 100,
    seed: int = 0,
    jobs: int = 1,
    *,
    deterministic: bool = True,
    scheduler: str | None = None,
    resume: str | os.PathLike[str] | None = None,
    on_episode: Callable[[Episode], None] | None = None,
    metrics: Sequence[str] | None = None,
    normalization: Any = None,
) -> Report:
    """Roll a policy out and count its collisions.

    Ctrl-C returns the finished episodes, with `report.interrupted` set.

    Args:
        policy: a function of the observation, anything with `predict()`, or the path of a
            model's `.zip`. If it has a `reset()` or `reset(seed)`, that is called before each
            episode.
        make_env: builds the environment, filter included.
        episodes: how many episodes to play, up to 10 million.
        seed: fixes every episode, whatever `jobs` and `scheduler` are.
        jobs: processes on this machine; -1 means one for each core.
        deterministic: passed on to `predict()`.
        scheduler: the address of a Dask scheduler, to use in place of `jobs`.
        resume: a file that keeps finished episodes, so that a second call does only the rest.
        on_episode: called with each finished episode.
        metrics: keys of `info` to sum over each episode; `report.metrics` has the means.
        normalization: for a Stable-Baselines3 model, a `VecNormalize`, its file or "none", in
            place of the model's own.

    Returns:
        The result of each episode, with the collision rate, its interval and other totals.
    """
    check_workers(jobs, scheduler)
    actor = actor_for(make_env, policy, deterministic, normalization)
    run = Run(actor, make_env, episodes, seed, metrics)
    if resume is not None:
        try:
            resume_runs([run], Journal(resume))
        except KeyboardInterrupt:
            return run.report()
    run.complete(jobs, scheduler, on_episode)
    return run.report()


def estimate_risk(
    policy: Any,
    make_env: Callable[[], gym.Env],
    episodes: int = 2000,
    seed: int = 0,
    jobs: int = 1,
    *,
    deterministic: bool = True,
    scheduler: str | None = None,
    resume: str | os.PathLike[str] | None = None,
    on_episode: Callable[[Trial], None] | None = None,
    metrics: Sequence[str] | None = None,
    normalization: Any = None,
) -> Estimate:
    """Estimate a collision rate that is too small to count.

    The environment must give `info["clearance"]`, and draw its noise from `np_random`. If it has
    `noise_lean` and `noise_drawn`, the method is importance sampling, and otherwise multilevel
    splitting. Ctrl-C returns what holds so far, with `estimate.interrupted` set.

    Args:
        policy: the policy, in any form that `evaluate` takes.
        make_env: builds the environment, filter included.
        episodes: the budget of episodes, from 10 to a million.
        seed: fixes the estimate, whatever `jobs` and `scheduler` are.
        jobs: processes on this machine; -1 means one for each core.
        deterministic: passed on to `predict()`.
        scheduler: the address of a Dask scheduler, to use in place of `jobs`.
        resume: a file that keeps finished episodes, so that a second call with the same
            `episodes` and `seed` does only the rest.
        on_episode: called with each finished episode.
        metrics: keys of `info` to sum over each plain episode; `estimate.metrics` has the means.
        normalization: for a Stable-Baselines3 model, as in `evaluate`.

    Returns:
        The rate, its interval and the collisions that were found. If only the interval holds,
        `estimate.reliable` is false, and a warning says why.
    """
    check_workers(jobs, scheduler)
    actor = actor_for(make_env, policy, deterministic, normalization)
    run = Stress(actor, make_env, episodes, seed, metrics)
    with suppress(KeyboardInterrupt):
        run.check()
        if resume is not None:
            resume_stress([run], Journal(resume))
        run.complete(jobs, scheduler, on_episode)
    estimate = run.estimate()
    if not estimate.reliable:
        checks.warn(estimate.note)
    return estimate
