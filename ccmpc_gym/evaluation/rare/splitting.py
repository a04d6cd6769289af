"""Multilevel splitting: which episodes to play next, and what each of them weighs.

The first round is a plain count. Each later round keeps the episodes that came nearer than a new
threshold, and plays them again with fresh noise from the step at which they passed it. An episode
shares its weight with its branches, so the weight of those that collide is the collision rate.
Where the noise can be leaned, the count is the only round.
"""

import copy
import math
from collections.abc import Sequence
from itertools import accumulate
from typing import NamedTuple

import numpy as np
from scipy.stats import norm

from ccmpc_gym.checks import Array, Integers
from ccmpc_gym.evaluation.rare.levels import Level, deepest_reliable, inherit_uncertainty
from ccmpc_gym.evaluation.rare.population import Population
from ccmpc_gym.evaluation.rare.replay import CHECK_EPISODES, check_branch
from ccmpc_gym.evaluation.rare.trial import EpisodeSpec, Trial
from ccmpc_gym.evaluation.report import exact_interval
from ccmpc_gym.evaluation.rollout import episode_seeds

_COUNTED_SHARE = 0.2  # of the budget, for the first round
_ENOUGH_TO_COUNT = 3  # collisions in the first round; the whole budget then has about 15
_MAX_ROUNDS = 40
# The rounds are sized for no lower rate than would give this many collisions in the whole budget.
_MIN_EXPECTED_COLLISIONS = 1e-4

# Why a run counted its episodes in place of branching them, as its note says.
_FREQUENT_COLLISIONS = "That is enough to count, which is exact."
_NO_NEAR_MISS = "The clearance shows no near miss from which to branch, so all were counted."
_NOISE_CHANGES_NOTHING = "Fresh noise from np_random changed no episode, so the rest were counted."
_BRANCHES_GAVE_NOTHING = (
    "The count was completed, since {:,} branches found none and gave no lower bound."
)


class _Branching(NamedTuple):
    """Holds where the B branches of a round come from."""

    kept: Population  # the episodes that passed the round's threshold
    parent_indices: Integers  # (B,) the index in `kept` of each branch's parent


class Splitting:
    """Holds the state of a `stress` run between two rounds.

    Args:
        episodes: the budget.
        seed: fixes every round.
        leans: whether the trials use importance sampling, so that there is only the count.

    Attributes:
        next_round: the episodes to play next; empty once the run has finished.
        played: the number of episodes in the finished rounds, without any that were dropped.
        counted: the plain episodes among them.
        population: the episodes of the last round, with their weights.
        has_branched: whether the population has branches, or only plain episodes.
        why_counted: if the run gave up branching, the reason in words; otherwise "".
    """

    def __init__(self, episodes: int, seed: int, leans: bool) -> None:
        self.leans = leans
        self.next_round: list[EpisodeSpec] = []
        self.played = 0
        self.counted: tuple[Trial, ...] = ()
        self.population = Population.of_plain_episodes([])
        self.has_branched = False
        self.why_counted = ""

        self._seed = seed
        self._episodes = episodes
        self._budget = episodes - CHECK_EPISODES  # what the replay check leaves for splitting
        self._passed_levels: tuple[Level, ...] = ()  # those down to the population's threshold
        self._counted_median = math.inf  # of the plain episodes' least clearances
        self._branching: _Branching | None = None  # None if the next round is a count
        self._plan_count(episodes if leans else math.ceil(_COUNTED_SHARE * self._budget))

    def after(self, trials: Sequence[Trial]) -> "Splitting":
        """Return the next state, from the `trials` of `next_round` in its order.

        This state stays as it is, so that Ctrl-C never leaves one that is half changed.
        """
        following = copy.copy(self)
        following.advance(trials)
        return following

    def advance(self, trials: Sequence[Trial]) -> None:
        """Take in the `trials` of `next_round`, and plan the round after it, in place."""
        self.played += len(trials)
        self.next_round = []
        if self._branching is None:
            self._take_count(trials)
        else:
            self._take_branches(trials, self._branching)
        if not self.next_round and self._count_would_bound_lower():
            self._complete_the_count()

    def levels(self, population: Population) -> tuple[Level, ...]:
        """Return the levels that earlier rounds passed, and then those of `population`."""
        levels = (*self._passed_levels, *population.levels())
        return tuple(accumulate(levels, inherit_uncertainty))

    @property
    def _remaining(self) -> int:
        return self._budget - self.played

    def _take_count(self, trials: Sequence[Trial]) -> None:
        self.counted += tuple(trials)
        self.population = Population.of_plain_episodes(self.counted)
        self._counted_median = self.population.median()
        if self.why_counted or self.leans:
            return
        if self.population.collided.sum() >= _ENOUGH_TO_COUNT:
            self._plan_count(self._remaining, _FREQUENT_COLLISIONS)
            return
        self._plan_branches()
        if self._branching is None:
            self._plan_count(self._remaining, _NO_NEAR_MISS)

    def _take_branches(self, branches: Sequence[Trial], branching: _Branching) -> None:
        kept, parent_indices = branching
        parents = [kept.trials[index] for index in parent_indices]
        for parent, branch in zip(parents, branches, strict=True):
            check_branch(branch, parent.first_below(kept.threshold))
        if not self.has_branched and all(map(Trial.ends_like, parents, branches)):
            self._plan_count(self._remaining, _NOISE_CHANGES_NOTHING)
            return

        previous = self.population
        if kept.threshold < previous.threshold:
            self._passed_levels += tuple(previous.levels(down_to=kept.threshold))
            self._passed_levels += (previous.level_at(kept.threshold),)
        branch_counts = np.bincount(parent_indices, minlength=len(kept.trials))
        parent_weights = kept.weights / (1 + branch_counts)
        weights = np.append(parent_weights, parent_weights[parent_indices])
        self.population = Population([*kept.trials, *branches], weights, kept.threshold)
        self.has_branched = True
        if self._remaining:
            self._plan_branches()

    def _count_would_bound_lower(self) -> bool:
        """Return whether nothing has collided, and counting the whole budget bounds it lower."""
        if self.population.collided.any() or len(self.counted) == self._episodes:
            return False
        if not self.has_branched:
            return True
        deepest = deepest_reliable(self.levels(self.population))
        _, count_high = exact_interval(0, self._episodes)
        return deepest is None or deepest.high > count_high

    def _complete_the_count(self) -> None:
        """Drop all branches, and plan plain episodes up to the whole budget."""
        reason = self.why_counted
        if self.has_branched:
            reason = _BRANCHES_GAVE_NOTHING.format(self.played - len(self.counted))
        self.played = len(self.counted)
        self.has_branched = False
        self._passed_levels = ()
        self._plan_count(self._episodes - self.played, reason)

    def _plan_count(self, episodes: int, reason: str = "") -> None:
        """Make the next round so many more plain episodes."""
        already_counted = len(self.counted)
        seeds = episode_seeds(self._seed, already_counted + episodes)[already_counted:]
        self.next_round = [EpisodeSpec(seed) for seed in seeds]
        self._branching = None
        self.why_counted = reason

    def _plan_branches(self) -> None:
        """Make the next round branches of the nearer episodes, if any of them can branch."""
        population = self.population
        wanted = max(min(len(population.trials) // 2, self._round_size(reduction=2.0)), 1)
        threshold = population.threshold_for(wanted)
        if threshold is None and not self.has_branched:
            return
        kept = population if threshold is None else population.below(threshold)

        branch_steps = np.array([trial.first_below(kept.threshold).step for trial in kept.trials])
        last_steps = np.array([trial.collision_step or trial.steps for trial in kept.trials])
        can_branch = branch_steps < last_steps
        if not can_branch.any():
            return

        # Where clearances tie, as on a grid, fewer are kept, and so fewer rounds are needed.
        size = self._round_size(reduction=2 * max(wanted / len(kept.trials), 1))
        generator = np.random.default_rng([self._seed, self.played])
        chosen = _systematic_sample(kept.weights[can_branch], size, generator)
        parent_indices = np.flatnonzero(can_branch)[chosen]
        seeds = generator.choice(2**32, size, replace=False).tolist()
        self._branching = _Branching(kept, parent_indices)
        self.next_round = [
            kept.trials[index].spec.branch(int(branch_steps[index]), seed)
            for index, seed in zip(parent_indices, seeds, strict=True)
        ]

    def _round_size(self, reduction: float) -> int:
        """Return an even share of the remaining budget, for the rounds that are still needed.

        Args:
            reduction: the factor by which each round divides the probability.
        """
        probability = self.population.weights.sum() / 2 if self.has_branched else 0.25
        needed_reduction = max(probability / self._guess_rate(), 2)
        rounds = math.ceil(math.log2(needed_reduction) / math.log2(reduction))
        smallest = math.ceil(self._budget / _MAX_ROUNDS)
        return min(max(self._remaining // rounds, smallest), self._remaining)

    def _guess_rate(self) -> float:
        """Guess the collision rate. A wrong guess costs precision, and no more."""
        clearance, probability = self.population.tail_point()
        if clearance == -math.inf:  # the tail has reached the collisions
            return probability
        lowest_rate = _MIN_EXPECTED_COLLISIONS / self._budget
        median = self._counted_median
        if 0 < clearance < median < math.inf and probability < 0.5:
            # Extrapolate to a clearance of 0, as if the least clearance were normal.
            sigmas = norm.isf(probability) * median / (median - clearance)
            return max(lowest_rate, float(norm.sf(sigmas)))
        return lowest_rate


def _systematic_sample(weights: Array, count: int, generator: np.random.Generator) -> Integers:
    """Return `count` indices into `weights`, by systematic sampling.

    Heavier episodes get more branches, which evens the weights out.
    """
    cumulative = np.cumsum(weights)
    points = (np.arange(count) + generator.random()) * cumulative[-1] / count
    return np.searchsorted(cumulative[:-1], points, side="right")
