"""Reads tracks from a text file or a DataFrame."""

import os
from pathlib import Path
from typing import NamedTuple, TypeAlias

import numpy as np
import pandas as pd

from ccmpc_gym import checks
from ccmpc_gym.checks import Array, Integers, Mask
from ccmpc_gym.tracks.cells import LARGEST_VALUE, as_floats, checked_numbers, refuse_thousands
from ccmpc_gym.tracks.clock import Clock, are_whole, frame_clock, time_clock
from ccmpc_gym.tracks.columns import (
    HOW_TO_NAME,
    METRES_PER_UNIT,
    SECONDS_PER_UNIT,
    Roles,
    chosen_roles,
    parse_heading,
)
from ccmpc_gym.tracks.doubts import is_only_height, mean_stride
from ccmpc_gym.tracks.formats import read_text, refuse_markup
from ccmpc_gym.tracks.ids import track_ids
from ccmpc_gym.tracks.preamble import HIGHEST_FPS, LOWEST_FPS
from ccmpc_gym.tracks.replay import Tracks
from ccmpc_gym.tracks.roles import find_roles
from ccmpc_gym.tracks.table import Table, from_data_frame, row_name
from ccmpc_gym.tracks.text_table import read_table

Source: TypeAlias = str | os.PathLike[str] | pd.DataFrame

_FURTHEST = 1e8  # seconds from the first sample, or metres from the origin
_FPS_TOLERANCE = 0.01  # the share by which the user's frame rate may differ from the file's
_FAR_SMOOTHER = 3.0  # the ratio of mean strides at which the id and the clock seem swapped
_HEIGHT_DROPPED = (
    "z is only each person's height, so the scene is planar. If they fly level, each at its own "
    "height, name z in --columns."
)
_HEIGHT_KEPT = (
    "z seems to be only each person's height, so the robot can pass over or under them; for a "
    "planar scene, leave z out of --columns."
)


class _Options(NamedTuple):
    """Holds the checked arguments of `read_tracks`."""

    fps: float | None
    time_unit: str | None
    columns: str | None
    scale: float | None


class _Samples(NamedTuple):
    """Holds the numbers of a table's K rows, in the file's own units."""

    ids: Integers  # (K,) the number of each row's track
    ticks: Array  # (K,) frames or times
    coordinates: Array  # (K, d)


def read_tracks(
    source: Source,
    fps: float | None = None,
    time_unit: str | None = None,
    columns: str | None = None,
    scale: float | None = None,
) -> Tracks:
    """Read recorded tracks, in which a row holds a frame or time, an id, x, y and perhaps z.

    What is left as None is inferred if that can be done safely, and the result's `description`
    says how. Anything unclear raises a `ValueError` that names the option which settles it.

    Args:
        source: the path of a text file, or a pandas DataFrame.
        fps: the frames a second, for a column of frames.
        time_unit: "s", "ms", "us" or "ns", for a column of times.
        columns: the columns' roles in order, as "frame,id,_,x,y" where "_" skips one; or by name
            or number, as "id=ped,x=3,y=4".
        scale: the metres for each unit of the positions.
    """
    if not isinstance(source, str | os.PathLike | pd.DataFrame):
        raise ValueError(
            f"tracks must be the path of a track file, or a pandas DataFrame; got {source!r:.80}"
        )
    options = _Options(fps, time_unit, columns, scale)
    _check_options(options)
    try:
        if isinstance(source, pd.DataFrame):
            return _tracks_from_table(from_data_frame(source), options)
        return _tracks_from_text(read_text(Path(source).expanduser()), options)
    except ValueError as error:
        name = "the DataFrame" if isinstance(source, pd.DataFrame) else source
        raise ValueError(f"{name}: {error}") from None


def _check_options(options: _Options) -> None:
    if options.fps is not None:
        checks.number("fps", options.fps, LOWEST_FPS, HIGHEST_FPS)
    if options.time_unit is not None:
        checks.choice("time_unit", options.time_unit, SECONDS_PER_UNIT)
    if options.scale is not None:
        checks.number("scale", options.scale, 1e-9)
    if options.fps is not None and options.time_unit is not None:
        raise ValueError("give fps for a frame column or time_unit for a time column, not both")
    if options.columns is not None and not isinstance(options.columns, str):
        raise ValueError(
            f"columns must be text such as 'frame,id,x,y', got {options.columns!r:.80}"
        )


def _tracks_from_text(text: str, options: _Options) -> Tracks:
    try:
        return _tracks_from_table(read_table(text), options)
    except ValueError:
        refuse_markup(text)
        raise


def _tracks_from_table(table: Table, options: _Options) -> Tracks:
    roles = find_roles(table, options.columns, fps_given=options.fps is not None)
    samples, notices = _read_samples(table, roles)
    clock = _find_clock(table, roles, samples.ticks, options)
    metres_per_unit = _metres_per_unit(table, roles, options.scale)

    kept = _without_repeats(samples, table.cells.index, has_ids="id" in roles)
    ids = samples.ids[kept]
    times = (samples.ticks[kept] - samples.ticks.min()) * clock.seconds_per_tick
    points = samples.coordinates[kept] * metres_per_unit
    _refuse_far_samples(times, points, table.cells.index[kept])

    description = _describe(table, roles, clock, metres_per_unit[0])
    notices += _contradictions(table, roles, samples, options.fps)
    if "z" in roles:
        z_is_named = "z" in chosen_roles(options.columns or "", table.header, table.width)
        z_is_constant = np.ptp(points[:, 2]) == 0
        z_is_height = is_only_height(ids, points[:, 2])
        is_planar = z_is_constant or (z_is_height and not z_is_named)
        if is_planar:
            points = points[:, :2]
        if z_is_height:
            notices.append(_HEIGHT_DROPPED if is_planar else _HEIGHT_KEPT)
        elif z_is_constant:
            description += "z is constant, so the scene is planar. "
    return Tracks(ids, times, points, description, tuple(notices))


def _clock_role(roles: Roles) -> str:
    return "frame" if "frame" in roles else "time"


def _axes(roles: Roles) -> list[str]:
    return [axis for axis in "xyz" if axis in roles]


def _heading(table: Table, column: int) -> str:
    return table.header[column] if table.header else f"column {column + 1}"


def _read_samples(table: Table, roles: Roles) -> tuple[_Samples, list[str]]:
    """Return the numbers in the columns that have roles, and any notice about the ids."""
    numeric_roles = {role: roles[role] for role in (_clock_role(roles), *_axes(roles))}
    values = checked_numbers(table.cells, numeric_roles)
    ticks = values[:, 0]
    coordinates = values[:, 1:]
    used_columns = list(numeric_roles.values())
    if "id" in roles:
        ids, notices = track_ids(table.cells[roles["id"]], ticks, coordinates)
        used_columns.append(roles["id"])
    else:
        ids = np.zeros(len(ticks), int)
        notices = []
    refuse_thousands(table.cells, used_columns)
    return _Samples(ids, ticks, coordinates), notices


def _find_clock(table: Table, roles: Roles, ticks: Array, options: _Options) -> Clock:
    role = _clock_role(roles)
    unit = _time_unit(table, roles[role], options.time_unit)
    if options.fps is None and table.fps is not None:
        # If nothing else says what the column is, the file's frame rate shows that it has frames.
        is_unnamed = table.header is None and options.columns is None and unit is None
        if role == "frame" or (is_unnamed and are_whole(ticks)):
            clock = frame_clock(ticks, table.fps)
            return clock._replace(description=f"{clock.description}, as the file says")
    if role == "frame":
        return frame_clock(ticks, options.fps)
    if options.fps is not None:
        raise ValueError(
            "--fps is for a frame column, and this file has a time column; drop --fps, "
            "or call that column the frame with --columns"
        )
    return time_clock(ticks, unit)


def _time_unit(table: Table, column: int, chosen_unit: str | None) -> str | None:
    """Return the unit of the clock's column, or None if nothing states it."""
    if column in table.in_seconds:
        return "s"
    if chosen_unit is not None:
        return chosen_unit
    unit = parse_heading(_heading(table, column)).unit
    return unit if unit in SECONDS_PER_UNIT else None


def _metres_per_unit(table: Table, roles: Roles, scale: float | None) -> Array:
    """Return the scale (d,) of each axis: the user's, or else its heading's, or else 1."""
    scales = []
    for axis in _axes(roles):
        unit = parse_heading(_heading(table, roles[axis])).unit
        metres = scale or METRES_PER_UNIT.get(unit or "m", 1.0)
        if metres is None:
            raise ValueError("positions are in pixels; give the metres for each with --scale")
        scales.append(metres)
    return np.array(scales)


def _without_repeats(samples: _Samples, labels: pd.Index, has_ids: bool) -> Mask:
    """Return the rows (K,) that are no repeats. Raise if a track is in two places at once."""
    values = np.column_stack([samples.ids, samples.ticks, samples.coordinates])
    names = ["id", "tick", *"xyz"[: samples.coordinates.shape[1]]]
    rows = pd.DataFrame(values, index=labels, columns=names)
    kept = ~rows.duplicated()
    clashes = rows[kept].duplicated(["id", "tick"])
    if not clashes.any():
        return kept.to_numpy()
    row = row_name(labels, clashes.idxmax())
    if has_ids:
        raise ValueError(
            f"{row}: this id is already somewhere else at this time; if the id is in another "
            f"column, say so with --columns"
        )
    raise ValueError(
        f"found no column for id, and {row} has a second place for its time, so there "
        f"are several objects; {HOW_TO_NAME}"
    )


def _refuse_far_samples(times: Array, points: Array, labels: pd.Index) -> None:
    if times.max() > _FURTHEST or np.abs(points).max() > _FURTHEST:
        furthest = np.maximum(times, np.abs(points).max(axis=1)).argmax()
        row = row_name(labels, labels[furthest])
        raise ValueError(f"{row} is over 1e8 s or m out; check it, --time-unit and --scale")


def _describe(table: Table, roles: Roles, clock: Clock, metres_per_unit: float) -> str:
    """Return a sentence that tells the user how the table was read."""
    parts = []
    for role, column in sorted(roles.items()):
        name = clock.role if role == "time" else role  # a time may have proved to be a frame
        parts.append(f"{name} = {_heading(table, column)}")
    if "id" not in roles:
        parts.append("and no id, as one object")
    return f"Read {', '.join(parts)}; {clock.description}; 1 unit = {metres_per_unit:g} m. "


def _contradictions(table: Table, roles: Roles, samples: _Samples, fps: float | None) -> list[str]:
    """Return a notice for each thing that the user or the header says, and the file belies."""
    notices = []
    if fps and table.fps and abs(fps / table.fps - 1) > _FPS_TOLERANCE:
        notices.append(f"The file says {table.fps:g} frames a second, but --fps is {fps:g}.")
    if "id" in roles and _id_and_clock_seem_swapped(table.cells[roles["id"]], samples):
        notices.append(
            "The id and the frame or time seem swapped: tracks are far smoother the other way "
            "round; check --columns."
        )
    return notices


def _id_and_clock_seem_swapped(id_cells: pd.Series, samples: _Samples) -> bool:
    id_values = as_floats(id_cells)
    if not (np.abs(id_values) < LARGEST_VALUE).all():  # names cannot be a clock
        return False
    points = samples.coordinates[:, :2]
    stride_as_read = mean_stride(ids=id_values, times=samples.ticks, points=points)
    stride_if_swapped = mean_stride(ids=samples.ticks, times=id_values, points=points)
    return _FAR_SMOOTHER * stride_if_swapped < stride_as_read
