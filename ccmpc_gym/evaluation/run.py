"""One policy's episodes in one environment, played here or elsewhere."""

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
def undisturbed() -> Iterator[None]:
    """Episodes played inside are those of a worker, and leave the global generators alone."""
    with preserved_global_randomness(), threadpool_limits(1):
        yield


class BaseRun:
    """What is played, and the journal that keeps it."""

    def __init__(
        self,
        actor: Actor,
        make_env: Callable[[], gym.Env],
        metrics: Sequence[str] | None,
        name: str,
    ) -> None:
        self.actor, self.make_env, self.name = actor, make_env, name
        self.metrics = checked_metrics(metrics)
        self._journal: Journal | None = None
        self._setup: dict[str, Any] = {}

    def store_in(self, journal: Journal, setup: dict[str, Any]) -> None:
        self._journal, self._setup = journal, setup

    def _store(self, result: dict[str, Any]) -> None:
        if self._journal is not None:
            self._journal.add(self.name, result, self._setup)

    def _with_workers(
        self,
        play: Callable[..., Any],
        jobs: int,
        scheduler: str | None,
        work: Callable[[Workers, Event], None],
    ) -> bool:
        """Do `work`, which stops once its event is set; say whether Ctrl-C was pressed."""
        job = Job(partial(play, metrics=self.metrics), self.actor, self.make_env)
        workers = Workers(job, jobs, scheduler)
        with stopped_by_ctrl_c(workers.in_this_process) as pressed, undisturbed(), workers:
            work(workers, pressed)
        return pressed.is_set()


class Run(BaseRun):
    """An evaluation in progress. Whatever stops it, `report` has the finished episodes."""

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
        self.seeds = episode_seeds(
            checks.integer("seed", seed, 0, MAX_SEED),
            checks.integer("episodes", episodes, 1, MAX_EPISODES),
        )
        self.finished: dict[int, Episode] = {}

    def take_up(self, stored: Mapping[int, Episode]) -> None:
        """Count the `stored` episodes as finished."""
        self.finished = {seed: stored[seed] for seed in self.seeds if seed in stored}

    def missing(self) -> list[int]:
        return [seed for seed in self.seeds if seed not in self.finished]

    def report(self) -> Report:
        records = tuple(self.finished[seed] for seed in self.seeds if seed in self.finished)
        return Report(records, interrupted=len(records) < len(self.seeds))

    def complete(
        self, jobs: int, scheduler: str | None, on_episode: Callable[[Episode], None] | None
    ) -> bool:
        """Run the missing episodes, and say whether Ctrl-C was pressed."""
        notify = on_episode or (lambda episode: None)

        def work(workers: Workers, pressed: Event) -> None:
            for episode in list(self.finished.values()):
                notify(episode)
            with closing(workers.play(self.missing())) as episodes:
                for episode in episodes:
                    self.finished[episode.seed] = episode
                    times = episode.filter_ms.astype(float).round(4).tolist()
                    self._store({**episode.record(), "filter_ms": times})
                    notify(episode)
                    if pressed.is_set():
                        break

        return self._with_workers(run_episode, jobs, scheduler, work)
