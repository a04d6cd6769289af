"""Reading back the reports and journals of any release."""

import csv
import io
import json
import re
from dataclasses import MISSING, fields
from numbers import Real
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from ccmpc_gym.evaluation.journal import KIND, MAX_BYTES, Journal
from ccmpc_gym.evaluation.metrics import stored_metrics
from ccmpc_gym.evaluation.output import REPORT_FORMAT, Row
from ccmpc_gym.evaluation.report import Episode, Report
from ccmpc_gym.tracks.formats import decode

_NAMES = ("policy", "filter")
_COUNTS = ("episodes", "collisions", "out_of_bounds", "unfair_collisions")
_RATES = ("collision_rate", "ci_low", "ci_high")
_OPTIONAL = (
    "noise_var", "success_rate", "tracking_rms", "intervention_rate", "relaxed_rate",
    "filter_ms_mean", "model_error",
)  # fmt: skip
_NOT_OURS = "it is not a ccmpc-gym report (JSON or CSV) or journal"


class StoredReport(NamedTuple):
    rows: list[Row]
    notes: list[str]  # where the rows come from


def read_stored(path: Path) -> StoredReport:
    """The rows of a JSON or CSV report or of a journal, whatever the file is called."""
    try:
        if not path.is_file():
            raise ValueError("it is not a file" if path.exists() else "no such file")
        if path.stat().st_size > MAX_BYTES:
            raise ValueError(f"it is over {MAX_BYTES >> 30} GiB")
        with path.open("rb") as file:
            first_line = decode(file.read(400)).lstrip().partition("\n")[0]
        if KIND not in first_line:
            text = decode(path.read_bytes()).lstrip()
            return _from_json(text) if text.startswith("{") else _from_csv(text)
    except ValueError as error:
        raise ValueError(f"cannot read {path}: {error}") from None
    return _from_journal(Journal(path))


def episodes_in(journal: Journal, run: str) -> dict[int, Episode]:
    try:
        return {result["seed"]: _episode(result) for result in journal.finished(run).values()}
    except (TypeError, ValueError) as error:
        raise ValueError(f"{journal.path} holds a damaged episode: {error}") from None


def _episode(result: dict[str, Any]) -> Episode:
    stored_metrics(result.get("metrics", {}))
    for item in fields(Episode):
        if item.name == "metrics":
            continue
        value = result.get(item.name, "missing" if item.default is MISSING else item.default)
        kind = list if item.name == "filter_ms" else Real
        if not (isinstance(value, kind) or (value is None and item.type == float | None)):
            raise ValueError(f"{item.name} of seed {result['seed']} is {value!r:.40}")
    return Episode(**{**result, "filter_ms": np.array(result["filter_ms"], np.float32).ravel()})


def _from_journal(journal: Journal) -> StoredReport:
    rows, notes = [], []
    for run in journal.runs:
        if run.startswith("["):
            raise ValueError(
                f"{journal.path} holds the trials of scripts/reproduce_paper.py, which prints "
                f"their tables"
            )
        report = Report(tuple(episodes_in(journal, run).values()))
        rows.append(_label(run, journal.setups.get(run, {}), report) | report.to_dict())
        notes.append(f"From release {journal.version_of(run)}{_settings_in(_named(run))}.")
    if len(set(notes)) > 1:
        notes = [f"Row {row}: {note}" for row, note in enumerate(notes, 1)]
    else:
        notes = notes[:1] or ["The journal has no episodes yet."]
    notes += [f"Line {number} is cut off or damaged, and left out." for number in journal.cut_lines]
    return StoredReport(rows, notes)


def _named(run: str) -> dict[str, Any]:
    """The command line names a run by its options, as JSON."""
    try:
        options = json.loads(run)
    except (ValueError, RecursionError):
        return {}
    return options if isinstance(options, dict) else {}


def _label(run: str, setup: dict[str, Any], report: Report) -> Row:
    options, safety = _named(run), setup.get("filter")
    unnamed = "none" if report.filter_ms_mean is None else "on"
    preset = safety.get("preset", unnamed) if isinstance(safety, dict) else unnamed
    noise_var = options.get("noise_var")
    return {
        "policy": str(options.get("policy", setup.get("policy", "-"))),
        "filter": str(options.get("filter", preset)),
        "noise_var": noise_var if isinstance(noise_var, Real) else None,
    }


def _settings_in(settings: dict[str, Any]) -> str:
    given = {k: v for k, v in settings.items() if k not in (*_NAMES, "noise_var")}
    shown = (f"{k}={v}" for k, v in given.items() if v is not False and v != {})
    return "".join(f", {pair}" for pair in shown)


def _from_json(text: str) -> StoredReport:
    try:
        document = json.loads(text)
    except (ValueError, RecursionError) as error:
        if str(error).startswith("Extra data"):  # someone else's JSON Lines
            raise ValueError(f"{_NOT_OURS}: more follows its first JSON object") from None
        raise ValueError(f"it is not valid JSON; is it cut short? ({error})") from None
    rows, settings = document.get("rows"), document.get("settings")
    if not (isinstance(rows, list) and isinstance(settings, dict) and "format" in document):
        raise ValueError(_NOT_OURS)
    _check_format(document["format"])
    notes = [f"From release {document.get('version')}{_settings_in(settings)}."]
    if document.get("complete") is False:
        notes.append("The run was interrupted: these are its finished episodes.")
    return StoredReport([_checked(row, f"row {at}") for at, row in enumerate(rows, 1)], notes)


def _from_csv(text: str) -> StoredReport:
    header = re.search(r"^.*\bcollision_rate[\"' ]*([,;\t|]).*$", text, re.MULTILINE | re.I)
    if header is None:
        raise ValueError(_NOT_OURS)
    skipped = text.count("\n", 0, header.start())  # a title, or a spreadsheet's "sep=;"
    body = io.StringIO(text[header.start() :])
    reader = csv.reader(body, delimiter=header[1], skipinitialspace=True)
    rows: list[Row] = []
    try:
        names = [name.strip().lower() for name in next(reader)]
        for cells in reader:
            if not "".join(cells).strip() or re.match(r"# |```", cells[0]):
                continue
            where = f"line {skipped + reader.line_num}"
            if "".join(cells[len(names) :]).strip():
                raise ValueError(f"{where} has more cells than the header")
            row = {name: _cell(name, cell) for name, cell in zip(names, cells, strict=False)}
            if "format" not in row:
                raise ValueError(f"{where} has no format; is it cut short?")
            if row["format"] is None or (rows and row["format"] != rows[0]["format"]):
                raise ValueError(f"{where} is no row of the report; is it a total, or units?")
            _check_format(row["format"])
            rows.append(_checked(row, where))
    except csv.Error as error:
        raise ValueError(f"line {skipped + reader.line_num}: {error}") from None
    return StoredReport(rows, [])


def _cell(name: str, text: str) -> Any:
    text = text.strip()
    if name in _NAMES:
        return re.sub(r"^'(?=\s*[=+\-@])", "", text)  # the guard against formulas
    if text.lower() in ("", "-", "na", "n/a", "#n/a", "nan", "null", "none"):
        return None
    if name in _COUNTS and re.fullmatch(r"\d{1,3}([,.' ]\d{3})+", text):
        return text  # a thousands separator or three decimals: refused, not guessed
    try:
        return float(text.removesuffix("%").replace(",", ".")) / (100 if "%" in text else 1)
    except ValueError:
        return text


def _check_format(number: Any) -> None:
    if not isinstance(number, Real):
        raise ValueError(f"format must be a plain number, got {number!r:.40}")
    if number not in range(1, REPORT_FORMAT + 1):
        raise ValueError(
            f"it has format {number!r}, and this release reads up to {REPORT_FORMAT}; "
            f"upgrade ccmpc-gym"
        )


def _checked(row: Any, where: str) -> Row:
    """`row`, if it has all that the table shows."""
    if isinstance(row, dict):
        row = row | {"model_error": row.get("model_error")}  # the first release had none
    for name in (*_NAMES, *_COUNTS, *_RATES, *_OPTIONAL):
        if not isinstance(row, dict) or name not in row:
            raise ValueError(f"{where} has no {name}")
        value = row[name]
        if name in _NAMES:
            fits = isinstance(value, str)
        elif name in _COUNTS:
            fits = isinstance(value, Real) and value % 1 == 0
        else:
            fits = isinstance(value, Real) or (value is None and name in _OPTIONAL)
        if not fits:
            kind = "text" if name in _NAMES else "a plain number"
            raise ValueError(f"{where}: {name} must be {kind}, got {value!r:.40}")
    return row | {name: int(row[name]) for name in _COUNTS}
