"""How far a robot takes to stop, found by trying its model out."""

from functools import lru_cache, partial
from typing import NamedTuple

import numpy as np

from ccmpc_gym.checks import Array
from ccmpc_gym.robots.agility import one_at_a_limit, trial_steps
from ccmpc_gym.robots.dynamics import Dynamics
from ccmpc_gym.robots.rate_limiter import RateLimiter, steps_between

_RUN_UP, _TO_STOP = 10, 150  # stages
_STRENGTHS = np.array([0.3, 1.0])  # of the input for the run-up, which gives two speeds
_MOVES = 0.05  # of the fastest run-up's speed
_AT_REST = 1e-3  # of the speed
_STRAIGHT = 0.25  # of the distance, to the side: to turn away is not to stop
_TINY = 1e-9


class StoppingLaw(NamedTuple):
    """From the velocity v, the robot stops within `v (lag + |v / deceleration| / 2)`."""

    lag: float  # seconds
    deceleration: Array  # (d,) m/s^2; infinite if the distance only grows as the speed does


@lru_cache(maxsize=32)
def stopping_law(
    dynamics: Dynamics, fraction: float, states: tuple[int, ...]
) -> StoppingLaw | None:
    """Of those `states`, with `fraction` of the inputs' range.

    None if they stop at once, or cannot stand still.

    The robot sets off on each input in turn, and then brakes on the one that does it best.
    """
    speeds, distances, axes = [], [], []
    with np.errstate(all="ignore"):
        velocities, ends, pushes = _run_ups(dynamics, list(states))
        fastest = np.linalg.norm(velocities, axis=-1).max(initial=0)
        for pair, *run_ups in zip(velocities, ends, pushes, strict=True):
            slow, fast = np.linalg.norm(pair, axis=1)
            if slow > _MOVES * _STRENGTHS[0] * fastest and fast > 1.1 * slow:
                speeds.append((slow, fast))
                distances.append(
                    [*map(partial(_distance, dynamics, fraction, list(states)), *run_ups, pair)]
                )
                axes.append(np.abs(pair[1]).argmax())
    slow, fast = np.reshape(speeds, (-1, 2)).T
    seconds = np.divide(distances, speeds).reshape(-1, 2)
    stops = np.isfinite(seconds).all(axis=1)
    if not stops.any() or seconds[stops].max() < _AT_REST:
        return None
    seconds, slow, fast, along = seconds[stops], slow[stops], fast[stops], np.array(axes)[stops]
    slopes = ((seconds[:, 1] - seconds[:, 0]) / (fast - slow)).clip(min=_TINY)
    lag = max(float((seconds[:, 0] - slopes * slow).max()), 0.0)
    # A robot that turns may brake along any axis as it did along its worst.
    worst = [
        slopes[along == k] if dynamics.linear and k in along else slopes for k in range(len(states))
    ]
    return StoppingLaw(lag, 0.5 / np.array([own.max() for own in worst]))


def _run_ups(dynamics: Dynamics, position: list[int]) -> tuple[Array, ...]:
    """The velocities, states and inputs (K, 2, ...) at the end of those that its bounds allow."""
    start, rest = np.clip(0.0, dynamics.state_low, dynamics.state_high), dynamics.rest_input
    pushes = (one_at_a_limit(dynamics, 1.0) - rest)[:, None] * _STRENGTHS[:, None]
    inputs = rest + np.vstack([*pushes, 0 * rest])
    steps = trial_steps(dynamics)
    plans = inputs[:, None].repeat(_RUN_UP, axis=1)
    predictor = dynamics.predictor((steps,) * _RUN_UP)
    knots = predictor.predict(np.tile(start, (len(plans), 1)), plans)[0].knots
    velocities = (knots[:, -1] - knots[:, -2])[:, position] * 2 / (steps * dynamics.step_seconds())
    pushed_past = np.where(knots[:, 2] < start, dynamics.state_low, dynamics.state_high)
    forbidden = (knots[:, 2] != start) & (pushed_past == start)  # as reversing, with no such gear
    forbidden[:, position] = False
    usable = ~forbidden.any(axis=1) & np.isfinite(knots).all(axis=(1, 2))
    speeds = np.linalg.norm(velocities, axis=1)
    stands = speeds[-1] <= _MOVES * np.nan_to_num(speeds).max()
    chosen = usable[:-1].reshape(-1, 2).all(axis=1) & stands
    pairs = len(chosen), 2, -1
    return tuple(one[:-1].reshape(pairs)[chosen] for one in (velocities, knots[:, -1], inputs))


def _distance(
    dynamics: Dynamics,
    fraction: float,
    position: list[int],
    state: Array,
    push: Array,
    velocity: Array,
) -> float:
    """The least in which one held input stops it along `velocity`; infinite if none does."""
    inputs = np.vstack([one_at_a_limit(dynamics, fraction), dynamics.rest_input])
    plans, speed = inputs[:, None].repeat(_TO_STOP, axis=1), np.linalg.norm(velocity)
    lengths = (trial_steps(dynamics),) * _TO_STOP
    if dynamics.max_input_rate is not None:
        changes = dynamics.step_seconds() * dynamics.max_input_rate
        smoother = RateLimiter(*np.tile([[push], [changes]], (1, len(plans), 1)))
        plans = smoother.follow(plans, steps_between(np.array(lengths), fraction))
    predictor = dynamics.predictor(lengths)
    knots = predictor.predict(np.tile(state, (len(plans), 1)), plans)[0].knots
    moved = (knots - state)[..., position]
    along, least = moved @ velocity / speed, np.inf
    aside = np.linalg.norm(moved - along[..., None] * velocity / speed, axis=2)
    speeds = np.diff(along[:, ::2]) / (trial_steps(dynamics) * dynamics.step_seconds())
    for way, off, stopped in zip(along, aside, speeds <= _AT_REST * speed, strict=True):
        last = 2 * stopped.argmax()  # the knot before the stage in which it stops
        distance = way[: last + 3].max()
        if stopped.any() and off[: last + 1].max() <= _STRAIGHT * distance + _TINY:
            least = min(least, distance)
    return float(least)
