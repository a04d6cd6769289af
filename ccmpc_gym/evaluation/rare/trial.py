"""An episode as `stress` sees it: how to play it again, and how near it came."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import gymnasium as gym

from ccmpc_gym.evaluation.actor import Actor
from ccmpc_gym.evaluation.metrics import add_metrics, as_number
from ccmpc_gym.evaluation.rare import leaning
from ccmpc_gym.evaluation.rollout import Branches, Lean, play, require_collision


def same_clearance(one: float, other: float) -> bool:
    """Up to the rounding that differs between machines."""
    return math.isclose(one, other, rel_tol=1e-4, abs_tol=1e-6)


class Script(NamedTuple):
    """All that fixes an episode. Those with one `seed` descend from one ancestor."""

    seed: int
    branches: Branches = ()
    lean: Lean = ()  # of the noise, from the last branch on

    def branch(self, step: int, seed: int) -> "Script":
        """The same for `step` steps, and then with noise from `seed`."""
        return Script(self.seed, (*(one for one in self.branches if one[0] < step), (step, seed)))


@dataclass(frozen=True)
class Trial:
    """One episode that was played."""

    seed: int
    branches: Branches
    steps: int
    # (step, clearance) wherever the clearance was lower than ever, from the last branch on.
    lows: tuple[tuple[int, float], ...] = field(repr=False)
    collision_step: int | None
    status: str | None  # the filter's, or a controller's own, at the collision
    metrics: dict[str, float] = field(hash=False)
    # Where copies with leaned noise were played: the weight of all collisions, and the heaviest.
    weight: float | None = None
    leaned: leaning.Leaned | None = None

    @property
    def script(self) -> Script:
        return Script(self.seed, self.branches)

    @property
    def collision(self) -> bool:
        return self.collision_step is not None

    @property
    def nearest(self) -> float:
        """The least clearance. A collision is nearer than any miss, whatever its clearance."""
        return -math.inf if self.collision else self.lows[-1][1] if self.lows else math.inf

    def ends_like(self, other: "Trial") -> bool:
        return self.steps == other.steps and same_clearance(self.nearest, other.nearest)

    def record(self) -> dict[str, Any]:
        return dict(vars(self))

    def first_below(self, level: float) -> tuple[int, float]:
        """The step at which it first came nearer than `level` or collided, and its clearance."""
        below = (low for low in self.lows if low[1] < level)
        return next(below, None) or (self.collision_step or 0, -math.inf)


def read_clearance(info: dict[str, Any]) -> float:
    require_collision(info)
    if "clearance" not in info:
        raise ValueError(
            "stress needs info['clearance'] from the environment at every step: the distance from "
            "a collision. Add it in step(), or in a gym.Wrapper; `evaluate` does without"
        )
    clearance = info["clearance"]
    if type(clearance) is not float:
        clearance = as_number(clearance)
    if clearance is None or not clearance > -math.inf:
        raise ValueError(
            f"info['clearance'] must be one number, the distance from a collision, or infinity if "
            f"nothing is near; got {info['clearance']!r:.80}"
        )
    return clearance


def run_trial(
    actor: Actor, env: gym.Env, script: Script, metrics: Sequence[str] = (), leans: bool = False
) -> Trial:
    branched = script.branches[-1][0] if script.branches else 0
    lows, lowest, collision_step, status = [], math.inf, None, None
    sums, own, leaned = dict.fromkeys(metrics, 0.0), 0.0, list[leaning.Leaned]()
    copies = leaning.Copies(actor, env, script.seed) if leans else None
    for step, (observation, _, _, ended, info) in enumerate(play(actor, env, *script)):
        if step:
            clearance = read_clearance(info)
            add_metrics(sums, info)
            if collision_step is not None:
                continue
            if copies:
                copies.note_step(info)
            if info["collision"]:
                collision_step, status = step, leaning.status_of(actor, info)
                own = copies.history.weight() if copies else 0.0
                continue
            if clearance < lowest:
                lowest = clearance
                lows += [(step, clearance)] * (step >= branched)
        if copies and not ended:
            leaned += copies.collisions(observation)
    weight = own + sum(one.weight for one in leaned) if leans else None
    found = tuple(lows), collision_step, status, sums, weight, max(leaned, default=None)
    return Trial(script.seed, script.branches, step, *found)
