"""Finds which column of a track file has which role, from the user's choice or from the header.

A role is one of `ROLES`. Columns are counted from 0, except in what the user reads and writes.
"""

import re
from collections import defaultdict
from typing import NamedTuple

ROLES = ("frame", "time", "id", "x", "y", "z")
SECONDS_PER_UNIT = {"s": 1.0, "ms": 1e-3, "us": 1e-6, "ns": 1e-9}
METRES_PER_UNIT = {"m": 1.0, "cm": 0.01, "mm": 0.001, "km": 1000.0, "ft": 0.3048, "px": None}

HOW_TO_NAME = (
    "name them with --columns (columns= in Python), in order as frame,id,x,y or time,id,x,y,z "
    "with _ for a column to skip, or by name as id=ped,x=east,y=north"
)

_UNIT_SPELLINGS = {
    "sec": "s",
    "secs": "s",
    "seconds": "s",
    "msec": "ms",
    "millis": "ms",
    "milliseconds": "ms",
    "meters": "m",
    "metres": "m",
    "pixel": "px",
    "pixels": "px",
}
_TRACKED = "track|tracking|trajectory|traj|object|obj|pedestrian|ped|person|agent|particle|vehicle"
_FRAME_NAME = r"frames?(id|no|nr|num|number|idx|index)?"
# The names of each role's column. A later pattern counts only if the earlier ones match nothing.
_NAME_PATTERNS = {
    "frame": [_FRAME_NAME, r"f|fr|step|timestep"],
    "time": [r"t|time|timestamp|times|s|ms", r"datetime|\w*stamp"],
    "id": [rf"id|({_TRACKED})(id|no|nr|num|number)?", r"name|label|uid|tid|pid|\w+id"],
}
# These match the rest of a name that has an x, y or z in it, such as "vx" or "quat_x".
_NOT_A_POSITION = re.compile(r"^[vad]$|vel|acc|speed|err|std|sigma|var|size|min|max")
_ATTITUDE = re.compile(r"^[qrw]$|quat|orient|rot|ang|gyr|omega")
_LONGEST_NAME = 100  # characters; the search for an x in a longer one would take too long

Roles = dict[str, int]  # the column of each role
_Family = dict[str, list[int]]  # for each of x, y and z, the columns that have that axis's name


class Heading(NamedTuple):
    """Holds a column's heading, taken apart."""

    name: str  # in lower case, with only letters and digits
    unit: str | None  # a key of `SECONDS_PER_UNIT` or `METRES_PER_UNIT`


def parse_heading(heading: str) -> Heading:
    """Return the name and the unit of a column. For "Pos X (mm)", they are "posx" and "mm"."""
    words = re.findall(r"[^\W_]+", heading.lower().replace("µ", "u"))
    last_word = words[-1] if words else ""
    unit = _UNIT_SPELLINGS.get(last_word, last_word)
    if unit in SECONDS_PER_UNIT or unit in METRES_PER_UNIT:
        return Heading("".join(words[:-1]) or unit, unit)
    return Heading("".join(words), None)


def chosen_roles(columns: str, header: list[str] | None, width: int) -> Roles:
    """Return the roles that the user has given.

    Args:
        columns: the option, such as "frame,id,_,x,y" or "id=ped,x=3,y=4".
        header: the table's headings, or None if it has none.
        width: the number of its columns.
    """
    parts = [part.strip() for part in columns.split(",")]
    if len(parts) > width and "=" not in columns:
        raise ValueError(f"--columns lists {len(parts)} columns, but the file has {width}")
    roles: Roles = {}
    for position, part in enumerate(parts):
        role = part.partition("=")[0].strip().casefold()
        is_assignment = "=" in part
        if role in ("", "_", "-") and not is_assignment:
            continue
        if role not in ROLES or role in roles:
            raise ValueError(f"--columns has {part!r}; use each of {', '.join(ROLES)} at most once")
        roles[role] = _assigned_column(part, header, width) if is_assignment else position
    if len(set(roles.values())) < len(roles):
        raise ValueError("--columns gives one column two roles")
    return roles


def complete_from_header(roles: Roles, header: list[str], fps_given: bool) -> Roles:
    """Return the user's `roles`, with those added that they leave open and the header settles.

    Args:
        roles: the result of `chosen_roles`.
        header: the table's headings.
        fps_given: whether the user gave a frame rate, which favours a frame column over a time.
    """
    free_names = {
        column: parse_heading(heading).name
        for column, heading in enumerate(header)
        if column not in roles.values()
    }
    roles = dict(roles)
    if "frame" not in roles and "time" not in roles:
        for role in ("frame", "time") if fps_given else ("time", "frame"):
            if (column := _column_named_for(role, free_names, header)) is not None:
                roles[role] = column
                break
        # A name such as "frame_id" must not be taken for the id.
        free_names = {
            column: name
            for column, name in free_names.items()
            if not re.fullmatch(_FRAME_NAME, name)
        }
    if "id" not in roles and (column := _column_named_for("id", free_names, header)) is not None:
        roles["id"] = column
    if "x" not in roles and "y" not in roles:
        return _position_columns(free_names, header) | roles
    return {name: column for column, name in free_names.items() if name in ("x", "y")} | roles


def names_a_position(header: list[str]) -> bool:
    """Return whether the headings include a pair that could be a position's x and y."""
    names = {column: parse_heading(heading).name for column, heading in enumerate(header)}
    return bool(_families(names))


def _assigned_column(assignment: str, header: list[str] | None, width: int) -> int:
    """Return the column that a part such as "x=east" or "x=3" refers to."""
    target = assignment.partition("=")[2].strip().casefold()
    headings = [heading.casefold() for heading in header or []]
    if headings.count(target) == 1:
        return headings.index(target)
    if target.isdecimal() and 1 <= int(target) <= width:
        return int(target) - 1
    and_named = f" and named {', '.join(header):.300}" if header else ""
    raise ValueError(
        f"--columns has {assignment!r}, but the columns are numbered 1 to {width}{and_named}"
    )


def _column_named_for(role: str, names: dict[int, str], header: list[str]) -> int | None:
    """Return the column among `names` that has a usual name for `role`. Raise if several have."""
    for pattern in _NAME_PATTERNS[role]:
        matches = [column for column, name in names.items() if re.fullmatch(pattern, name)]
        if len(matches) > 1:
            rivals = " and ".join(repr(header[column]) for column in matches[:5])
            raise ValueError(f"{rivals} could each be the {role}; {HOW_TO_NAME}")
        if matches:
            return matches[0]
    return None


def _families(names: dict[int, str]) -> dict[str, _Family]:
    """Return the groups of columns whose names differ only in x, y and z, and may be a position.

    Each group's key is the rest of its names, such as "splined" for XSplined and YSplined.
    """
    columns_by_name = defaultdict(list)
    for column, name in names.items():
        columns_by_name[name].append(column)
    families = {}
    for name in columns_by_name:
        if len(name) > _LONGEST_NAME:
            continue
        for match in re.finditer("x", name):
            prefix = name[: match.start()]
            suffix = name[match.end() :]
            family = {axis: columns_by_name.get(prefix + axis + suffix, []) for axis in "xyz"}
            is_other_quantity = _NOT_A_POSITION.search(prefix) or _NOT_A_POSITION.search(suffix)
            if family["y"] and not is_other_quantity:
                families[prefix + suffix] = family
    return families


def _likeliest_families(families: dict[str, _Family], header: list[str]) -> list[_Family]:
    """Prefer a plain x and y, then those in a unit of length, then those that are no attitude."""
    if "" in families:
        return [families[""]]
    lengths = [
        family
        for family in families.values()
        if parse_heading(header[family["x"][0]]).unit in METRES_PER_UNIT
    ]
    not_attitudes = [family for rest, family in families.items() if not _ATTITUDE.search(rest)]
    return lengths or not_attitudes or list(families.values())


def _position_columns(names: dict[int, str], header: list[str]) -> Roles:
    """Return the columns of x, y and any z, or {} if there are none. Raise if that is unclear."""
    candidates = _likeliest_families(_families(names), header)
    if not candidates:
        return {}
    family = candidates[0]
    if len(candidates) > 1 or any(len(columns) > 1 for columns in family.values()):
        listed = ", ".join(
            header[column]
            for candidate in candidates
            for columns in candidate.values()
            for column in columns
        )
        raise ValueError(f"several columns could be the position ({listed:.300}); {HOW_TO_NAME}")
    return {axis: columns[0] for axis, columns in family.items() if columns}
