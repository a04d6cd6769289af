"""What the filter needs to know about a robot."""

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
from ccmpc_gym.robots.bodies.spheres import Ball
from ccmpc_gym.robots.bodies.sweep import SweptSpheres
from ccmpc_gym.robots.limits import Limits
from ccmpc_gym.robots.motion import Predictor, Stage

MAX_STATES = 100
MAX_INPUTS = 30
MAX_DELAY = 200  # steps

_NOT_VALUES = {"report", "body"}

Bounds = tuple[ArrayLike, ArrayLike]


class Dynamics(FixedSettings, ABC):
    """A discrete-time robot with n states and m inputs, and a `body` or else a `radius`.

    It never changes and holds no buffers, so any number of filters and threads can share it.
    """

    linear: bool
    state_dim: int
    input_dim: int
    dim: int  # of the space that its body is in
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
    delay = 0  # steps; what a filter takes for its own unless it is told
    _later: Array | None = None  # (2, m) a narrower box for a plan's inputs after the first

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
        position = _indices("position_indices", position_indices, state_dim)
        low, high = checks.bounds("input_bounds", input_bounds, input_dim, checks.LARGEST)
        state_low, state_high = checks.bounds("state_bounds", state_bounds, state_dim)
        rest = np.clip(0.0, low, high)
        if max_input_norm is not None:
            max_input_norm = checks.number("max_input_norm", max_input_norm, 1e-9)
            if max_input_norm <= np.linalg.norm(rest):
                raise ValueError(
                    f"max_input_norm={max_input_norm:g} leaves no room inside input_bounds, whose "
                    f"shortest input is {rest}"
                )
        if max_input_rate is not None:
            rates = checks.spread("max_input_rate", max_input_rate, (input_dim,), 1e-9, math.inf)
            max_input_rate = rates if np.isfinite(rates).any() else None
        radius = checks.number("radius", radius, 0)
        if body is not None:
            _require_fit(body, state_dim, radius)
        velocity: tuple[int, ...] = ()
        braking = np.empty(0)
        if (velocity_indices is None) != (deceleration is None):
            raise ValueError("give velocity_indices and deceleration together, or neither")
        if velocity_indices is not None:
            velocity = _indices("velocity_indices", velocity_indices, state_dim)
            if len(velocity) != len(position):
                raise ValueError("velocity_indices must be as many as position_indices")
            braking = checks.spread("deceleration", deceleration, (len(position),), 0)
        fix(
            self, ("input_bounds", "state_bounds", "linear"),
            state_dim=state_dim, input_dim=input_dim, dim=body.dim if body else len(position),
            position_indices=position, velocity_indices=velocity, deceleration=braking,
            input_low=low, input_high=high, rest_input=rest, max_input_norm=max_input_norm,
            state_low=state_low, state_high=state_high, radius=radius, body=body,
            max_input_rate=max_input_rate,
        )  # fmt: skip
        self._stages: dict[int, Stage] = {}

    @abstractmethod
    def step(self, state: Any, control: Any) -> Any:
        """The next state. Also takes CasADi symbols."""

    @abstractmethod
    def step_seconds(self) -> float:
        """How long a step takes, or the best guess at that."""

    @abstractmethod
    def predictor(self, lengths: tuple[int, ...]) -> Predictor:
        """For plans whose stages hold their inputs for these numbers of steps."""

    @abstractmethod
    def _make_stage(self, steps: int) -> Stage: ...

    @property
    def spheres(self) -> Ball | SweptSpheres:
        return self.body or Ball(self.position_indices, self.radius)

    @property
    def is_jointed(self) -> bool:
        """Whether its "position" is that of joints, and does not carry its body along."""
        if self.body is None:
            return False
        state = np.clip(0.0, self.state_low, self.state_high)
        slopes = self.body.slopes_at(state)[..., self.position_indices]
        return slopes.shape[2] != self.dim or not np.allclose(slopes, np.eye(self.dim))

    def levers(self) -> Array:
        """The most metres (n,) that a unit of each state moves a `body`, from a state of rest."""
        if self.body is None:
            return np.zeros(self.state_dim)
        slopes = self.body.slopes_at(np.clip(0.0, self.state_low, self.state_high))
        return np.nan_to_num(np.linalg.norm(slopes, axis=1).max(axis=0), posinf=0)

    @property
    def brakes_as_named(self) -> bool:
        """Whether it has a `deceleration`, and reaches that at once."""
        return bool(self.velocity_indices) and self.max_input_rate is None

    def steps_in(self, seconds: float) -> int:
        """Rounded up."""
        return math.ceil(seconds / self.step_seconds() - 1e-6)

    def stage(self, steps: int) -> Any:
        """The `Stage` of that many steps."""
        if steps not in self._stages:
            self._stages[steps] = self._make_stage(steps)
        return self._stages[steps]

    def limits(self, stages: int, fraction: float = 1.0) -> Limits:
        """For a plan whose inputs after the first get `fraction` of the range."""
        rest, shortest = self.rest_input.copy(), np.linalg.norm(self.rest_input)
        box = np.array([self.input_low, self.input_high])[:, None].repeat(stages, axis=1)
        norms = np.full(stages, self.max_input_norm or np.inf)
        if self._later is not None:
            box[:, 1:] = self._later[:, None]
        if fraction < 1:
            centre = rest.clip(*box[:, -1])
            box[:, 1:] = centre + fraction * (box[:, 1:] - centre)
            norms[1:] = shortest + fraction * (norms[1:] - shortest)
        low, high = box.clip(-norms[:, None], norms[:, None])
        return Limits(low[None], high[None], norms, rest, np.append(1, [fraction] * (stages - 1)))

    def narrowed(self, later: Array) -> "Dynamics":
        """The same robot, if a plan's inputs after the first must lie in the box `later` (2, m)."""
        other, room = copy.copy(self), np.array([self.input_low, self.input_high]) - self.rest_input
        shares = np.divide(later - self.rest_input, room, out=np.ones(room.shape), where=room != 0)
        reads = self.stage(1).dependencies[-1, list(self.velocity_indices), self.state_dim :]
        braking = np.where(reads, shares.min(axis=0).clip(0, 1), 1.0).min(axis=1)
        fix(other, _later=later, deceleration=braking * self.deceleration)
        return other

    def hovering(self) -> "Dynamics":
        """The same robot, whose `rest_input` holds it still, as against gravity, if any does."""
        state, rest = np.clip(0.0, self.state_low, self.state_high), self.rest_input[None]
        with np.errstate(all="ignore"):
            drift, slopes = self.rollout(state, rest)[1] - state, self.sensitivity(state, rest)[1]
            held = self.limits(1).clip((rest - least_squares(slopes[None], drift[None]))[None])[0]
            if not drift.any() or not np.allclose(self.rollout(state, held)[1], state):
                return self
        fix(other := copy.copy(self), rest_input=held[0])
        return other

    def same_as(self, other: "Dynamics") -> bool:
        """Whether they have the same settings, and make the same step from a few states."""
        if other is self:
            return True
        names = {name for name in (*vars(self), *vars(other)) if not name.startswith("_")}
        settings = (
            [getattr(one, name, 0) for one in (self, other)] for name in names - _NOT_VALUES
        )
        points = np.random.default_rng(0).normal(size=(3, self.state_dim + self.input_dim))
        if not all(np.array_equal(own, others) for own, others in settings):
            return False
        states, inputs = np.hsplit(points, [self.state_dim])
        results = (
            ([*map(one.step, states, inputs)], one.spheres.centres_at(states), one.spheres.radii)
            for one in (self, other)
        )
        return all(
            np.array_equal(own, its, equal_nan=True) for own, its in zip(*results, strict=True)
        )

    def rollout(self, state: ArrayLike, inputs: ArrayLike) -> Array:
        """The states (N + 1, n) that `inputs` (N, m) lead through, `state` first."""
        states, plans = self._batch_of_one(state, inputs)
        return self.predictor((1,) * plans.shape[1]).predict(states, plans)[0].knots[0, ::2].copy()

    def sensitivity(self, state: ArrayLike, inputs: ArrayLike) -> Array:
        """The derivative (N + 1, n, N m) of `rollout` by the flattened inputs."""
        states, plans = self._batch_of_one(state, inputs)
        predictor = self.predictor((1,) * plans.shape[1])
        motion, _ = predictor.predict(states, plans)
        return predictor.sensitivity(motion, plans).slopes[0, ::2].copy()

    def _batch_of_one(self, state: ArrayLike, inputs: ArrayLike) -> tuple[Array, Array]:
        state, inputs = checks.numbers("state", state), checks.numbers("inputs", inputs)
        if state.shape != (self.state_dim,) or inputs.shape[1:] != (self.input_dim,):
            raise ValueError(
                f"this robot needs a state of shape ({self.state_dim},) and inputs of shape "
                f"(steps, {self.input_dim}), got {state.shape} and {inputs.shape}"
            )
        return state[None], inputs[None]

    def brake(self, state: ArrayLike) -> Array:
        """The input after which the robot, left alone, moves least."""
        return self.limits(1).clip(self.stopping_input(state)[None, None])[0, 0]

    def stopping_input(self, state: ArrayLike) -> Array:
        """`brake`, if the input had no bounds."""
        states, _ = self._batch_of_one(state, self.rest_input[None])
        with np.errstate(all="ignore"):
            stopping = self.brakes()(states)[0]
        return stopping if np.isfinite(stopping).all() else self.rest_input.copy()

    def brakes(self) -> Callable[[Array], Array]:
        """`stopping_input` for a batch of states, for one filter's own use."""
        return partial(_stopping_inputs, self, self.predictor((1, 1, 1)))


def _stopping_inputs(dynamics: Dynamics, predictor: Predictor, states: Array) -> Array:
    position, rest = list(dynamics.position_indices), dynamics.rest_input
    coasting = np.tile(rest, (len(states), 3, 1))
    motion, _ = predictor.predict(states, coasting)
    slopes = predictor.sensitivity(motion, coasting).slopes[..., : len(rest)]
    drift, leverage = ((one[:, 6] - one[:, 4])[:, position] for one in (motion.knots, slopes))
    return rest - least_squares(leverage, drift)


def least_squares(matrices: Array, targets: Array, cutoff: float | None = None) -> Array:
    """For each of `targets` (B, d), the best fit by its matrix; zero where either is not finite."""
    fits = np.zeros((len(targets), matrices.shape[2]))
    for row, target in enumerate(targets):
        matrix = matrices[row % len(matrices)]
        if math.isfinite(matrix.sum() + target.sum()):
            fits[row] = np.linalg.lstsq(matrix, target, cutoff)[0]
    return fits


def _require_fit(body: Any, state_dim: int, radius: float) -> None:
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


def _indices(name: str, given: Sequence[int], size: int) -> tuple[int, ...]:
    if np.ndim(given) != 1 or len(given) == 0 or len(set(given)) != len(given):
        raise ValueError(f"{name} must list distinct indices into the state, got {given!r}")
    return tuple(checks.integer(name, index, 0, size - 1) for index in given)
