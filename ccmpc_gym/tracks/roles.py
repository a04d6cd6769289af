"""Each column's role, from the user's word, the header, or else the numbers."""

import numpy as np
import pandas as pd

from ccmpc_gym.tracks.cells import as_floats, numbers
from ccmpc_gym.tracks.columns import HOW_TO_NAME, chosen_columns, complete_from_header
from ccmpc_gym.tracks.doubts import mean_stride
from ccmpc_gym.tracks.table import Table

_CLEARLY_SMOOTHER = 2.0


def roles_in(table: Table, columns: str | None, fps_given: bool) -> dict[str, int]:
    """Column numbers for one clock, x and y, and perhaps z and the id."""
    header, width = table.header, table.cells.shape[1]
    roles = {} if columns is None else chosen_columns(columns, header, width)
    if header is not None and (columns is None or "=" in columns):
        roles = complete_from_header(roles, header, fps_given)
    elif columns is None:
        clock, others = _from_numbers(table.cells)
        roles = {"frame" if fps_given else "time": clock, **others}
    if "frame" in roles and "time" in roles:
        del roles["time" if fps_given else "frame"]
    missing = [role for role in ("x", "y") if role not in roles]
    missing += ["frame or time"] * ("frame" not in roles and "time" not in roles)
    if missing:
        among = f" among {', '.join(header):.300}" if header else ""
        raise ValueError(f"found no column for {', '.join(missing)}{among}; {HOW_TO_NAME}")
    return roles


def _from_numbers(cells: pd.DataFrame) -> tuple[int, dict[str, int]]:
    """With no header: the clock's column, and the other roles."""
    width = cells.shape[1]
    if width not in (3, 4):
        raise ValueError(f"there are {width} columns and no header; {HOW_TO_NAME}")
    first, second = (np.nan_to_num(as_floats(cells[index]), posinf=0, neginf=0) for index in (0, 1))
    in_order = (first[1:] > first[:-1]).all()
    if in_order and (width == 3 or (second != np.trunc(second)).any()):  # one object
        return 0, dict(zip("xyz", range(1, width), strict=False))
    if width == 4 and (clock := _clock_column(cells)) is not None:
        return clock, {"id": 1 - clock, "x": 2, "y": 3}
    raise ValueError(f"there is no header, and the columns' order is not clear; {HOW_TO_NAME}")


def _clock_column(cells: pd.DataFrame) -> int | None:
    """Of the first two columns, the one along which the other's tracks move smoothly."""
    numeric = [np.isfinite(as_floats(cells[index])).mean() > 0.5 for index in range(4)]
    if numeric[2:] == [True, True] and numeric[0] != numeric[1]:
        return numeric.index(True)
    if all(numeric):
        values = numbers(cells, {"column 1": 0, "column 2": 1, "x": 2, "y": 3})
        strides = [mean_stride(values[:, 1 - k], values[:, k], values[:, 2:]) for k in (0, 1)]
        for clock in (0, 1):
            if _CLEARLY_SMOOTHER * strides[clock] < strides[1 - clock]:
                return clock
    return None
