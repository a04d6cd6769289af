"""The paper's tables as Markdown, with its figures beside ours."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from ccmpc_gym.evaluation.report import exact_interval
from scripts.paper import published
from scripts.paper.trials import READINGS, Cell, Trial
from scripts.tables import markdown

Lookup = Callable[[Cell], list[Trial]]  # gives the trials of a cell

_FEASIBILITY_SOLVER = "ipopt"  # as in the paper


def _successes(cell: Cell, trials: list[Trial]) -> int:
    if cell.question == "feasibility":
        return sum(trial["first_infeasible"] is None for trial in trials)
    return sum(not trial["collision"] for trial in trials)


def _percent(cell: Cell, trials: list[Trial]) -> float:
    return 100 * _successes(cell, trials) / max(len(trials), 1)


def _ours(cell: Cell, lookup: Lookup) -> str:
    trials = lookup(cell)
    low, high = exact_interval(_successes(cell, trials), len(trials))
    text = f"{_percent(cell, trials):.0f} ({100 * low:.0f}-{100 * high:.0f})"
    steps = [trial["first_infeasible"] for trial in trials if trial["first_infeasible"]]
    if cell.question == "feasibility" and steps:
        return f"{text}, k {np.mean(steps):.0f}"
    return text


def _theirs(entry: published.Feasibility) -> str:
    if entry.first_infeasible is None:
        return str(entry.percent)
    return f"{entry.percent}, k {entry.first_infeasible}"


def _feasibility_cell(controller: str, noise: float, **settings: Any) -> Cell:
    return Cell("feasibility", controller, noise, solver=_FEASIBILITY_SOLVER, **settings)


def _avoidance(lookup: Lookup) -> str:
    rows = []
    for noise in published.NOISE_VARIANCES:
        row: list[Any] = [f"{noise:g}"]
        for controller, theirs in published.AVOIDANCE.items():
            row += [theirs[noise], _ours(Cell("avoidance", controller, noise), lookup)]
        rows.append([*row, _ours(Cell("avoidance", "robust", noise), lookup)])
    header = ["Noise", "Deterministic: paper", "Ours", "Chance-constrained: paper", "Ours"]
    return markdown([*header, "`mpc` + `robust`"], rows)


def _by_noise(lookup: Lookup) -> str:
    rows = []
    for noise in published.BY_NOISE["one-shot"]:
        row = [f"{noise:g}"]
        for controller, theirs in published.BY_NOISE.items():
            row += [_theirs(theirs[noise]), _ours(_feasibility_cell(controller, noise), lookup)]
        rows.append(row)
    return markdown(["Noise", "One-shot: paper", "Ours", "Sequential: paper", "Ours"], rows)


def _by_setting(name: str, lookup: Lookup) -> str:
    rows = []
    for value, entry in published.BY_SETTING[name].items():
        cell = _feasibility_cell("one-shot", 1.0, **{name: value})
        rows.append([f"{value:g}", _theirs(entry), _ours(cell, lookup)])
    return markdown([name.capitalize(), "Paper", "Ours"], rows)


def _readings(lookup: Lookup) -> str:
    feasible = {
        controller: {noise: entry.percent for noise, entry in entries.items()}
        for controller, entries in published.BY_NOISE.items()
    }
    tables = [
        _under_each_reading("avoidance", "daqp", published.AVOIDANCE, lookup),
        _under_each_reading("feasibility", _FEASIBILITY_SOLVER, feasible, lookup),
    ]
    return "\n\n".join(tables)


def _under_each_reading(
    question: str, solver: str, percents: dict[str, dict[float, int]], lookup: Lookup
) -> str:
    """Return a noise table for every reading, with its distance from the paper's `percents`."""
    noises = list(percents["one-shot"])
    rows = []
    for controller, by_noise in percents.items():
        theirs = list(by_noise.values())
        rows.append([controller, "the paper", *theirs, ""])
        for reading in READINGS:
            cells = [Cell(question, controller, noise, reading, solver=solver) for noise in noises]
            ours = np.array([_percent(cell, lookup(cell)) for cell in cells])
            distance = np.abs(ours - theirs).mean()
            rows.append(["", reading, *(f"{percent:.0f}" for percent in ours), f"{distance:.0f}"])
    header = ["Controller", "Reading", *(f"{noise:g}" for noise in noises), "Distance"]
    return markdown(header, rows)


def _run_time(lookup: Lookup) -> str:
    theirs = published.SECONDS
    rows: list[list[Any]] = [["the paper", theirs["one-shot"], "", theirs["sequential"], ""]]
    for solver in ("ipopt", "clarabel", "daqp"):
        row = [f"`{solver}`"]
        for controller in theirs:
            trials = lookup(Cell("time", controller, 0.1, solver=solver))
            steps = max(sum(trial["steps"] for trial in trials), 1)
            seconds = 200 * sum(trial["seconds"] for trial in trials) / steps
            rms = (sum(trial["squared_error"] for trial in trials) / steps) ** 0.5
            row += [f"{seconds:.3g}", f"{rms:.3f}"]
        rows.append(row)
    return markdown(["Solver", "One-shot, s", "RMS, m", "Sequential, s", "RMS, m"], rows)


class Table(NamedTuple):
    """A table's title, and the function that writes it. That must allow for cells with no trial."""

    title: str
    write: Callable[[Lookup], str]


TABLES = {
    "avoidance": Table("Trials without a collision, %", _avoidance),
    "noise": Table("Trials feasible throughout, %, against noise", _by_noise),
    "gamma": Table("Feasibility against gamma", partial(_by_setting, "gamma")),
    "horizon": Table("Feasibility against horizon", partial(_by_setting, "horizon")),
    "readings": Table("The two noise tables under each reading", _readings),
    "time": Table("Controller time for 200 steps", _run_time),
}
