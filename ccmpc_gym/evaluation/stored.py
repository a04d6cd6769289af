"""Reading back the reports and journals of any release."""

import json
from dataclasses import MISSING, fields
from numbers import Real
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from ccmpc_gym.evaluation.journal import KIND, MAX_BYTES, Journal
from ccmpc_gym.evaluation.metrics import stored_metrics
from ccmpc_gym.evaluation.output import Row
from ccmpc_gym.evaluation.report import Episode, Report
from ccmpc_gym.evaluation.stored_csv import rows_in_csv
from ccmpc_gym.evaluation.stored_rows import NOT_OURS, check_format, checked_row
from ccmpc_gym.tracks.formats import decode


class StoredReport(NamedTuple):
    rows: list[Row]
    notes: list[str]  # where the rows come from
    settings: list[dict[str, Any]]  # for each row, the options of its command, where known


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
            if text.startswith("{"):
                return _from_json(text)
            rows = rows_in_csv(text)
            return StoredReport(rows, [], [{} for _ in rows])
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
    if any(run.startswith("[") for run in journal.runs):
        raise ValueError(
            f"{journal.path} holds the trials of scripts/reproduce_paper.py, which prints their "
            f"tables"
        )
    early = [
        run for run in journal.runs if "stress" in _named(run) and run not in journal.estimates
    ]
    runs = [run for run in journal.runs if run not in early]
    notes = [f"From release {journal.version_of(run)}{_settings_in(_named(run))}." for run in runs]
    if len(set(notes)) > 1:
        notes = [f"Row {row}: {note}" for row, note in enumerate(notes, 1)]
    else:
        notes = notes[:1] if journal.runs else ["The journal has no episodes yet."]
    notes += [
        f"A stress run has {len(journal.runs[run]):,} episodes and no estimate yet."
        for run in early
    ]
    notes += [f"Line {number} is cut off or damaged, and left out." for number in journal.cut_lines]
    return StoredReport([_row_of(journal, run) for run in runs], notes, list(map(_named, runs)))


def _row_of(journal: Journal, run: str) -> Row:
    setup = journal.setups.get(run, {})
    if run in journal.estimates:
        row = _label(run, setup, "none") | journal.estimates[run]
        return checked_row(row, f"an estimate in {journal.path}")
    report = Report(tuple(episodes_in(journal, run).values()))
    return _label(run, setup, "none" if report.filter_ms_mean is None else "on") | report.to_dict()


def _named(run: str) -> dict[str, Any]:
    """The command line names a run by its options, as JSON."""
    try:
        options = json.loads(run)
    except (ValueError, RecursionError):
        return {}
    return options if isinstance(options, dict) else {}


def _label(run: str, setup: dict[str, Any], unnamed: str) -> Row:
    """`unnamed` stands for the filter, if neither the run's name nor its set-up gives that."""
    options, safety = _named(run), setup.get("filter")
    preset = safety.get("preset", unnamed) if isinstance(safety, dict) else unnamed
    noise_var = options.get("noise_var")
    return {
        "policy": str(options.get("policy", setup.get("policy", "-"))),
        "filter": str(options.get("filter", preset)),
        "noise_var": noise_var if isinstance(noise_var, Real) else None,
    }


def _settings_in(settings: dict[str, Any]) -> str:
    given = {
        k: v for k, v in settings.items() if k not in ("policy", "filter", "noise_var", "stress")
    }
    shown = (f"{k}={v}" for k, v in given.items() if v is not False and v != {})
    return "".join(f", {pair}" for pair in shown)


def _from_json(text: str) -> StoredReport:
    try:
        document = json.loads(text)
    except (ValueError, RecursionError) as error:
        if str(error).startswith("Extra data"):  # someone else's JSON Lines
            raise ValueError(f"{NOT_OURS}: more follows its first JSON object") from None
        raise ValueError(f"it is not valid JSON; is it cut short? ({error})") from None
    rows, settings = document.get("rows"), document.get("settings")
    if not (isinstance(rows, list) and isinstance(settings, dict) and "format" in document):
        raise ValueError(NOT_OURS)
    check_format(document["format"])
    notes = [f"From release {document.get('version')}{_settings_in(settings)}."]
    if document.get("complete") is False:
        notes.append("The run was interrupted: these are its finished episodes.")
    rows = [checked_row(row, f"row {at}") for at, row in enumerate(rows, 1)]
    return StoredReport(rows, notes, [settings] * len(rows))
