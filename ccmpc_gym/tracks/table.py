"""A table of tracks before its columns have a meaning, and its conversion from a DataFrame."""

from collections.abc import Hashable
from typing import NamedTuple

import numpy as np
import pandas as pd

MAX_COLUMNS = 2000
MAX_ROWS = 10_000_000  # of a DataFrame; a file's limit is in bytes


class Table(NamedTuple):
    """Holds the contents of a track file or a DataFrame.

    Attributes:
        header: the heading of each column, or None if there are none.
        cells: stripped text, or numbers. The columns are labelled from 0. The index holds each
            row's number in the source, and is named "line" or "row", for `row_name`.
        fps: the frames a second that a comment states, or None.
        in_seconds: the columns that held dates or durations, and now hold seconds.
    """

    header: list[str] | None
    cells: pd.DataFrame
    fps: float | None = None
    in_seconds: frozenset[int] = frozenset()

    @property
    def width(self) -> int:
        """The number of columns."""
        return self.cells.shape[1]


def row_name(index: pd.Index, label: Hashable) -> str:
    """Return what an error calls the row with this `label` in a table's index, as in "line 12"."""
    return f"{index.name} {label}"


def from_data_frame(frame: pd.DataFrame) -> Table:
    """Return `frame` as a table. A named index counts as columns, and dates become seconds."""
    if not 0 < len(frame) <= MAX_ROWS or frame.shape[1] > MAX_COLUMNS:
        raise ValueError(
            f"it must have 1 to {MAX_ROWS:,} rows and at most {MAX_COLUMNS:,} columns, but its "
            f"shape is {frame.shape}"
        )
    if levels := [name for name in frame.index.names if name is not None and name not in frame]:
        frame = frame.reset_index(levels)
    columns = [frame.iloc[:, index].reset_index(drop=True) for index in range(frame.shape[1])]
    cells = pd.DataFrame({index: _numbers_or_text(column) for index, column in enumerate(columns)})
    in_seconds = frozenset(index for index, column in enumerate(columns) if _holds_times(column))
    return Table(_header_of(frame), cells.rename_axis("row"), in_seconds=in_seconds)


def _header_of(frame: pd.DataFrame) -> list[str] | None:
    """Return the columns' labels as text, or None if they are only numbered."""
    if all(isinstance(label, int | np.integer) for label in frame.columns):
        return None
    header = []
    for label in frame.columns:
        parts = label if isinstance(label, tuple) else (label,)  # a MultiIndex has tuples
        header.append(" ".join(map(str, parts)).strip())
    return header


def _holds_times(column: pd.Series) -> bool:
    return column.dtype.kind in "mM"  # durations or dates


def _numbers_or_text(column: pd.Series) -> pd.Series:
    if _holds_times(column):
        return (column - column.min()) / pd.Timedelta(seconds=1)
    if column.dtype.kind in "iu" and not column.hasnans:
        return column
    if column.dtype.kind in "iuf":
        return pd.Series(column.to_numpy(np.float64, na_value=np.nan))
    text = column.astype(object).where(column.notna(), "")
    return pd.Series([str(cell).strip() for cell in text], dtype=object)
