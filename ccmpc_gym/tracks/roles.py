"""Settles each column's role: from the user's choice, or else the header, or else the numbers."""

import numpy as np
import pandas as pd

from ccmpc_gym.checks import Array
from ccmpc_gym.tracks.cells import as_floats, checked_numbers
from ccmpc_gym.tracks.columns import HOW_TO_NAME, Roles, chosen_roles, complete_from_header
from ccmpc_gym.tracks.doubts import mean_stride
from ccmpc_gym.tracks.table import Table

_CLEARLY_SMOOTHER = 2.0  # the ratio of mean strides that tells the clock's column from the id's


def find_roles(table: Table, columns: str | None, fps_given: bool) -> Roles:
    """Return the columns of either "frame" or "time", of "x" and "y", and of any "z" and "id".

    Args:
        table: the file's contents.
        columns: the user's option of that name, or None.
        fps_given: whether the user gave a frame rate, which favours a frame column over a time.
    """
    header = table.header
    if columns is not None:
        roles = chosen_roles(columns, header, table.width)
        if header is not None and "=" in columns:  # a list in order leaves nothing open
            roles = complete_from_header(roles, header, fps_given)
    elif header is not None:
        roles = complete_from_header({}, header, fps_given)
    else:
        roles = _roles_from_numbers(table, clock_role="frame" if fps_given else "time")

    if "frame" in roles and "time" in roles:
        del roles["time" if fps_given else "frame"]
    missing = [role for role in ("x", "y") if role not in roles]
    if "frame" not in roles and "time" not in roles:
        missing.append("frame or time")
    if missing:
        among = f" among {', '.join(header):.300}" if header else ""
        raise ValueError(f"found no column for {', '.join(missing)}{among}; {HOW_TO_NAME}")
    return roles


def _roles_from_numbers(table: Table, clock_role: str) -> Roles:
    """Infer the roles in a table that has no header, or raise if they are not clear."""
    if table.width not in (3, 4):
        raise ValueError(f"there are {table.width} columns and no header; {HOW_TO_NAME}")
    first = _finite_floats(table.cells[0])
    second = _finite_floats(table.cells[1])

    # A clock that rises in every row is that of a single object, unless an id comes next.
    first_rises = (first[1:] > first[:-1]).all()
    if first_rises and table.width == 3:
        return {clock_role: 0, "x": 1, "y": 2}
    if first_rises and (second != np.trunc(second)).any():
        return {clock_role: 0, "x": 1, "y": 2, "z": 3}

    if table.width == 4 and (clock_column := _clock_column(table.cells)) is not None:
        return {clock_role: clock_column, "id": 1 - clock_column, "x": 2, "y": 3}
    raise ValueError(f"there is no header, and the columns' order is not clear; {HOW_TO_NAME}")


def _finite_floats(cells: pd.Series) -> Array:
    return np.nan_to_num(as_floats(cells), posinf=0, neginf=0)


def _clock_column(cells: pd.DataFrame) -> int | None:
    """Return which of the first two of four columns is the clock, or None if that is not clear.

    The other one is the id. If both hold numbers, the right choice gives smoother tracks.
    """
    is_numeric = [np.isfinite(as_floats(cells[column])).mean() > 0.5 for column in range(4)]
    if not (is_numeric[2] and is_numeric[3]):
        return None
    if is_numeric[0] != is_numeric[1]:  # the ids are names
        return 0 if is_numeric[0] else 1
    if not is_numeric[0]:
        return None

    values = checked_numbers(cells, {"column 1": 0, "column 2": 1, "x": 2, "y": 3})
    points = values[:, 2:]
    stride_if_first = mean_stride(ids=values[:, 1], times=values[:, 0], points=points)
    stride_if_second = mean_stride(ids=values[:, 0], times=values[:, 1], points=points)
    if _CLEARLY_SMOOTHER * stride_if_first < stride_if_second:
        return 0
    if _CLEARLY_SMOOTHER * stride_if_second < stride_if_first:
        return 1
    return None
