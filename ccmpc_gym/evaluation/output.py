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
