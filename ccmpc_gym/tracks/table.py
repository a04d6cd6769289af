"""A table of tracks before its columns have a meaning."""

from collections.abc import Hashable
from typing import NamedTuple

import numpy as np
import pandas as pd

MAX_COLUMNS = 2000
MAX_ROWS = 10_000_000  # of a DataFrame; a file's limit is in bytes


class Table(NamedTuple):
    header: list[str] | None
    cells: pd.DataFrame  # stripped text, or numbers; columns count from 0. See `place`
    fps: float | None = None  # from a comment
    in_seconds: frozenset[int] = frozenset()  # columns that were dates or durations


def place(index: pd.Index, label: Hashable) -> str:
    """Such as "line 12". The index of `Table.cells` holds the numbers, and its name the word."""
    return f"{index.name} {label}"


def from_data_frame(frame: pd.DataFrame) -> Table:
    """A named index counts as columns, and dates and durations as seconds."""
    if not 0 < len(frame) <= MAX_ROWS or frame.shape[1] > MAX_COLUMNS:
        raise ValueError(
            f"it must have 1 to {MAX_ROWS:,} rows and at most {MAX_COLUMNS:,} columns, but its "
            f"shape is {frame.shape}"
        )
    levels = [name for name in frame.index.names if name is not None and name not in frame]
    frame = frame.reset_index(levels) if levels else frame
    columns = [frame.iloc[:, index].reset_index(drop=True) for index in range(frame.shape[1])]
    cells = pd.DataFrame(dict(enumerate(map(_numbers_or_text, columns)))).rename_axis("row")
    named = not all(isinstance(name, int | np.integer) for name in frame.columns)
    names = (name if isinstance(name, tuple) else (name,) for name in frame.columns)
    header = [" ".join(map(str, parts)).strip() for parts in names] if named else None
    timed = frozenset(index for index, one in enumerate(columns) if one.dtype.kind in "mM")
    return Table(header, cells, in_seconds=timed)


def _numbers_or_text(column: pd.Series) -> pd.Series:
    if column.dtype.kind in "mM":
        return (column - column.min()) / pd.Timedelta(seconds=1)
    if column.dtype.kind in "iu" and not column.hasnans:
        return column
    if column.dtype.kind in "iuf":
        return pd.Series(column.to_numpy(np.float64, na_value=np.nan))
    text = column.astype(object).where(column.notna(), "")
    return pd.Series([str(cell).strip() for cell in text], dtype=object)
