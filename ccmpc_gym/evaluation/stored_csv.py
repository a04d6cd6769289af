"""Reading back a CSV report, also after a spreadsheet has saved it."""

import csv
import io
import re
from typing import Any

from ccmpc_gym.evaluation.output import METRIC_PREFIX, Row
from ccmpc_gym.evaluation.stored_rows import (
    COUNT,
    FLAG,
    KINDS,
    NOT_OURS,
    TEXT,
    check_format,
    checked_row,
)

_HEADER = r"^.*?\b(?:collision_rate|counted_episodes)[\"' ]*([,;\t|])"


def rows_in_csv(text: str) -> list[Row]:
    header = re.search(_HEADER, text, re.MULTILINE | re.I)
    if header is None:
        raise ValueError(NOT_OURS)
    skipped = text.count("\n", 0, header.start())  # a title, or a spreadsheet's "sep=;"
    body = io.StringIO(text[header.start() :])
    reader = csv.reader(body, delimiter=header[1], skipinitialspace=True)
    rows: list[Row] = []
    try:
        names = [name.strip() for name in next(reader)]
        for cells in reader:
            if not "".join(cells).strip() or re.match(r"# |```", cells[0]):
                continue
            where = f"line {skipped + reader.line_num}"
            if "".join(cells[len(names) :]).strip():
                raise ValueError(f"{where} has more cells than the header")
            row = _row(names, cells)
            if "format" not in row:
                raise ValueError(f"{where} has no format; is it cut short?")
            if row["format"] is None or (rows and row["format"] != rows[0]["format"]):
                raise ValueError(f"{where} is no row of the report; is it a total, or units?")
            check_format(row["format"])
            rows.append(checked_row(row, where))
    except csv.Error as error:
        raise ValueError(f"line {skipped + reader.line_num}: {error}") from None
    return rows


def _row(names: list[str], cells: list[str]) -> Row:
    row, metrics = {}, {}
    for name, cell in zip(names, cells, strict=False):
        if name.lower().startswith(METRIC_PREFIX):
            metrics[name[len(METRIC_PREFIX) :]] = _value(cell.strip(), None)
        else:
            row[name.lower()] = _value(cell.strip(), KINDS.get(name.lower()))
    return row | {"metrics": metrics}


def _value(text: str, kind: str | None) -> Any:
    if kind == TEXT:
        return re.sub(r"^'(?=\s*[=+\-@])", "", text)  # the guard against formulas
    if kind == FLAG and text.lower() in ("true", "false"):
        return text.lower() == "true"
    if text.lower() in ("", "-", "na", "n/a", "#n/a", "nan", "null", "none"):
        return None
    if kind == COUNT and re.fullmatch(r"\d{1,3}([,.' ]\d{3})+", text):
        return text  # a thousands separator or three decimals: refused, not guessed
    try:
        return float(text.removesuffix("%").replace(",", ".")) / (100 if "%" in text else 1)
    except ValueError:
        return text
