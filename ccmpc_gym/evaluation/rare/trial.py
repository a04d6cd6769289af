"""An episode as `stress` sees it: how to play it again, and how near it came to a collision."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import gymnasium as gym

from ccmpc_gym.evaluation.actor import Actor
from ccmpc_gym.evaluation.metrics import add_metrics, as_number
from ccmpc_gym.evaluation.rare.leaning import ImportanceSampler, LeanedCollision, status_of
from ccmpc_gym.evaluation.rollout import (
    REPLAY_ATOL,
    REPLAY_RTOL,
    Branches,
    Lean,
    play,
    require_collision,
)


class EpisodeSpec(NamedTuple):
    """Holds the arguments of `play` that fix an episode. Those with one seed share an ancestor."""

    seed: int
    branches: Branches = ()
    lean: Lean = ()

    def branch(self, step: int, seed: int) -> "EpisodeSpec":
        """Return the episode that is the same for `step` steps, and then has noise from `seed`."""
        earlier = [(old_step, old_seed) for old_step, old_seed in self.branches if old_step < step]
        return EpisodeSpec(self.seed, (*earlier, (step, seed)))


class Approach(NamedTuple):
    """Holds a step at which an episode came nearer than ever before, and its clearance then."""

    step: int
    clearance: float


@dataclass(frozen=True)
class Trial:
    """Holds the result of one episode of a `stress` run. A journal stores its fields by name.

    Attributes:
        seed: the seed of the reset.
        branches: the steps after which the noise got a new seed, each with the seed.
        steps: the number of steps that it took.
        lows: each new lowest clearance, from the last branch up to any collision.
        collision_step: the step of the first collision, or None.
        status: the filter's status at that step, or a controller's own, or None.
        metrics: the sum over the episode of each `info` key that was asked for.
        weight: with importance sampling, the weight of its own and its copies' collisions.
        leaned: with importance sampling, the heaviest of its copies' collisions, if they had any.
    """

    seed: int
    branches: Branches
    steps: int
    lows: tuple[Approach, ...] = field(repr=False)
    collision_step: int | None
    status: str | None
    metrics: dict[str, float] = field(hash=False)
    weight: float | None = None
    leaned: LeanedCollision | None = None

    @property
    def spec(self) -> EpisodeSpec:
        """What plays this episode again."""
        return EpisodeSpec(self.seed, self.branches)

    @property
    def collision(self) -> bool:
        """Whether it collided."""
        return self.collision_step is not None

    @property
    def nearest(self) -> float:
        """The least clearance, or minus infinity for a collision, which is nearer than any miss."""
        if self.collision:
            return -math.inf
        return self.lows[-1].clearance if self.lows else math.inf

    def first_below(self, threshold: float) -> Approach:
        """Return the point at which it first came nearer than `threshold`, or else collided."""
        for low in self.lows:
            if low.clearance < threshold:
                return low
        return Approach(self.collision_step or 0, -math.inf)

    def ends_like(self, other: "Trial") -> bool:
        """Return whether two trials took as many steps, and came as near."""
        return self.steps == other.steps and same_clearance(self.nearest, other.nearest)

    def record(self) -> dict[str, Any]:
        """Return the fields by name, as a journal stores them."""
        return dict(vars(self))


def run_trial(
    actor: Actor, env: gym.Env, spec: EpisodeSpec, metrics: Sequence[str] = (), leans: bool = False
) -> Trial:
    """Play an episode to its end, and return how near it came to a collision.

    Args:
        actor: the policy.
        env: the environment, with any filter.
        spec: the episode to play.
        metrics: the keys of `info` to sum.
        leans: whether to play copies with leaned noise too, for importance sampling.
    """
    last_branch_step = max((step for step, _ in spec.branches), default=0)
    sampler = ImportanceSampler(actor, env, spec.seed) if leans else None
    metric_sums = dict.fromkeys(metrics, 0.0)
    lows = []
    lowest = math.inf
    collision_step = None
    status = None

    steps = play(actor, env, spec.seed, spec.branches, spec.lean)
    reset = next(steps)
    if sampler is not None:
        sampler.play_copies(reset.observation)
    for step_number, step in enumerate(steps, 1):
        clearance = read_clearance(step.info)
        add_metrics(metric_sums, step.info)
        if collision_step is not None:
            continue  # after the first collision, only the metrics and the length count
        if sampler is not None:
            sampler.record_step(step.info)
        if step.info["collision"]:
            collision_step = step_number
            status = status_of(actor, step.info)
            continue
        if clearance < lowest:
            lowest = clearance
            if step_number >= last_branch_step:
                lows.append(Approach(step_number, clearance))
        if sampler is not None and not step.ended:
            sampler.play_copies(step.observation)

    return Trial(
        seed=spec.seed,
        branches=spec.branches,
        steps=step_number,
        lows=tuple(lows),
        collision_step=collision_step,
        status=status,
        metrics=metric_sums,
        weight=None if sampler is None else sampler.total_weight(),
        leaned=None if sampler is None else sampler.heaviest_collision(),
    )


def read_clearance(info: dict[str, Any]) -> float:
    """Return the clearance in a step's `info`, or refuse an `info` that `stress` cannot use."""
    require_collision(info)
    if "clearance" not in info:
        raise ValueError(
            "stress needs info['clearance'] from the environment at every step: the distance from "
            "a collision. Add it in step(), or in a gym.Wrapper; `evaluate` does without"
        )
    clearance = info["clearance"]
    if type(clearance) is not float:  # the usual case needs no slow conversion
        clearance = as_number(clearance)
    if clearance is None or not clearance > -math.inf:  # which also refuses NaN
        raise ValueError(
            f"info['clearance'] must be one number, the distance from a collision, or infinity if "
            f"nothing is near; got {info['clearance']!r:.80}"
        )
    return clearance


def same_clearance(first: float, second: float) -> bool:
    """Return whether two clearances are equal, up to the rounding of another machine."""
    return math.isclose(first, second, rel_tol=REPLAY_RTOL, abs_tol=REPLAY_ATOL)
