"""Reads back the reports and journals of any release."""

import json
from pathlib import Path

from ccmpc_gym.evaluation.journal import KIND, MAX_BYTES, Journal
from ccmpc_gym.evaluation.stored_csv import report_in_csv
from ccmpc_gym.evaluation.stored_journal import report_in_journal
from ccmpc_gym.evaluation.stored_rows import (
    NOT_A_REPORT,
    StoredReport,
    check_format,
    checked_row,
    origin_note,
)
from ccmpc_gym.tracks.formats import decode

_HEADER_BYTES = 400  # enough for a journal's header in any encoding


def read_stored(path: Path) -> StoredReport:
    """Return the rows of a JSON report, a CSV report or a journal, whatever the file is called."""
    try:
        _check_file(path)
        if not _is_journal(path):
            text = decode(path.read_bytes()).lstrip()
            return _report_in_json(text) if text.startswith("{") else report_in_csv(text)
    except ValueError as error:
        raise ValueError(f"cannot read {path}: {error}") from None
    return report_in_journal(Journal(path))  # whose errors name the file already


def _check_file(path: Path) -> None:
    if not path.is_file():
        raise ValueError("it is not a file" if path.exists() else "no such file")
    if path.stat().st_size > MAX_BYTES:
        raise ValueError(f"it is over {MAX_BYTES >> 30} GiB")


def _is_journal(path: Path) -> bool:
    with path.open("rb") as file:
        start = decode(file.read(_HEADER_BYTES))
    first_line = start.lstrip().partition("\n")[0]
    return KIND in first_line


def _report_in_json(text: str) -> StoredReport:
    try:
        document = json.loads(text)
    except (ValueError, RecursionError) as error:
        if str(error).startswith("Extra data"):  # someone else's JSON Lines
            raise ValueError(f"{NOT_A_REPORT}: more follows its first JSON object") from None
        raise ValueError(f"it is not valid JSON; is it cut short? ({error})") from None
    rows = document.get("rows")
    settings = document.get("settings")
    if not (isinstance(rows, list) and isinstance(settings, dict) and "format" in document):
        raise ValueError(NOT_A_REPORT)
    check_format(document["format"])

    notes = [origin_note(document.get("version"), settings)]
    if document.get("complete") is False:
        notes.append("The run was interrupted: these are its finished episodes.")
    rows = [checked_row(row, f"row {number}") for number, row in enumerate(rows, 1)]
    return StoredReport(rows, notes, settings=[settings] * len(rows))
