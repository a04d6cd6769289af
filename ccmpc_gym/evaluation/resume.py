"""Resumes runs from a journal, once it has checked that the stored episodes are theirs.

A report must never mix the episodes of two filters or policies. So the stored set-up is compared
with the present one, and some of the stored episodes are played again.
"""

import heapq
import warnings
from collections.abc import Iterable, Sequence
from contextlib import closing
from dataclasses import replace
from typing import NoReturn

import gymnasium as gym
import numpy as np

from ccmpc_gym.evaluation import setup
from ccmpc_gym.evaluation.actor import Actor
from ccmpc_gym.evaluation.journal import Journal
from ccmpc_gym.evaluation.rare.stored import trials_in
from ccmpc_gym.evaluation.rare.stress import Stress
from ccmpc_gym.evaluation.rare.trial import Trial, run_trial
from ccmpc_gym.evaluation.report import Episode
from ccmpc_gym.evaluation.rollout import REPLAY_ATOL, REPLAY_RTOL, run_episode
from ccmpc_gym.evaluation.run import Run, isolated
from ccmpc_gym.evaluation.stored_journal import episodes_in

_REPLAYS = 3  # episodes
# Another release's filter may differ only where it is hard pressed, so more are played.
_REPLAYS_ACROSS_RELEASES = 50


def resume_runs(runs: Sequence[Run], journal: Journal) -> str | None:
    """Give each run its stored episodes, and have it store the rest. A refusal writes nothing.

    Returns:
        None, or the version of the earlier release that played the episodes, if they no longer
        replay. That is accepted, with a warning, only if no run needs another episode.
    """
    with isolated():
        outdated = [run for run in runs if not _resume_run(run, journal)]
    if not outdated:
        journal.begin()
        return None
    version = journal.version_of(outdated[0].name)
    problem = f"its episodes are from an earlier release ({version}) and no longer replay"
    if any(run.missing_seeds() for run in runs):
        raise ValueError(
            f"cannot add to {journal.path}: {problem}. It is unchanged, and "
            f"`ccmpc-gym report {journal.path}` prints it. To run this release, use a new file"
        )
    warnings.warn(
        f"{journal.path} gives its stored report, but {problem}. To measure this release, or "
        f"another policy, use a new file",
        stacklevel=3,
    )
    return version


def resume_stress(runs: Sequence[Stress], journal: Journal) -> None:
    """Give each `stress` run its stored trials, and have it store the rest.

    New branches play the stored trials again, so those must replay, whatever release made them.
    """
    for run in runs:
        trials = trials_in(journal, run.name)
        stored_setup = journal.setups.get(run.name, {})
        with isolated(), closing(run.make_env()) as env:
            present_setup = setup.describe(run.actor, env, run.metrics)
            if difference := setup.difference(stored_setup, present_setup):
                _refuse(journal, difference)
            for trial in _trials_to_replay(trials, _replay_count(stored_setup)):
                if not trial.ends_like(run_trial(run.actor, env, trial.spec)):
                    origin = f"from release {journal.version_of(run.name)}"
                    _refuse(journal, f"its episode with seed {trial.seed}, {origin}, differs now")
        run.restore(trials)
        run.store_in(journal, present_setup)
    journal.begin()


def _resume_run(run: Run, journal: Journal) -> bool:
    """Give a run its stored episodes, and return whether they replay.

    If they do not, it raises, unless a change of release can explain that.
    """
    episodes = episodes_in(journal, run.name)
    stored_setup = journal.setups.get(run.name, {})
    if episodes:  # they show their metrics even where the set-up does not
        first_episode = next(iter(episodes.values()))
        stored_setup = {"metrics": sorted(first_episode.metrics), **stored_setup}

    with closing(run.make_env()) as env:
        present_setup = setup.describe(run.actor, env, run.metrics)
        if difference := setup.difference(stored_setup, present_setup):
            _refuse(journal, difference)
        if difference := _filter_difference(episodes.values(), present_setup):
            _refuse(journal, difference)
        hardest = _episodes_to_replay(episodes.values(), _replay_count(stored_setup))
        differing_seed = _first_to_differ(run.actor, env, hardest)

    present_policy = present_setup["policy"]
    is_other_policy = stored_setup.get("policy", present_policy) != present_policy
    if differing_seed is not None and (setup.is_this_release(stored_setup) or is_other_policy):
        _refuse(journal, f"its episode with seed {differing_seed} plays differently now")
    run.restore(episodes)
    run.store_in(journal, present_setup)
    return differing_seed is None


def _refuse(journal: Journal, difference: str) -> NoReturn:
    raise ValueError(
        f"{journal.path} comes from another policy or environment: {difference}. Resume into "
        f"a new file; `ccmpc-gym report {journal.path}` prints this one"
    )


def _filter_difference(episodes: Iterable[Episode], present_setup: setup.Setup) -> str | None:
    """Say so if the stored episodes had a filter and this run has none, or the reverse.

    Format 1 stores no set-up, but only a filtered episode has the filter's times.
    """
    is_filtered = present_setup["filter"] != "none"
    for episode in episodes:
        was_filtered = len(episode.filter_ms) > 0
        if was_filtered != is_filtered:
            return f"it was made {'with' if was_filtered else 'without'} a filter"
    return None


def _replay_count(stored_setup: setup.Setup) -> int:
    return _REPLAYS if setup.is_this_release(stored_setup) else _REPLAYS_ACROSS_RELEASES


def _episodes_to_replay(episodes: Iterable[Episode], count: int) -> list[Episode]:
    """Return the `count` episodes in which the filter did most."""
    return heapq.nlargest(
        count, episodes, key=lambda episode: (episode.relaxed, episode.interventions)
    )


def _trials_to_replay(trials: list[Trial], count: int) -> list[Trial]:
    """Return the first `count` trials, and as many of the others that came nearest."""
    # The nearest alone are often of one ancestor, which shows little of the rest.
    nearest = heapq.nsmallest(count, trials[count:], key=lambda trial: trial.nearest)
    return trials[:count] + nearest


def _first_to_differ(actor: Actor, env: gym.Env, episodes: Iterable[Episode]) -> int | None:
    """Play the episodes again, and return the seed of the first that differs, or None."""
    for episode in episodes:
        if not _same_result(run_episode(actor, env, episode.seed), episode):
            return episode.seed
    return None


def _same_result(played: Episode, stored: Episode) -> bool:
    """Return whether they agree in all that was stored, up to the rounding of another machine."""
    # Metrics are left out, as one may be a time, which is never the same twice.
    stored = replace(stored, metrics={})
    if stored.model_error is None:
        played = replace(played, model_error=None)
    played_values = np.array(list(played.record().values()), dtype=float)  # None becomes NaN
    stored_values = np.array(list(stored.record().values()), dtype=float)
    return bool(
        np.allclose(
            played_values, stored_values, rtol=REPLAY_RTOL, atol=REPLAY_ATOL, equal_nan=True
        )
    )
