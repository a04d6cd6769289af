"""Reads back a CSV report, also after a spreadsheet has saved it."""

import csv
import io
import re
from typing import Any

from ccmpc_gym.evaluation.output import METRIC_PREFIX, Row
from ccmpc_gym.evaluation.stored_rows import (
    COLUMN_KINDS,
    NOT_A_REPORT,
    Kind,
    StoredReport,
    check_format,
    checked_row,
)

# The header is the first line that names one of these columns, and the delimiter follows that.
_HEADER = r"^.*?\b(?:collision_rate|counted_episodes)[\"' ]*(?P<delimiter>[,;\t|])"
_COMMENT_STARTS = ("# ", "```")  # a comment, or the fence of a Markdown code block
_FORMULA_ESCAPE = r"^'(?=\s*[=+\-@])"  # the quote that `output.py` puts before such text
_GROUPED_DIGITS = r"\d{1,3}([,.' ]\d{3})+"
_MISSING_VALUES = ("", "-", "na", "n/a", "#n/a", "nan", "null", "none")


def report_in_csv(text: str) -> StoredReport:
    """Return the rows in the text of a CSV report. It stores no release and no settings."""
    header = re.search(_HEADER, text, re.MULTILINE | re.IGNORECASE)
    if header is None:
        raise ValueError(NOT_A_REPORT)
    skipped_lines = text.count("\n", 0, header.start())  # a title, or a spreadsheet's "sep=;"
    table = io.StringIO(text[header.start() :])
    reader = csv.reader(table, delimiter=header["delimiter"], skipinitialspace=True)

    rows: list[Row] = []
    try:
        names = [name.strip() for name in next(reader)]
        for cells in reader:
            if _are_blank(cells) or cells[0].startswith(_COMMENT_STARTS):
                continue
            place = f"line {skipped_lines + reader.line_num}"
            if not _are_blank(cells[len(names) :]):
                raise ValueError(f"{place} has more cells than the header")
            row = _parse_row(names, cells)
            _check_format_cell(row, rows, place)
            rows.append(checked_row(row, place))
    except csv.Error as error:
        raise ValueError(f"line {skipped_lines + reader.line_num}: {error}") from None
    return StoredReport(rows, notes=[], settings=[{} for _ in rows])


def _are_blank(cells: list[str]) -> bool:
    return not any(cell.strip() for cell in cells)


def _check_format_cell(row: Row, earlier_rows: list[Row], place: str) -> None:
    """Refuse a line that does not end as every whole row of a report does."""
    if "format" not in row:
        raise ValueError(f"{place} has no format; is it cut short?")
    if row["format"] is None or (earlier_rows and row["format"] != earlier_rows[0]["format"]):
        raise ValueError(f"{place} is no row of the report; is it a total, or units?")
    check_format(row["format"])


def _parse_row(names: list[str], cells: list[str]) -> Row:
    row = {}
    metrics = {}
    for name, cell in zip(names, cells, strict=False):
        column = name.lower()
        if column.startswith(METRIC_PREFIX):
            metrics[name[len(METRIC_PREFIX) :]] = _parse_cell(cell.strip(), Kind.NUMBER)
        else:
            row[column] = _parse_cell(cell.strip(), COLUMN_KINDS.get(column, Kind.NUMBER))
    return row | {"metrics": metrics}


def _parse_cell(text: str, kind: Kind) -> Any:
    """Return a cell's value. One of the wrong kind stays text, for `checked_row` to refuse."""
    if kind is Kind.TEXT:
        return re.sub(_FORMULA_ESCAPE, "", text)
    if kind is Kind.FLAG and text.lower() in ("true", "false"):
        return text.lower() == "true"
    if text.lower() in _MISSING_VALUES:
        return None
    if kind is Kind.COUNT and re.fullmatch(_GROUPED_DIGITS, text):
        return text  # "1,000" may be a thousand or one, so it is refused and not guessed
    try:
        number = float(text.removesuffix("%").replace(",", "."))
    except ValueError:
        return text
    return number / 100 if text.endswith("%") else number
