"""The built-in robots that have a heading."""

import math
from typing import Any

import casadi
import numpy as np
from numpy.typing import ArrayLike

from ccmpc_gym import checks
from ccmpc_gym.robots.bodies.sweep import SweptSpheres
from ccmpc_gym.robots.dynamics import Bounds
from ccmpc_gym.robots.nonlinear import ControlAffineDynamics, NonlinearDynamics


def unicycle(
    dt: float,
    input_bounds: Bounds,
    *,
    state_bounds: Bounds | None = None,
    radius: float = 0.0,
    integrator: str = "rk4",
    max_input_norm: float | None = None,
    max_input_rate: ArrayLike | None = None,
    body: SweptSpheres | None = None,
    footprint: ArrayLike | None = None,
    footprint_tolerance: float | None = None,
) -> ControlAffineDynamics:
    """Return a differential-drive robot.

    Its state is (x, y, heading), and its input is (speed, turn rate). Angles are in radians.

    Args:
        dt: the seconds that a step takes.
        input_bounds: `(low, high)`, each one number or one for each input.
        state_bounds: `(low, high)`, each one number or one for each state. They may be infinite.
        radius: the robot's radius, in metres.
        integrator: "rk4" or "euler", whichever your simulator uses.
        max_input_norm: a limit on the input's Euclidean length, besides its bounds.
        max_input_rate: the most that each input changes in a second, as for `LinearDynamics`.
        body: the robot's shape as a `Body`, in place of a `radius`.
        footprint: the robot's outline, in place of a `radius`. It is vertices (K, 2) in metres,
            with x ahead of the position and y to the left.
        footprint_tolerance: the metres by which the circles that cover the outline may stick out
            of it; by default, a tenth of its width.
    """
    state = casadi.SX.sym("x", 3)
    heading = state[2]
    gain = casadi.blockcat([[casadi.cos(heading), 0], [casadi.sin(heading), 0], [0, 1]])
    return ControlAffineDynamics(
        x=state,
        f=np.zeros(3),
        g=gain,
        dt=dt,
        position_indices=(0, 1),
        input_bounds=input_bounds,
        state_bounds=state_bounds,
        radius=radius,
        integrator=integrator,
        max_input_norm=max_input_norm,
        max_input_rate=max_input_rate,
        body=_chosen_body(state, body, footprint, footprint_tolerance),
    )


def bicycle(
    dt: float,
    input_bounds: Bounds,
    *,
    wheelbase: float = 2.7,
    rear_length: float | None = None,
    state_bounds: Bounds | None = None,
    radius: float = 0.0,
    integrator: str = "rk4",
    max_input_norm: float | None = None,
    max_input_rate: ArrayLike | None = None,
    body: SweptSpheres | None = None,
    footprint: ArrayLike | None = None,
    footprint_tolerance: float | None = None,
) -> NonlinearDynamics:
    """Return a car, as a kinematic bicycle model.

    Its state is (x, y, heading, speed), and its input is (acceleration, steering angle). Angles are
    in radians.

    Args:
        dt: the seconds that a step takes.
        input_bounds: `(low, high)` for the two inputs. The steering angle must stay under pi / 2.
        wheelbase: the metres between the axles.
        rear_length: the metres by which the position is ahead of the rear axle; by default, half
            the wheelbase.
        state_bounds: `(low, high)`, each one number or one for each state. They may be infinite.
        radius: the robot's radius, in metres.
        integrator: "rk4" or "euler", whichever your simulator uses.
        max_input_norm: a limit on the input's Euclidean length, besides its bounds.
        max_input_rate: the most that each input changes in a second, as for `LinearDynamics`.
        body: the robot's shape as a `Body`, in place of a `radius`.
        footprint: the robot's outline, in place of a `radius`. It is vertices (K, 2) in metres,
            with x ahead of the position and y to the left.
        footprint_tolerance: the metres by which the circles that cover the outline may stick out
            of it; by default, a tenth of its width.

    >>> bicycle(0.5, ([-5, -0.6], [3, 0.6])).step([0, 0, 0, 10], [2, 0]).tolist()
    [5.25, 0.0, 0.0, 11.0]
    """
    wheelbase = checks.number("wheelbase", wheelbase, 1e-3, 1e3)
    if rear_length is None:
        rear_length = wheelbase / 2
    rear_length = checks.number("rear_length", rear_length, 0, wheelbase)
    _check_steering_bounds(input_bounds)
    state = casadi.SX.sym("x", 4)
    control = casadi.SX.sym("u", 2)
    heading = state[2]
    speed = state[3]
    acceleration = control[0]
    steering = control[1]
    curvature = casadi.tan(steering) / wheelbase  # of the rear axle's path
    slip = casadi.atan(rear_length * curvature)  # the angle from the heading to the velocity
    rate = casadi.vertcat(
        speed * casadi.cos(heading + slip),
        speed * casadi.sin(heading + slip),
        speed * casadi.cos(slip) * curvature,
        acceleration,
    )
    return NonlinearDynamics(
        x=state,
        u=control,
        rate=rate,
        dt=dt,
        position_indices=(0, 1),
        input_bounds=input_bounds,
        state_bounds=state_bounds,
        radius=radius,
        integrator=integrator,
        max_input_norm=max_input_norm,
        max_input_rate=max_input_rate,
        body=_chosen_body(state, body, footprint, footprint_tolerance),
    )


def _check_steering_bounds(input_bounds: Bounds) -> None:
    low, high = checks.bounds("input_bounds", input_bounds, 2, checks.LARGEST)
    if max(abs(low[1]), abs(high[1])) >= math.pi / 2:
        raise ValueError(
            f"a bicycle's inputs are (acceleration, steering angle), and the angle must stay "
            f"under pi / 2 radians; input_bounds has {low[1]:g} to {high[1]:g} for it"
        )


def _chosen_body(
    state: Any, body: SweptSpheres | None, footprint: ArrayLike | None, tolerance: float | None
) -> SweptSpheres | None:
    """Return the user's `body`, or the circles that cover the `footprint`, or None for neither."""
    if footprint is None:
        if tolerance is not None:
            raise ValueError("footprint_tolerance needs a footprint")
        return body
    if body is not None:
        raise ValueError("give a body or a footprint, not both")
    from ccmpc_gym.robots.bodies.footprint import footprint_body  # round robots need no Shapely

    return footprint_body(state, footprint, tolerance)
