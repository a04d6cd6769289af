"""`ccmpc-gym stress`."""

import shlex
from argparse import Namespace

from ccmpc_gym.cli.cases import (
    as_options,
    cases_of,
    is_users,
    label_of,
    say_how_tracks_were_read,
    settings_of,
)
from ccmpc_gym.cli.running import check_run_options, complete_all, note_other_rows, write_files
from ccmpc_gym.cli.tables import estimate_table
from ccmpc_gym.cli.terminal import make_console, note, printable
from ccmpc_gym.evaluation.journal import Journal
from ccmpc_gym.evaluation.output import Row
from ccmpc_gym.evaluation.rare.stress import Stress
from ccmpc_gym.evaluation.resume import resume_stress
from ccmpc_gym.policies.named import runs_users_code
from ccmpc_gym.version import __version__


def main(options: Namespace) -> int:
    check_run_options(options)
    cases = cases_of(options)
    runs = [
        Stress(
            case.make_actor(not options.stochastic), case.make_env, options.episodes, options.seed,
            options.metric, label_of(case) | settings_of(options),
        )
        for case in cases
    ]  # fmt: skip
    for run in runs:
        run.check()
    if options.resume is not None:
        resume_stress(runs, journal := Journal(options.resume))
        note_other_rows(runs, journal)
    say_how_tracks_were_read(cases[0])
    try:
        complete_all(runs, runs[0].budget, options)
    finally:  # whatever ended the run, what holds so far is reported
        rows = [label_of(c) | run.estimate().to_dict() for c, run in zip(cases, runs, strict=True)]
        complete = not any(row["interrupted"] for row in rows)
        rows = [row for row in rows if row["episodes"]]
        if rows:
            make_console().print(estimate_table(rows))
            write_files(rows, options, complete, __version__)
    if not complete:
        done = sum(row["episodes"] for row in rows)
        note(f"Interrupted after {done} of {len(runs) * runs[0].budget} episodes.")
        return 130
    for number, row in enumerate(rows, 1):
        if row["failures"]:
            command = shlex.join(["ccmpc-gym", "render", *_to_draw(row, number, options)])
            make_console().print(printable(f"To draw a collision: {command}"), soft_wrap=True)
    return 0


def _to_draw(row: Row, number: int, options: Namespace) -> list[str]:
    if options.json is not None:
        policy = [f"--policy={row['policy']}"] * runs_users_code(row["policy"])
        task = [f"--task={options.task}"] * is_users(options.task)
        return [f"--from={options.json}", *task, *policy, f"--row={number}", "--failure=1"]
    failure = row["failures"][0]
    words = [*as_options(row, settings_of(options)), f"--seed={failure['seed']}"]
    words += ["--lean", *map(str, failure["lean"])] * bool(failure["lean"])
    branches = [f"{step}:{seed}" for step, seed in failure["branches"]]
    return [*words, "--branches", *branches] if branches else words
