"""The base class of robots, which holds all that the filter needs to know about one."""

import copy
import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ccmpc_gym import checks
from ccmpc_gym.checks import Array
from ccmpc_gym.fixed import FixedSettings, fix
from ccmpc_gym.robots.actuators.actuator import DIRECT, Actuator
from ccmpc_gym.robots.actuators.rate_limited import RateLimited
from ccmpc_gym.robots.bodies.spheres import Ball
from ccmpc_gym.robots.bodies.sweep import SweptSpheres
from ccmpc_gym.robots.limits import Limits
from ccmpc_gym.robots.motion import Predictor, Stage, last_stage_change

MAX_STATES = 100
MAX_INPUTS = 30
MAX_DELAY = 200  # steps
MIN_DT = 1e-4  # seconds
MAX_DT = 100.0  # seconds

# A fit's report is no setting, and bodies are compared by where their spheres are.
_NOT_COMPARED = {"report", "body"}
_COMPARED_STATES = 3  # the random states from which two robots must make the same step
_BRAKING_STEPS = 3  # one to brake in, one for that to take effect, and one to measure the speed

Bounds = tuple[ArrayLike, ArrayLike]  # (low, high)


class Dynamics(FixedSettings, ABC):
    """Models a discrete-time robot with n states and m inputs, and a `body` or else a `radius`.

    It never changes and holds no buffers, so any number of filters and threads can share it.
    `LinearDynamics` describes the constructor's arguments.

    Attributes:
        linear: whether a step is linear in the state and the input.
        state_dim: n.
        input_dim: m.
        dim: d, the dimension of the space that the robot's body is in.
        position_indices: where the position is in the state.
        velocity_indices: where the position's rate is in the state; empty if that was not given.
        input_low: (m,) the lower input bounds.
        input_high: (m,) the upper input bounds.
        state_low: (n,) the lower state bounds, which may be infinite.
        state_high: (n,) the upper state bounds, which may be infinite.
        rest_input: (m,) the input that leaves the robot alone, by default the one nearest to zero.
        deceleration: how hard each of the `velocity_indices` can brake, in m/s^2.
        radius: the robot's radius in metres, which is 0 if it has a `body`.
        body: the spheres that cover the robot, or None if it is round.
        max_input_norm: the limit on the input's length, or None.
        max_input_rate: (m,) the most that each input changes in a second, or None.
        delay: the dead time in steps, which a filter assumes unless it is given another.
    """

    linear: bool
    state_dim: int
    input_dim: int
    dim: int
    position_indices: tuple[int, ...]
    velocity_indices: tuple[int, ...]
    input_low: Array
    input_high: Array
    state_low: Array
    state_high: Array
    rest_input: Array
    deceleration: Array
    radius: float
    body: SweptSpheres | None = None
    max_input_norm: float | None
    max_input_rate: Array | None = None
    delay = 0
    _later_box: Array | None = None  # (2, m) a narrower box for a plan's inputs after the first
    _actuator: Actuator | None = None

    def __init__(
        self,
        state_dim: int,
        input_dim: int,
        position_indices: Sequence[int],
        input_bounds: Bounds,
        state_bounds: Bounds | None,
        radius: float,
        velocity_indices: Sequence[int] | None,
        deceleration: ArrayLike | None,
        max_input_norm: float | None,
        max_input_rate: ArrayLike | None,
        body: SweptSpheres | None = None,
    ) -> None:
        state_dim = checks.integer("the number of states", state_dim, 1, MAX_STATES)
        input_dim = checks.integer("the number of inputs", input_dim, 1, MAX_INPUTS)
        position_indices = _checked_indices("position_indices", position_indices, state_dim)
        low, high = checks.bounds("input_bounds", input_bounds, input_dim, checks.LARGEST)
        state_low, state_high = checks.bounds("state_bounds", state_bounds, state_dim)
        rest_input = np.clip(0.0, low, high)
        max_input_norm = _checked_norm(max_input_norm, rest_input)
        max_input_rate = _checked_rate(max_input_rate, input_dim)
        radius = checks.number("radius", radius, 0)
        if body is not None:
            _check_body(body, state_dim, radius)
        velocity_indices, deceleration = _checked_braking(
            velocity_indices, deceleration, state_dim, axes=len(position_indices)
        )
        fix(
            self,
            ("input_bounds", "state_bounds", "linear"),
            state_dim=state_dim,
            input_dim=input_dim,
            dim=body.dim if body else len(position_indices),
            position_indices=position_indices,
            velocity_indices=velocity_indices,
            deceleration=deceleration,
            input_low=low,
            input_high=high,
            rest_input=rest_input,
            max_input_norm=max_input_norm,
            state_low=state_low,
            state_high=state_high,
            radius=radius,
            body=body,
            max_input_rate=max_input_rate,
        )
        self._stages: dict[int, Stage] = {}  # a cache, by the number of steps

    @abstractmethod
    def step(self, state: Any, control: Any) -> Any:
        """Return the state (n,) one step later.

        Args:
            state: (n,) the present state, as numbers or as CasADi symbols.
            control: (m,) the input, likewise. It is not clipped to the bounds.
        """

    @abstractmethod
    def step_seconds(self) -> float:
        """Return the seconds that a step takes, or the best guess if no `dt` was given."""

    @abstractmethod
    def predictor(self, lengths: tuple[int, ...]) -> Predictor:
        """Return a new predictor for plans whose stages last these numbers of steps."""

    @abstractmethod
    def _make_stage(self, steps: int) -> Stage: ...

    @property
    def spheres(self) -> Ball | SweptSpheres:
        """The spheres that cover the robot, which are its `body` or else one ball."""
        return self.body or Ball(self.position_indices, self.radius)

    @property
    def is_jointed(self) -> bool:
        """Whether the "position" holds joint positions, and so does not translate the body."""
        if self.body is None:
            return False
        slopes = self.body.slopes_at(rest_state(self))[..., self.position_indices]
        return slopes.shape[2] != self.dim or not np.allclose(slopes, np.eye(self.dim))

    def levers(self) -> Array:
        """Return the most metres (n,) that a unit of each state moves a sphere of the `body`.

        They are measured at the `rest_state`. A robot with no `body` gets zeros.
        """
        if self.body is None:
            return np.zeros(self.state_dim)
        slopes = self.body.slopes_at(rest_state(self))
        return np.nan_to_num(np.linalg.norm(slopes, axis=1).max(axis=0), posinf=0)

    @property
    def has_known_deceleration(self) -> bool:
        """Whether the robot was given a `deceleration`, and no rate limit delays that."""
        return bool(self.velocity_indices) and self.max_input_rate is None

    @property
    def is_narrowed(self) -> bool:
        """Whether a plan's later inputs have a `narrowed` box, as with a table of actions."""
        return self._later_box is not None

    def steps_in(self, seconds: float) -> int:
        """Return the number of steps that last `seconds`, rounded up."""
        return math.ceil(seconds / self.step_seconds() - 1e-6)

    def stage(self, steps: int) -> Any:
        """Return the `Stage` that holds one input for that many steps. Each is built only once."""
        if steps not in self._stages:
            self._stages[steps] = self._make_stage(steps)
        return self._stages[steps]

    def limits(self, stages: int, fraction: float = 1.0) -> Limits:
        """Return the limits on the inputs of a plan.

        Args:
            stages: the plan's number of stages.
            fraction: the share of the range, about the `rest_input`, that the inputs after the
                first may use.
        """
        rest = self.rest_input.copy()
        box = np.array([self.input_low, self.input_high])[:, None].repeat(stages, axis=1)
        norms = np.full(stages, self.max_input_norm or np.inf)
        if self._later_box is not None:
            box[:, 1:] = self._later_box[:, None]
        if fraction < 1:
            centre = rest.clip(box[0, -1], box[1, -1])
            box[:, 1:] = centre + fraction * (box[:, 1:] - centre)
            shortest = np.linalg.norm(self.rest_input)
            norms[1:] = shortest + fraction * (norms[1:] - shortest)
        low, high = box.clip(-norms[:, None], norms[:, None])
        response_steps = np.append(1.0, [fraction] * (stages - 1))  # the reserve holds for a rate
        return Limits(low[None], high[None], norms, rest, response_steps)

    def actuator(self) -> Actuator:
        """Return what turns a command into the input that this robot gets."""
        if self._actuator is not None:
            return self._actuator
        if self.max_input_rate is None:
            return DIRECT
        return RateLimited(self.max_input_rate * self.step_seconds())

    def with_actuator(self, actuator: Actuator) -> "Dynamics":
        """Return a copy whose commands go through `actuator`, in place of any `max_input_rate`."""
        driven = copy.copy(self)
        fix(driven, _actuator=actuator)
        return driven

    def narrowed(self, later: Array) -> "Dynamics":
        """Return a copy whose plans keep their inputs after the first in a narrower box.

        Args:
            later: (2, m) the box's low and high corners. The `deceleration` shrinks with it.
        """
        room = np.array([self.input_low, self.input_high]) - self.rest_input
        shares = np.divide(later - self.rest_input, room, out=np.ones(room.shape), where=room != 0)
        # An axis keeps the least share of any input that acts on its velocity.
        end_depends_on = self.stage(1).dependencies[-1]
        acts_on_velocity = end_depends_on[list(self.velocity_indices), self.state_dim :]
        braking_share = np.where(acts_on_velocity, shares.min(axis=0).clip(0, 1), 1.0).min(axis=1)
        narrowed = copy.copy(self)
        fix(narrowed, _later_box=later, deceleration=braking_share * self.deceleration)
        return narrowed

    def hovering(self) -> "Dynamics":
        """Return a copy whose `rest_input` holds the robot still, for example against gravity.

        The robot itself is returned if it stands still already, or if no input holds it.
        """
        state = rest_state(self)
        resting = self.rest_input[None]  # a plan of one step
        with np.errstate(all="ignore"):
            drift = self.rollout(state, resting)[1] - state
            slopes = self.sensitivity(state, resting)[1]
            holding = resting - least_squares(slopes[None], drift[None])
            holding = self.limits(1).clip(holding[None])[0]
            if not drift.any() or not np.allclose(self.rollout(state, holding)[1], state):
                return self
        hovering = copy.copy(self)
        fix(hovering, rest_input=holding[0])
        return hovering

    def same_as(self, other: "Dynamics") -> bool:
        """Return whether `other` has the same settings, and the same steps and spheres.

        Equations cannot be compared, so the steps and spheres are tried at a few random states.
        """
        if other is self:
            return True
        if getattr(other, "_actuator", None) is not self._actuator:
            return False
        names = {name for name in (*vars(self), *vars(other)) if not name.startswith("_")}
        for name in names - _NOT_COMPARED:
            if not np.array_equal(getattr(self, name, 0), getattr(other, name, 0)):
                return False
        return all(
            np.array_equal(ours, theirs, equal_nan=True)
            for ours, theirs in zip(_fingerprint(self), _fingerprint(other), strict=True)
        )

    def rollout(self, state: ArrayLike, inputs: ArrayLike) -> Array:
        """Return the states (N + 1, n) that a sequence of inputs leads through.

        Args:
            state: (n,) the first state.
            inputs: (N, m) one input for each step.
        """
        states, plans = self._batch_of_one(state, inputs)
        motion, _ = self.predictor((1,) * plans.shape[1]).predict(states, plans)
        return motion.knots[0, ::2].copy()

    def sensitivity(self, state: ArrayLike, inputs: ArrayLike) -> Array:
        """Return the derivative (N + 1, n, N m) of `rollout` with respect to the flattened inputs.

        Args:
            state: (n,) the first state.
            inputs: (N, m) one input for each step.
        """
        states, plans = self._batch_of_one(state, inputs)
        predictor = self.predictor((1,) * plans.shape[1])
        motion, _ = predictor.predict(states, plans)
        return predictor.sensitivity(motion, plans).slopes[0, ::2].copy()

    def brake(self, state: ArrayLike) -> Array:
        """Return the input (m,) that brakes from `state` (n,).

        It is the `stopping_input`, clipped to the robot's limits.
        """
        return self.limits(1).clip(self.stopping_input(state)[None, None])[0, 0]

    def stopping_input(self, state: ArrayLike) -> Array:
        """Return the input (m,) for `state` (n,) after which the robot, left alone, moves least.

        It may lie outside the robot's limits; `brake` keeps within them.
        """
        states, _ = self._batch_of_one(state, self.rest_input[None])
        with np.errstate(all="ignore"):
            stopping = self.brakes()(states)[0]
        return stopping if np.isfinite(stopping).all() else self.rest_input.copy()

    def brakes(self) -> Callable[[Array], Array]:
        """Return a function that gives the `stopping_input` (B, m) for each of some states (B, n).

        The function may hold buffers, so each filter needs its own.
        """
        return partial(_stopping_inputs, self, self.predictor((1,) * _BRAKING_STEPS))

    def _batch_of_one(self, state: ArrayLike, inputs: ArrayLike) -> tuple[Array, Array]:
        """Check a user's state and inputs, and return them as (1, n) and (1, N, m)."""
        state = checks.numbers("state", state)
        inputs = checks.numbers("inputs", inputs)
        if state.shape != (self.state_dim,) or inputs.shape[1:] != (self.input_dim,):
            raise ValueError(
                f"this robot needs a state of shape ({self.state_dim},) and inputs of shape "
                f"(steps, {self.input_dim}), got {state.shape} and {inputs.shape}"
            )
        return state[None], inputs[None]


def rest_state(dynamics: Dynamics) -> Array:
    """Return the state (n,) within the robot's bounds that is nearest to zero."""
    return np.clip(0.0, dynamics.state_low, dynamics.state_high)


def checked_dt(dt: float) -> float:
    """Return a user's step length in seconds as a float, or raise `ValueError`."""
    return checks.number("dt", dt, MIN_DT, MAX_DT)


def least_squares(matrices: Array, targets: Array, cutoff: float | None = None) -> Array:
    """Solve `matrix @ x = target` by least squares, for each member of a batch.

    Args:
        matrices: (B, d, k), or (1, d, k) if the batch shares one.
        targets: (B, d) the right-hand sides.
        cutoff: singular values below this share of the largest count as zero.

    Returns:
        (B, k) the solutions. One is zero if its matrix or its target is not finite.
    """
    solutions = np.zeros((len(targets), matrices.shape[2]))
    for index, target in enumerate(targets):
        matrix = matrices[index % len(matrices)]
        if math.isfinite(matrix.sum() + target.sum()):
            solutions[index] = np.linalg.lstsq(matrix, target, cutoff)[0]
    return solutions


def _stopping_inputs(dynamics: Dynamics, predictor: Predictor, states: Array) -> Array:
    """Return the first inputs (B, m) that best cancel the last step of a short coast."""
    position = list(dynamics.position_indices)
    coasting = np.tile(dynamics.rest_input, (len(states), _BRAKING_STEPS, 1))
    motion, _ = predictor.predict(states, coasting)
    by_first_input = predictor.sensitivity(motion, coasting).slopes[..., : dynamics.input_dim]
    drift = last_stage_change(motion.knots, position)
    leverage = last_stage_change(by_first_input, position)
    return dynamics.rest_input - least_squares(leverage, drift)


def _fingerprint(robot: Dynamics) -> list[Any]:
    """Return the robot's steps and spheres at a few states, the same for any robot of its size."""
    width = robot.state_dim + robot.input_dim
    points = np.random.default_rng(0).normal(size=(_COMPARED_STATES, width))
    states, inputs = np.hsplit(points, [robot.state_dim])
    next_states = list(map(robot.step, states, inputs))
    return [next_states, robot.spheres.centres_at(states), robot.spheres.radii]


def _checked_indices(name: str, indices: Sequence[int], state_dim: int) -> tuple[int, ...]:
    if np.ndim(indices) != 1 or len(indices) == 0 or len(set(indices)) != len(indices):
        raise ValueError(f"{name} must list distinct indices into the state, got {indices!r}")
    return tuple(checks.integer(name, index, 0, state_dim - 1) for index in indices)


def _checked_norm(max_input_norm: float | None, rest_input: Array) -> float | None:
    if max_input_norm is None:
        return None
    max_input_norm = checks.number("max_input_norm", max_input_norm, 1e-9)
    if max_input_norm <= np.linalg.norm(rest_input):
        raise ValueError(
            f"max_input_norm={max_input_norm:g} leaves no room inside input_bounds, whose "
            f"shortest input is {rest_input}"
        )
    return max_input_norm


def _checked_rate(max_input_rate: ArrayLike | None, input_dim: int) -> Array | None:
    """Return the rate limits (m,), or None if no input has a finite one."""
    if max_input_rate is None:
        return None
    rates = checks.broadcast("max_input_rate", max_input_rate, (input_dim,), 1e-9, math.inf)
    return rates if np.isfinite(rates).any() else None


def _checked_braking(
    velocity_indices: Sequence[int] | None,
    deceleration: ArrayLike | None,
    state_dim: int,
    axes: int,
) -> tuple[tuple[int, ...], Array]:
    """Return the velocity's indices and the deceleration. Both are empty if they were not given."""
    if (velocity_indices is None) != (deceleration is None):
        raise ValueError("give velocity_indices and deceleration together, or neither")
    if velocity_indices is None:
        return (), np.empty(0)
    indices = _checked_indices("velocity_indices", velocity_indices, state_dim)
    if len(indices) != axes:
        raise ValueError("velocity_indices must be as many as position_indices")
    return indices, checks.broadcast("deceleration", deceleration, (axes,), 0)


def _check_body(body: Any, state_dim: int, radius: float) -> None:
    if not isinstance(body, SweptSpheres):
        raise ValueError(f"body must be a Body(x, centres, radii), got {body!r:.80}")
    if body.reads.shape[2] != state_dim:
        raise ValueError(
            f"a Body's x must be the robot's whole state, of {state_dim} entries; got "
            f"{body.reads.shape[2]}"
        )
    if radius:
        raise ValueError(
            "give a radius, a body or a footprint, not two of them; to keep further from things, "
            "give the filter a margin"
        )
