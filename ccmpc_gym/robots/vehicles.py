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
    """A differential-drive robot: state (x, y, heading), input (speed, turn rate).

    Args:
        footprint: its outline, in place of a `radius`: vertices (K, 2) in metres, with x ahead of
            its position and y to the left. See docs/bodies.md.
        footprint_tolerance: the metres by which the circles that cover the outline may stick out
            of it; by default, a tenth of its width.
    """
    state = casadi.SX.sym("x", 3)
    gain = casadi.blockcat([[casadi.cos(state[2]), 0], [casadi.sin(state[2]), 0], [0, 1]])
    return ControlAffineDynamics(
        state, np.zeros(3), gain, dt, (0, 1), input_bounds,
        state_bounds=state_bounds, radius=radius, integrator=integrator,
        max_input_norm=max_input_norm, max_input_rate=max_input_rate,
        body=_body(state, body, footprint, footprint_tolerance),
    )  # fmt: skip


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
    """A car: state (x, y, heading, speed), input (acceleration, steering angle in radians).

    Its position is `rear_length` metres ahead of the rear axle; by default, half the wheelbase.
    A `footprint` is measured from there, as for a `unicycle`.

    >>> bicycle(0.5, ([-5, -0.6], [3, 0.6])).step([0, 0, 0, 10], [2, 0]).tolist()
    [5.25, 0.0, 0.0, 11.0]
    """
    wheelbase = checks.number("wheelbase", wheelbase, 1e-3, 1e3)
    rear = wheelbase / 2 if rear_length is None else rear_length
    rear = checks.number("rear_length", rear, 0, wheelbase)
    angles = np.array(checks.bounds("input_bounds", input_bounds, 2, checks.LARGEST))[:, 1]
    if np.abs(angles).max() >= math.pi / 2:
        raise ValueError(
            f"a bicycle's inputs are (acceleration, steering angle), and the angle must stay "
            f"under pi / 2 radians; input_bounds has {angles[0]:g} to {angles[1]:g} for it"
        )
    state, control = casadi.SX.sym("x", 4), casadi.SX.sym("u", 2)
    heading, speed, curvature = state[2], state[3], casadi.tan(control[1]) / wheelbase
    slip = casadi.atan(rear * curvature)
    rate = casadi.vertcat(
        speed * casadi.cos(heading + slip),
        speed * casadi.sin(heading + slip),
        speed * casadi.cos(slip) * curvature,
        control[0],
    )
    return NonlinearDynamics(
        state, control, rate, dt, (0, 1), input_bounds,
        state_bounds=state_bounds, radius=radius, integrator=integrator,
        max_input_norm=max_input_norm, max_input_rate=max_input_rate,
        body=_body(state, body, footprint, footprint_tolerance),
    )  # fmt: skip


def _body(
    state: Any, body: SweptSpheres | None, footprint: ArrayLike | None, tolerance: float | None
) -> SweptSpheres | None:
    if footprint is None:
        if tolerance is not None:
            raise ValueError("footprint_tolerance needs a footprint")
        return body
    if body is not None:
        raise ValueError("give a body or a footprint, not both")
    from ccmpc_gym.robots.bodies.footprint import footprint_body  # round robots need no Shapely

    return footprint_body(state, footprint, tolerance)
