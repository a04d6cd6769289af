"""Numbers from a table's cells."""

import re

import numpy as np
import pandas as pd

from ccmpc_gym.checks import Array
from ccmpc_gym.tracks.table import place

NO_THOUSANDS = "save it without thousands separators"

_LARGEST_VALUE = 1e20  # epoch nanoseconds fit
_GROUPED = re.compile(r"[-+]?[1-9]\d{0,2}([,.'\u2019 \u202f\u2009]\d{3})+([.,]\d+)?")


def as_floats(cells: pd.Series) -> Array:
    """NaN where a cell is no number."""
    if cells.dtype.kind in "iuf":
        return cells.to_numpy(dtype=np.float64)
    text = cells.to_numpy(dtype=object)
    try:
        return text.astype(np.float64)
    except ValueError:
        return np.array([_as_float(cell) for cell in text])


def _as_float(cell: str) -> float:
    try:
        return float(cell.replace(",", "."))
    except ValueError:
        return np.nan


def numbers(cells: pd.DataFrame, roles: dict[str, int]) -> Array:
    """A column for each of `roles`."""
    values = np.column_stack([as_floats(cells[index]) for index in roles.values()])
    for row, column in np.argwhere(~(np.abs(values) <= _LARGEST_VALUE))[:1]:
        role, index = list(roles.items())[column]
        found = str(cells[index].iloc[row])
        raise ValueError(
            f"{place(cells.index, cells.index[row])}: {role} must be a finite number, got "
            f"{found!r:.40}{f'; {NO_THOUSANDS}' if _GROUPED.fullmatch(found) else ''}"
        )
    return values


def refuse_thousands(cells: pd.DataFrame, columns: list[int]) -> None:
    """Where 1,234 or 1.234 is a number, but perhaps not the one that was meant."""
    texts = {index: "\n".join(cells[index]) for index in columns if cells[index].dtype.kind == "O"}
    for index, text in texts.items():
        for mark, other in (",.", ".,"):
            grouped = rf"[-+]?[1-9]\d{{0,2}}\{mark}\d{{3}}"
            # Anywhere else in a cell, the mark is a decimal one.
            decimal = re.compile(rf"^(?!{grouped}$)[^\n{mark}]*\{mark}", re.MULTILINE)
            if mark not in text:
                continue
            has_other = any(other in one for one in texts.values())
            if decimal.search(text) and not (has_other and mark == ","):
                continue
            hundreds = re.search(r"^[-+]?[1-9]\d\d$", text, re.MULTILINE) is not None
            if has_other or (hundreds and not any(map(decimal.search, texts.values()))):
                found = cells[index].str.fullmatch(grouped)
                for label in cells.index[found][:1]:
                    raise ValueError(
                        f"{place(cells.index, label)}: the {mark!r} in {cells[index][label]!r} may "
                        f"separate thousands, to judge by the other numbers; {NO_THOUSANDS}"
                    )
