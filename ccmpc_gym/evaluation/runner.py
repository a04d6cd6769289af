"""`evaluate`: many episodes, here or elsewhere, into one report."""

import os
from collections.abc import Callable, Generator
from contextlib import closing
from typing import Any

import gymnasium as gym
import numpy as np
from threadpoolctl import threadpool_limits

from ccmpc_gym.evaluation import workers
from ccmpc_gym.evaluation.interrupt import stopped_by_ctrl_c
from ccmpc_gym.evaluation.journal import Journal
from ccmpc_gym.evaluation.report import Episode, Report
from ccmpc_gym.evaluation.rollout import (
    Actor,
    episode_seeds,
    preserved_global_randomness,
    run_episode,
)
from ccmpc_gym.model import checks

MAX_EPISODES = 10_000_000
MAX_JOBS = 512
_REPLAYED = 3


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
    run.complete(jobs, scheduler, None if resume is None else Journal(resume), "", on_episode)
    return run.report()


class Run:
    """An evaluation in progress. Whatever stops it, `report` has the finished episodes."""

    def __init__(
        self, actor: Actor, make_env: Callable[[], gym.Env], episodes: int, seed: int
    ) -> None:
        if not callable(make_env):
            raise ValueError(
                f"make_env must be a function that builds the environment, such as "
                f"lambda: gym.make('MovingObstacles-v0'); got {make_env!r:.80}"
            )
        self.actor, self.make_env = actor, make_env
        self.seeds = episode_seeds(
            checks.integer("seed", seed, 0, 2**63),
            checks.integer("episodes", episodes, 1, MAX_EPISODES),
        )
        self.finished: dict[int, Episode] = {}

    @staticmethod
    def check_workers(jobs: int, scheduler: str | None) -> None:
        if jobs != -1:
            checks.integer("jobs", jobs, 1, MAX_JOBS)
        if scheduler is not None and not (isinstance(scheduler, str) and scheduler):
            raise ValueError(
                f"scheduler must be an address such as tcp://host:8786, got {scheduler!r}"
            )

    def report(self) -> Report:
        records = tuple(self.finished[seed] for seed in self.seeds if seed in self.finished)
        return Report(records, interrupted=len(records) < len(self.seeds))

    def complete(
        self,
        jobs: int,
        scheduler: str | None,
        journal: Journal | None,
        name: str,
        on_episode: Callable[[Episode], None] | None,
    ) -> bool:
        """Run the missing episodes, and say whether Ctrl-C was pressed."""
        notify = on_episode or (lambda episode: None)
        local = scheduler is None and jobs == 1
        with (
            stopped_by_ctrl_c(defer=local) as pressed,
            preserved_global_randomness(),
            threadpool_limits(1),
        ):
            if journal is not None:
                self._restore(journal, name)
            for episode in list(self.finished.values()):
                notify(episode)
            missing = [seed for seed in self.seeds if seed not in self.finished]
            with closing(self._episodes(missing, jobs, scheduler)) as episodes:
                for episode in episodes:
                    self.finished[episode.seed] = episode
                    if journal is not None:
                        times = episode.filter_ms.astype(float).round(4).tolist()
                        journal.add(name, {**episode.record(), "filter_ms": times})
                    notify(episode)
                    if pressed.is_set():
                        break
        return pressed.is_set()

    def _episodes(
        self, seeds: list[int], jobs: int, scheduler: str | None
    ) -> Generator[Episode, None, None]:
        if not seeds:
            return
        if scheduler is not None:
            yield from workers.on_cluster(workers.pack(self.actor, self.make_env), seeds, scheduler)
        elif jobs != 1:
            yield from workers.on_this_machine(workers.pack(self.actor, self.make_env), seeds, jobs)
        else:
            with closing(self.make_env()) as env:
                for seed in seeds:
                    yield run_episode(self.actor, env, seed)

    def _restore(self, journal: Journal, name: str) -> None:
        """Take the stored episodes, if playing a few of them again gives the same."""
        stored = journal.finished(name)
        try:
            episodes = {
                seed: Episode(**{**result, "filter_ms": np.array(result["filter_ms"], np.float32)})
                for seed, result in stored.items()
            }
        except (KeyError, TypeError, ValueError) as error:
            raise ValueError(f"{journal.path} holds a damaged episode: {error}") from None
        for replayed in self._episodes(list(episodes)[:_REPLAYED], 1, None):
            if not _alike(replayed.record(), episodes[replayed.seed].record()):
                raise ValueError(
                    f"{journal.path} comes from another policy or environment: its episode with "
                    f"seed {replayed.seed} plays differently now. Resume into a new file"
                )
        self.finished = {seed: episodes[seed] for seed in self.seeds if seed in episodes}


def _alike(first: dict[str, Any], second: dict[str, Any]) -> bool:
    """Equal up to the rounding that differs between machines."""
    values = np.array([list(first.values()), list(second.values())], dtype=float)
    return bool(np.allclose(values[0], values[1], rtol=1e-4, atol=1e-6, equal_nan=True))
