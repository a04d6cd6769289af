"""`ccmpc-gym evaluate`."""

import json
from argparse import Namespace
from contextlib import closing
from itertools import islice

from ccmpc_gym.cli.cases import cases_of, label_of, say_how_tracks_were_read, settings_of
from ccmpc_gym.cli.running import check_run_options, complete_all, note_other_rows, write_files
from ccmpc_gym.cli.tables import count_table
from ccmpc_gym.cli.terminal import make_console, note
from ccmpc_gym.evaluation import output
from ccmpc_gym.evaluation.journal import Journal
from ccmpc_gym.evaluation.resume import resume_runs
from ccmpc_gym.evaluation.rollout import play, require_collision
from ccmpc_gym.evaluation.run import Run, undisturbed
from ccmpc_gym.version import __version__
from ccmpc_gym.wrappers.layers import layers_of, owner_of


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
    keys, dt = _probe(runs[0])
    earlier = None
    if options.resume is not None:
        earlier = resume_runs(runs, journal := Journal(options.resume))
        note_other_rows(runs, journal)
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
            _print(rows, keys, dt)
            write_files(rows, options, complete, earlier or __version__)
    if not complete:
        note(f"Interrupted after {done} of {len(runs) * options.episodes} episodes.")
    return 0 if complete else 130


def _probe(run: Run) -> tuple[set[str], float | None]:
    """The keys of a step's `info`, and the seconds that it takes if the environment says."""
    with undisturbed(), closing(run.make_env()) as env:
        _, step = islice(play(run.actor, env, run.seeds[0]), 2)
    require_collision(step.info)
    dynamics = getattr(owner_of(layers_of(env), "dynamics"), "dynamics", None)
    return set(step.info), getattr(dynamics, "dt", None)


def _print(rows: list[output.Row], keys: set[str], dt: float | None) -> None:
    console = make_console()
    console.print(count_table(rows, keys, dt))
    for row in rows:
        seeds = [str(episode["seed"]) for episode in row["records"] if episode["collision"]]
        if seeds and row["filter"] in ("robust", "smooth"):
            console.print(
                f"{row['policy']} + {row['filter']} collided; `ccmpc-gym render` takes --seed "
                f"{', '.join(seeds[:3])}"
            )
