"""A `stress` run: its rounds on the workers, and what it concludes."""

import json
from collections.abc import Callable, Iterable, Sequence
from contextlib import closing
from functools import partial
from threading import Event
from typing import Any

import gymnasium as gym

from ccmpc_gym import checks
from ccmpc_gym.evaluation.actor import Actor
from ccmpc_gym.evaluation.rare.conclusion import conclude
from ccmpc_gym.evaluation.rare.estimate import Estimate
from ccmpc_gym.evaluation.rare.replay import can_lean, check_replay
from ccmpc_gym.evaluation.rare.splitting import Splitting
from ccmpc_gym.evaluation.rare.trial import Script, Trial, run_trial
from ccmpc_gym.evaluation.run import MAX_SEED, BaseRun, undisturbed
from ccmpc_gym.evaluation.workers import Workers

MIN_EPISODES, MAX_EPISODES = 10, 1_000_000


class Stress(BaseRun):
    """Whatever stops it, `estimate` has what holds so far."""

    def __init__(
        self,
        actor: Actor,
        make_env: Callable[[], gym.Env],
        episodes: int,
        seed: int,
        metrics: Sequence[str] | None = None,
        label: dict[str, Any] | None = None,
    ) -> None:
        episodes = checks.integer("episodes", episodes, MIN_EPISODES, MAX_EPISODES)
        seed = checks.integer("seed", seed, 0, MAX_SEED)
        # The rounds depend on the budget and the seed, so those name the run in a journal too.
        name = {**(label or {}), "stress": True, "episodes": episodes, "seed": seed}
        super().__init__(actor, make_env, metrics, json.dumps(name, sort_keys=True))
        self.budget, self._seed = episodes, seed
        self._splitting = Splitting(episodes, seed, leans=False)
        self.finished: dict[Script, Trial] = {}

    def take_up(self, stored: Iterable[Trial]) -> None:
        self.finished = {trial.script: trial for trial in stored}
        if any(trial.weight is None for trial in self.finished.values()):  # it began by splitting
            self._splitting = Splitting(self.budget, self._seed, leans=False)

    def check(self) -> None:
        """Refuse an environment or a policy that does not replay, and choose the method."""
        given = self.actor, self.make_env, self._splitting.scripts[0].seed
        with undisturbed():
            check_replay(*given, self.metrics)
            self._splitting = Splitting(self.budget, self._seed, can_lean(*given))

    def estimate(self) -> Estimate:
        wanted = self._splitting.scripts
        return conclude(self._splitting, [self.finished[s] for s in wanted if s in self.finished])

    def complete(
        self, jobs: int, scheduler: str | None, on_episode: Callable[[Trial], None] | None
    ) -> bool:
        """Run the rounds that are left, and say whether Ctrl-C was pressed."""
        notify = on_episode or (lambda trial: None)

        def work(workers: Workers, pressed: Event) -> None:
            while scripts := self._splitting.scripts:
                missing = [script for script in scripts if script not in self.finished]
                for trial in filter(None, map(self.finished.get, scripts)):
                    notify(trial)
                with closing(workers.play(missing)) as trials:
                    for trial in trials:
                        self.finished[trial.script] = trial
                        self._store(trial.record())
                        notify(trial)
                        if pressed.is_set():
                            return
                self._splitting = self._splitting.after([self.finished[s] for s in scripts])
                if missing and self._splitting.scripts:
                    self._store_estimate()

        try:
            return self._with_workers(
                partial(run_trial, leans=self._splitting.leans), jobs, scheduler, work
            )
        finally:
            self._store_estimate()

    def _store_estimate(self) -> None:
        """So that any later release can print it, whatever its way of splitting."""
        if self._journal is not None and self.finished:
            self._journal.add_estimate(self.name, self.estimate().to_dict())
