"""The built-in linear robots."""

import numpy as np
from numpy.typing import ArrayLike

from ccmpc_gym import checks
from ccmpc_gym.robots.bodies.sweep import SweptSpheres
from ccmpc_gym.robots.dynamics import MAX_INPUTS, Bounds, checked_dt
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
    """Return a robot whose state is its position, and whose input is its velocity.

    Args:
        dim: the number of axes, from 1 to 3. With a `body` they may be joints, and may be more.
        dt: the seconds that a step takes.
        input_bounds: `(low, high)`, each one number or one for each input.
        state_bounds: `(low, high)`, each one number or one for each state. They may be infinite.
        radius: the robot's radius, in metres.
        max_input_norm: a limit on the input's Euclidean length, besides its bounds.
        max_input_rate: the most that each input changes in a second, as for `LinearDynamics`.
        body: the robot's shape as a `Body`, in place of a `radius`.

    >>> single_integrator(2, dt=0.5, input_bounds=(-1, 1)).step([0, 2], [1, 0]).tolist()
    [0.5, 2.0]
    """
    dim = _checked_dim(dim, body)
    dt = checked_dt(dt)
    return LinearDynamics(
        A=np.eye(dim),
        B=dt * np.eye(dim),
        position_indices=range(dim),
        input_bounds=input_bounds,
        state_bounds=state_bounds,
        radius=radius,
        max_input_norm=max_input_norm,
        max_input_rate=max_input_rate,
        body=body,
        dt=dt,
    )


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
    """Return a point mass whose state is (position, velocity), and whose input is its acceleration.

    Its step is the exact zero-order hold.

    Args:
        dim: the number of axes, from 1 to 3. With a `body` they may be joints, and may be more.
        dt: the seconds that a step takes.
        input_bounds: `(low, high)`, each one number or one for each input.
        state_bounds: `(low, high)`, each one number or one for each state. They may be infinite.
        radius: the robot's radius, in metres.
        max_input_norm: a limit on the input's Euclidean length, besides its bounds.
        max_input_rate: the most that each input changes in a second, as for `LinearDynamics`.
        body: the robot's shape as a `Body`, in place of a `radius`.

    >>> planar = double_integrator(2, dt=0.5, input_bounds=(-4, 4))
    >>> planar.step([0, 0, 1, 0], [0, 4]).tolist()
    [0.5, 0.5, 1.0, 2.0]
    """
    dim = _checked_dim(dim, body)
    dt = checked_dt(dt)
    low, high = checks.bounds("input_bounds", input_bounds, dim, checks.LARGEST)
    deceleration = np.minimum(-low, high).clip(min=0)
    if max_input_norm is not None:
        norm = checks.number("max_input_norm", max_input_norm, 1e-9)
        deceleration = deceleration.clip(max=norm / dim**0.5)  # all axes may have to brake at once
    return LinearDynamics(
        A=np.kron([[1, dt], [0, 1]], np.eye(dim)),
        B=np.kron([[dt**2 / 2], [dt]], np.eye(dim)),
        position_indices=range(dim),
        input_bounds=input_bounds,
        state_bounds=state_bounds,
        radius=radius,
        velocity_indices=range(dim, 2 * dim),
        deceleration=deceleration,
        max_input_norm=max_input_norm,
        max_input_rate=max_input_rate,
        body=body,
        dt=dt,
    )


def printed_integrator(dt: float, input_bounds: Bounds, state_bounds: Bounds) -> LinearDynamics:
    """Return the 3D robot with the paper's matrices as they are printed.

    Its state is (position, velocity), and its input is the velocity at the next step.

    Args:
        dt: the seconds that a step takes.
        input_bounds: `(low, high)`, in m/s.
        state_bounds: `(low, high)`, each one number or six.
    """
    return LinearDynamics(
        A=np.kron([[1, dt], [0, 0]], np.eye(3)),
        B=np.kron([[0], [1]], np.eye(3)),
        position_indices=range(3),
        input_bounds=input_bounds,
        state_bounds=state_bounds,
        dt=dt,
    )


def _checked_dim(dim: int, body: SweptSpheres | None) -> int:
    most = 3 if body is None else MAX_INPUTS  # with a body, the axes may be joints
    return checks.integer("dim", dim, 1, most)
