"""What `evaluate` and `stress` share: checking their options, and playing their runs."""

from argparse import Namespace
from collections.abc import Sequence
from contextlib import closing

from rich.progress import MofNCompleteColumn, Progress

from ccmpc_gym import checks
from ccmpc_gym.cli.files import check_outputs
from ccmpc_gym.cli.terminal import make_console, note
from ccmpc_gym.evaluation.journal import Journal
from ccmpc_gym.evaluation.rare.stress import Stress
from ccmpc_gym.evaluation.rollout import first_step
from ccmpc_gym.evaluation.run import Run, isolated
from ccmpc_gym.evaluation.workers import check_workers


def check_run_options(options: Namespace) -> None:
    """Refuse bad output files and workers, before any work is done."""
    check_outputs(options, ("json", "csv", "plot", "resume"))
    if options.plot is not None:
        checks.choice("the ending of --plot", options.plot.suffix.lower(), (".png", ".svg", ".pdf"))
    check_workers(options.jobs, options.scheduler)


def note_other_rows(runs: Sequence[Run | Stress], journal: Journal) -> None:
    """Tell the user if some of the runs start anew in a journal that holds other runs.

    Each set of options is a row of its own in a journal, so a mistyped option would otherwise
    start again from nothing, unnoticed.
    """
    other_rows = len(journal.runs.keys() - {run.name for run in runs})
    new_rows = sum(run.name not in journal.runs for run in runs)
    if other_rows and new_rows:
        note(
            f"{journal.path} holds {other_rows} row(s) with other options. They stay as they are, "
            f"and {new_rows} row(s) start beside them; `ccmpc-gym report {journal.path}` prints "
            f"all."
        )


def complete_all(runs: Sequence[Run | Stress], options: Namespace) -> None:
    """Play the runs one after the other, with a progress bar, until Ctrl-C is pressed."""
    console = make_console(stderr=True)
    columns = (*Progress.get_default_columns(), MofNCompleteColumn())
    progress = Progress(*columns, console=console, transient=True, disable=not console.is_terminal)
    bar = progress.add_task("episodes", total=len(runs) * options.episodes)
    uses_local_workers = options.jobs != 1 and options.scheduler is None
    with progress:
        for run in runs:
            if uses_local_workers:
                _compile_kernels(run)
            interrupted = run.complete(
                options.jobs, options.scheduler, on_episode=lambda _: progress.advance(bar)
            )
            if interrupted:
                break


def note_interruption(finished_episodes: int, runs: int, options: Namespace) -> None:
    """Tell the user how far that many `runs` had come when Ctrl-C was pressed."""
    note(f"Interrupted after {finished_episodes} of {runs * options.episodes} episodes.")


def _compile_kernels(run: Run | Stress) -> None:
    """Play one step in this process, since a worker could not tell the user that it compiles."""
    with isolated(), closing(run.make_env()) as env:
        first_step(run.actor, env, seed=0)
