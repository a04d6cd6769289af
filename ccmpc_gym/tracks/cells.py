"""Converts a table's cells to numbers, and refuses those that could be misread."""

import re
from collections.abc import Collection

import numpy as np
import pandas as pd

from ccmpc_gym.checks import Array
from ccmpc_gym.tracks.table import row_name

NO_THOUSANDS = "save it without thousands separators"
LARGEST_VALUE = 1e20  # nanoseconds since the epoch fit

# Digits in groups of three, as in 1,234,567.8 or 1'234,5.
_GROUPED_DIGITS = re.compile(r"[-+]?[1-9]\d{0,2}([,.'\u2019 \u202f\u2009]\d{3})+([.,]\d+)?")
_WHOLE_HUNDREDS = re.compile(r"^[-+]?[1-9]\d\d$", re.MULTILINE)


def as_floats(cells: pd.Series) -> Array:
    """Return the cells as floats, with NaN for any that is no number. Decimal commas are read."""
    if cells.dtype.kind in "iuf":
        return cells.to_numpy(dtype=np.float64)
    text = cells.to_numpy(dtype=object)
    try:
        return text.astype(np.float64)
    except ValueError:
        return np.array([_as_float(cell) for cell in text])


def checked_numbers(cells: pd.DataFrame, roles: dict[str, int]) -> Array:
    """Return an array with a column for each of `roles`, or raise for the first bad cell.

    Args:
        cells: those of a `Table`.
        roles: the index of each column to convert, by the name that an error should call it.
    """
    values = np.column_stack([as_floats(cells[column]) for column in roles.values()])
    is_bad = ~(np.abs(values) <= LARGEST_VALUE)  # true for NaN too
    if is_bad.any():
        row, role_index = np.argwhere(is_bad)[0]
        role = list(roles)[role_index]
        cell = str(cells[roles[role]].iloc[row])
        advice = f"; {NO_THOUSANDS}" if _GROUPED_DIGITS.fullmatch(cell) else ""
        raise ValueError(
            f"{row_name(cells.index, cells.index[row])}: {role} must be a finite number, got "
            f"{cell!r:.40}{advice}"
        )
    return values


def refuse_thousands(cells: pd.DataFrame, columns: list[int]) -> None:
    """Raise for a cell such as 1,234 or 1.234, if the other numbers suggest that it means 1234.

    Args:
        cells: those of a `Table`.
        columns: the indices of the columns that are in use.
    """
    texts = {
        column: "\n".join(cells[column]) for column in columns if cells[column].dtype.kind == "O"
    }
    for column, text in texts.items():
        for mark in (",", "."):
            if not _may_separate_thousands(mark, text, texts.values()):
                continue
            ambiguous = cells.index[cells[column].str.fullmatch(_ambiguous_number(mark))]
            if len(ambiguous):
                label = ambiguous[0]
                raise ValueError(
                    f"{row_name(cells.index, label)}: the {mark!r} in {cells[column][label]!r} may "
                    f"separate thousands, to judge by the other numbers; {NO_THOUSANDS}"
                )


def _as_float(cell: str) -> float:
    try:
        return float(cell.replace(",", "."))
    except ValueError:
        return np.nan


def _ambiguous_number(mark: str) -> str:
    """Return the pattern of a number in which `mark` could be decimal, or separate thousands."""
    return rf"[-+]?[1-9]\d{{0,2}}\{mark}\d{{3}}"


def _may_separate_thousands(mark: str, text: str, all_texts: Collection[str]) -> bool:
    """Return whether there is a sign that `mark` is not the decimal mark of one column.

    Args:
        mark: a comma or a dot.
        text: the column's cells, one on each line.
        all_texts: the same for every column in use.
    """
    if mark not in text:
        return False
    other_mark = "." if mark == "," else ","
    has_other_mark = any(other_mark in other_text for other_text in all_texts)
    if has_other_mark and mark == ",":  # of the two, the dot is taken as the decimal mark
        return True
    # In any cell but an ambiguous one, the mark can only be decimal.
    decimal = re.compile(rf"^(?!{_ambiguous_number(mark)}$)[^\n{mark}]*\{mark}", re.MULTILINE)
    if decimal.search(text):
        return False
    if has_other_mark:
        return True
    # A column that goes from 998 to 1,002 has no decimals.
    return bool(_WHOLE_HUNDREDS.search(text)) and not any(map(decimal.search, all_texts))
