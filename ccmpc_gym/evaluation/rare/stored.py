"""Reading back what a `stress` run stored."""

from numbers import Real
from typing import Any

from ccmpc_gym import checks
from ccmpc_gym.evaluation.journal import Journal
from ccmpc_gym.evaluation.metrics import stored_metrics
from ccmpc_gym.evaluation.output import Row
from ccmpc_gym.evaluation.rare.leaning import Leaned
from ccmpc_gym.evaluation.rare.trial import Script, Trial
from ccmpc_gym.evaluation.rollout import Branches, Lean


def trials_in(journal: Journal, run: str) -> list[Trial]:
    try:
        return [_trial(result) for result in journal.finished(run).values()]
    except (KeyError, TypeError, ValueError) as error:
        raise ValueError(f"{journal.path} holds a damaged episode: {error}") from None


def collisions_in(row: Row) -> list[Script]:
    """The colliding episodes of a row, whether they were counted or sought."""
    try:
        counted = (record for record in row.get("records", ()) if record["collision"])
        return [
            Script(
                _whole(one["seed"]),
                _branches(one.get("branches", ())),
                as_lean(one.get("lean", ())),
            )
            for one in row.get("failures", counted)
        ]
    except (AttributeError, KeyError, TypeError, ValueError) as error:
        raise ValueError(f"a stored episode is damaged: {error}") from None


def _trial(result: dict[str, Any]) -> Trial:
    collision_step, status = result["collision_step"], result["status"]
    weight, leaned = result.get("weight"), result.get("leaned")
    return Trial(
        _whole(result["seed"]),
        _branches(result["branches"]),
        _whole(result["steps"]),
        tuple((_whole(step), float(clearance)) for step, clearance in result["lows"]),
        None if collision_step is None else _whole(collision_step),
        None if status is None else str(status),
        stored_metrics(result["metrics"]),
        None if weight is None else checks.number("weight", weight, 0),
        None if leaned is None else _leaned(Leaned(*leaned)),
    )


def _leaned(one: Leaned) -> Leaned:
    origin = _whole(one.start), _whole(one.seed), as_lean(one.lean)
    status = None if one.status is None else str(one.status)
    return Leaned(checks.number("weight", one.weight, 0), *origin, _whole(one.step), status)


def as_lean(values: Any, name: str = "lean") -> Lean:
    return tuple(checks.number(name, value, -100, 100) for value in values)


def _whole(value: Any) -> int:
    if isinstance(value, bool) or not isinstance(value, Real) or value % 1 != 0 or value < 0:
        raise ValueError(f"{value!r:.40} is no whole number of 0 or more")
    return int(value)  # type: ignore[call-overload]


def _branches(pairs: Any) -> Branches:
    return tuple((_whole(step), _whole(seed)) for step, seed in pairs)
