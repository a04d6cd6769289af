"""The weighted episodes of multilevel splitting, and the probabilities of the levels they pass."""

import math
from collections.abc import Sequence
from functools import cached_property

import numpy as np

from ccmpc_gym.checks import Array
from ccmpc_gym.evaluation.rare.levels import Level, estimate_level
from ccmpc_gym.evaluation.rare.trial import Trial

# Where ties leave a choice between a few episodes and all, the few must be this share of those
# that were wanted.
_MIN_KEPT_SHARE = 1 / 8
_MIN_TAIL_EPISODES = 10  # from which the tail is extrapolated


class Population:
    """Holds K episodes that all came nearer than a threshold, and their weights.

    Args:
        trials: the episodes.
        weights: (K,) their weights, which add up to the probability of passing the threshold.
        threshold: the clearance that they all passed.

    Attributes:
        collided: (K,) whether each episode collided.
    """

    def __init__(
        self, trials: Sequence[Trial], weights: Array, threshold: float = math.inf
    ) -> None:
        self.trials = trials
        self.weights = weights
        self.threshold = threshold
        self._nearest = np.array([trial.nearest for trial in trials])
        self._seeds = np.array([trial.seed for trial in trials])
        self.collided = np.array([trial.collision for trial in trials], dtype=bool)

    @classmethod
    def of_plain_episodes(cls, trials: Sequence[Trial]) -> "Population":
        """Return the population of independent episodes, which all weigh the same."""
        return cls(trials, np.full(len(trials), 1 / max(len(trials), 1)))

    @cached_property
    def _sorted_nearest(self) -> Array:
        return np.sort(self._nearest)

    def below(self, threshold: float) -> "Population":
        """Return the episodes that came nearer than `threshold`."""
        indices = np.flatnonzero(self._nearest < threshold).tolist()
        trials = [self.trials[index] for index in indices]
        return Population(trials, self.weights[indices], threshold)

    def threshold_for(self, count: int) -> float | None:
        """Return a clearance that about `count` episodes passed and some did not.

        It is None if too many episodes tie for there to be one.
        """
        clearances = self._sorted_nearest
        last_kept = clearances[min(count, len(clearances)) - 1]
        if clearances[-1] > last_kept:
            first_dropped = clearances[np.searchsorted(clearances, last_kept, side="right")]
            return float(first_dropped)
        # All the rest tie with the last one, so only those that came nearer can be kept.
        nearer_count = np.searchsorted(clearances, last_kept)
        return float(last_kept) if nearer_count >= _MIN_KEPT_SHARE * count else None

    def level_at(self, clearance: float) -> Level:
        """Return the probability of coming nearer than `clearance`. Some episode must have."""
        passed = self._nearest < clearance
        return estimate_level(clearance, self._seeds[passed], self.weights[passed])

    def collision_level(self) -> Level:
        """Return the probability of a collision. Some episode must have had one."""
        return estimate_level(0.0, self._seeds[self.collided], self.weights[self.collided])

    def levels(self, down_to: float = -math.inf) -> list[Level]:
        """Return the levels above `down_to` that half the episodes pass, a quarter, and so on."""
        thresholds = set()
        count = len(self.trials) // 2
        while count > 0:
            threshold = self.threshold_for(count)
            if threshold is not None and down_to < threshold < math.inf:
                thresholds.add(threshold)
            count //= 2
        return [self.level_at(threshold) for threshold in sorted(thresholds, reverse=True)]

    def median(self) -> float:
        """Return the median of the episodes' least clearances, without regard to their weights."""
        return float(self._sorted_nearest[len(self.trials) // 2])

    def tail_point(self) -> tuple[float, float]:
        """Return a clearance that about 1% of the episodes reach, and its probability."""
        size = len(self.trials)
        count = min(max(_MIN_TAIL_EPISODES, size // 100), size)
        clearance = self._sorted_nearest[count - 1]
        return float(clearance), float(self.weights[self._nearest <= clearance].sum())
