"""One policy's episodes in one environment, played here or elsewhere."""

from collections.abc import Callable, Generator, Iterator, Mapping
from contextlib import closing, contextmanager
from typing import Any

import gymnasium as gym
from threadpoolctl import threadpool_limits

from ccmpc_gym import checks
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

MAX_EPISODES = 10_000_000
MAX_JOBS = 512


@contextmanager
def undisturbed() -> Iterator[None]:
    """Episodes played inside are those of a worker, and leave the global generators alone."""
    with preserved_global_randomness(), threadpool_limits(1):
        yield


class Run:
    """An evaluation in progress. Whatever stops it, `report` has the finished episodes."""

    def __init__(
        self,
        actor: Actor,
        make_env: Callable[[], gym.Env],
        episodes: int,
        seed: int,
        name: str = "",
    ) -> None:
        if not callable(make_env):
            raise ValueError(
                f"make_env must be a function that builds the environment, such as "
                f"lambda: gym.make('MovingObstacles-v0'); got {make_env!r:.80}"
            )
        self.actor, self.make_env, self.name = actor, make_env, name
        self.seeds = episode_seeds(
            checks.integer("seed", seed, 0, 2**63),
            checks.integer("episodes", episodes, 1, MAX_EPISODES),
        )
        self.finished: dict[int, Episode] = {}
        self._journal: Journal | None = None
        self._setup: dict[str, Any] = {}

    @staticmethod
    def check_workers(jobs: int, scheduler: str | None) -> None:
        if jobs != -1:
            checks.integer("jobs", jobs, 1, MAX_JOBS)
        if scheduler is not None and not (isinstance(scheduler, str) and scheduler):
            raise ValueError(
                f"scheduler must be an address such as tcp://host:8786, got {scheduler!r}"
            )

    def take_up(
        self, stored: Mapping[int, Episode], journal: Journal, setup: dict[str, Any]
    ) -> None:
        """Count the `stored` episodes as finished, and add later ones to `journal`."""
        self.finished = {seed: stored[seed] for seed in self.seeds if seed in stored}
        self._journal, self._setup = journal, setup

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
        with stopped_by_ctrl_c(defer=scheduler is None and jobs == 1) as pressed, undisturbed():
            for episode in list(self.finished.values()):
                notify(episode)
            with closing(self._episodes(self.missing(), jobs, scheduler)) as episodes:
                for episode in episodes:
                    self.finished[episode.seed] = episode
                    if self._journal is not None:
                        times = episode.filter_ms.astype(float).round(4).tolist()
                        result = {**episode.record(), "filter_ms": times}
                        self._journal.add(self.name, result, self._setup)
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
