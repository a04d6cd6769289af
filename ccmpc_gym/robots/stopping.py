"""How far a robot takes to stop, found by simulating its model.

The robot takes a run-up on each input in turn, once gently and once at full strength. From the end
of each, it brakes with the held input that stops it soonest. The two speeds and the two distances
give the lag and the deceleration.
"""

from functools import lru_cache
from typing import NamedTuple

import numpy as np

from ccmpc_gym.checks import Array, Mask
from ccmpc_gym.robots.agility import single_axis_inputs, trial_steps
from ccmpc_gym.robots.dynamics import Dynamics, rest_state
from ccmpc_gym.robots.rate_limiter import RateLimiter, ramp_steps

_RUN_UP_STAGES = 10
_BRAKING_STAGES = 150
_GENTLE = 0.3  # the share of an input that the slower run-up uses
_MOVING = 0.05  # a robot stands still below this share of the fastest run-up's speed
_CLEARLY_FASTER = 1.1  # the least ratio of a pair's two speeds from which a slope can be read
_AT_REST = 1e-3  # a robot has stopped below this share of the speed from which it brakes
_AT_ONCE = 1e-3  # seconds; a stop whose distance over its speed is less takes no room
_STRAIGHT = 0.25  # the most sideways motion as a share of the distance: to turn away is not to stop
_TINY = 1e-9


class StoppingLaw(NamedTuple):
    """Says that from the velocity v, the robot stops within `v (lag + |v / deceleration| / 2)`.

    Attributes:
        lag: in seconds.
        deceleration: (d,) in m/s^2. It is huge if the distance only grows in proportion to v.
    """

    lag: float
    deceleration: Array


class _RunUp(NamedTuple):
    """Holds the end of a run-up."""

    state: Array  # (n,)
    input: Array  # (m,)
    velocity: Array  # (d,)
    speed: float


class _Braking(NamedTuple):
    """Holds the line `distance / speed = lag + slope * speed` through a pair of stops."""

    lag: float  # seconds
    slope: float  # s^2/m, which is half the inverse of the deceleration
    axis: int  # along which the robot mostly moved
    seconds: float  # the greater `distance / speed` of the two


@lru_cache(maxsize=32)
def stopping_law(
    dynamics: Dynamics, fraction: float, states: tuple[int, ...]
) -> StoppingLaw | None:
    """Return the law by which some states come to rest.

    Args:
        dynamics: the robot.
        fraction: the share of the inputs' range that it brakes with.
        states: the indices of the d states that are to stop, such as the position's.

    Returns:
        The law, or None if those states stop at once, or cannot stand still.
    """
    indices = list(states)
    with np.errstate(all="ignore"):
        trials = [
            _brake_from_pair(dynamics, fraction, indices, slow, fast)
            for slow, fast in _run_up_pairs(dynamics, indices)
        ]
    stops = [trial for trial in trials if trial is not None]
    if not stops or max(stop.seconds for stop in stops) < _AT_ONCE:
        return None
    worst_slopes = []
    for axis in range(len(indices)):
        along_axis = [stop for stop in stops if stop.axis == axis]
        # A robot that turns may brake along any axis as it did along its worst.
        relevant = along_axis if dynamics.linear and along_axis else stops
        worst_slopes.append(max(stop.slope for stop in relevant))
    lag = max(max(stop.lag for stop in stops), 0.0)
    return StoppingLaw(lag, deceleration=0.5 / np.array(worst_slopes))


def _run_up_pairs(dynamics: Dynamics, indices: list[int]) -> list[tuple[_RunUp, _RunUp]]:
    """Return a slow and a fast run-up, for each way in which an input moves the states `indices`.

    There are none if the robot moves even with its input at rest.
    """
    start = rest_state(dynamics)
    rest = dynamics.rest_input
    pushes = single_axis_inputs(dynamics, 1.0) - rest
    # The gentle inputs come first, then the full ones, and last the input at rest.
    inputs = rest + np.vstack([_GENTLE * pushes, pushes, 0 * rest])
    plans = inputs[:, None].repeat(_RUN_UP_STAGES, axis=1)
    steps = trial_steps(dynamics)
    predictor = dynamics.predictor((steps,) * _RUN_UP_STAGES)
    motion, _ = predictor.predict(np.tile(start, (len(plans), 1)), plans)
    ends = motion.knots[:, -1]
    # At its end, a stage moves by twice the way from its control point in one stage's time.
    velocities = (ends - motion.knots[:, -2])[:, indices] * 2 / (steps * dynamics.step_seconds())
    speeds = np.linalg.norm(velocities, axis=1)
    can_stand = speeds[-1] <= _MOVING * np.nan_to_num(speeds).max()
    if not can_stand:
        return []

    run_ups = list(map(_RunUp, ends, inputs, velocities, speeds))
    is_finite = np.isfinite(motion.knots).all(axis=(1, 2))
    usable = is_finite & ~_leaves_bounds_at_once(dynamics, indices, motion.knots[:, 2])
    count = len(pushes)
    pairs = [
        (run_ups[k], run_ups[count + k]) for k in range(count) if usable[k] and usable[count + k]
    ]
    fastest = max((run_up.speed for pair in pairs for run_up in pair), default=0.0)
    return [
        (slow, fast)
        for slow, fast in pairs
        if slow.speed > _MOVING * _GENTLE * fastest and fast.speed > _CLEARLY_FASTER * slow.speed
    ]


def _leaves_bounds_at_once(dynamics: Dynamics, ignored: list[int], states: Array) -> Mask:
    """Return which of `states` (K, n) have crossed a bound on which the `rest_state` lies.

    That is how a car with no reverse gear shows. The states at the `ignored` indices do not count.
    """
    start = rest_state(dynamics)
    bound_ahead = np.where(states < start, dynamics.state_low, dynamics.state_high)
    crossed = (states != start) & (bound_ahead == start)
    crossed[:, ignored] = False
    return crossed.any(axis=1)


def _brake_from_pair(
    dynamics: Dynamics, fraction: float, indices: list[int], slow: _RunUp, fast: _RunUp
) -> _Braking | None:
    """Brake from both run-ups. Return None unless the robot stops both times."""
    slow_seconds = _stopping_distance(dynamics, fraction, indices, slow) / slow.speed
    fast_seconds = _stopping_distance(dynamics, fraction, indices, fast) / fast.speed
    if not np.isfinite([slow_seconds, fast_seconds]).all():
        return None
    slope = max((fast_seconds - slow_seconds) / (fast.speed - slow.speed), _TINY)
    return _Braking(
        lag=float(slow_seconds - slope * slow.speed),
        slope=slope,
        axis=int(np.abs(fast.velocity).argmax()),
        seconds=max(slow_seconds, fast_seconds),
    )


def _stopping_distance(
    dynamics: Dynamics, fraction: float, indices: list[int], run_up: _RunUp
) -> float:
    """Return the least distance in which one held input stops the robot; infinite if none does."""
    steps = trial_steps(dynamics)
    lengths = (steps,) * _BRAKING_STAGES
    inputs = np.vstack([single_axis_inputs(dynamics, fraction), dynamics.rest_input])
    plans = inputs[:, None].repeat(_BRAKING_STAGES, axis=1)
    for_each_plan = (len(plans), 1)
    if dynamics.max_input_rate is not None:
        limiter = RateLimiter(
            present=np.tile(run_up.input, for_each_plan),
            changes=np.tile(dynamics.step_seconds() * dynamics.max_input_rate, for_each_plan),
        )
        plans = limiter.follow(plans, ramp_steps(np.array(lengths), fraction))
    motion, _ = dynamics.predictor(lengths).predict(np.tile(run_up.state, for_each_plan), plans)

    # Split each knot's offset into its parts along the run-up's velocity and across it.
    offsets = (motion.knots - run_up.state)[..., indices]
    speed = np.linalg.norm(run_up.velocity)
    ahead = offsets @ run_up.velocity / speed
    aside = np.linalg.norm(offsets - ahead[..., None] * run_up.velocity / speed, axis=2)
    stage_speeds = np.diff(ahead[:, ::2]) / (steps * dynamics.step_seconds())
    stopped = stage_speeds <= _AT_REST * speed

    least = np.inf
    for plan in np.flatnonzero(stopped.any(axis=1)):
        start = 2 * stopped[plan].argmax()  # the first knot of the stage in which it stops
        distance = ahead[plan, : start + 3].max()
        if aside[plan, : start + 1].max() <= _STRAIGHT * distance + _TINY:
            least = min(least, distance)
    return float(least)
