"""One robot's motion as short straight lines, on which distances can be measured."""

from typing import NamedTuple

import numpy as np

from ccmpc_gym.checks import Array
from ccmpc_gym.planning.model import Model
from ccmpc_gym.robots.motion import Motion

_LINES = 4  # for a later stage, at most


class Path(NamedTuple):
    steps: np.ndarray  # (P + 1,) from now
    states: Array  # (P + 1, n)
    centres: Array  # (P + 1, S, d)
    bulges: Array  # (P,) the metres by which the motion may leave each line


def path_of(model: Model, under_way: Motion | None, motion: Motion, single_steps: int) -> Path:
    """Of a batch of one, which may end with its stop. So many steps get a line each."""
    knots, padding = motion.knots[0], motion.padding[0]
    lengths = np.append(model.lengths, model.lengths[-1])[: len(knots) // 2]
    if under_way is not None:
        knots = np.vstack([under_way.knots[0, :-1], knots])
        padding = np.vstack([under_way.padding[0, :-1], padding])
        lengths = np.append(np.ones(model.settings.delay, int), lengths)
    starts = np.append(0, lengths.cumsum())
    later = starts[:-1, None] + lengths[:, None] * np.arange(_LINES + 1) // _LINES
    steps = np.union1d(np.arange(min(single_steps, starts[-1]) + 1), later)

    stage = np.searchsorted(starts, steps).clip(min=1) - 1  # of the line that ends at each
    share = ((steps - starts[stage]) / lengths[stage])[:, None]
    piece = (np.diff(steps, prepend=0) / lengths[stage])[:, None]
    first, control, end = (knots[2 * stage + k] for k in range(3))
    states = first + 2 * share * (1 - share) * (control - first) + share**2 * (end - first)

    # Each line is a stage of its own, to the body.
    lines = Motion(*np.zeros((2, 1, 2 * len(states) - 1, states.shape[1])))
    lines.knots[0, ::2], lines.padding[0, ::2] = (
        states,
        padding[2 * stage + 1] / 2 + padding[2 * stage + 2],
    )
    bends = ((first - 2 * control + end) * piece**2)[1:]
    lines.knots[0, 1::2] = (states[:-1] + states[1:] - bends) / 2
    (points,), (play,) = model.layout.body.sweep(lines)
    off = np.abs(points[:-1:2] - 2 * points[1::2] + points[2::2]) / 4 + play[1::2] / 2 + play[2::2]
    return Path(steps, states, points[::2].copy(), np.linalg.norm(off, axis=2).max(axis=1))
