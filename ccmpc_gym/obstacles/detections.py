"""One frame of a sensor, and the checks of the forms in which a user may give it."""

from collections.abc import Hashable, Iterable, Mapping
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ccmpc_gym import checks
from ccmpc_gym.checks import Array
from ccmpc_gym.obstacles.forecast import MAX_OBSTACLES, semi_axes

Positions = Mapping[Any, ArrayLike] | ArrayLike


class Detections:
    """Holds one frame for a `Tracker`: positions, with what else the detector knows of them.

    If the positions have ids, `radii` and `headings` may be mappings from id too.

    Args:
        positions: rows (M, d) in any order, or a mapping from id to position, in metres.
        radii: one number, one for each detection (M,), or semi-axes (M, d), in metres.
        headings: (M,) the direction of each first semi-axis, in radians from x toward y. Without
            them, an ellipse points the way that it travels.

    Example:
        >>> Detections([(0, 1), (4, 2)], radii=[0.3, (2.5, 1.0)]).semi_axes.tolist()
        [[0.3, 0.3], [2.5, 1.0]]
    """

    def __init__(self, positions: Positions, radii: Any = None, headings: Any = None) -> None:
        self.ids, self.positions = read_positions(positions)
        count, dim = self.positions.shape
        if count and not 1 <= dim <= 3:
            raise ValueError(
                f"positions must have shape (obstacles, 1 to 3 coordinates), got {(count, dim)}; "
                f"give sizes apart, as Detections(positions, radii)"
            )
        self.semi_axes: Array | None = None
        self.headings: Array | None = None
        if count and radii is not None:
            self.semi_axes = read_semi_axes("radii", radii, self.ids, (count, dim))
        if count and headings is not None:
            headings = _in_order_of_ids("headings", headings, self.ids)
            self.headings = checks.broadcast("headings", headings, (count,))


def read_positions(frame: Any) -> tuple[list[Hashable] | None, Array]:
    """Check a frame of positions, given as rows or as a mapping from id.

    Returns:
        The ids, or None if there are none, and the positions (M, d). If M is 0, d may be 0 too.
    """
    ids = list(frame) if isinstance(frame, Mapping) else None
    positions = checks.numbers("positions", frame if ids is None else list(frame.values()))
    if positions.shape == (0,):
        positions = np.empty((0, 0))
    if positions.ndim != 2 or len(positions) > MAX_OBSTACLES:
        raise ValueError(
            f"positions must have shape (0 to {MAX_OBSTACLES} obstacles, dimensions), "
            f"got {positions.shape}"
        )
    if not np.abs(positions).max(initial=0) <= checks.LARGEST:  # NaN fails this too
        bad = int((np.abs(positions) <= checks.LARGEST).all(axis=1).argmin())
        culprit = f"row {bad}" if ids is None else f"obstacle {ids[bad]!r}"
        raise ValueError(
            f"positions must be finite, with no NaN, and within {checks.LARGEST:g} m, but "
            f"{culprit} is {positions[bad]}; leave out what was not detected"
        )
    return ids, positions


def read_semi_axes(
    name: str, radii: Any, ids: Iterable[Hashable] | None, shape: tuple[int, int]
) -> Array:
    """Return checked semi-axes (M, d), in metres.

    Args:
        name: what an error calls `radii`.
        radii: in any form that `Detections` takes.
        ids: those of the M obstacles, if they have any.
        shape: (M, d).
    """
    count, dim = shape
    radii = _in_order_of_ids(name, radii, ids)
    if isinstance(radii, list | tuple) and len(radii) != count:
        raise ValueError(f"{name} has {len(radii)} entries for {count} obstacles")
    return semi_axes(name, radii, count, dim)


def _in_order_of_ids(name: str, values: Any, ids: Iterable[Hashable] | None) -> Any:
    """Turn a mapping from id into a list. Anything else is returned as it is."""
    if not isinstance(values, Mapping):
        return values
    if ids is None:
        raise ValueError(
            f"{name} is a mapping from id, but these positions have no ids; pass them as a "
            f"mapping too, or as Detections(positions, radii)"
        )
    try:
        return [values[obstacle_id] for obstacle_id in ids]
    except KeyError as error:
        raise ValueError(f"{name} has no entry for obstacle {error.args[0]!r}") from None
