"""What `evaluate` and `stress` do alike: the progress bar, and the files."""

import itertools
from argparse import Namespace
from collections.abc import Sequence
from contextlib import closing

from rich.progress import MofNCompleteColumn, Progress

from ccmpc_gym import checks
from ccmpc_gym.cli.cases import check_outputs, given, settings_of
from ccmpc_gym.cli.terminal import make_console, note
from ccmpc_gym.evaluation import output
from ccmpc_gym.evaluation.journal import Journal
from ccmpc_gym.evaluation.rare.stress import Stress
from ccmpc_gym.evaluation.rollout import play
from ccmpc_gym.evaluation.run import Run, undisturbed
from ccmpc_gym.evaluation.workers import check_workers


def check_run_options(options: Namespace) -> None:
    check_outputs(options, ("json", "csv", "plot", "resume"))
    if options.plot is not None:
        checks.choice("the ending of --plot", options.plot.suffix.lower(), (".png", ".svg", ".pdf"))
    check_workers(options.jobs, options.scheduler)


def note_other_rows(runs: Sequence[Run | Stress], journal: Journal) -> None:
    """Each set of options is a row of its own in a journal, which a slip in them must not hide."""
    others = journal.runs.keys() - {run.name for run in runs}
    if others and (new := sum(run.name not in journal.runs for run in runs)):
        note(
            f"{journal.path} holds {len(others)} row(s) with other options. They stay as they are, "
            f"and {new} row(s) start beside them; `ccmpc-gym report {journal.path}` prints all."
        )


def complete_all(runs: Sequence[Run | Stress], episodes: int, options: Namespace) -> None:
    """One after the other, until Ctrl-C. Each has up to `episodes`."""
    console = make_console(stderr=True)
    columns = (*Progress.get_default_columns(), MofNCompleteColumn())
    progress = Progress(*columns, console=console, transient=True, disable=not console.is_terminal)
    bar = progress.add_task("episodes", total=len(runs) * episodes)
    with progress:
        for run in runs:
            if options.jobs != 1 and options.scheduler is None:
                # One step here first, as workers could not say that they compile.
                with undisturbed(), closing(run.make_env()) as env:
                    list(itertools.islice(play(run.actor, env, 0), 2))
            if run.complete(options.jobs, options.scheduler, lambda _: progress.advance(bar)):
                break


def write_files(rows: list[output.Row], options: Namespace, complete: bool, version: str) -> None:
    """Only a complete run replaces a file."""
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
                from ccmpc_gym.evaluation.plots import plot_collision_rates, plot_levels

                (plot_levels if output.is_estimate(rows[0]) else plot_collision_rates)(rows, draft)
        if path != wanted:
            note(f"{wanted} is unchanged; the finished episodes are in {path}")
