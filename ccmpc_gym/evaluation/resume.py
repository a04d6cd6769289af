"""Whether a journal's episodes may stand for a run's, so that two filters' are never mixed."""

import warnings
from collections.abc import Mapping, Sequence
from contextlib import closing
from typing import Any

import gymnasium as gym
import numpy as np

from ccmpc_gym.evaluation import setup
from ccmpc_gym.evaluation.journal import Journal
from ccmpc_gym.evaluation.report import Episode
from ccmpc_gym.evaluation.rollout import Actor, run_episode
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
    with closing(run.make_env()) as env:
        present = setup.describe(run.actor, env)
        different = setup.difference(stored, present) or _filter_difference(episodes, present)
        same_release = setup.is_this_release(stored)
        count = _REPLAYED if same_release else _REPLAYED_ACROSS_RELEASES
        seed = None if different else _first_to_differ(run.actor, env, episodes, count)
    other_policy = stored.get("policy", present["policy"]) != present["policy"]
    if seed is not None and (same_release or other_policy):
        different = f"its episode with seed {seed} plays differently now"
    if different:
        raise ValueError(
            f"{journal.path} comes from another policy or environment: {different}. Resume into "
            f"a new file; `ccmpc-gym report {journal.path}` prints this one"
        )
    run.take_up(episodes, journal, present)
    return seed is None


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
        if not _alike(run_episode(actor, env, episode.seed).record(), episode.record()):
            return episode.seed
    return None


def _alike(played: dict[str, Any], stored: dict[str, Any]) -> bool:
    """Equal up to the rounding that differs between machines, in all that was stored."""
    if stored["model_error"] is None:
        played = played | {"model_error": None}
    values = np.array([list(played.values()), list(stored.values())], dtype=float)
    return bool(np.allclose(values[0], values[1], rtol=1e-4, atol=1e-6, equal_nan=True))
