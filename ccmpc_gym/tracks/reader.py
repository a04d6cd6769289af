"""Tracks from a text file; docs/recorded-obstacles.md describes what is accepted."""

import os
from pathlib import Path

import numpy as np
import pandas as pd

from ccmpc_gym import checks
from ccmpc_gym.checks import Array
from ccmpc_gym.tracks.columns import (
    HOW_TO_NAME,
    METRES,
    SECONDS,
    chosen_columns,
    complete_from_header,
    name_and_unit,
)
from ccmpc_gym.tracks.replay import Tracks
from ccmpc_gym.tracks.text_table import TextTable, read_table

_LARGEST_VALUE = 1e20  # epoch nanoseconds fit
_CLEARLY_SMOOTHER = 2.0


def read_tracks(
    path: str | os.PathLike[str],
    fps: float | None = None,
    time_unit: str | None = None,
    columns: str | None = None,
    scale: float | None = None,
) -> Tracks:
    """Whatever was inferred is stated in the result's `description`."""
    if not isinstance(path, str | os.PathLike):
        raise ValueError(f"tracks must be the path of a track file, got {path!r:.80}")
    if fps is not None:
        checks.number("fps", fps, 1e-3, 1e6)
    if time_unit is not None:
        checks.choice("time_unit", time_unit, SECONDS)
    if scale is not None:
        checks.number("scale", scale, 1e-9)
    if fps is not None and time_unit is not None:
        raise ValueError("give fps for a frame column or time_unit for a time column, not both")
    if columns is not None and not isinstance(columns, str):
        raise ValueError(f"columns must be text such as 'frame,id,x,y', got {columns!r:.80}")
    try:
        return _tracks(read_table(Path(path).expanduser()), fps, time_unit, columns, scale)
    except ValueError as error:
        raise ValueError(f"{path}: {error}") from None


def _tracks(
    table: TextTable,
    fps: float | None,
    time_unit: str | None,
    columns: str | None,
    scale: float | None,
) -> Tracks:
    roles = _roles(table, columns, fps is not None)
    headings = table.header or [f"column {index + 1}" for index in table.cells.columns]
    units = {role: name_and_unit(headings[index])[1] for role, index in roles.items()}
    clock = "frame" if "frame" in roles else "time"
    axes = [axis for axis in "xyz" if axis in roles]
    values = _numbers(table.cells, {role: roles[role] for role in (clock, *axes)})
    ids = _ids(table.cells[roles["id"]])

    ticks = values[:, 0]
    declared = time_unit or (units[clock] if units[clock] in SECONDS else None)
    seconds, pace = _seconds_per_tick(ticks, clock, fps, declared)
    metres = np.array([scale or _metres_per_unit(units[axis]) for axis in axes])
    keep = _first_of_each_sample(ids, values, table.cells.index)
    points = values[keep, 1:] * metres
    read_as = ", ".join(f"{role} = {headings[index]}" for role, index in sorted(roles.items()))
    description = f"Read {read_as}; {pace}; 1 unit = {metres[0]:g} m. "
    if len(axes) == 3 and np.ptp(points[:, 2]) == 0:
        points, description = points[:, :2], f"{description}z is constant, so the scene is planar. "
    times = (ticks[keep] - ticks.min()) * seconds
    if times.max() > 1e8 or np.abs(points).max() > 1e8:
        line = table.cells.index[keep][np.maximum(times, np.abs(points).max(axis=1)).argmax()]
        raise ValueError(f"line {line} is over 1e8 s or m out; check it, --time-unit and --scale")
    return Tracks(ids[keep], times, points, description)


def _roles(table: TextTable, columns: str | None, fps_given: bool) -> dict[str, int]:
    header, width = table.header, table.cells.shape[1]
    roles = {} if columns is None else chosen_columns(columns, header, width)
    if header is not None and (columns is None or "=" in columns):
        roles = complete_from_header(roles, header, fps_given)
    elif columns is None:
        if width != 4:
            raise ValueError(f"there are {width} columns and no header; {HOW_TO_NAME}")
        clock = _clock_column(table.cells)
        roles = {"frame" if fps_given else "time": clock, "id": 1 - clock, "x": 2, "y": 3}
    if "frame" in roles and "time" in roles:
        del roles["time" if fps_given else "frame"]
    missing = [role for role in ("id", "x", "y") if role not in roles]
    missing += ["frame or time"] * ("frame" not in roles and "time" not in roles)
    if missing:
        among = f" among {', '.join(header)}" if header else ""
        raise ValueError(f"found no column for {', '.join(missing)}{among}; {HOW_TO_NAME}")
    return roles


def _as_floats(cells: pd.Series) -> Array:
    """NaN where a cell is no number."""
    text = cells.to_numpy(dtype=object)
    try:
        return text.astype(np.float64)
    except ValueError:
        text = cells.str.replace(",", ".", regex=False).to_numpy(dtype=object, copy=True)
        text[pd.isna(pd.to_numeric(text, errors="coerce"))] = "nan"
        return text.astype(np.float64)  # rounds exactly, which to_numeric does not promise


def _clock_column(cells: pd.DataFrame) -> int:
    """Of the first two columns, the one along which the other's tracks move smoothly."""
    numeric = [np.isfinite(_as_floats(cells[index])).mean() > 0.5 for index in range(4)]
    if numeric[2:] == [True, True] and numeric[0] != numeric[1]:
        return numeric.index(True)
    if all(numeric):
        values = _numbers(cells, {"column 1": 0, "column 2": 1, "x": 2, "y": 3})
        strides = []
        for clock in (0, 1):
            ordered = values[np.lexsort((values[:, clock], values[:, 1 - clock]))]
            changes = np.diff(ordered, axis=0)
            within = changes[changes[:, 1 - clock] == 0]
            # A true track is at one place at a time.
            valid = len(within) > 0 and (within[:, clock] > 0).mean() > 0.4
            strides.append(np.hypot(*within[:, 2:].T).mean() if valid else np.inf)
        for clock in (0, 1):
            if _CLEARLY_SMOOTHER * strides[clock] < strides[1 - clock]:
                return clock
    raise ValueError(f"there is no header, and the columns' order is not clear; {HOW_TO_NAME}")


def _numbers(cells: pd.DataFrame, roles: dict[str, int]) -> Array:
    values = np.column_stack([_as_floats(cells[index]) for index in roles.values()])
    for row, column in np.argwhere(~(np.abs(values) <= _LARGEST_VALUE))[:1]:
        role, index = list(roles.items())[column]
        found = cells[index].iloc[row]
        raise ValueError(
            f"line {cells.index[row]}: {role} must be a finite number, got {found!r:.40}"
        )
    joined = " ".join(" ".join(cells[index]) for index in roles.values())
    if "," in joined and "." in joined:
        for index in roles.values():
            grouped = cells[index].str.contains(r"^[-+]?[1-9]\d{0,2},\d{3}$")
            if grouped.any():
                raise ValueError(
                    f"line {grouped.idxmax()}: the file has decimal points, so the comma in "
                    f"{cells[index][grouped.idxmax()]!r} may separate thousands; save it without"
                )
    return values


def _ids(cells: pd.Series) -> np.ndarray:
    """A number for each id; 1, 1.0 and 1e0 are the same one."""
    for line in cells.index[cells.str.lower().isin(["", "nan"])][:1]:
        raise ValueError(f"line {line}: the id is missing")
    codes, spellings = pd.factorize(cells)
    names = pd.Series(spellings, dtype=object)
    values = _as_floats(names)
    whole = (np.abs(values) < 2**53) & (values == values.round()) & ~names.str.contains("_")
    names[whole] = [str(int(value)) for value in values[whole]]
    return pd.factorize(names)[0][codes]


def _seconds_per_tick(
    ticks: Array, clock: str, fps: float | None, unit: str | None
) -> tuple[float, str]:
    whole = bool((ticks == ticks.round()).all())
    if clock == "frame":
        if fps is None:
            raise ValueError(
                "it counts frames; give the frames a second with --fps (fps= in Python)"
            )
        if not whole:
            raise ValueError("the frames are not whole numbers; if they are times, drop --fps")
        return 1 / fps, f"{fps:g} frames a second"
    if fps is not None:
        raise ValueError(
            "--fps is for a frame column, and this file has a time column; drop --fps, "
            "or call that column the frame with --columns"
        )
    if unit is not None:
        return SECONDS[unit], f"time in {unit}"
    intervals = np.diff(np.unique(ticks))
    if whole or (len(intervals) and np.median(intervals) > 2):
        raise ValueError(
            "the time unit is not clear: the column may count frames, seconds or milliseconds; "
            "give --fps for frames or --time-unit (fps= or time_unit= in Python)"
        )
    return 1.0, "time taken as seconds (--time-unit changes that)"


def _metres_per_unit(unit: str | None) -> float:
    metres = METRES.get(unit or "m", 1.0)
    if metres is None:
        raise ValueError("positions are in pixels; give the metres for each with --scale")
    return metres


def _first_of_each_sample(ids: np.ndarray, values: Array, lines: pd.Index) -> np.ndarray:
    """Drop repeated rows, and refuse a track that is in two places at once."""
    samples = pd.DataFrame(np.column_stack([ids, values]), index=lines)
    keep = ~samples.duplicated()
    clashes = samples[keep].duplicated([0, 1])
    if clashes.any():
        raise ValueError(
            f"line {clashes.idxmax()}: this id is already somewhere else at this time; "
            f"if the id is in another column, say so with --columns"
        )
    return keep.to_numpy()
