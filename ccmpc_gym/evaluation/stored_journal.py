"""Reads back the episodes in a journal, and makes the rows of a report from them."""

import json
from dataclasses import MISSING, fields
from numbers import Real
from typing import Any

import numpy as np

from ccmpc_gym.evaluation.journal import Journal
from ccmpc_gym.evaluation.metrics import check_stored_metrics
from ccmpc_gym.evaluation.output import Row
from ccmpc_gym.evaluation.report import Episode, Report
from ccmpc_gym.evaluation.stored_rows import StoredReport, checked_row, origin_note


def episodes_in(journal: Journal, run: str) -> dict[int, Episode]:
    """Return, by seed, the episodes that a journal holds for the run of this name."""
    try:
        return {result["seed"]: _episode(result) for result in journal.finished(run).values()}
    except (TypeError, ValueError) as error:
        raise ValueError(f"{journal.path} holds a damaged episode: {error}") from None


def report_in_journal(journal: Journal) -> StoredReport:
    """Return a row for each run of a journal, but for a `stress` run that has no estimate yet."""
    if any(run.startswith("[") for run in journal.runs):  # that script names a run by a JSON list
        raise ValueError(
            f"{journal.path} holds the trials of scripts.paper.reproduce, which prints their tables"
        )
    unestimated = [
        run for run in journal.runs if "stress" in _options_of(run) and run not in journal.estimates
    ]
    runs = [run for run in journal.runs if run not in unestimated]

    notes = _origin_notes(journal, runs)
    for run in unestimated:
        notes.append(f"A stress run has {len(journal.runs[run]):,} episodes and no estimate yet.")
    for number in journal.cut_lines:
        notes.append(f"Line {number} is cut off or damaged, and left out.")
    return StoredReport(
        rows=[_row_of(journal, run) for run in runs],
        notes=notes,
        settings=[_options_of(run) for run in runs],
    )


def _episode(result: dict[str, Any]) -> Episode:
    """Return a stored result as an `Episode`, once each field has been checked."""
    check_stored_metrics(result.get("metrics", {}))
    for field in fields(Episode):
        if field.name == "metrics":
            continue
        default = "missing" if field.default is MISSING else field.default
        value = result.get(field.name, default)
        expected_type = list if field.name == "filter_ms" else Real
        may_be_none = field.type == float | None
        if not (isinstance(value, expected_type) or (value is None and may_be_none)):
            raise ValueError(f"{field.name} of seed {result['seed']} is {value!r:.40}")
    filter_ms = np.array(result["filter_ms"], np.float32).ravel()
    return Episode(**{**result, "filter_ms": filter_ms})


def _origin_notes(journal: Journal, runs: list[str]) -> list[str]:
    """Return a note on each run's release and options, or only one if all are the same."""
    if not journal.runs:
        return ["The journal has no episodes yet."]
    notes = [origin_note(journal.version_of(run), _options_of(run)) for run in runs]
    if len(set(notes)) <= 1:
        return notes[:1]
    return [f"Row {number}: {note}" for number, note in enumerate(notes, 1)]


def _row_of(journal: Journal, run: str) -> Row:
    if run in journal.estimates:
        row = _label_of(journal, run, default_filter="none") | journal.estimates[run]
        return checked_row(row, f"an estimate in {journal.path}")
    report = Report(tuple(episodes_in(journal, run).values()))
    default_filter = "none" if report.filter_ms_mean is None else "on"
    return _label_of(journal, run, default_filter) | report.to_dict()


def _label_of(journal: Journal, run: str, default_filter: str) -> Row:
    """Return a run's policy, filter and noise, from its options or else from its set-up."""
    options = _options_of(run)
    setup = journal.setups.get(run, {})
    preset = default_filter
    if isinstance(setup.get("filter"), dict):
        preset = setup["filter"].get("preset", default_filter)
    noise_var = options.get("noise_var")
    return {
        "policy": str(options.get("policy", setup.get("policy", "-"))),
        "filter": str(options.get("filter", preset)),
        "noise_var": noise_var if isinstance(noise_var, Real) else None,
    }


def _options_of(run: str) -> dict[str, Any]:
    """Return the options in a run's name, which the command line writes as JSON, if it has any."""
    try:
        options = json.loads(run)
    except (ValueError, RecursionError):
        return {}
    return options if isinstance(options, dict) else {}
