"""What a row that is read from a file must hold."""

from numbers import Real
from typing import Any

from ccmpc_gym.evaluation.metrics import stored_metrics
from ccmpc_gym.evaluation.output import REPORT_FORMAT, Row, is_estimate

NOT_OURS = "it is not a ccmpc-gym report (JSON or CSV) or journal"
TEXT, COUNT, NUMBER, OPTIONAL, FLAG = "text", "count", "number", "optional", "flag"

_SHARED = {
    "policy": TEXT, "filter": TEXT, "noise_var": OPTIONAL, "episodes": COUNT,
    "ci_low": NUMBER, "ci_high": NUMBER,
}  # fmt: skip
_OF_A_COUNT = {
    "collisions": COUNT, "out_of_bounds": COUNT, "unfair_collisions": COUNT,
    "collision_rate": NUMBER, "success_rate": OPTIONAL, "tracking_rms": OPTIONAL,
    "intervention_rate": OPTIONAL, "relaxed_rate": OPTIONAL, "filter_ms_mean": OPTIONAL,
    "model_error": OPTIONAL,
}  # fmt: skip
_OF_AN_ESTIMATE = {
    "rate": NUMBER, "reliable": FLAG, "found": COUNT, "ancestors": NUMBER, "note": TEXT,
    "interrupted": FLAG, "counted_episodes": COUNT, "counted_collisions": COUNT,
}  # fmt: skip
KINDS = _SHARED | _OF_A_COUNT | _OF_AN_ESTIMATE


def check_format(number: Any) -> None:
    if not isinstance(number, Real):
        raise ValueError(f"format must be a plain number, got {number!r:.40}")
    if number not in range(1, REPORT_FORMAT + 1):
        raise ValueError(
            f"it has format {number!r}, and this release reads up to {REPORT_FORMAT}; "
            f"upgrade ccmpc-gym"
        )


def checked_row(row: Any, where: str) -> Row:
    """`row`, if it has all that the table shows."""
    if not isinstance(row, dict):
        raise ValueError(f"{where} has no policy")
    if not is_estimate(row):
        row = row | {"model_error": row.get("model_error")}  # the first release had none
    kinds = _SHARED | (_OF_AN_ESTIMATE if is_estimate(row) else _OF_A_COUNT)
    for name, kind in kinds.items():
        if name not in row:
            raise ValueError(f"{where} has no {name}")
        if not _fits(row[name], kind):
            wanted = {TEXT: "text", FLAG: "true or false"}.get(kind, "a plain number")
            raise ValueError(f"{where}: {name} must be {wanted}, got {row[name]!r:.40}")
    try:
        stored_metrics(row.get("metrics", {}))
    except ValueError as error:
        raise ValueError(f"{where}: {error}") from None
    return row | {name: int(row[name]) for name, kind in kinds.items() if kind == COUNT}


def _fits(value: Any, kind: str) -> bool:
    if kind == TEXT:
        return isinstance(value, str)
    if not isinstance(value, Real):
        return value is None and kind == OPTIONAL
    return value in (0, 1) if kind == FLAG else kind != COUNT or value % 1 == 0
