"""Writes reports as JSON and as CSV, into files that are replaced whole."""

import csv
import io
import json
import os
import tempfile
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

# One row of a report: its policy, filter and noise, with `Report.to_dict` or `Estimate.to_dict`.
Row = dict[str, Any]

REPORT_FORMAT = 1
METRIC_PREFIX = "metric:"  # before a user's key, in the header of a CSV file
_NESTED = ("records", "levels", "failures", "metrics")  # entries that do not fit in a CSV cell
_POLICY_NAME_LENGTH = 40  # characters, from the end of a long path


def is_estimate(row: Row) -> bool:
    """Return whether the row is an estimate from `stress`, and not a count from `evaluate`."""
    return "counted_episodes" in row


def name_of(row: Row) -> str:
    """Return a row's policy, filter and noise as one phrase, such as "mpc + robust, noise 0.1"."""
    noise = "" if row["noise_var"] is None else f", noise {row['noise_var']:g}"
    return f"{row['policy'][-_POLICY_NAME_LENGTH:]} + {row['filter']}{noise}"


def check_writable(path: Path) -> None:
    """Refuse a path that cannot be written, so that a run fails before its work and not after."""
    if path.exists() and not path.is_file():
        raise ValueError(f"cannot write {path}: it is not a regular file")
    if path.exists() and not os.access(path, os.W_OK):
        raise ValueError(f"cannot write {path}: it is read-only")
    try:
        tempfile.TemporaryFile(dir=path.resolve().parent).close()
    except OSError as error:
        raise ValueError(f"cannot write {path}: {error.strerror}") from None


@contextmanager
def replacing(path: Path) -> Iterator[Path]:
    """Yield a path to write to, which replaces `path` only once the block has succeeded."""
    target = path.resolve()
    with tempfile.TemporaryDirectory(dir=target.parent, prefix=".ccmpc-gym-") as folder:
        draft = Path(folder, path.name)
        yield draft
        if target.exists():
            draft.chmod(target.stat().st_mode)
        draft.replace(target)


def as_json(rows: Sequence[Row], settings: dict[str, Any], complete: bool, version: str) -> str:
    """Return the text of a JSON report.

    Args:
        rows: one or more rows, either all counts or all estimates.
        settings: the options that all the rows share.
        complete: whether every episode was played.
        version: the release that played the episodes.
    """
    document: dict[str, Any] = {"format": REPORT_FORMAT}
    if is_estimate(rows[0]):
        document["kind"] = "stress"
    document |= {"version": version, "complete": complete, "settings": settings, "rows": rows}
    return json.dumps(document, indent=1, allow_nan=False) + "\n"


def as_csv(rows: Sequence[Row]) -> str:
    """Return the text of a CSV report, which has the rows' figures without their episodes."""
    lines = [_csv_cells(row) for row in rows]
    text = io.StringIO()
    writer = csv.DictWriter(text, fieldnames=list(lines[0]))
    writer.writeheader()
    writer.writerows(lines)
    return text.getvalue()


def _csv_cells(row: Row) -> dict[str, Any]:
    cells = {name: _escape_formula(value) for name, value in row.items() if name not in _NESTED}
    for key, mean in row.get("metrics", {}).items():
        cells[METRIC_PREFIX + key] = mean
    cells["format"] = REPORT_FORMAT  # last, to show that a line is whole
    return cells


def _escape_formula(value: Any) -> Any:
    """Keep a spreadsheet from running text as a formula."""
    if isinstance(value, str) and value.lstrip().startswith(("=", "+", "-", "@")):
        return f"'{value}"
    return value
