"""Whether a journal's episodes may stand for a run's, so that two filters' are never mixed."""

import heapq
import warnings
from collections.abc import Mapping, Sequence
from contextlib import closing
from dataclasses import replace

import gymnasium as gym
import numpy as np

from ccmpc_gym.evaluation import setup
from ccmpc_gym.evaluation.actor import Actor
from ccmpc_gym.evaluation.journal import Journal
from ccmpc_gym.evaluation.rare.stored import trials_in
from ccmpc_gym.evaluation.rare.stress import Stress
from ccmpc_gym.evaluation.rare.trial import run_trial
from ccmpc_gym.evaluation.report import Episode
from ccmpc_gym.evaluation.rollout import run_episode
from ccmpc_gym.evaluation.run import Run, undisturbed
from ccmpc_gym.evaluation.stored import episodes_in

_REPLAYED = 3
# Another release's filter may differ only where it is hard pressed, so more are played.
_REPLAYED_ACROSS_RELEASES = 50


def resume_runs(runs: Sequence[Run], journal: Journal) -> str | None:
    """Give each run its stored episodes, and have it store the rest. A refusal writes nothing.

    Returns the version of the release that made the episodes, if they no longer replay.
    """
    with undisturbed():
        outdated = [run for run in runs if not _restore(run, journal)]
    if not outdated:
        journal.begin()
        return None
    version = journal.version_of(outdated[0].name)
    problem = f"its episodes are from an earlier release ({version}) and no longer replay"
    if any(run.missing() for run in runs):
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


def _restore(run: Run, journal: Journal) -> bool:
    """Whether the stored episodes replay. Raises unless a change of release can explain that."""
    episodes, stored = episodes_in(journal, run.name), journal.setups.get(run.name, {})
    if episodes:
        stored = {"metrics": sorted(next(iter(episodes.values())).metrics), **stored}
    with closing(run.make_env()) as env:
        present = setup.describe(run.actor, env, run.metrics)
        different = setup.difference(stored, present) or _filter_difference(episodes, present)
        seed = None if different else _first_to_differ(run.actor, env, episodes, _to_replay(stored))
    other_policy = stored.get("policy", present["policy"]) != present["policy"]
    if seed is not None and (setup.is_this_release(stored) or other_policy):
        different = f"its episode with seed {seed} plays differently now"
    _refuse(journal, different)
    run.take_up(episodes)
    run.store_in(journal, present)
    return seed is None


def resume_stress(runs: Sequence[Stress], journal: Journal) -> None:
    """As `resume_runs`. Branches are played again all the time, so they must replay."""
    for run in runs:
        trials, stored = trials_in(journal, run.name), journal.setups.get(run.name, {})
        with undisturbed(), closing(run.make_env()) as env:
            present = setup.describe(run.actor, env, run.metrics)
            _refuse(journal, setup.difference(stored, present))
            count = _to_replay(stored)
            # The nearest are often one family, which shows little of the rest.
            nearest = heapq.nsmallest(count, trials[count:], key=lambda one: one.nearest)
            for trial in (*trials[:count], *nearest):
                if not trial.ends_like(run_trial(run.actor, env, trial.script)):
                    made = f"from release {journal.version_of(run.name)}"
                    _refuse(journal, f"its episode with seed {trial.seed}, {made}, differs now")
        run.take_up(trials)
        run.store_in(journal, present)
    journal.begin()


def _to_replay(stored: setup.Setup) -> int:
    return _REPLAYED if setup.is_this_release(stored) else _REPLAYED_ACROSS_RELEASES


def _refuse(journal: Journal, difference: str | None) -> None:
    if difference:
        raise ValueError(
            f"{journal.path} comes from another policy or environment: {difference}. Resume into "
            f"a new file; `ccmpc-gym report {journal.path}` prints this one"
        )


def _filter_difference(episodes: Mapping[int, Episode], present: setup.Setup) -> str | None:
    """Format 1 has no set-up, but only a filtered episode has the filter's times."""
    filtered = present["filter"] != "none"
    if any((len(episode.filter_ms) > 0) != filtered for episode in episodes.values()):
        return f"it was made {'without' if filtered else 'with'} a filter"
    return None


def _first_to_differ(
    actor: Actor, env: gym.Env, episodes: Mapping[int, Episode], count: int
) -> int | None:
    """Plays those again in which the filter did most, and gives the seed of one that differs."""
    hardest = sorted(episodes.values(), key=lambda e: (-e.relaxed, -e.interventions))
    for episode in hardest[:count]:
        if not _alike(run_episode(actor, env, episode.seed), episode):
            return episode.seed
    return None


def _alike(played: Episode, stored: Episode) -> bool:
    """Equal up to the rounding that differs between machines, in all that was stored."""
    # Metrics are left out, as one may be a time, which is never the same twice.
    stored = replace(stored, metrics={})
    if stored.model_error is None:
        played = replace(played, model_error=None)
    values = np.array([list(one.record().values()) for one in (played, stored)], dtype=float)
    return bool(np.allclose(values[0], values[1], rtol=1e-4, atol=1e-6, equal_nan=True))
