"""A `stress` run, which plays its rounds on the workers and keeps them in a journal."""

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
from ccmpc_gym.evaluation.rare.trial import EpisodeSpec, Trial, run_trial
from ccmpc_gym.evaluation.run import MAX_SEED, BaseRun, isolated
from ccmpc_gym.evaluation.workers import Workers

MIN_EPISODES = 10
MAX_EPISODES = 1_000_000


class Stress(BaseRun):
    """Holds a risk estimation in progress. Whatever stops it, `estimate` has what holds so far.

    Call `check`, then `restore` if there is a journal, and then `complete`.

    Args:
        actor: the policy.
        make_env: builds the environment, with any filter.
        episodes: the budget.
        seed: fixes every round.
        metrics: the keys of `info` to sum over each episode.
        label: the options that tell this run from the others in a journal.
    """

    def __init__(
        self,
        actor: Actor,
        make_env: Callable[[], gym.Env],
        episodes: int,
        seed: int,
        metrics: Sequence[str] | None = None,
        label: dict[str, Any] | None = None,
    ) -> None:
        self._episodes = checks.integer("episodes", episodes, MIN_EPISODES, MAX_EPISODES)
        self._seed = checks.integer("seed", seed, 0, MAX_SEED)
        # The rounds depend on the budget and the seed, so those name the run in a journal too.
        name = {**(label or {}), "stress": True, "episodes": self._episodes, "seed": self._seed}
        super().__init__(actor, make_env, metrics, json.dumps(name, sort_keys=True))
        self._splitting = Splitting(self._episodes, self._seed, leans=False)
        self._finished: dict[EpisodeSpec, Trial] = {}

    def check(self) -> None:
        """Refuse an environment or a policy that does not replay, and choose the method."""
        first_seed = self._splitting.next_round[0].seed
        with isolated():
            check_replay(self.actor, self.make_env, first_seed, self.metrics)
            leans = can_lean(self.actor, self.make_env, first_seed)
        self._splitting = Splitting(self._episodes, self._seed, leans)

    def restore(self, stored: Iterable[Trial]) -> None:
        """Count the `stored` trials as finished. A run that began by splitting goes on so."""
        self._finished = {trial.spec: trial for trial in stored}
        began_by_splitting = any(trial.weight is None for trial in self._finished.values())
        if began_by_splitting:
            self._splitting = Splitting(self._episodes, self._seed, leans=False)

    def estimate(self) -> Estimate:
        """Return the estimate from the trials that have finished."""
        return conclude(self._splitting, self._finished_in_round())

    def complete(
        self, jobs: int, scheduler: str | None, on_episode: Callable[[Trial], None] | None
    ) -> bool:
        """Play the rounds that are left, and return whether Ctrl-C was pressed.

        The arguments are those of `estimate_risk`. `on_episode` also gets the restored trials.
        """
        play_trial = partial(run_trial, leans=self._splitting.leans)
        play_rounds = partial(self._play_rounds, notify=on_episode or (lambda trial: None))
        try:
            return self._with_workers(play_trial, jobs, scheduler, play_rounds)
        finally:
            self._store_estimate()

    def _play_rounds(
        self, workers: Workers, ctrl_c: Event, notify: Callable[[Trial], None]
    ) -> None:
        while self._splitting.next_round:
            missing = [spec for spec in self._splitting.next_round if spec not in self._finished]
            for trial in self._finished_in_round():
                notify(trial)
            with closing(workers.play(missing)) as trials:
                for trial in trials:
                    self._finished[trial.spec] = trial
                    self._store(trial.record())
                    notify(trial)
                    if ctrl_c.is_set():
                        return
            self._splitting = self._splitting.after(self._finished_in_round())
            if missing and self._splitting.next_round:  # `complete` stores the last estimate
                self._store_estimate()

    def _finished_in_round(self) -> list[Trial]:
        specs = self._splitting.next_round
        return [self._finished[spec] for spec in specs if spec in self._finished]

    def _store_estimate(self) -> None:
        """Store the estimate itself, so that a release that splits in another way can print it."""
        if self._journal is not None and self._finished:
            self._journal.add_estimate(self.name, self.estimate().to_dict())
