"""What `stress` found: the estimate, and the episodes that collided."""

from collections.abc import Iterator
from dataclasses import asdict, dataclass
from typing import Any

import gymnasium as gym

from ccmpc_gym.evaluation.actor import Actor
from ccmpc_gym.evaluation.rare.levels import Level
from ccmpc_gym.evaluation.report import exact_interval
from ccmpc_gym.evaluation.rollout import Branches, Lean, play, preserved_global_randomness
from ccmpc_gym.policies.model import wrap_model


@dataclass(frozen=True)
class Failure:
    """Holds all that is needed to play a colliding episode again.

    Attributes:
        seed: the seed of the reset.
        branches: pairs (step, seed). After each of those steps, the noise comes from that seed.
        step: the step of the collision.
        status: the filter's status at that step, or a controller's own, or None.
        lean: the shift of the noise toward a collision, in standard deviations, for each step
            after the last branch.
    """

    seed: int
    branches: Branches
    step: int
    status: str | None
    lean: Lean = ()

    def replay(
        self, policy: Any, env: gym.Env, *, deterministic: bool = True, normalization: Any = None
    ) -> Iterator[dict[str, Any]]:
        """Play the episode again, and yield the `info` of the reset and of each step in turn.

        Args:
            policy: the policy that `estimate_risk` was given.
            env: an environment from the same `make_env`.
            deterministic: as `estimate_risk` was given it.
            normalization: as `estimate_risk` was given it.
        """
        actor = Actor(wrap_model(env, policy, normalization), deterministic)
        with preserved_global_randomness():
            for step in play(actor, env, self.seed, self.branches, self.lean):
                yield step.info


@dataclass(frozen=True, repr=False)
class Estimate:
    """Holds the estimated probability of a collision in an episode, and the collisions found.

    Attributes:
        rate: the estimate. If it is not reliable, it is often far too low.
        interval: its 95% interval.
        reliable: whether `rate` can be trusted. If not, only `interval` holds.
        note: how the rate was found and what holds, in words.
        failures: the episodes that collided, with one of each ancestor first.
        ancestors: how many independent episodes the collisions are worth.
        levels: the probability of coming nearer than each of some clearances, the widest first.
        episodes: the number of episodes played, without the replay check, the copies with leaned
            noise and any branches that were dropped.
        counted_episodes: the number of plain episodes among them.
        counted_collisions: the number of plain episodes with a collision.
        metrics: for each `info` key that was asked for, the mean of its sum over a plain episode.
        interrupted: whether the run stopped before it had spent its budget.
    """

    rate: float
    interval: tuple[float, float]
    reliable: bool
    note: str
    failures: tuple[Failure, ...]
    ancestors: float
    levels: tuple[Level, ...]
    episodes: int
    counted_episodes: int
    counted_collisions: int
    metrics: dict[str, float]
    interrupted: bool

    @property
    def bound(self) -> float:
        """The exact upper end of the plain episodes' 95% interval. It assumes nothing."""
        _, high = exact_interval(self.counted_collisions, self.counted_episodes)
        return high

    def __repr__(self) -> str:
        rate = f"{self.rate:.2g} an episode" if self.reliable else "no reliable rate"
        low, high = self.interval
        return f"Estimate({rate}, 95% interval {low:.2g} to {high:.2g}. {self.note})"

    def to_dict(self) -> dict[str, Any]:
        """Return a row of the JSON file, without the settings that produced it."""
        low, high = self.interval
        row: dict[str, Any] = {
            "rate": self.rate,
            "ci_low": low,
            "ci_high": high,
            "found": len(self.failures),
            "reliable": self.reliable,
            "ancestors": self.ancestors,
            "episodes": self.episodes,
            "counted_episodes": self.counted_episodes,
            "counted_collisions": self.counted_collisions,
            "bound": self.bound,
            "interrupted": self.interrupted,
            "note": self.note,
        }
        if self.metrics:
            row["metrics"] = self.metrics
        row["levels"] = [level._asdict() for level in self.levels]
        row["failures"] = [asdict(failure) for failure in self.failures]
        return row
