"""The probability that an episode comes nearer than some clearance, and how well it is known."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.stats import gamma

from ccmpc_gym.checks import Array, Integers

# With fewer, intervals on random walks with exact answers cover the truth too seldom.
MIN_ANCESTORS = 8.0
TAIL = 0.025  # the probability beyond each end of a 95% interval


class Level(NamedTuple):
    """Holds the probability that an episode comes nearer than a clearance.

    Attributes:
        clearance: the clearance, in the units of `info["clearance"]`.
        probability: the estimate.
        low: the lower end of its 95% interval.
        high: the upper end of its 95% interval.
        ancestors: the effective sample size: how many independent episodes the estimate is worth.
    """

    clearance: float
    probability: float
    low: float
    high: float
    ancestors: float

    @property
    def reliable(self) -> bool:
        """Whether it rests on enough ancestors for its interval to be trusted."""
        return self.ancestors >= MIN_ANCESTORS


def estimate_level(clearance: float, seeds: Integers, weights: Array) -> Level:
    """Return a level from the K weighted episodes that came nearer than its `clearance`.

    The interval is Fay and Feuer's (1997) gamma interval for a weighted sum of rare counts.

    Args:
        clearance: the level.
        seeds: (K,) each episode's seed. Only episodes of different seeds are independent.
        weights: (K,) each episode's weight. Their sum is the probability.
    """
    _, ancestor_indices = np.unique(seeds, return_inverse=True)
    ancestor_weights = np.bincount(ancestor_indices, weights)
    total = ancestor_weights.sum()
    shares = ancestor_weights / total
    relative_variance = (shares**2).sum()
    relative_low = gamma.ppf(TAIL, 1 / relative_variance, scale=relative_variance)

    # The upper end allows for one more ancestor, as heavy as the heaviest.
    largest_share = shares.max()
    scale = (relative_variance + largest_share**2) / (1 + largest_share)
    relative_high = gamma.ppf(1 - TAIL, (1 + largest_share) / scale, scale=scale)
    return Level(
        clearance=clearance,
        probability=min(float(total), 1.0),
        low=min(float(total * relative_low), 1.0),
        high=min(float(total * relative_high), 1.0),
        ancestors=float(1 / relative_variance),
    )


def inherit_uncertainty(above: Level, level: Level) -> Level:
    """Return `level`, widened so that it is known no better than the level `above` it.

    Where it seems to be known better, the branches of a heavy ancestor have died out by chance,
    and the estimate is too low.
    """
    share = level.probability / above.probability
    return level._replace(
        low=min(level.low, share * above.low),
        high=max(level.high, share * above.high),
        ancestors=min(level.ancestors, above.ancestors),
    )


def deepest_reliable(levels: Sequence[Level]) -> Level | None:
    """Return the last reliable one of `levels`, which are in order of falling clearance."""
    return next((level for level in reversed(levels) if level.reliable), None)
