"""Which episodes to play next, and what each of them weighs.

The first round is a plain count. Each later round keeps the episodes that came nearer than a new
level, and plays them again with fresh noise from the step at which they passed it. An episode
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

from ccmpc_gym.evaluation.rare.estimate import Level, deepest_reliable, no_surer
from ccmpc_gym.evaluation.rare.population import Population
from ccmpc_gym.evaluation.rare.replay import CHECK_EPISODES, check_branch
from ccmpc_gym.evaluation.rare.trial import Script, Trial
from ccmpc_gym.evaluation.report import exact_interval
from ccmpc_gym.evaluation.rollout import episode_seeds

_COUNTED_SHARE = 0.2  # of the budget, for the first round
_ENOUGH_TO_COUNT = 3  # collisions in the first round; the whole budget then has about 15
_MOST_ROUNDS = 40
_DEEPEST = 1e-4  # collisions in a count of the whole budget: no plan reaches for a lower rate

_FREQUENT = "That is enough to count, which is exact."
_NO_LEVELS = "The clearance shows no near miss from which to branch, so all were counted."
_IN_VAIN = "Fresh noise from np_random changed no episode, so the rest were counted."
_UNBEATEN = "The count was completed, since {:,} branches found none and gave no lower bound."


class _Round(NamedTuple):
    kept: Population
    parents: np.ndarray  # for each branch, its parent's row in `kept`


class Splitting:
    """The state between two rounds. `scripts` are the next round's, and empty at the end."""

    def __init__(self, episodes: int, seed: int, leans: bool) -> None:
        self._episodes, self._budget = episodes, episodes - CHECK_EPISODES
        self._seed, self.played, self.leans = seed, 0, leans
        self.scripts: list[Script] = []
        self.counted: tuple[Trial, ...] = ()
        self.population = Population.counted([])
        self.passed: tuple[Level, ...] = ()  # the levels down to the population's
        self.branching, self.why_counted = False, ""
        self._round: _Round | None = None
        self._plan_count(episodes if leans else math.ceil(_COUNTED_SHARE * self._budget))

    def after(self, trials: Sequence[Trial]) -> "Splitting":
        """The next state, from the trials of `scripts`. A copy, so Ctrl-C leaves no half of it."""
        following = copy.copy(self)
        following.advance(trials)
        return following

    def advance(self, trials: Sequence[Trial]) -> None:
        self.played += len(trials)
        self.scripts = []
        if self._round is None:
            self._take_count(trials)
        else:
            self._take_branches(trials, *self._round)
        if not self.scripts and self._loses_to_a_count():
            why = _UNBEATEN.format(self.played - len(self.counted)) if self.branching else ""
            self.played, self.branching, self.passed = len(self.counted), False, ()
            self._plan_count(self._episodes - self.played, why or self.why_counted)

    def levels(self, population: Population) -> tuple[Level, ...]:
        """Those that were passed, and then those of the `population`."""
        return tuple(accumulate((*self.passed, *population.levels()), no_surer))

    def _loses_to_a_count(self) -> bool:
        """Whether nothing has collided, and counting the whole budget would give a lower bound."""
        if self.population.collided.any() or len(self.counted) == self._episodes:
            return False
        deepest = deepest_reliable(self.levels(self.population)) if self.branching else None
        return deepest is None or deepest.high > exact_interval(0, self._episodes)[1]

    @property
    def _left(self) -> int:
        return self._budget - self.played

    def _take_count(self, trials: Sequence[Trial]) -> None:
        self.counted += tuple(trials)
        self.population = Population.counted(self.counted)
        self._median = self.population.median()
        if self.why_counted or self.leans:
            return
        if self.population.collided.sum() >= _ENOUGH_TO_COUNT:
            self._plan_count(self._left, _FREQUENT)
        elif not self._plan_branches():
            self._plan_count(self._left, _NO_LEVELS)

    def _take_branches(self, trials: Sequence[Trial], kept: Population, rows: np.ndarray) -> None:
        parents = [kept.trials[row] for row in rows]
        for parent, child in zip(parents, trials, strict=True):
            check_branch(child, *parent.first_below(kept.level))
        if not self.branching and all(map(Trial.ends_like, parents, trials)):
            self._plan_count(self._left, _IN_VAIN)
            return
        before = self.population
        if kept.level < before.level:
            self.passed += (*before.levels(kept.level), before.weigh(kept.level))
        shares = kept.weights / (1 + np.bincount(rows, minlength=len(kept.trials)))
        weights = np.append(shares, shares[rows])
        self.population = Population([*kept.trials, *trials], weights, kept.level)
        self.branching = True
        if self._left:
            self._plan_branches()

    def _plan_count(self, episodes: int, why: str = "") -> None:
        seeds = episode_seeds(self._seed, len(self.counted) + episodes)[len(self.counted) :]
        self.scripts, self._round, self.why_counted = [Script(seed) for seed in seeds], None, why

    def _plan_branches(self) -> bool:
        """Whether there is anything to branch."""
        population = self.population
        wanted = max(min(len(population.trials) // 2, self._round_size(2.0)), 1)
        level = population.level_for(wanted)
        if level is None and not self.branching:
            return False
        kept = population if level is None else population.below(level)
        steps = np.array([trial.first_below(kept.level)[0] for trial in kept.trials])
        has_future = steps < [trial.collision_step or trial.steps for trial in kept.trials]
        if not has_future.any():
            return False
        # Where clearances tie, as on a grid, fewer are kept, and so fewer rounds are needed.
        episodes = self._round_size(2 * max(wanted / len(kept.trials), 1))
        generator = np.random.default_rng([self._seed, self.played])
        # Systematic sampling: heavier episodes get more branches, which evens the weights out.
        bounds = np.cumsum(kept.weights[has_future])
        marks = (np.arange(episodes) + generator.random()) * bounds[-1] / episodes
        rows = np.flatnonzero(has_future)[np.searchsorted(bounds[:-1], marks, "right")]
        seeds = generator.choice(2**32, episodes, replace=False).tolist()
        self._round = _Round(kept, rows)
        self.scripts = [
            kept.trials[row].script.branch(int(steps[row]), seed)
            for row, seed in zip(rows, seeds, strict=True)
        ]
        return True

    def _round_size(self, fall: float) -> int:
        """An even share of what is left, if each round divides the probability by `fall`."""
        clearance, probability = self.population.tip()
        goal = _DEEPEST / self._budget
        if clearance == -math.inf:
            goal = probability
        elif 0 < clearance < self._median < math.inf and probability < 0.5:
            # As if the least clearance were normal. A wrong guess costs precision, and no more.
            sigmas = norm.isf(probability) * self._median / (self._median - clearance)
            goal = max(goal, float(norm.sf(sigmas)))
        start = self.population.weights.sum() / 2 if self.branching else 0.25
        rounds = math.ceil(math.log2(max(start / goal, 2)) / math.log2(fall))
        return min(max(self._left // rounds, math.ceil(self._budget / _MOST_ROUNDS)), self._left)
