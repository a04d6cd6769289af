"""What a report that is read from a file must hold, whichever kind of file it is."""

from enum import Enum, auto
from numbers import Real
from typing import Any, NamedTuple

from ccmpc_gym.evaluation.metrics import check_stored_metrics
from ccmpc_gym.evaluation.output import REPORT_FORMAT, Row, is_estimate

NOT_A_REPORT = "it is not a ccmpc-gym report (JSON or CSV) or journal"


class StoredReport(NamedTuple):
    """Holds the rows that were read from a file."""

    rows: list[Row]
    notes: list[str]  # sentences on where the rows come from, and on what was left out
    settings: list[dict[str, Any]]  # for each row, the options of its command, where known


class Kind(Enum):
    """The kind of value that a column holds."""

    TEXT = auto()
    FLAG = auto()
    COUNT = auto()
    NUMBER = auto()
    NUMBER_OR_NONE = auto()


_SHARED_COLUMNS = {
    "policy": Kind.TEXT,
    "filter": Kind.TEXT,
    "noise_var": Kind.NUMBER_OR_NONE,
    "episodes": Kind.COUNT,
    "ci_low": Kind.NUMBER,
    "ci_high": Kind.NUMBER,
}
_COUNT_COLUMNS = {
    "collisions": Kind.COUNT,
    "out_of_bounds": Kind.COUNT,
    "unfair_collisions": Kind.COUNT,
    "collision_rate": Kind.NUMBER,
    "success_rate": Kind.NUMBER_OR_NONE,
    "tracking_rms": Kind.NUMBER_OR_NONE,
    "intervention_rate": Kind.NUMBER_OR_NONE,
    "relaxed_rate": Kind.NUMBER_OR_NONE,
    "filter_ms_mean": Kind.NUMBER_OR_NONE,
    "model_error": Kind.NUMBER_OR_NONE,
}
_ESTIMATE_COLUMNS = {
    "rate": Kind.NUMBER,
    "reliable": Kind.FLAG,
    "found": Kind.COUNT,
    "ancestors": Kind.NUMBER,
    "note": Kind.TEXT,
    "interrupted": Kind.FLAG,
    "counted_episodes": Kind.COUNT,
    "counted_collisions": Kind.COUNT,
}
COLUMN_KINDS = _SHARED_COLUMNS | _COUNT_COLUMNS | _ESTIMATE_COLUMNS


def check_format(number: Any) -> None:
    """Refuse a report's format number, unless this release reads that format."""
    if not isinstance(number, Real):
        raise ValueError(f"format must be a plain number, got {number!r:.40}")
    if number not in range(1, REPORT_FORMAT + 1):
        raise ValueError(
            f"it has format {number!r}, and this release reads up to {REPORT_FORMAT}; "
            f"upgrade ccmpc-gym"
        )


def checked_row(row: Any, place: str) -> Row:
    """Return a stored row with its counts as integers, or refuse it if its table cannot be shown.

    Args:
        row: whatever the file holds for the row.
        place: where it stands in the file, such as "line 3", for an error to name.
    """
    if not isinstance(row, dict):
        raise ValueError(f"{place} has no policy")
    if is_estimate(row):
        columns = _SHARED_COLUMNS | _ESTIMATE_COLUMNS
    else:
        columns = _SHARED_COLUMNS | _COUNT_COLUMNS
        row = row | {"model_error": row.get("model_error")}  # the first release had none

    for name, kind in columns.items():
        if name not in row:
            raise ValueError(f"{place} has no {name}")
        if not _is_of_kind(row[name], kind):
            wanted = {Kind.TEXT: "text", Kind.FLAG: "true or false"}.get(kind, "a plain number")
            raise ValueError(f"{place}: {name} must be {wanted}, got {row[name]!r:.40}")
    try:
        check_stored_metrics(row.get("metrics", {}))
    except ValueError as error:
        raise ValueError(f"{place}: {error}") from None
    return row | {name: int(row[name]) for name, kind in columns.items() if kind is Kind.COUNT}


def origin_note(version: Any, settings: dict[str, Any]) -> str:
    """Return a sentence that names a release, and the settings that a table does not show."""
    parts = [f"From release {version}"]
    for name, value in settings.items():
        table_shows_it = name in ("policy", "filter", "noise_var", "stress")
        is_unset = value is False or value == {}
        if not table_shows_it and not is_unset:
            parts.append(f"{name}={value}")
    return ", ".join(parts) + "."


def _is_of_kind(value: Any, kind: Kind) -> bool:
    if kind is Kind.TEXT:
        return isinstance(value, str)
    if not isinstance(value, Real):
        return value is None and kind is Kind.NUMBER_OR_NONE
    if kind is Kind.FLAG:
        return value in (0, 1)
    if kind is Kind.COUNT:
        return value % 1 == 0
    return True
