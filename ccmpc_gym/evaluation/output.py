"""Reports as a table, as JSON and as CSV."""

import csv
import io
import json
import os
import tempfile
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from rich import box
from rich.table import Table
from rich.text import Text

Row = dict[str, Any]

REPORT_FORMAT = 1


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
    document = {"format": REPORT_FORMAT, "version": version, "complete": complete}
    return (
        json.dumps({**document, "settings": settings, "rows": rows}, indent=1, allow_nan=False)
        + "\n"
    )


def as_csv(rows: Sequence[Row]) -> str:
    text = io.StringIO()
    columns = [name for name in rows[0] if name != "records"]
    writer = csv.writer(text)
    writer.writerow([*columns, "format"])
    writer.writerows([*(_inert(row[name]) for name in columns), REPORT_FORMAT] for row in rows)
    return text.getvalue()


def _inert(value: Any) -> Any:
    """Keep a spreadsheet from running text as a formula."""
    risky = isinstance(value, str) and value.lstrip()[:1] in ("=", "+", "-", "@")
    return f"'{value}" if risky else value


def printable(text: str) -> str:
    """Keep a terminal from obeying control characters in a file's text."""
    return "".join(one if one.isprintable() else repr(one)[1:-1] for one in text)


def as_table(rows: Sequence[Row], recorded: bool) -> Table:
    def shown(value: float | None, style: str) -> str:
        return "-" if value is None else format(value, style)

    columns = {
        "policy": lambda row: row["policy"],
        "filter": lambda row: row["filter"],
        "noise": lambda row: shown(row["noise_var"], "g"),
        "collisions": lambda row: f"{row['collisions']}/{row['episodes']}",
        "rate %\n(95% CI)": lambda row: "{:.1f} ({:.1f}-{:.1f})".format(
            *(100 * row[name] for name in ("collision_rate", "ci_low", "ci_high"))
        ),
        "unfair": lambda row: str(row["unfair_collisions"]),
        "success": lambda row: shown(row["success_rate"], ".1%"),
        "exits": lambda row: str(row["out_of_bounds"]),
        "RMS\nm": lambda row: shown(row["tracking_rms"], ".2f"),
        "acted": lambda row: shown(row["intervention_rate"], ".0%"),
        "relaxed": lambda row: shown(row["relaxed_rate"], ".1%"),
        "filter\nms": lambda row: shown(row["filter_ms_mean"], ".2f"),
    }
    for name in ("noise",) if recorded else ("unfair", "success"):
        del columns[name]
    table = Table(box=box.SIMPLE_HEAD, show_edge=False, padding=0)
    for index, name in enumerate(columns):
        table.add_column(name, justify="left" if index < 2 else "right", overflow="fold")
    for row in rows:
        table.add_row(*(Text(printable(cell(row))) for cell in columns.values()))
    return table
