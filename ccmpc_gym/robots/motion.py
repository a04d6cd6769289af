"""Where a robot is during a plan, between its samples too.

A plan is a sequence of stages, and each holds one input for one or more steps. A stage is a
quadratic Bezier curve with three knots: its start, a control point and its end. At the share s of
the stage,

    x(s) = (1 - s)^2 start + 2 s (1 - s) control + s^2 end,

so the whole stage lies in the triangle of its knots, and so does the chord. For a double
integrator that is the motion exactly. Other motion is such a curve with each knot moved by at
most its `padding` along each state.

The padding is found at probes, which are the times within a stage at which the true motion is
compared with the curve.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple, Protocol

import numpy as np

from ccmpc_gym.checks import Array, Mask
from ccmpc_gym.compiled import compiled

PROBE_UNIT = 32  # the parts of a stage in which the probes are counted; a power of two
# The probes crowd toward the ends, where a small distance from the curve takes much padding.
PROBES = (1, 4, 10, 16, 22, 28, 31)
PADDING_FACTOR = 2.0  # to cover what lies between the probes; a cubic needs 1.07
REPLAY_SECONDS = 0.6  # over which a model is compared with its robot


class Motion(NamedTuple):
    """Holds the curves of B plans of N stages.

    Knot 2 k is the state at the start of stage k, and knot 2 k + 1 is that stage's control point.

    Attributes:
        knots: (B, 2 N + 1, n), or (B, 2 N + 1, S, d) for the centres of S spheres.
        padding: how far each entry of `knots` may be off, in the same shape. It is not negative.
    """

    knots: Array
    padding: Array


class Sensitivity(NamedTuple):
    """Holds how the knots depend on the V = N m flattened inputs. B is 1 if all plans share it.

    Attributes:
        slopes: (B, 2 N + 1, n, V) the derivatives of the knots with respect to the inputs.
        span: (B, 2 N + 1, n) the most that a knot changes across the input bounds.
    """

    slopes: Array
    span: Array


class Stage(Protocol):
    """Models some steps of a robot under one input. It holds no buffers.

    Attributes:
        dependencies: (2, n, n + m) the states and inputs on which the control point, and then the
            end, depend.
        curved: (n,) the states that may leave the straight line from the start to the end.
    """

    dependencies: Mask
    curved: Mask

    def control_point(self, state: Any, control: Any) -> Any:
        """Return the control point (n,), for CasADi symbols of the first state and the input."""

    def following(self, state: Any, control: Any) -> Any:
        """Return the end state (n,), for CasADi symbols of the first state and the input."""


class Predictor(Protocol):
    """Rolls out plans whose stages have given lengths.

    It may hold buffers, so each filter needs its own. It does not check its arguments, which must
    be C-ordered float64 arrays of the right shapes.
    """

    def predict(self, states: Array, inputs: Array) -> tuple[Motion, Mask]:
        """Roll out the plans `inputs` (B, N, m) from `states` (B, n).

        Returns:
            The motion, and for which plans (B,) all of it is finite.
        """

    def sensitivity(self, motion: Motion, inputs: Array) -> Sensitivity:
        """Linearise the `motion` that `predict` gave for the plans `inputs` (B, N, m)."""


def end_states(predictor: Predictor, states: Array, inputs: Array) -> Array:
    """Return the states (B, n) in which the plans `inputs` (B, N, m) from `states` (B, n) end."""
    motion, _ = predictor.predict(states, inputs)
    return motion.knots[:, -1].copy()


def last_stage_change(knots: Array, indices: list[int]) -> Array:
    """Return how much some states change over the last stage of each plan.

    Args:
        knots: (B, 2 N + 1, n, ...) the knots, or their slopes.
        indices: the d states to look at.

    Returns:
        (B, d, ...) the stage's end less its start.
    """
    return (knots[:, -1] - knots[:, -3])[:, indices]


def control_points(start: Any, probed: Sequence[Any], end: Any) -> list[Any]:
    """Return, for each probe, the control point with which the curve meets the true motion there.

    The states may be arrays or CasADi expressions.

    Args:
        start: the state at the start of the stage.
        probed: the true state at each of the `PROBES`.
        end: the state at the end of the stage.
    """
    shares = (probe / PROBE_UNIT for probe in PROBES)
    return [
        start + (point - start - s**2 * (end - start)) / (2 * s * (1 - s))
        for s, point in zip(shares, probed, strict=True)
    ]


def states_at_probes(knots: Sequence[Any]) -> list[Any]:
    """Return the state at each probe of a stage of K steps, from the 2 K + 1 knots of its steps."""
    steps = len(knots) // 2
    probed = []
    for probe in PROBES:
        step, s = divmod(probe * steps / PROBE_UNIT, 1)
        first = 2 * int(step)
        start, control, end = knots[first : first + 3]
        probed.append((1 - s) ** 2 * start + 2 * s * (1 - s) * control + s**2 * end)
    return probed


def steerable_knots(stages: Sequence[Stage]) -> Mask:
    """Return which entries (2 N + 1, n) of the knots of N `stages` any input can change.

    This is read from the model's structure, because a derivative can vanish where a clamp acts.
    """
    state_dim = len(stages[0].curved)
    steerable = np.zeros((2 * len(stages) + 1, state_dim), dtype=bool)
    for index, stage in enumerate(stages):
        start = 2 * index
        through_states = (stage.dependencies[..., :state_dim] & steerable[start]).any(axis=2)
        directly = stage.dependencies[..., state_dim:].any(axis=2)
        steerable[start + 1 : start + 3] = through_states | directly
    return steerable


def chain_jacobians(jacobians: Array, input_range: Array) -> Sensitivity:
    """Return the sensitivity of whole plans, by the chain rule over their stages.

    Args:
        jacobians: (B, N, 2, n, n + m) the derivatives of each stage's control point and end, with
            respect to its first state and its input.
        input_range: (m,) the width of each input's bounds.
    """
    plans, horizon, _, state_dim, _ = jacobians.shape
    slopes = np.zeros((plans, 2 * horizon + 1, state_dim, horizon * len(input_range)))
    span = np.zeros(slopes.shape[:3])
    _chain(jacobians, input_range, slopes, span)
    return Sensitivity(slopes, span)


@compiled
def _chain(jacobians: Array, input_range: Array, slopes: Array, span: Array) -> None:
    """Fill `slopes`, which starts at zero, and `span`. `v` counts the flattened inputs."""
    state_dim = slopes.shape[2]
    input_dim = len(input_range)
    for plan in range(len(slopes)):
        for knot in range(1, slopes.shape[1]):
            stage, part = divmod(knot - 1, 2)  # part 0 is the control point, and 1 the end
            start = 2 * stage
            earlier_inputs = stage * input_dim
            for i in range(state_dim):
                # The inputs of earlier stages act through this stage's first state.
                for j in range(state_dim):
                    by_state = jacobians[plan, stage, part, i, j]
                    if by_state != 0:
                        for v in range(earlier_inputs):
                            slopes[plan, knot, i, v] += by_state * slopes[plan, start, j, v]
                total = 0.0
                for k in range(input_dim):
                    by_input = jacobians[plan, stage, part, i, state_dim + k]
                    slopes[plan, knot, i, earlier_inputs + k] = by_input
                    for v in range(k, earlier_inputs + input_dim, input_dim):
                        total += abs(slopes[plan, knot, i, v]) * input_range[k]
                span[plan, knot, i] = total
