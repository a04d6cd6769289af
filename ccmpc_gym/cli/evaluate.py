"""`ccmpc-gym evaluate`, which counts the collisions of each case."""

import json
from argparse import Namespace
from contextlib import closing

from ccmpc_gym.cli import exit_codes
from ccmpc_gym.cli.cases import cases_of, label_of, note_how_tracks_were_read, settings_of
from ccmpc_gym.cli.files import write_files
from ccmpc_gym.cli.running import (
    check_run_options,
    complete_all,
    note_interruption,
    note_other_rows,
)
from ccmpc_gym.cli.tables import count_table
from ccmpc_gym.cli.terminal import make_console
from ccmpc_gym.evaluation.cases import Case
from ccmpc_gym.evaluation.journal import Journal
from ccmpc_gym.evaluation.output import Row
from ccmpc_gym.evaluation.resume import resume_runs
from ccmpc_gym.evaluation.rollout import first_step, require_collision
from ccmpc_gym.evaluation.run import Run, isolated
from ccmpc_gym.version import __version__
from ccmpc_gym.wrappers.layers import layers_of, owner_of

_SEEDS_SHOWN = 3  # of a row's collisions


def main(options: Namespace) -> int:
    """Run the command with its parsed options, and return the exit code."""
    check_run_options(options)
    cases = cases_of(options)
    runs = [_make_run(case, options) for case in cases]
    info_keys, dt = _probe(runs[0])
    earlier_version = None
    if options.resume is not None:
        journal = Journal(options.resume)
        earlier_version = resume_runs(runs, journal)
        note_other_rows(runs, journal)
    note_how_tracks_were_read(cases[0])
    try:
        complete_all(runs, options)
    finally:  # whatever ended the run, its finished episodes are reported
        rows = [
            label_of(case) | run.report().to_dict()
            for case, run in zip(cases, runs, strict=True)
            if run.finished
        ]
        finished_episodes = sum(row["episodes"] for row in rows)
        complete = finished_episodes == len(runs) * options.episodes
        if rows:
            make_console().print(count_table(rows, info_keys, dt))
            _print_colliding_seeds(rows)
            write_files(rows, options, complete, earlier_version or __version__)
    if not complete:
        note_interruption(finished_episodes, len(runs), options)
        return exit_codes.INTERRUPTED
    return exit_codes.SUCCESS


def _make_run(case: Case, options: Namespace) -> Run:
    return Run(
        actor=case.make_actor(deterministic=not options.stochastic),
        make_env=case.make_env,
        episodes=options.episodes,
        seed=options.seed,
        metrics=options.metric,
        name=json.dumps(label_of(case) | settings_of(options), sort_keys=True),
    )


def _probe(run: Run) -> tuple[set[str], float | None]:
    """Play one step. Return the keys of its `info`, and its length in seconds if that is known."""
    with isolated(), closing(run.make_env()) as env:
        step = first_step(run.actor, env, run.seeds[0])
    require_collision(step.info)
    dynamics = getattr(owner_of(layers_of(env), "dynamics"), "dynamics", None)
    return set(step.info), getattr(dynamics, "dt", None)


def _print_colliding_seeds(rows: list[Row]) -> None:
    """Say how to draw the collisions of the presets that should have none."""
    for row in rows:
        seeds = [str(episode["seed"]) for episode in row["records"] if episode["collision"]]
        if seeds and row["filter"] in ("robust", "smooth"):
            make_console().print(
                f"{row['policy']} + {row['filter']} collided; `ccmpc-gym render` takes --seed "
                f"{', '.join(seeds[:_SEEDS_SHOWN])}"
            )
