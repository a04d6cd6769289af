"""`ccmpc-gym stress`, which estimates collision rates that are too small to count."""

import shlex
from argparse import Namespace

from ccmpc_gym.cli import exit_codes
from ccmpc_gym.cli.cases import (
    as_arguments,
    cases_of,
    is_users_task,
    label_of,
    note_how_tracks_were_read,
    settings_of,
)
from ccmpc_gym.cli.files import write_files
from ccmpc_gym.cli.running import (
    check_run_options,
    complete_all,
    note_interruption,
    note_other_rows,
)
from ccmpc_gym.cli.tables import estimate_table
from ccmpc_gym.cli.terminal import make_console, printable
from ccmpc_gym.evaluation.cases import Case
from ccmpc_gym.evaluation.journal import Journal
from ccmpc_gym.evaluation.output import Row
from ccmpc_gym.evaluation.rare.stress import Stress
from ccmpc_gym.evaluation.resume import resume_stress
from ccmpc_gym.policies.named import runs_users_code
from ccmpc_gym.version import __version__


def main(options: Namespace) -> int:
    """Run the command with its parsed options, and return the exit code."""
    check_run_options(options)
    cases = cases_of(options)
    runs = [_make_run(case, options) for case in cases]
    for run in runs:
        run.check()
    if options.resume is not None:
        journal = Journal(options.resume)
        resume_stress(runs, journal)
        note_other_rows(runs, journal)
    note_how_tracks_were_read(cases[0])
    try:
        complete_all(runs, options)
    finally:  # whatever ended the run, what holds so far is reported
        rows = [
            label_of(case) | run.estimate().to_dict() for case, run in zip(cases, runs, strict=True)
        ]
        complete = not any(row["interrupted"] for row in rows)
        rows = [row for row in rows if row["episodes"]]
        if rows:
            make_console().print(estimate_table(rows))
            write_files(rows, options, complete, __version__)
    if not complete:
        note_interruption(sum(row["episodes"] for row in rows), len(runs), options)
        return exit_codes.INTERRUPTED
    _print_render_commands(rows, options)
    return exit_codes.SUCCESS


def _make_run(case: Case, options: Namespace) -> Stress:
    return Stress(
        actor=case.make_actor(deterministic=not options.stochastic),
        make_env=case.make_env,
        episodes=options.episodes,
        seed=options.seed,
        metrics=options.metric,
        label=label_of(case) | settings_of(options),
    )


def _print_render_commands(rows: list[Row], options: Namespace) -> None:
    """For each row that has a collision, print the command that draws its first."""
    for row_number, row in enumerate(rows, 1):
        if not row["failures"]:
            continue
        if options.json is not None:
            arguments = _arguments_from_file(row, row_number, options)
        else:
            arguments = _arguments_in_full(row, options)
        command = shlex.join(["ccmpc-gym", "render", *arguments])
        make_console().print(printable(f"To draw a collision: {command}"), soft_wrap=True)


def _arguments_from_file(row: Row, row_number: int, options: Namespace) -> list[str]:
    words = [f"--from={options.json}"]
    # `render` runs no code that only a file names, so these two are named again.
    if is_users_task(options.task):
        words.append(f"--task={options.task}")
    if runs_users_code(row["policy"]):
        words.append(f"--policy={row['policy']}")
    return [*words, f"--row={row_number}", "--failure=1"]


def _arguments_in_full(row: Row, options: Namespace) -> list[str]:
    failure = row["failures"][0]
    words = as_arguments(row, settings_of(options))
    words.append(f"--seed={failure['seed']}")
    if failure["lean"]:
        words += ["--lean", *map(str, failure["lean"])]
    if failure["branches"]:
        words += ["--branches", *(f"{step}:{seed}" for step, seed in failure["branches"])]
    return words
