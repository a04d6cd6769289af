"""Reads back the trials and the collisions that a run stored."""

from numbers import Real
from typing import Any

from ccmpc_gym import checks
from ccmpc_gym.evaluation.journal import Journal
from ccmpc_gym.evaluation.metrics import check_stored_metrics
from ccmpc_gym.evaluation.output import Row
from ccmpc_gym.evaluation.rare.leaning import LeanedCollision
from ccmpc_gym.evaluation.rare.trial import Approach, EpisodeSpec, Trial
from ccmpc_gym.evaluation.rollout import Branches, Lean

_MAX_LEAN = 100  # standard deviations


def trials_in(journal: Journal, run: str) -> list[Trial]:
    """Return the trials that a journal holds for the `stress` run of this name."""
    try:
        return [_trial(result) for result in journal.finished(run).values()]
    except (KeyError, TypeError, ValueError) as error:
        raise ValueError(f"{journal.path} holds a damaged episode: {error}") from None


def collisions_in(row: Row) -> list[EpisodeSpec]:
    """Return the colliding episodes of a stored row, of either `evaluate` or `stress`."""
    try:
        if "failures" in row:
            collisions = row["failures"]
        else:
            collisions = [record for record in row.get("records", ()) if record["collision"]]
        return [_episode_spec(collision) for collision in collisions]
    except (AttributeError, KeyError, TypeError, ValueError) as error:
        raise ValueError(f"a stored episode is damaged: {error}") from None


def as_lean(values: Any, name: str = "lean") -> Lean:
    """Return shifts in standard deviations as a `Lean`. An error calls them by `name`."""
    return tuple(checks.number(name, value, -_MAX_LEAN, _MAX_LEAN) for value in values)


def _episode_spec(collision: dict[str, Any]) -> EpisodeSpec:
    return EpisodeSpec(
        seed=_whole_number(collision["seed"]),
        branches=_branches(collision.get("branches", ())),
        lean=as_lean(collision.get("lean", ())),
    )


def _trial(result: dict[str, Any]) -> Trial:
    collision_step = result["collision_step"]
    status = result["status"]
    weight = result.get("weight")
    leaned = result.get("leaned")
    check_stored_metrics(result["metrics"])
    return Trial(
        seed=_whole_number(result["seed"]),
        branches=_branches(result["branches"]),
        steps=_whole_number(result["steps"]),
        lows=tuple(
            Approach(_whole_number(step), float(clearance)) for step, clearance in result["lows"]
        ),
        collision_step=None if collision_step is None else _whole_number(collision_step),
        status=None if status is None else str(status),
        metrics=result["metrics"],
        weight=None if weight is None else checks.number("weight", weight, 0),
        leaned=None if leaned is None else _leaned_collision(leaned),
    )


def _leaned_collision(values: list[Any]) -> LeanedCollision:
    stored = LeanedCollision(*values)
    return LeanedCollision(
        weight=checks.number("weight", stored.weight, 0),
        start=_whole_number(stored.start),
        seed=_whole_number(stored.seed),
        lean=as_lean(stored.lean),
        step=_whole_number(stored.step),
        status=None if stored.status is None else str(stored.status),
    )


def _branches(pairs: Any) -> Branches:
    return tuple((_whole_number(step), _whole_number(seed)) for step, seed in pairs)


def _whole_number(value: Any) -> int:
    if isinstance(value, bool) or not isinstance(value, Real) or value % 1 != 0 or value < 0:
        raise ValueError(f"{value!r:.40} is no whole number of 0 or more")
    return int(value)  # type: ignore[call-overload]
