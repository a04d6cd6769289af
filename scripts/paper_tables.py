"""The paper's tables, with its figures beside ours, as Markdown."""

from collections.abc import Callable
from typing import Any

import numpy as np
from paper_trials import (
    AVOIDANCE_NOISE,
    PAPER_AVOIDANCE,
    PAPER_BY_GAMMA,
    PAPER_BY_HORIZON,
    PAPER_BY_NOISE,
    PAPER_SECONDS,
    READINGS,
    Cell,
)
from tables import markdown

from ccmpc_gym.evaluation.report import exact_interval

Trials = list[dict[str, Any]]
Lookup = Callable[[Cell], Trials]


def successes(cell: Cell, trials: Trials) -> int:
    if cell.question == "feasibility":
        return sum(trial["first_infeasible"] is None for trial in trials)
    return sum(not trial["collision"] for trial in trials)


def percent(cell: Cell, trials: Trials) -> float:
    return 100 * successes(cell, trials) / max(len(trials), 1)


def _ours(cell: Cell, lookup: Lookup) -> str:
    trials = lookup(cell)
    low, high = exact_interval(successes(cell, trials), len(trials))
    text = f"{percent(cell, trials):.0f} ({100 * low:.0f}-{100 * high:.0f})"
    steps = [trial["first_infeasible"] for trial in trials if trial["first_infeasible"]]
    return f"{text}, k {np.mean(steps):.0f}" if cell.question == "feasibility" and steps else text


def _theirs(entry: tuple[int, int | None]) -> str:
    return str(entry[0]) if entry[1] is None else f"{entry[0]}, k {entry[1]}"


def feasibility_cell(controller: str, noise: float, **settings: Any) -> Cell:
    return Cell("feasibility", controller, noise, solver="ipopt", **settings)


def avoidance(lookup: Lookup) -> str:
    header = ["Noise", "Deterministic: paper", "Ours", "Chance-constrained: paper", "Ours"]
    rows = []
    for index, noise in enumerate(AVOIDANCE_NOISE):
        row: list[Any] = [f"{noise:g}"]
        for controller, theirs in PAPER_AVOIDANCE.items():
            row += [theirs[index], _ours(Cell("avoidance", controller, noise), lookup)]
        rows.append([*row, _ours(Cell("avoidance", "robust", noise), lookup)])
    return markdown([*header, "`mpc` + `robust`"], rows)


def by_noise(lookup: Lookup) -> str:
    rows = []
    for noise in PAPER_BY_NOISE["one-shot"]:
        row = [f"{noise:g}"]
        for controller, theirs in PAPER_BY_NOISE.items():
            row += [_theirs(theirs[noise]), _ours(feasibility_cell(controller, noise), lookup)]
        rows.append(row)
    return markdown(["Noise", "One-shot: paper", "Ours", "Sequential: paper", "Ours"], rows)


def by_setting(name: str, lookup: Lookup) -> str:
    rows = [
        [
            f"{value:g}",
            _theirs(entry),
            _ours(feasibility_cell("one-shot", 1.0, **{name: value}), lookup),
        ]
        for value, entry in (PAPER_BY_GAMMA if name == "gamma" else PAPER_BY_HORIZON).items()
    ]
    return markdown([name.capitalize(), "Paper", "Ours"], rows)


def readings(question: str, lookup: Lookup) -> str:
    """A noise table under every reading, with the mean distance from the paper's percentages."""
    if question == "avoidance":
        papers = {
            name: dict(zip(AVOIDANCE_NOISE, values, strict=True))
            for name, values in PAPER_AVOIDANCE.items()
        }
    else:
        papers = {
            name: {noise: entry[0] for noise, entry in table.items()}
            for name, table in PAPER_BY_NOISE.items()
        }
    rows = []
    for controller, theirs in papers.items():
        rows.append([controller, "the paper", *theirs.values(), ""])
        for reading in READINGS:
            solver = "daqp" if question == "avoidance" else "ipopt"
            cells = [Cell(question, controller, noise, reading, solver=solver) for noise in theirs]
            ours = np.array([percent(cell, lookup(cell)) for cell in cells])
            distance = np.abs(ours - list(theirs.values())).mean()
            rows.append(["", reading, *(f"{value:.0f}" for value in ours), f"{distance:.0f}"])
    return markdown(
        ["Controller", "Reading", *(f"{noise:g}" for noise in theirs), "Distance"], rows
    )


def run_time(lookup: Lookup) -> str:
    rows: list[list[Any]] = [
        ["the paper", PAPER_SECONDS["one-shot"], "", PAPER_SECONDS["sequential"], ""]
    ]
    for solver in ("ipopt", "clarabel", "daqp"):
        row: list[Any] = [f"`{solver}`"]
        for controller in PAPER_SECONDS:
            trials = lookup(Cell("time", controller, 0.1, solver=solver))
            steps = max(sum(trial["steps"] for trial in trials), 1)
            seconds = 200 * sum(trial["seconds"] for trial in trials) / steps
            rms = (sum(trial["squared_error"] for trial in trials) / steps) ** 0.5
            row += [f"{seconds:.3g}", f"{rms:.3f}"]
        rows.append(row)
    return markdown(["Solver", "One-shot, s", "RMS, m", "Sequential, s", "RMS, m"], rows)


TABLES: dict[str, tuple[str, Callable[[Lookup], str]]] = {
    "avoidance": ("Trials without a collision, %", avoidance),
    "noise": ("Trials feasible throughout, %, against noise", by_noise),
    "gamma": ("Feasibility against gamma", lambda lookup: by_setting("gamma", lookup)),
    "horizon": ("Feasibility against horizon", lambda lookup: by_setting("horizon", lookup)),
    "readings": (
        "The two noise tables under each reading",
        lambda lookup: readings("avoidance", lookup) + "\n\n" + readings("feasibility", lookup),
    ),
    "time": ("Controller time for 200 steps", run_time),
}
