"""One robot's motion as short straight lines, on which distances can be measured."""

from typing import NamedTuple

import numpy as np

from ccmpc_gym.checks import Array, Integers
from ccmpc_gym.planning.model import Model
from ccmpc_gym.planning.problem import Trajectory
from ccmpc_gym.robots.motion import Motion

_LINES = 4  # for a later stage, at most


class Path(NamedTuple):
    """Holds the ends of P lines."""

    steps: Integers  # (P + 1,) from now
    states: Array  # (P + 1, n)
    centres: Array  # (P + 1, S, d)
    bulges: Array  # (P,) the metres by which the motion may leave each line


def path_of(model: Model, in_flight: Trajectory | None, motion: Motion, single_steps: int) -> Path:
    """Return the path of a batch of one robot.

    Args:
        in_flight: what a delay leaves it to do first.
        motion: that of its plan, which may end with its stop.
        single_steps: so many steps at the start get a line each.
    """
    knots, padding = motion.knots[0], motion.padding[0]
    lengths = np.append(model.lengths, model.lengths[-1])[: len(knots) // 2]
    if in_flight:
        knots = np.vstack([in_flight.motion.knots[0, :-1], knots])
        padding = np.vstack([in_flight.motion.padding[0, :-1], padding])
        lengths = np.append(np.ones(in_flight.inputs.shape[1], int), lengths)
    starts = np.append(0, lengths.cumsum())
    later = starts[:-1, None] + lengths[:, None] * np.arange(_LINES + 1) // _LINES
    steps = np.union1d(np.arange(min(single_steps, starts[-1]) + 1), later)

    stage = np.searchsorted(starts, steps).clip(min=1) - 1  # of the line that ends at each step
    share = ((steps - starts[stage]) / lengths[stage])[:, None]  # of the stage, at that end
    piece = (np.diff(steps, prepend=0) / lengths[stage])[:, None]  # of the stage, in that line
    first, control, end = (knots[2 * stage + k] for k in range(3))
    states = first + 2 * share * (1 - share) * (control - first) + share**2 * (end - first)

    # To the body, each line is a stage of its own.
    lines = Motion._make(np.zeros((2, 1, 2 * len(states) - 1, states.shape[1])))
    bends = ((first - 2 * control + end) * piece**2)[1:]
    lines.knots[0, ::2] = states
    lines.knots[0, 1::2] = (states[:-1] + states[1:] - bends) / 2
    lines.padding[0, ::2] = padding[2 * stage + 1] / 2 + padding[2 * stage + 2]
    (points,), (padding,) = model.layout.body.sweep(lines)
    curve = np.abs(points[:-1:2] - 2 * points[1::2] + points[2::2]) / 4
    bulges = np.linalg.norm(curve + padding[1::2] / 2 + padding[2::2], axis=2).max(axis=1)
    return Path(steps, states, points[::2].copy(), bulges)
