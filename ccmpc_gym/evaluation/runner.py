"""`evaluate`: many episodes, here or elsewhere, into one report."""

import os
from collections.abc import Callable
from typing import Any

import gymnasium as gym

from ccmpc_gym import checks
from ccmpc_gym.evaluation.journal import Journal
from ccmpc_gym.evaluation.report import Episode, Report
from ccmpc_gym.evaluation.resume import resume_runs
from ccmpc_gym.evaluation.rollout import Actor
from ccmpc_gym.evaluation.run import Run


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
) -> Report:
    """Roll a policy out and count its collisions; see docs/evaluation.md.

    Ctrl-C returns the finished episodes, with `report.interrupted` set.

    Args:
        policy: a function of the observation, or anything with `predict()`. If it has a
            `reset()` or `reset(seed)`, that is called before each episode.
        make_env: builds the environment, filter included.
        seed: fixes every episode, whatever `jobs` and `scheduler` are.
        jobs: processes on this machine; -1 means one for each core.
        deterministic: passed on to `predict()`.
        scheduler: the address of a Dask scheduler, to use in place of `jobs`.
        resume: a file that keeps finished episodes, so that a second call does only the rest.
        on_episode: called with each finished episode.
    """
    run = Run(Actor(policy, checks.flag("deterministic", deterministic)), make_env, episodes, seed)
    run.check_workers(jobs, scheduler)
    if resume is not None:
        try:
            resume_runs([run], Journal(resume))
        except KeyboardInterrupt:
            return run.report()
    run.complete(jobs, scheduler, on_episode)
    return run.report()
