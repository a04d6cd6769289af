"""Where a robot is during a plan, between its samples too.

A plan is a row of stages, and each holds one input for one or more steps. A stage has three knots:
its start, a control point and its end. At the share s of the stage,

    x(s) = (1 - s)^2 start + 2 s (1 - s) control + s^2 end,

so the whole stage lies in the triangle of its knots, and so does the chord. For a double
integrator that is the motion exactly. Other motion is such a curve with each knot moved by at
most its `slop` along each state.
"""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple, Protocol

import numpy as np

from ccmpc_gym.checks import Array
from ccmpc_gym.compiled import compiled
from ccmpc_gym.hooks import Hook

# The shares of a stage at which the true motion is compared with the curve. They crowd toward the
# ends, where a small distance takes much slop.
PROBE_UNIT = 32
PROBES = (1, 4, 10, 16, 22, 28, 31)
SLOP_FACTOR = 2.0  # for what lies between the probes; a cubic needs 1.07
REPLAY_SECONDS = 0.6  # over which a model is compared with its robot


class Motion(NamedTuple):
    """B plans of N stages. Knot 2 k is the state at stage k, and odd knots are control points.

    Planning and constraints take one plan's, with no leading axis.
    """

    knots: Array  # (B, 2 N + 1, n)
    slop: Array  # (B, 2 N + 1, n), not negative


class Sensitivity(NamedTuple):
    """How the knots follow the V = N m flattened inputs. B is 1 if all plans share it."""

    slopes: Array  # (B, 2 N + 1, n, V)
    span: Array  # (B, 2 N + 1, n) the most that a knot changes across the input bounds


class Stage(Protocol):
    """Some steps of a robot under one input. It holds no buffers."""

    dependencies: np.ndarray  # (2, n, n + m) what the control point and the end depend on
    curved: np.ndarray  # (n,) the states that may leave the chord

    def control_point(self, state: Any, control: Any) -> Any:
        """For CasADi symbols."""

    def following(self, state: Any, control: Any) -> Any:
        """The state at the end, for CasADi symbols."""


class Predictor(Protocol):
    """Rolls plans of one shape out. Each filter has its own, as it may hold buffers.

    Callers check the shapes: `states` are (B, n) and `inputs` (B, N, m), both C-ordered float64.
    """

    def predict(self, states: Array, inputs: Array) -> tuple[Motion, bool]:
        """The motion, and whether all of it is finite."""

    def roller(self, states: Array, inputs: Array, motion: Motion) -> Hook:
        """`predict` for whatever these arrays hold at each call. It fills `motion`."""

    def sensitivity(self, motion: Motion, inputs: Array) -> Sensitivity: ...


def control_points(start: Any, probed: Sequence[Any], end: Any) -> list[Any]:
    """For each probe, the control point with which the curve passes through it."""
    shares = (probe / PROBE_UNIT for probe in PROBES)
    return [
        start + (point - start - s**2 * (end - start)) / (2 * s * (1 - s))
        for s, point in zip(shares, probed, strict=True)
    ]


def probed_across(knots: Sequence[Any]) -> list[Any]:
    """The state at each probe of a stage, from the 2 K + 1 knots of its K steps."""
    probed = []
    for probe in PROBES:
        step, s = divmod(probe * (len(knots) // 2) / PROBE_UNIT, 1)
        start, control, end = knots[2 * int(step) : 2 * int(step) + 3]
        probed.append((1 - s) ** 2 * start + 2 * s * (1 - s) * control + s**2 * end)
    return probed


def steerable_knots(stages: Sequence[Stage]) -> np.ndarray:
    """Which entries (2 N + 1, n) of the knots any input can reach.

    That comes from the model's structure: a derivative can vanish where a clamp acts.
    """
    size = len(stages[0].curved)
    steerable = np.zeros((2 * len(stages) + 1, size), dtype=bool)
    for index, stage in enumerate(stages):
        pattern, start = stage.dependencies, 2 * index
        through_states = (pattern[..., :size] & steerable[start]).any(axis=2)
        steerable[start + 1 : start + 3] = through_states | pattern[..., size:].any(axis=2)
    return steerable


def chained(jacobians: Array, input_range: Array) -> Sensitivity:
    """From each stage's derivatives (B, N, 2, n, n + m) of its control point and its end."""
    robots, horizon, _, size, _ = jacobians.shape
    slopes = np.zeros((robots, 2 * horizon + 1, size, horizon * len(input_range)))
    _chain(jacobians, slopes)
    return Sensitivity(slopes, np.abs(slopes) @ np.tile(input_range, horizon))


@compiled
def _chain(jacobians: Array, slopes: Array) -> None:
    robots, horizon, _, size, columns = jacobians.shape
    width = columns - size
    for robot in range(robots):
        for stage in range(horizon):
            for part in range(2):
                knot = 2 * stage + 1 + part
                for row in range(size):
                    for column in range(size):
                        factor = jacobians[robot, stage, part, row, column]
                        for v in range(stage * width if factor != 0 else 0):
                            slopes[robot, knot, row, v] += (
                                factor * slopes[robot, 2 * stage, column, v]
                            )
                    for k in range(width):
                        own = jacobians[robot, stage, part, row, size + k]
                        slopes[robot, knot, row, stage * width + k] = own


@compiled
def all_finite(values: Array) -> bool:
    finite = True
    for index in range(np.uint64(values.size)):
        finite &= math.isfinite(values.flat[index])
    return finite


@compiled
def largest_move(before: Array, after: Array, position: np.ndarray) -> float:
    """The largest change of any sampled coordinate between two plans' knots, in metres."""
    largest = 0.0
    for knot in range(0, len(before), 2):
        for index in position:
            largest = max(largest, abs(after[knot, index] - before[knot, index]))
    return largest


@compiled
def first_move(knots: Array, position: np.ndarray) -> float:
    """How far one plan gets in its first stage, in metres."""
    squared = 0.0
    for index in position:
        squared += (knots[2, index] - knots[0, index]) ** 2
    return math.sqrt(squared)
