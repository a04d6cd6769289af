"""Turns the episodes of a `stress` run into the claims that they support."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ccmpc_gym.evaluation.metrics import mean_metrics
from ccmpc_gym.evaluation.rare.estimate import Estimate, Failure
from ccmpc_gym.evaluation.rare.levels import (
    MIN_ANCESTORS,
    TAIL,
    Level,
    deepest_reliable,
    estimate_level,
    inherit_uncertainty,
)
from ccmpc_gym.evaluation.rare.population import Population
from ccmpc_gym.evaluation.rare.splitting import Splitting
from ccmpc_gym.evaluation.rare.trial import Trial
from ccmpc_gym.evaluation.report import exact_interval


class _Claim(NamedTuple):
    """Holds the fields of an `Estimate` that depend on the method."""

    rate: float
    interval: tuple[float, float]
    reliable: bool
    ancestors: float
    note: str


def conclude(splitting: Splitting, current_round: Sequence[Trial]) -> Estimate:
    """Return the estimate of a run, whether it has finished or not.

    Args:
        splitting: the state after the last whole round.
        current_round: the finished trials of a round that was cut short, if any.
    """
    counted = list(splitting.counted)
    population = splitting.population
    if not splitting.has_branched:
        # Part of a count is still a count, but part of a round of branches has no weights.
        counted += [trial for trial in current_round if not trial.branches]
        population = Population.of_plain_episodes(counted)
    collisions = sum(trial.collision for trial in counted)
    levels = splitting.levels(population)

    if splitting.has_branched:
        claim = _claim_by_splitting(population, levels, exact_interval(collisions, len(counted)))
        claim = _with_advice(claim, splitting.played)
    else:
        claim = _claim_by_count(collisions, len(counted), splitting.why_counted)
    new_branches = [trial for trial in current_round if trial.branches]
    failures = _failures_of_trials([*population.trials, *new_branches])
    if splitting.leans:
        claim = _claim_by_importance_sampling(counted, claim)
        failures += _failures_of_copies(counted)

    return Estimate(
        **claim._asdict(),
        failures=_ancestors_first(failures),
        levels=levels,
        episodes=splitting.played + len(current_round),
        counted_episodes=len(counted),
        counted_collisions=collisions,
        metrics=mean_metrics([trial.metrics for trial in counted]),
        interrupted=bool(splitting.next_round),
    )


def _claim_by_count(collisions: int, episodes: int, why_counted: str) -> _Claim:
    if collisions:
        outcome = f"{collisions:,} of {episodes:,} plain episodes collided"
    else:
        outcome = f"None of {episodes:,} plain episodes collided, so only the upper bound holds"
    return _Claim(
        rate=collisions / max(episodes, 1),
        interval=exact_interval(collisions, episodes),
        reliable=collisions > 0,
        ancestors=collisions,
        note=f"{outcome}. {why_counted}".strip(),
    )


def _claim_by_importance_sampling(trials: Sequence[Trial], count: _Claim) -> _Claim:
    """Return the claim from the trials' weights, unless their plain `count` says more."""
    weights = np.array([trial.weight for trial in trials], float) / max(len(trials), 1)
    if not weights.any():
        return count._replace(note=f"{count.note} Nor did any copy with leaned noise.")
    sampled = estimate_level(0.0, np.arange(len(trials)), weights)
    rate = sampled.probability
    count_low, count_high = count.interval
    is_narrower = sampled.high - sampled.low < count_high - count_low
    if count.reliable and not (sampled.reliable and is_narrower):
        return count

    if sampled.reliable:
        high = sampled.high if count.reliable else min(sampled.high, max(count_high, rate))
        interval = (sampled.low, high)
        note = (
            f"The rate is estimated from copies with leaned noise, whose collisions are worth "
            f"{sampled.ancestors:.0f} independent ancestors."
        )
    else:
        interval = (_markov_lower_bound(rate), max(count_high, rate))
        note = (
            f"{count.note} Copies with leaned noise did, but are worth fewer than "
            f"{MIN_ANCESTORS:.0f} independent ancestors, which is too few for a rate."
        )
    return _Claim(rate, interval, sampled.reliable, sampled.ancestors, note)


def _claim_by_splitting(
    population: Population, levels: Sequence[Level], count_interval: tuple[float, float]
) -> _Claim:
    """Return the claim from the last round. `count_interval` is the exact one of the first."""
    count_low, count_high = count_interval
    bound, reason = _upper_bound(levels, count_high)
    if not population.collided.any():
        note = f"No episode collided, so only the upper bound holds: {reason}."
        return _Claim(rate=0.0, interval=(0.0, bound), reliable=False, ancestors=0.0, note=note)

    collided = inherit_uncertainty(levels[-1], population.collision_level())
    rate = collided.probability
    if collided.reliable:
        interval = (collided.low, collided.high)
        note = f"The collisions are worth {collided.ancestors:.0f} independent ancestors."
    else:
        low = max(count_low, _markov_lower_bound(rate))
        interval = (min(low, rate), max(bound, rate))
        note = (
            f"Too few ancestors survived: the collisions are worth fewer than "
            f"{MIN_ANCESTORS:.0f} independent ones. They are real, but in place of a rate there is "
            f"only an upper bound: {reason}."
        )
    return _Claim(rate, interval, collided.reliable, collided.ancestors, note)


def _markov_lower_bound(rate: float) -> float:
    """Return the lower end of the 95% interval of any unbiased estimate of a rate.

    By Markov's inequality, such an estimate exceeds the truth / TAIL with probability TAIL at most.
    """
    return TAIL * rate


def _upper_bound(levels: Sequence[Level], count_high: float) -> tuple[float, str]:
    """Return the lowest upper bound on the collision rate, and where it comes from, in words.

    A collision passes every level, so the probability of any level bounds its rate.
    """
    deepest = deepest_reliable(levels)
    if deepest is None or deepest.high >= count_high:
        return count_high, "it is that of the plain episodes"
    return deepest.high, f"it is that of a clearance under {deepest.clearance:.3g}"


def _with_advice(claim: _Claim, episodes: int) -> _Claim:
    """Add a note if a plain count of as many episodes would at least halve the upper bound.

    Where collisions come without warning, splitting finds them but a count bounds them best.
    """
    _, count_high = exact_interval(round(claim.rate * episodes), episodes)
    _, high = claim.interval
    if claim.reliable or high < 2 * count_high:
        return claim
    advice = f"With `evaluate`, as many episodes may bring it down to {count_high:.2g}."
    return claim._replace(note=f"{claim.note} {advice}")


def _failures_of_trials(trials: Sequence[Trial]) -> list[Failure]:
    return [
        Failure(trial.seed, trial.branches, trial.collision_step, trial.status)
        for trial in trials
        if trial.collision_step is not None
    ]


def _failures_of_copies(trials: Sequence[Trial]) -> list[Failure]:
    """Return the collision that each trial kept of its copies, the heaviest first."""
    collisions = [(trial.leaned, trial.seed) for trial in trials if trial.leaned is not None]
    return [
        Failure(
            seed=ancestor_seed,
            branches=((collision.start, collision.seed),),
            step=collision.step,
            status=collision.status,
            lean=collision.lean,
        )
        for collision, ancestor_seed in sorted(collisions, reverse=True)
    ]


def _ancestors_first(failures: Sequence[Failure]) -> tuple[Failure, ...]:
    """Put one failure of each ancestor first, since its other branches show much the same."""
    first_by_seed: dict[int, Failure] = {}
    others = []
    for failure in failures:
        if failure.seed in first_by_seed:
            others.append(failure)
        else:
            first_by_seed[failure.seed] = failure
    return (*first_by_seed.values(), *others)
