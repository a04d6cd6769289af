"""Which column of a track file holds what."""

import re
from collections import defaultdict

ROLES = ("frame", "time", "id", "x", "y", "z")
SECONDS = {"s": 1.0, "ms": 1e-3, "us": 1e-6, "ns": 1e-9}
METRES = {"m": 1.0, "cm": 0.01, "mm": 0.001, "km": 1000.0, "ft": 0.3048, "px": None}

_SPELLINGS = {
    "sec": "s", "secs": "s", "seconds": "s", "msec": "ms", "millis": "ms", "milliseconds": "ms",
    "meters": "m", "metres": "m", "pixel": "px", "pixels": "px",
}  # fmt: skip
_THINGS = "track|tracking|trajectory|traj|object|obj|pedestrian|ped|person|agent|particle|vehicle"
# Later patterns count only if the earlier ones match nothing.
_NAMES = {
    "frame": [r"frames?(id|no|nr|num|number|idx|index)?", r"f|fr|step|timestep"],
    "time": [r"t|time|timestamp|times|s|ms", r"datetime|\w*stamp"],
    "id": [rf"id|({_THINGS})(id|no|nr|num|number)?", r"name|label|uid|tid|pid|\w+id"],
}
_NOT_A_POSITION = re.compile(r"^[vad]$|vel|acc|speed|err|std|sigma|var|size|min|max")
_ATTITUDE = re.compile(r"^[qrw]$|quat|orient|rot|ang|gyr|omega")
_LONGEST_NAME = 100

HOW_TO_NAME = (
    "name them with --columns (columns= in Python), in order as frame,id,x,y or time,id,x,y,z "
    "with _ for a column to skip, or by name as id=ped,x=east,y=north"
)


def name_and_unit(heading: str) -> tuple[str, str | None]:
    """`"Pos X (mm)"` gives `("posx", "mm")`."""
    words = re.findall(r"[^\W_]+", heading.lower().replace("µ", "u"))
    last = _SPELLINGS.get(words[-1], words[-1]) if words else ""
    if last in SECONDS or last in METRES:
        return "".join(words[:-1]) or last, last
    return "".join(words), None


def chosen_columns(columns: str, header: list[str] | None, width: int) -> dict[str, int]:
    """The roles that the user gave, as column numbers from 0."""
    parts = [part.strip() for part in columns.split(",")]
    if len(parts) > width and not any("=" in part for part in parts):
        raise ValueError(f"--columns lists {len(parts)} columns, but the file has {width}")
    headings = [heading.casefold() for heading in header or []]
    roles: dict[str, int] = {}
    for index, part in enumerate(parts):
        role, named, column = (word.strip().casefold() for word in part.partition("="))
        if role in ("", "_", "-") and not named:
            continue
        if role not in ROLES or role in roles:
            raise ValueError(f"--columns has {part!r}; use each of {', '.join(ROLES)} at most once")
        if not named:
            roles[role] = index
        elif headings.count(column) == 1:
            roles[role] = headings.index(column)
        elif column.isdecimal() and 1 <= int(column) <= width:
            roles[role] = int(column) - 1
        else:
            raise ValueError(
                f"--columns has {part!r}, but the columns are numbered 1 to {width}"
                + (f" and named {', '.join(header):.300}" if header else "")
            )
    if len(set(roles.values())) < len(roles):
        raise ValueError("--columns gives one column two roles")
    return roles


def complete_from_header(
    roles: dict[str, int], header: list[str], fps_given: bool
) -> dict[str, int]:
    """Add the roles that the user left open and the header settles."""
    names = {
        index: name_and_unit(heading)[0]
        for index, heading in enumerate(header)
        if index not in roles.values()
    }

    def find(role: str) -> dict[str, int]:
        for pattern in _NAMES[role]:
            matches = [index for index, name in names.items() if re.fullmatch(pattern, name)]
            if len(matches) > 1:
                rivals = " and ".join(repr(header[index]) for index in matches[:5])
                raise ValueError(f"{rivals} could each be the {role}; {HOW_TO_NAME}")
            if matches:
                return {role: matches[0]}
        return {}

    roles = dict(roles)
    if "frame" not in roles and "time" not in roles:
        preferred, other = ("frame", "time") if fps_given else ("time", "frame")
        clock = find(preferred) or find(other)
        roles |= clock
        names = {i: name for i, name in names.items() if not re.fullmatch(_NAMES["frame"][0], name)}
    if "id" not in roles:
        roles |= find("id")
    if "x" not in roles and "y" not in roles:
        roles = _coordinates(names, header) | roles
    else:
        roles = {name: index for index, name in names.items() if name in ("x", "y")} | roles
    return roles


def names_a_position(header: list[str]) -> bool:
    return bool(_families({index: name_and_unit(one)[0] for index, one in enumerate(header)}))


def _families(names: dict[int, str]) -> dict[str, dict[str, list[int]]]:
    """Columns whose names differ only in x, y and z, such as XSplined and YSplined."""
    columns = defaultdict(list)
    for index, name in names.items():
        columns[name].append(index)
    families = {}
    for name in columns:
        for match in re.finditer("x", name if len(name) <= _LONGEST_NAME else ""):
            before, after = name[: match.start()], name[match.end() :]
            members = {axis: columns.get(before + axis + after, []) for axis in "xyz"}
            if members["y"] and not any(map(_NOT_A_POSITION.search, (before, after))):
                families[before + after] = members
    return families


def _coordinates(names: dict[int, str], header: list[str]) -> dict[str, int]:
    """Of several families: plain x and y, else those in a unit of length, else not an attitude."""
    families = _families(names)
    lengths = [one for one in families.values() if name_and_unit(header[one["x"][0]])[1] in METRES]
    others = [one for rest, one in families.items() if not _ATTITUDE.search(rest)]
    candidates = [families[""]] if "" in families else lengths or others or [*families.values()]
    rivals = [index for members in candidates for index in members["x"]]
    if len(rivals) > 1 or any(len(found) > 1 for one in candidates for found in one.values()):
        listed = ", ".join(header[i] for one in candidates for found in one.values() for i in found)
        raise ValueError(f"several columns could be the position ({listed:.300}); {HOW_TO_NAME}")
    return {axis: found[0] for one in candidates for axis, found in one.items() if found}
