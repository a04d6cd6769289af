"""What `stress` found, and what may be claimed from it."""

from collections.abc import Iterator, Sequence
from dataclasses import asdict, dataclass
from typing import Any, NamedTuple

import gymnasium as gym
import numpy as np
from scipy.stats import gamma

from ccmpc_gym.checks import Array
from ccmpc_gym.evaluation.actor import Actor
from ccmpc_gym.evaluation.report import exact_interval
from ccmpc_gym.evaluation.rollout import Branches, Lean, play, preserved_global_randomness
from ccmpc_gym.policies.model import fitted_to

# With fewer, intervals on walks with exact answers cover the truth too seldom.
FEWEST_ANCESTORS = 8.0


class Level(NamedTuple):
    """The probability that an episode comes nearer than `clearance`, and its 95% interval."""

    clearance: float
    probability: float
    low: float
    high: float
    ancestors: float  # how many independent episodes it is worth

    @property
    def reliable(self) -> bool:
        return self.ancestors >= FEWEST_ANCESTORS


def weighed(clearance: float, seeds: np.ndarray, weights: Array) -> Level:
    """From the episodes below a level. Only those of different `seeds` are independent.

    The interval is Fay and Feuer's (1997) for a weighted sum of rare counts.
    """
    families = np.bincount(np.unique(seeds, return_inverse=True)[1], weights)
    total = families.sum()
    shares = families / total
    squares, largest = (shares**2).sum(), shares.max()
    low = gamma.ppf(0.025, 1 / squares, scale=squares)
    scale = (squares + largest**2) / (1 + largest)
    high = gamma.ppf(0.975, (1 + largest) / scale, scale=scale)
    probability, low, high = np.minimum(total * np.array([1, low, high]), 1).tolist()
    return Level(clearance, probability, low, high, float(1 / squares))


def no_surer(above: Level, level: Level) -> Level:
    """A level is known no better than the one above it.

    Where it seems to be, a heavy family has died out by chance, and the estimate is too low.
    """
    share = level.probability / above.probability
    return level._replace(
        low=min(level.low, share * above.low),
        high=max(level.high, share * above.high),
        ancestors=min(level.ancestors, above.ancestors),
    )


def deepest_reliable(levels: Sequence[Level]) -> Level | None:
    return next((level for level in reversed(levels) if level.reliable), None)


@dataclass(frozen=True)
class Failure:
    """An episode that collides. After each (step, seed) of `branches`, its noise is that seed's."""

    seed: int
    branches: Branches
    step: int  # of the collision
    status: str | None  # the filter's, or a controller's own, at that step
    lean: Lean = ()  # of the noise after the last branch

    def replay(
        self, policy: Any, env: gym.Env, *, deterministic: bool = True, normalization: Any = None
    ) -> Iterator[dict[str, Any]]:
        """Play it in `env`, and give the `info` of the reset and of each step as it happens."""
        actor = Actor(fitted_to(env, policy, normalization), deterministic)
        with preserved_global_randomness():
            for *_, info in play(actor, env, self.seed, self.branches, self.lean):
                yield info


@dataclass(frozen=True, repr=False)
class Estimate:
    """The probability of a collision in an episode; see docs/rare-collisions.md."""

    rate: float
    interval: tuple[float, float]
    reliable: bool  # if not, only `interval` holds
    note: str  # how it was found, and what holds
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
        return exact_interval(self.counted_collisions, self.counted_episodes)[1]

    def __repr__(self) -> str:
        rate = f"{self.rate:.2g} an episode" if self.reliable else "no reliable rate"
        low, high = self.interval
        return f"Estimate({rate}, 95% interval {low:.2g} to {high:.2g}. {self.note})"

    def to_dict(self) -> dict[str, Any]:
        """A row of the JSON file, less the settings that produced it."""
        names = (
            "reliable", "ancestors", "episodes", "counted_episodes", "counted_collisions", "bound",
            "interrupted", "note",
        )  # fmt: skip
        return {
            "rate": self.rate,
            "ci_low": self.interval[0],
            "ci_high": self.interval[1],
            "found": len(self.failures),
            **{name: getattr(self, name) for name in names},
            **({"metrics": self.metrics} if self.metrics else {}),
            "levels": [level._asdict() for level in self.levels],
            "failures": [asdict(failure) for failure in self.failures],
        }
