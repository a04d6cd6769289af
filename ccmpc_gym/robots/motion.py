"""Where a robot is during a plan, between its samples too.

A plan is a row of stages, and each holds one input for one or more steps. A stage has three knots:
its start, a control point and its end. At the share s of the stage,

    x(s) = (1 - s)^2 start + 2 s (1 - s) control + s^2 end,

so the whole stage lies in the triangle of its knots, and so does the chord. For a double
integrator that is the motion exactly. Other motion is such a curve with each knot moved by at
most its `padding` along each state.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple, Protocol

import numpy as np

from ccmpc_gym.checks import Array
from ccmpc_gym.compiled import compiled

# The shares of a stage at which the true motion is compared with the curve. They crowd toward the
# ends, where a small distance takes much padding.
PROBE_UNIT = 32
PROBES = (1, 4, 10, 16, 22, 28, 31)
PADDING_FACTOR = 2.0  # for what lies between the probes; a cubic needs 1.07
REPLAY_SECONDS = 0.6  # over which a model is compared with its robot


class Motion(NamedTuple):
    """B plans of N stages. Knot 2 k is the state at stage k, and odd knots are control points."""

    knots: Array  # (B, 2 N + 1, n), or (B, 2 N + 1, S, d) for the centres of S spheres
    padding: Array  # likewise, and not negative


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

    def predict(self, states: Array, inputs: Array) -> tuple[Motion, np.ndarray]:
        """The motion, and for which plans (B,) all of it is finite."""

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
    span = np.zeros(slopes.shape[:3])
    _chain(jacobians, input_range, slopes, span)
    return Sensitivity(slopes, span)


@compiled
def _chain(jacobians: Array, input_range: Array, slopes: Array, span: Array) -> None:
    size, width = slopes.shape[2], len(input_range)
    for robot in range(len(slopes)):
        for knot in range(1, slopes.shape[1]):
            stage, part = divmod(knot - 1, 2)
            for row in range(size):
                for column in range(size):
                    factor = jacobians[robot, stage, part, row, column]
                    for v in range(stage * width if factor != 0 else 0):
                        slopes[robot, knot, row, v] += factor * slopes[robot, 2 * stage, column, v]
                total = 0.0
                for k in range(width):
                    own = jacobians[robot, stage, part, row, size + k]
                    slopes[robot, knot, row, stage * width + k] = own
                    for v in range(k, (stage + 1) * width, width):
                        total += abs(slopes[robot, knot, row, v]) * input_range[k]
                span[robot, knot, row] = total
