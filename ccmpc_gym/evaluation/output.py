"""Reports as JSON and as CSV, in files that are replaced whole."""

import csv
import io
import json
import os
import tempfile
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

Row = dict[str, Any]

REPORT_FORMAT = 1
METRIC_PREFIX = "metric:"  # before a user's key, in the header of a CSV file
_LISTS = ("records", "levels", "failures")


def is_estimate(row: Row) -> bool:
    """Whether the row is from splitting. The others are plain counts."""
    return "counted_episodes" in row


def name_of(row: Row) -> str:
    noise = "" if row["noise_var"] is None else f", noise {row['noise_var']:g}"
    return f"{row['policy'][-40:]} + {row['filter']}{noise}"


def check_writable(path: Path) -> None:
    """Fail now, not after the work."""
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
    """A path to write to, which takes the place of `path` only once the block has succeeded."""
    target = path.resolve()
    with tempfile.TemporaryDirectory(dir=target.parent, prefix=".ccmpc-gym-") as folder:
        draft = Path(folder, path.name)
        yield draft
        if target.exists():
            draft.chmod(target.stat().st_mode)
        draft.replace(target)


def as_json(rows: Sequence[Row], settings: dict[str, Any], complete: bool, version: str) -> str:
    """`version` is that of the release that played the episodes."""
    kind = {"kind": "stress"} if is_estimate(rows[0]) else {}
    document = {"format": REPORT_FORMAT, **kind, "version": version, "complete": complete}
    return (
        json.dumps({**document, "settings": settings, "rows": rows}, indent=1, allow_nan=False)
        + "\n"
    )


def as_csv(rows: Sequence[Row]) -> str:
    text = io.StringIO()
    lines = [_cells(row) for row in rows]
    writer = csv.DictWriter(text, list(lines[0]))
    writer.writeheader()
    writer.writerows(lines)
    return text.getvalue()


def _cells(row: Row) -> Row:
    plain = {name: _inert(row[name]) for name in row if name not in (*_LISTS, "metrics")}
    metrics = {METRIC_PREFIX + key: mean for key, mean in row.get("metrics", {}).items()}
    return {**plain, **metrics, "format": REPORT_FORMAT}  # last, to show that a line is whole


def _inert(value: Any) -> Any:
    """Keep a spreadsheet from running text as a formula."""
    risky = isinstance(value, str) and value.lstrip()[:1] in ("=", "+", "-", "@")
    return f"'{value}" if risky else value
