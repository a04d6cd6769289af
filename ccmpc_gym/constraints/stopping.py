"""Room to stop: one more stage after a plan, in which the robot brakes along a straight line.

With `a` the deceleration on each axis, braking from the velocity `v` takes `T = |v / a|` seconds
after a `lag`, and covers `v (lag + T / 2)`. Constraints check this stage like any other, so no plan
ends too fast to stop.

A robot that names its velocity and its deceleration is believed. For any other, `v` is the slope
of the plan's curve at its end, and `stopping_law` measures the rest. The same goes for each other
state that moves the body, such as a heading, which goes on turning during the stop.
"""

import math
from typing import NamedTuple

import numpy as np

from ccmpc_gym.checks import Array, Integers
from ccmpc_gym.compiled import compiled, helper
from ccmpc_gym.robots.dynamics import Dynamics
from ccmpc_gym.robots.motion import Motion, Sensitivity
from ccmpc_gym.robots.stopping import stopping_law

# Rows ask for this multiple of the distance, as their slope understates that of a higher speed.
_ROW_STRETCH = 1.02


class Stop(NamedTuple):
    """Describes how d of a robot's n states come to rest after a plan."""

    states: Integers  # (d,) their indices
    velocity_map: Array  # (d, 2, n) times the plan's last two knots, it gives their velocities
    deceleration: Array  # (d,) in m/s^2, or rad/s^2 for an angle
    lag: float  # seconds

    def extend(self, motion: Motion, stretch: float = 1.0) -> Motion:
        """Return the states' `motion` with two more knots: halfway to rest, and at rest.

        The braking distance is multiplied by `stretch`.
        """
        knots, padding = motion
        plans, knot_count, size = knots.shape
        shape = plans, knot_count + 2, size
        longer_knots = np.empty(shape)
        longer_padding = np.empty(shape)
        _extend(
            self.states,
            self.velocity_map,
            self.deceleration,
            self.lag,
            stretch,
            knots,
            padding,
            longer_knots,
            longer_padding,
        )
        return Motion(longer_knots, longer_padding)

    def linearise(self, motion: Motion, sensitivity: Sensitivity) -> tuple[Motion, Sensitivity]:
        """Return `motion` and its `sensitivity`, both extended by a slightly longer stop."""
        longer = self.extend(motion, _ROW_STRETCH)
        shape = longer.knots.shape
        span = np.empty(shape)
        slopes = np.empty((*shape, sensitivity.slopes.shape[3]))
        span[:, :-2] = sensitivity.span
        slopes[:, :-2] = sensitivity.slopes
        _extend_sensitivity(self, motion.knots, slopes, span)
        return longer, Sensitivity(slopes, span)


def stop_after(dynamics: Dynamics, last_steps: int, share: float) -> Stop | None:
    """Return how the robot stops after a plan, or None if it stops at once or cannot stand still.

    Args:
        dynamics: the robot.
        last_steps: how many steps the plan's last stage lasts.
        share: the share of its inputs to brake with. With 0 there is no stop.
    """
    if not share:
        return None
    position = dynamics.position_indices
    if dynamics.has_known_deceleration:
        candidates = [_named_stop(dynamics, share)]
    else:
        candidates = [_measured_stop(dynamics, last_steps, share, position)]
    if dynamics.body:
        for state in dynamics.body.pose:
            if state not in position + dynamics.velocity_indices:
                candidates.append(_measured_stop(dynamics, last_steps, share, (state,)))
    stops = list(filter(None, candidates))
    if not stops:
        return None
    states, velocity_maps, decelerations, lags = zip(*stops, strict=True)
    return Stop(np.hstack(states), np.vstack(velocity_maps), np.hstack(decelerations), max(lags))


def _named_stop(dynamics: Dynamics, share: float) -> Stop | None:
    deceleration = share * dynamics.deceleration
    can_brake = deceleration > 0
    if not can_brake.any():
        return None
    velocity_map = np.zeros((dynamics.dim, 2, dynamics.state_dim))
    velocity_map[range(dynamics.dim), 1, dynamics.velocity_indices] = can_brake
    position = np.array(dynamics.position_indices)
    return Stop(position, velocity_map, np.where(can_brake, deceleration, 1.0), lag=0.0)


def _measured_stop(
    dynamics: Dynamics, last_steps: int, share: float, states: tuple[int, ...]
) -> Stop | None:
    law = stopping_law(dynamics, share, states)
    if not law:
        return None
    # The curve's slope at its end is twice the way from its control point to its end.
    seconds = last_steps * dynamics.step_seconds()
    velocity_map = np.zeros((len(states), 2, dynamics.state_dim))
    velocity_map[range(len(states)), :, states] = -2 / seconds, 2 / seconds
    return Stop(np.array(states), velocity_map, law.deceleration, law.lag)


@helper
def _velocity(stop: Stop, knots: Array, plan: int, axis: int) -> float:
    velocity = 0.0
    for knot in range(2):
        for state in range(knots.shape[2]):
            velocity += stop.velocity_map[axis, knot, state] * knots[plan, knot - 2, state]
    return velocity


@helper
def _braking_time(stop: Stop, knots: Array, plan: int) -> float:
    squared = 0.0
    for axis in range(len(stop.states)):
        squared += (_velocity(stop, knots, plan, axis) / stop.deceleration[axis]) ** 2
    return math.sqrt(squared)


@compiled
def _extend(
    states: Integers,
    velocity_map: Array,
    deceleration: Array,
    lag: float,
    stretch: float,
    knots: Array,
    padding: Array,
    longer_knots: Array,
    longer_padding: Array,
) -> None:
    # Numba takes fields from Python sooner than it takes a named tuple, and each check comes here.
    stop = Stop(states, velocity_map, deceleration, lag)
    plans, knot_count, size = knots.shape
    for plan in range(plans):
        for knot in range(knot_count + 2):
            source = min(knot, knot_count - 1)
            for state in range(size):
                longer_knots[plan, knot, state] = knots[plan, source, state]
                longer_padding[plan, knot, state] = padding[plan, source, state]
        seconds = stretch * (stop.lag + _braking_time(stop, knots, plan) / 2)
        for axis, state in enumerate(stop.states):
            distance = seconds * _velocity(stop, knots, plan, axis)
            longer_knots[plan, -2, state] += distance / 2
            longer_knots[plan, -1, state] += distance


@compiled
def _extend_sensitivity(stop: Stop, knots: Array, slopes: Array, span: Array) -> None:
    """Fill in the stop's two knots of a `Sensitivity`, by the chain rule through the velocity."""
    plans, _, size, inputs = slopes.shape
    axes = len(stop.states)
    plan_end = knots.shape[1] - 1
    # The stop starts from the plan's last knot, and so moves as that does.
    for plan, knot, state in np.ndindex(plans, 2, size):
        span[plan, plan_end + 1 + knot, state] = span[plan, plan_end, state]
        for v in range(inputs):
            slopes[plan, plan_end + 1 + knot, state, v] = slopes[plan, plan_end, state, v]

    for plan, axis, other_axis in np.ndindex(plans, axes, axes):
        # This is the derivative of the distance on `axis` by the velocity on `other_axis`.
        time = _braking_time(stop, knots, plan)
        derivative = stop.lag + time / 2 if axis == other_axis else 0.0
        if time > 0:
            deceleration = float(stop.deceleration[other_axis])
            time_derivative = _velocity(stop, knots, plan, other_axis) / (deceleration**2 * time)
            derivative += _velocity(stop, knots, plan, axis) * time_derivative / 2

        stopping = stop.states[axis]
        for knot, source, state in np.ndindex(2, 2, size):
            factor = _ROW_STRETCH * (knot + 1) / 2 * derivative
            factor *= stop.velocity_map[other_axis, source, state]
            if factor != 0:
                of_stop = plan_end + 1 + knot
                of_plan = plan_end - 1 + source  # the velocity reads the plan's last two knots
                span[plan, of_stop, stopping] += abs(factor) * span[plan, of_plan, state]
                for v in range(inputs):
                    slopes[plan, of_stop, stopping, v] += factor * slopes[plan, of_plan, state, v]
