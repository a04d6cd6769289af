"""The built-in linear robots."""

import numpy as np
from numpy.typing import ArrayLike

from ccmpc_gym import checks
from ccmpc_gym.robots.bodies.sweep import SweptSpheres
from ccmpc_gym.robots.dynamics import MAX_INPUTS, Bounds
from ccmpc_gym.robots.linear import LinearDynamics


def single_integrator(
    dim: int,
    dt: float,
    input_bounds: Bounds,
    *,
    state_bounds: Bounds | None = None,
    radius: float = 0.0,
    max_input_norm: float | None = None,
    max_input_rate: ArrayLike | None = None,
    body: SweptSpheres | None = None,
) -> LinearDynamics:
    """A robot that moves as it is told: state position, input velocity.

    >>> single_integrator(2, dt=0.5, input_bounds=(-1, 1)).step([0, 2], [1, 0]).tolist()
    [0.5, 2.0]
    """
    dim, dt = _checked_dim(dim, body), checks.number("dt", dt, 1e-4, 100)
    return LinearDynamics(
        np.eye(dim), dt * np.eye(dim), range(dim), input_bounds,
        state_bounds=state_bounds, radius=radius, max_input_norm=max_input_norm, dt=dt,
        max_input_rate=max_input_rate, body=body,
    )  # fmt: skip


def double_integrator(
    dim: int,
    dt: float,
    input_bounds: Bounds,
    *,
    state_bounds: Bounds | None = None,
    radius: float = 0.0,
    max_input_norm: float | None = None,
    max_input_rate: ArrayLike | None = None,
    body: SweptSpheres | None = None,
) -> LinearDynamics:
    """A point mass under exact zero-order hold: state (position, velocity), input acceleration.

    >>> planar = double_integrator(2, dt=0.5, input_bounds=(-4, 4))
    >>> planar.step([0, 0, 1, 0], [0, 4]).tolist()
    [0.5, 0.5, 1.0, 2.0]
    """
    dim, dt = _checked_dim(dim, body), checks.number("dt", dt, 1e-4, 100)
    low, high = checks.bounds("input_bounds", input_bounds, dim, checks.LARGEST)
    braking = np.minimum(-low, high).clip(min=0)
    if max_input_norm is not None:  # all axes may have to brake at once
        braking = braking.clip(max=checks.number("max_input_norm", max_input_norm, 1e-9) / dim**0.5)
    return LinearDynamics(
        np.kron([[1, dt], [0, 1]], np.eye(dim)),
        np.kron([[dt**2 / 2], [dt]], np.eye(dim)),
        range(dim),
        input_bounds,
        state_bounds=state_bounds,
        radius=radius,
        velocity_indices=range(dim, 2 * dim),
        deceleration=braking,
        max_input_norm=max_input_norm,
        max_input_rate=max_input_rate,
        body=body,
        dt=dt,
    )


def _checked_dim(dim: int, body: SweptSpheres | None) -> int:
    """With a body, the axes may be joints."""
    return checks.integer("dim", dim, 1, 3 if body is None else MAX_INPUTS)


def printed_integrator(dt: float, input_bounds: Bounds, state_bounds: Bounds) -> LinearDynamics:
    """The paper's matrices as printed, where the input is the next velocity."""
    return LinearDynamics(
        np.kron([[1, dt], [0, 0]], np.eye(3)),
        np.kron([[0], [1]], np.eye(3)),
        range(3),
        input_bounds,
        state_bounds=state_bounds,
        dt=dt,
    )
