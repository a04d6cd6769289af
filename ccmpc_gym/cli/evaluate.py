"""`ccmpc-gym evaluate`."""

import json
from argparse import Namespace

from ccmpc_gym import __version__
from ccmpc_gym.cli.cases import cases_of, label_of, say_how_tracks_were_read, settings_of
from ccmpc_gym.cli.running import check_run_options, complete_all, write_files
from ccmpc_gym.cli.tables import count_table
from ccmpc_gym.cli.terminal import make_console, note
from ccmpc_gym.evaluation import output
from ccmpc_gym.evaluation.cases import Case
from ccmpc_gym.evaluation.journal import Journal
from ccmpc_gym.evaluation.resume import resume_runs
from ccmpc_gym.evaluation.run import Run
from ccmpc_gym.policies.mpc import task_of


def main(options: Namespace) -> int:
    check_run_options(options)
    cases = cases_of(options)
    runs = [
        Run(
            case.make_actor(not options.stochastic), case.make_env, options.episodes, options.seed,
            options.metric, json.dumps(label_of(case) | settings_of(options), sort_keys=True),
        )
        for case in cases
    ]  # fmt: skip
    earlier = None if options.resume is None else resume_runs(runs, Journal(options.resume))
    say_how_tracks_were_read(cases[0])
    try:
        complete_all(runs, options.episodes, options)
    finally:  # whatever ended the run, its finished episodes are reported
        rows = [
            label_of(case) | run.report().to_dict()
            for case, run in zip(cases, runs, strict=True)
            if run.finished
        ]
        done = sum(row["episodes"] for row in rows)
        complete = done == len(runs) * options.episodes
        if rows:
            _print(rows, cases[0])
            write_files(rows, options, complete, earlier or __version__)
    if not complete:
        note(f"Interrupted after {done} of {len(runs) * options.episodes} episodes.")
    return 0 if complete else 130


def _print(rows: list[output.Row], case: Case) -> None:
    console = make_console()
    with case.make_env() as env:
        console.print(count_table(rows, task_of(env).dt))
    for row in rows:
        seeds = [str(episode["seed"]) for episode in row["records"] if episode["collision"]]
        if seeds and row["filter"] in ("robust", "smooth"):
            console.print(
                f"{row['policy']} + {row['filter']} collided; `ccmpc-gym render` takes --seed "
                f"{', '.join(seeds[:3])}"
            )
