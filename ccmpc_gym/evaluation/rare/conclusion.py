"""From the episodes of a `stress` run to the claims that they bear."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ccmpc_gym.evaluation.metrics import mean_metrics
from ccmpc_gym.evaluation.rare.estimate import (
    FEWEST_ANCESTORS,
    Estimate,
    Failure,
    Level,
    deepest_reliable,
    no_surer,
    weighed,
)
from ccmpc_gym.evaluation.rare.population import Population
from ccmpc_gym.evaluation.rare.splitting import Splitting
from ccmpc_gym.evaluation.rare.trial import Trial
from ccmpc_gym.evaluation.report import exact_interval

_TAIL = 0.025


class _Claim(NamedTuple):
    rate: float
    interval: tuple[float, float]
    reliable: bool
    ancestors: float
    note: str


def conclude(splitting: Splitting, unfinished: Sequence[Trial]) -> Estimate:
    """`unfinished` are the trials of a round that was cut short."""
    counted, population = list(splitting.counted), splitting.population
    if not splitting.branching:  # part of a count is a count; part of a round of branches is not
        counted += [trial for trial in unfinished if not trial.branches]
        population = Population.counted(counted)
    collisions = sum(trial.collision for trial in counted)
    levels = splitting.levels(population)
    if splitting.branching:
        claim = _split(population, levels, exact_interval(collisions, len(counted)))
        claim = _with_advice(claim, splitting.played)
    else:
        claim = _count(collisions, len(counted), splitting.why_counted)
    found = (*population.trials, *(trial for trial in unfinished if trial.branches))
    failures = tuple(
        Failure(trial.seed, trial.branches, trial.collision_step, trial.status)
        for trial in found
        if trial.collision_step is not None
    )
    if splitting.leans:
        claim = _leaned(counted, claim)
        leaned = sorted(((one.leaned, one.seed) for one in counted if one.leaned), reverse=True)
        failures += tuple(
            Failure(seed, ((one.start, one.seed),), one.step, one.status, one.lean)
            for one, seed in leaned
        )
    return Estimate(
        **claim._asdict(),
        failures=_ancestors_first(failures),
        levels=levels,
        episodes=splitting.played + len(unfinished),
        counted_episodes=len(counted),
        counted_collisions=collisions,
        metrics=mean_metrics([trial.metrics for trial in counted]),
        interrupted=bool(splitting.scripts),
    )


def _ancestors_first(failures: tuple[Failure, ...]) -> tuple[Failure, ...]:
    """One of each ancestor, then the rest: branches of one episode show much the same."""
    firsts: dict[int, Failure] = {}
    for failure in failures:
        firsts.setdefault(failure.seed, failure)
    return tuple(sorted(failures, key=lambda failure: firsts[failure.seed] is not failure))


def _count(collisions: int, episodes: int, why: str) -> _Claim:
    seen = f"{collisions:,} of {episodes:,} plain episodes collided"
    if not collisions:
        seen = f"None of {episodes:,} plain episodes collided, so only the upper bound holds"
    note = f"{seen}. {why}".strip()
    interval = exact_interval(collisions, episodes)
    return _Claim(collisions / max(episodes, 1), interval, collisions > 0, collisions, note)


def _leaned(trials: Sequence[Trial], count: _Claim) -> _Claim:
    """By importance sampling, unless the `count` of the same episodes says more."""
    weights = np.array([trial.weight for trial in trials], float) / max(len(trials), 1)
    if not weights.any():
        return count._replace(note=f"{count.note} Nor did any copy with leaned noise.")
    level = weighed(0.0, np.arange(len(trials)), weights)
    (_, rate, low, high, ancestors), (least, most) = level, count.interval
    if count.reliable and not (level.reliable and high - low < most - least):
        return count
    if level.reliable:
        note = (
            f"The rate is estimated from copies with leaned noise, whose collisions are worth "
            f"{ancestors:.0f} independent ancestors."
        )
        high = high if count.reliable else min(high, max(most, rate))
        return _Claim(rate, (low, high), True, ancestors, note)
    note = (
        f"{count.note} Copies with leaned noise did, but are worth fewer than "
        f"{FEWEST_ANCESTORS:.0f} independent ancestors, which is too few for a rate."
    )
    return _Claim(rate, (_TAIL * rate, max(most, rate)), False, ancestors, note)


def _split(population: Population, levels: Sequence[Level], count: tuple[float, float]) -> _Claim:
    """`count` is the exact interval of the first round."""
    if not population.collided.any():
        high, reason = _upper_bound(levels, count[1])
        note = f"No episode collided, so only the upper bound holds: {reason}."
        return _Claim(0.0, (0.0, high), False, 0.0, note)
    collided = no_surer(levels[-1], population.weigh_collisions())
    _, rate, low, high, ancestors = collided
    if collided.reliable:
        note = f"The collisions are worth {ancestors:.0f} independent ancestors."
        return _Claim(rate, (low, high), True, ancestors, note)
    high, reason = _upper_bound(levels, count[1])
    note = (
        f"Too few ancestors survived: the collisions are worth fewer than "
        f"{FEWEST_ANCESTORS:.0f} independent ones. They are real, but in place of a rate there is "
        f"only an upper bound: {reason}."
    )
    # By Markov's inequality, an unbiased estimate is this seldom so many times the truth.
    low = max(count[0], _TAIL * rate)
    return _Claim(rate, (min(low, rate), max(high, rate)), False, ancestors, note)


def _with_advice(claim: _Claim, episodes: int) -> _Claim:
    """Where collisions come without warning, splitting finds them but a count bounds them best."""
    by_count = exact_interval(round(claim.rate * episodes), episodes)[1]
    if claim.reliable or claim.interval[1] < 2 * by_count:
        return claim
    advice = f"With `evaluate`, as many episodes may bring it down to {by_count:.2g}."
    return claim._replace(note=f"{claim.note} {advice}")


def _upper_bound(levels: Sequence[Level], by_count: float) -> tuple[float, str]:
    """A collision passes every level, so the probability of any level bounds its rate."""
    deepest = deepest_reliable(levels)
    if deepest is None or deepest.high >= by_count:
        return by_count, "it is that of the plain episodes"
    return deepest.high, f"it is that of a clearance under {deepest.clearance:.3g}"
