"""One frame of a sensor."""

from collections.abc import Hashable, Iterable, Mapping
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ccmpc_gym import checks
from ccmpc_gym.checks import Array
from ccmpc_gym.obstacles.forecast import MAX_OBSTACLES, semi_axes

Positions = Mapping[Any, ArrayLike] | ArrayLike


class Detections:
    """Positions with what else the detector knows of them, for a `Tracker`.

    Args:
        positions: rows (M, d) in any order, or a mapping from id to position, in metres.
        radii: one number, one for each detection (M,), or semi-axes (M, d).
        headings: (M,) radians from x toward y, of each first semi-axis. Without them, an ellipse
            points the way that it travels.

    With ids, `radii` and `headings` may be mappings from id too.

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
            self.semi_axes = sizes("radii", radii, self.ids, (count, dim))
        if count and headings is not None:
            self.headings = checks.spread(
                "headings", _each("headings", headings, self.ids), (count,)
            )


def read_positions(given: Any) -> tuple[list[Hashable] | None, Array]:
    """The ids, if there are any, and the positions (M, d). With no rows, d may be 0."""
    ids = list(given) if isinstance(given, Mapping) else None
    positions = checks.numbers("positions", given if ids is None else list(given.values()))
    if positions.shape == (0,):
        positions = np.empty((0, 0))
    if positions.ndim != 2 or len(positions) > MAX_OBSTACLES:
        raise ValueError(
            f"positions must have shape (0 to {MAX_OBSTACLES} obstacles, dimensions), "
            f"got {positions.shape}"
        )
    if not np.abs(positions).max(initial=0) <= checks.LARGEST:
        row = int((np.abs(positions) <= checks.LARGEST).all(axis=1).argmin())
        raise ValueError(
            f"positions must be finite, with no NaN, and within {checks.LARGEST:g} m, but "
            f"{f'row {row}' if ids is None else f'obstacle {ids[row]!r}'} is {positions[row]}; "
            f"leave out what was not detected"
        )
    return ids, positions


def sizes(name: str, radii: Any, ids: Iterable[Hashable] | None, shape: tuple[int, int]) -> Array:
    """Semi-axes of `shape` (M, d), from any form of `radii` that `Detections` takes."""
    radii = _each(name, radii, ids)
    if isinstance(radii, list | tuple) and len(radii) != shape[0]:
        raise ValueError(f"{name} has {len(radii)} entries for {shape[0]} obstacles")
    return semi_axes(name, radii, *shape)


def _each(name: str, values: Any, ids: Iterable[Hashable] | None) -> Any:
    if not isinstance(values, Mapping):
        return values
    if ids is None:
        raise ValueError(
            f"{name} is a mapping from id, but these positions have no ids; pass them as a "
            f"mapping too, or as Detections(positions, radii)"
        )
    try:
        return [values[one] for one in ids]
    except KeyError as error:
        raise ValueError(f"{name} has no entry for obstacle {error.args[0]!r}") from None
