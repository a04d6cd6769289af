"""A run: the episodes of one policy in one environment, played here or on workers."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import closing, contextmanager
from functools import partial
from threading import Event
from typing import Any

import gymnasium as gym
from threadpoolctl import threadpool_limits

from ccmpc_gym import checks
from ccmpc_gym.evaluation.actor import Actor
from ccmpc_gym.evaluation.interrupt import stopped_by_ctrl_c
from ccmpc_gym.evaluation.journal import Journal
from ccmpc_gym.evaluation.metrics import checked_metrics
from ccmpc_gym.evaluation.report import Episode, Report
from ccmpc_gym.evaluation.rollout import episode_seeds, preserved_global_randomness, run_episode
from ccmpc_gym.evaluation.workers import Job, Workers

MAX_EPISODES = 10_000_000
MAX_SEED = 2**63


@contextmanager
def isolated() -> Iterator[None]:
    """Play the block's episodes as a worker would: on one thread, and with seeding undone after."""
    with preserved_global_randomness(), threadpool_limits(1):
        yield


class BaseRun:
    """Holds what the runs of `evaluate` and `stress` share: what is played, and the journal.

    Args:
        actor: the policy.
        make_env: builds the environment, with any filter.
        metrics: the keys of `info` to sum over each episode.
        name: tells this run from the others in a journal.
    """

    def __init__(
        self,
        actor: Actor,
        make_env: Callable[[], gym.Env],
        metrics: Sequence[str] | None,
        name: str,
    ) -> None:
        self.actor = actor
        self.make_env = make_env
        self.metrics = checked_metrics(metrics)
        self.name = name
        self._journal: Journal | None = None
        self._setup: dict[str, Any] = {}

    def store_in(self, journal: Journal, setup: dict[str, Any]) -> None:
        """From now on, add each finished episode to `journal`, under this `setup`."""
        self._journal = journal
        self._setup = setup

    def _store(self, result: dict[str, Any]) -> None:
        if self._journal is not None:
            self._journal.add(self.name, result, self._setup)

    def _with_workers(
        self,
        play_episode: Callable[..., Any],
        jobs: int,
        scheduler: str | None,
        work: Callable[[Workers, Event], None],
    ) -> bool:
        """Call `work(workers, ctrl_c)`, and return whether Ctrl-C was pressed.

        The workers call `play_episode(actor, env, item, metrics=...)` for each item that `work`
        gives them. It must return soon after the event `ctrl_c` is set.
        """
        job = Job(partial(play_episode, metrics=self.metrics), self.actor, self.make_env)
        workers = Workers(job, jobs, scheduler)
        with stopped_by_ctrl_c(defer=workers.in_this_process) as ctrl_c, isolated(), workers:
            work(workers, ctrl_c)
        return ctrl_c.is_set()


class Run(BaseRun):
    """Holds an evaluation in progress. Whatever stops it, `report` has the finished episodes.

    `episodes` and `seed` are those of `evaluate`, and the other arguments those of `BaseRun`.

    Attributes:
        seeds: the seed of each episode to play.
        finished: the results so far, by seed.
    """

    def __init__(
        self,
        actor: Actor,
        make_env: Callable[[], gym.Env],
        episodes: int,
        seed: int,
        metrics: Sequence[str] | None = None,
        name: str = "",
    ) -> None:
        super().__init__(actor, make_env, metrics, name)
        seed = checks.integer("seed", seed, 0, MAX_SEED)
        episodes = checks.integer("episodes", episodes, 1, MAX_EPISODES)
        self.seeds = episode_seeds(seed, episodes)
        self.finished: dict[int, Episode] = {}

    def restore(self, stored: Mapping[int, Episode]) -> None:
        """Count those of the `stored` episodes as finished whose seeds belong to this run."""
        self.finished = {seed: stored[seed] for seed in self.seeds if seed in stored}

    def missing_seeds(self) -> list[int]:
        """Return the seeds of the episodes that are still to be played."""
        return [seed for seed in self.seeds if seed not in self.finished]

    def report(self) -> Report:
        """Return the report of the episodes that have finished."""
        records = tuple(self.finished[seed] for seed in self.seeds if seed in self.finished)
        return Report(records, interrupted=len(records) < len(self.seeds))

    def complete(
        self, jobs: int, scheduler: str | None, on_episode: Callable[[Episode], None] | None
    ) -> bool:
        """Play the missing episodes, and return whether Ctrl-C was pressed.

        The arguments are those of `evaluate`. `on_episode` also gets the restored episodes.
        """
        notify = on_episode or (lambda episode: None)

        def play_missing(workers: Workers, ctrl_c: Event) -> None:
            for episode in list(self.finished.values()):
                notify(episode)
            with closing(workers.play(self.missing_seeds())) as episodes:
                for episode in episodes:
                    self.finished[episode.seed] = episode
                    rounded_ms = episode.filter_ms.astype(float).round(4).tolist()
                    self._store({**episode.record(), "filter_ms": rounded_ms})
                    notify(episode)
                    if ctrl_c.is_set():
                        break

        return self._with_workers(run_episode, jobs, scheduler, play_missing)
