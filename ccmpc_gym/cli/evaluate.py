"""`ccmpc-gym evaluate`."""

import itertools
import json
from argparse import Namespace
from typing import Any

from rich.progress import MofNCompleteColumn, Progress

from ccmpc_gym import __version__, checks
from ccmpc_gym.cli.cases import (
    cases_of,
    check_outputs,
    given,
    say_how_tracks_were_read,
    settings_of,
)
from ccmpc_gym.cli.terminal import as_table, make_console, note
from ccmpc_gym.evaluation import output
from ccmpc_gym.evaluation.cases import Case
from ccmpc_gym.evaluation.journal import Journal
from ccmpc_gym.evaluation.resume import resume_runs
from ccmpc_gym.evaluation.run import Run
from ccmpc_gym.policies.mpc import task_of


def _label(case: Case) -> dict[str, Any]:
    noise_var = case.env_keywords.get("noise_var")
    return {"policy": case.policy, "filter": case.preset, "noise_var": noise_var}


def main(options: Namespace) -> int:
    check_outputs(options, ("json", "csv", "plot", "resume"))
    if options.plot is not None:
        checks.choice("the ending of --plot", options.plot.suffix.lower(), (".png", ".svg", ".pdf"))
    Run.check_workers(options.jobs, options.scheduler)
    cases = cases_of(options)
    runs = [
        Run(
            case.make_actor(not options.stochastic), case.make_env, options.episodes, options.seed,
            name=json.dumps(_label(case) | settings_of(options), sort_keys=True),
        )
        for case in cases
    ]  # fmt: skip
    earlier = None if options.resume is None else resume_runs(runs, Journal(options.resume))
    say_how_tracks_were_read(cases[0])

    console = make_console(stderr=True)
    columns = (*Progress.get_default_columns(), MofNCompleteColumn())
    progress = Progress(*columns, console=console, transient=True, disable=not console.is_terminal)
    bar = progress.add_task("episodes", total=len(runs) * options.episodes)
    try:
        with progress:
            for run in runs:
                if run.complete(options.jobs, options.scheduler, lambda _: progress.advance(bar)):
                    break
    finally:  # whatever ended the run, its finished episodes are reported
        rows = [
            _label(case) | run.report().to_dict()
            for case, run in zip(cases, runs, strict=True)
            if run.finished
        ]
        done = sum(row["episodes"] for row in rows)
        complete = done == len(runs) * options.episodes
        if rows:
            _print(rows, cases[0])
            _write(rows, options, complete, earlier or __version__)
    if not complete:
        note(f"Interrupted after {done} of {len(runs) * options.episodes} episodes.")
    return 0 if complete else 130


def _print(rows: list[output.Row], case: Case) -> None:
    console = make_console()
    with case.make_env() as env:
        console.print(as_table(rows, task_of(env).dt))
    for row in rows:
        seeds = [str(episode["seed"]) for episode in row["records"] if episode["collision"]]
        if seeds and row["filter"] in ("robust", "smooth"):
            console.print(
                f"{row['policy']} + {row['filter']} collided; `ccmpc-gym render` takes --seed "
                f"{', '.join(seeds[:3])}"
            )


def _write(rows: list[output.Row], options: Namespace, complete: bool, version: str) -> None:
    settings = {"episodes": options.episodes, "seed": options.seed, **settings_of(options)}
    for kind, wanted in given(options, ("json", "csv", "plot")).items():
        path = wanted
        for attempt in itertools.count(1):
            if complete or not path.exists():
                break
            path = wanted.with_suffix(f".partial{attempt if attempt > 1 else ''}{wanted.suffix}")
        with output.replacing(path) as draft:
            if kind == "json":
                draft.write_text(
                    output.as_json(rows, settings, complete, version), encoding="utf-8"
                )
            elif kind == "csv":
                draft.write_text(output.as_csv(rows), encoding="utf-8", newline="")
            else:
                from ccmpc_gym.evaluation.plots import plot_collision_rates

                plot_collision_rates(rows, draft)
        if path != wanted:
            note(f"{wanted} is unchanged; the finished episodes are in {path}")
