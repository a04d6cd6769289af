"""Tracks from a text file or a DataFrame; docs/recorded-obstacles.md says what is accepted."""

import os
from pathlib import Path
from typing import NamedTuple, TypeAlias

import numpy as np
import pandas as pd

from ccmpc_gym import checks
from ccmpc_gym.checks import Array
from ccmpc_gym.tracks.cells import as_floats, numbers, refuse_thousands
from ccmpc_gym.tracks.columns import HOW_TO_NAME, METRES, SECONDS, chosen_columns, name_and_unit
from ccmpc_gym.tracks.doubts import is_only_height, mean_stride
from ccmpc_gym.tracks.formats import read_text, refuse_markup
from ccmpc_gym.tracks.names import track_numbers
from ccmpc_gym.tracks.replay import Tracks
from ccmpc_gym.tracks.roles import roles_in
from ccmpc_gym.tracks.table import Table, from_data_frame, place
from ccmpc_gym.tracks.text_table import read_table

Source: TypeAlias = str | os.PathLike[str] | pd.DataFrame

_FAR_SMOOTHER = 3.0
_HEIGHT_DROPPED = (
    "z is only each person's height, so the scene is planar. If they fly level, each at its own "
    "height, name z in --columns."
)
_HEIGHT_KEPT = (
    "z seems to be only each person's height, so the robot can pass over or under them; for a "
    "planar scene, leave z out of --columns."
)


class _Options(NamedTuple):
    fps: float | None
    time_unit: str | None
    columns: str | None
    scale: float | None


def read_tracks(
    source: Source,
    fps: float | None = None,
    time_unit: str | None = None,
    columns: str | None = None,
    scale: float | None = None,
) -> Tracks:
    """Whatever was inferred is stated in the result's `description`."""
    if not isinstance(source, str | os.PathLike | pd.DataFrame):
        raise ValueError(
            f"tracks must be the path of a track file, or a pandas DataFrame; got {source!r:.80}"
        )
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
    options = _Options(fps, time_unit, columns, scale)
    try:
        if isinstance(source, pd.DataFrame):
            return _tracks(from_data_frame(source), options)
        return _from_text(read_text(Path(source).expanduser()), options)
    except ValueError as error:
        name = "the DataFrame" if isinstance(source, pd.DataFrame) else source
        raise ValueError(f"{name}: {error}") from None


def _from_text(text: str, options: _Options) -> Tracks:
    try:
        return _tracks(read_table(text), options)
    except ValueError:
        refuse_markup(text)
        raise


def _tracks(table: Table, options: _Options) -> Tracks:
    cells, roles = table.cells, roles_in(table, options.columns, options.fps is not None)
    headings = table.header or [f"column {index + 1}" for index in cells.columns]
    units = {role: name_and_unit(headings[index])[1] for role, index in roles.items()}
    clock = "frame" if "frame" in roles else "time"
    axes = [axis for axis in "xyz" if axis in roles]
    values = numbers(cells, {role: roles[role] for role in (clock, *axes)})
    ids, notices = np.zeros(len(cells), int), list[str]()
    if "id" in roles:
        ids, notices = track_numbers(cells[roles["id"]], values)
    refuse_thousands(cells, [roles[role] for role in (clock, *axes, "id") if role in roles])

    ticks, unit = values[:, 0], "s" if roles[clock] in table.in_seconds else None
    unit = unit or options.time_unit or (units[clock] if units[clock] in SECONDS else None)
    clock, seconds, pace = _pace(table, options, ticks, clock, unit)
    metres = np.array([options.scale or _metres_per_unit(units[axis]) for axis in axes])
    keep = _first_of_each_sample(ids, values, cells.index, "id" in roles)
    times, points = (ticks[keep] - ticks.min()) * seconds, values[keep, 1:] * metres
    if times.max() > 1e8 or np.abs(points).max() > 1e8:
        label = cells.index[keep][np.maximum(times, np.abs(points).max(axis=1)).argmax()]
        raise ValueError(
            f"{place(cells.index, label)} is over 1e8 s or m out; check it, --time-unit and --scale"
        )
    read_as = ", ".join(
        f"{clock if role == 'time' else role} = {headings[index]}"
        for role, index in sorted(roles.items())
    )
    read_as += "" if "id" in roles else ", and no id, as one object"
    description = f"Read {read_as}; {pace}; 1 unit = {metres[0]:g} m. "
    notices += _contradictions(table, options, roles, values)
    if len(axes) == 3:
        named = "z" in chosen_columns(options.columns or "", table.header, cells.shape[1])
        constant, height = np.ptp(points[:, 2]) == 0, is_only_height(ids[keep], points[:, 2])
        if constant or (height and not named):
            points = points[:, :2]
        if height:
            notices.append(_HEIGHT_KEPT if points.shape[1] == 3 else _HEIGHT_DROPPED)
        elif constant:
            description += "z is constant, so the scene is planar. "
    return Tracks(ids[keep], times, points, description, tuple(notices))


def _contradictions(
    table: Table, options: _Options, roles: dict[str, int], values: Array
) -> list[str]:
    """Of what the user or the header said. `values` holds the clock, then the coordinates."""
    found = []
    if options.fps and table.fps and abs(options.fps / table.fps - 1) > 0.01:
        found.append(f"The file says {table.fps:g} frames a second, but --fps is {options.fps:g}.")
    if "id" in roles and (np.abs(ids := as_floats(table.cells[roles["id"]])) < 1e20).all():
        ticks, points = values[:, 0], values[:, 1:3]
        if _FAR_SMOOTHER * mean_stride(ticks, ids, points) < mean_stride(ids, ticks, points):
            found.append(
                "The id and the frame or time seem swapped: tracks are far smoother the other way "
                "round; check --columns."
            )
    return found


def _pace(
    table: Table, options: _Options, ticks: Array, clock: str, unit: str | None
) -> tuple[str, float, str]:
    """What the clock counts, the seconds for each tick, and that in words."""
    if options.fps is None and table.fps is not None:
        unnamed = table.header is None and options.columns is None and unit is None
        if clock == "frame" or (unnamed and (ticks == ticks.round()).all()):
            seconds, words = _seconds_per_tick(ticks, "frame", table.fps, unit)
            return "frame", seconds, f"{words}, as the file says"
    return clock, *_seconds_per_tick(ticks, clock, options.fps, unit)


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


def _first_of_each_sample(
    ids: np.ndarray, values: Array, labels: pd.Index, has_ids: bool
) -> np.ndarray:
    """Drop repeated rows, and refuse a track that is in two places at once."""
    samples = pd.DataFrame(np.column_stack([ids, values]), index=labels)
    keep = ~samples.duplicated()
    clashes = samples[keep].duplicated([0, 1])
    if clashes.any():
        where = place(labels, clashes.idxmax())
        raise ValueError(
            f"{where}: this id is already somewhere else at this time; if the id is in another "
            f"column, say so with --columns"
            if has_ids
            else f"found no column for id, and {where} has a second place for its time, so there "
            f"are several objects; {HOW_TO_NAME}"
        )
    return keep.to_numpy()
