"""Weighted episodes, and the probabilities of the levels that they passed."""

import math
from collections.abc import Sequence
from functools import cached_property

import numpy as np

from ccmpc_gym.checks import Array
from ccmpc_gym.evaluation.rare.estimate import Level, weighed
from ccmpc_gym.evaluation.rare.trial import Trial

_FEWEST_KEPT = 1 / 8  # of the wanted number, where ties leave a choice between few and all
_TIP = 10  # episodes, from which the tail is extrapolated


class Population:
    """Episodes that all came nearer than `level`, with weights that add up to its probability."""

    def __init__(self, trials: Sequence[Trial], weights: Array, level: float = math.inf) -> None:
        self.trials, self.weights, self.level = trials, weights, level
        self.nearest = np.array([trial.nearest for trial in trials])
        self.seeds = np.array([trial.seed for trial in trials])
        self.collided = self.nearest == -math.inf

    @classmethod
    def counted(cls, trials: Sequence[Trial]) -> "Population":
        return cls(trials, np.full(len(trials), 1 / max(len(trials), 1)))

    @cached_property
    def _ranked(self) -> Array:
        return np.sort(self.nearest)

    def below(self, level: float) -> "Population":
        kept = np.flatnonzero(self.nearest < level).tolist()
        return Population([self.trials[row] for row in kept], self.weights[kept], level)

    def level_for(self, count: int) -> float | None:
        """A level that about `count` episodes passed and some did not, if ties allow one."""
        ranked = self._ranked
        last = ranked[min(count, len(ranked)) - 1]
        if ranked[-1] > last:
            return float(ranked[np.searchsorted(ranked, last, "right")])
        return float(last) if np.searchsorted(ranked, last) >= _FEWEST_KEPT * count else None

    def weigh(self, level: float) -> Level:
        kept = self.nearest < level
        return weighed(level, self.seeds[kept], self.weights[kept])

    def weigh_collisions(self) -> Level:
        return weighed(0.0, self.seeds[self.collided], self.weights[self.collided])

    def levels(self, down_to: float = -math.inf) -> list[Level]:
        """The probabilities of levels above `down_to`, each passed by about half as many."""
        counts = len(self.trials) >> np.arange(1, len(self.trials).bit_length())
        found = {self.level_for(count) for count in counts.tolist()} - {None}
        wanted = (one for one in found if one is not None and down_to < one < math.inf)
        return [self.weigh(level) for level in sorted(wanted, reverse=True)]

    def median(self) -> float:
        return float(self._ranked[len(self.trials) // 2])

    def tip(self) -> tuple[float, float]:
        """A clearance near the lowest, and its probability."""
        clearance = self._ranked[min(max(_TIP, len(self.trials) // 100), len(self.trials)) - 1]
        return float(clearance), float(self.weights[self.nearest <= clearance].sum())
