"""What an arm must keep between its own spheres, and from its model's fixed shapes."""

from typing import NamedTuple

import numpy as np

from ccmpc_gym.checks import Array


class Gaps(NamedTuple):
    """P pairs, each of a sphere and either another sphere or a fixed shape."""

    spheres: np.ndarray  # (P,)
    others: np.ndarray  # (P,) a sphere, or `~shape`
    least: Array  # (P,) the metres from the first one's centre to the other's, or to the shape
    spare: Array  # (P,) the most that a margin may add to those
    parts: np.ndarray  # (P,) what an explanation names
    planes: Array  # (F, Q, 4) of each shape, with `planes @ (x, 1) <= 0` inside it
    boxes: Array  # (F, 2, 3) round those
