"""From the episodes of a splitting run to the claims that they bear."""

from collections.abc import Sequence
from itertools import accumulate
from typing import NamedTuple

from ccmpc_gym.evaluation.metrics import mean_metrics
from ccmpc_gym.evaluation.rare.estimate import FEWEST_ANCESTORS, Estimate, Failure, Level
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
    levels = tuple(accumulate((*splitting.passed, *population.levels()), _no_surer))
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


def _no_surer(above: Level, level: Level) -> Level:
    """A level is known no better than the one above it.

    Where it seems to be, a heavy family has died out by chance, and the estimate is too low.
    """
    share = level.probability / above.probability
    return level._replace(
        low=min(level.low, share * above.low),
        high=max(level.high, share * above.high),
        ancestors=min(level.ancestors, above.ancestors),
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


def _split(population: Population, levels: Sequence[Level], count: tuple[float, float]) -> _Claim:
    """`count` is the exact interval of the first round."""
    if not population.collided.any():
        high, reason = _upper_bound(levels, count[1])
        note = f"No episode collided, so only the upper bound holds: {reason}."
        return _Claim(0.0, (0.0, high), False, 0.0, note)
    collided = _no_surer(levels[-1], population.weigh_collisions())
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
    deepest = next((level for level in reversed(levels) if level.reliable), None)
    if deepest is None or deepest.high >= by_count:
        return by_count, "it is that of the plain episodes"
    return deepest.high, f"it is that of a clearance under {deepest.clearance:.3g}"
