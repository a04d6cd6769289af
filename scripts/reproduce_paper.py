"""Redo the paper's tables and figures. Run the same command again to resume.

python scripts/reproduce_paper.py --quick
"""

import argparse
import json
import sys
from contextlib import closing
from pathlib import Path

import joblib
from paper_figures import paths, snapshot
from paper_tables import TABLES, Trials
from paper_trials import Cell, run_trial
from rich.progress import Progress
from threadpoolctl import threadpool_limits

from ccmpc_gym import checks
from ccmpc_gym.evaluation.interrupt import stopped_by_ctrl_c
from ccmpc_gym.evaluation.journal import Journal
from ccmpc_gym.evaluation.output import replacing
from ccmpc_gym.evaluation.rollout import episode_seeds
from ccmpc_gym.evaluation.setup import is_this_release, this_release
from ccmpc_gym.evaluation.workers import check_workers, in_processes


def seeds_of(cell: Cell, options: argparse.Namespace) -> list[int]:
    """The other readings get a fifth of the trials, and the timings a tenth."""
    share = 10 if cell.question == "time" else 1 if cell.reading == "default" else 5
    return episode_seeds(options.seed, max(options.trials // share, 1))


def cells_of(parts: list[str]) -> list[Cell]:
    """The cells that the tables ask for."""
    asked: dict[Cell, Trials] = {}
    for part in parts:
        if part in TABLES:
            TABLES[part][1](lambda cell: asked.setdefault(cell, []))
    return list(asked)


def run_missing(options: argparse.Namespace) -> bool:
    """Whether every trial is now in the journal."""
    journal = Journal(options.output / "trials.jsonl")
    missing = [
        (cell, seed)
        for cell in cells_of(options.only)
        for seed in seeds_of(cell, options)
        if seed not in journal.finished(json.dumps(cell))
    ]
    if not all(is_this_release(journal.setups.get(run, {})) for run in journal.runs):
        earlier = f"{journal.path} holds an earlier release's trials"
        if missing:
            raise ValueError(f"{earlier}, so none can be added; give another --output")
        print(f"warning: {earlier}, and the tables are theirs", file=sys.stderr)
    journal.begin()
    with stopped_by_ctrl_c(defer=True) as pressed, Progress(transient=True) as progress:
        bar = progress.add_task("trials", total=len(missing))
        for timed in (False, True):  # timed trials run alone
            tasks = [
                joblib.delayed(run_trial)(cell, seed)
                for cell, seed in missing
                if (cell.question == "time") == timed
            ]
            with closing(in_processes(tasks, 1 if timed else options.jobs)) as results:
                for cell, trial in results:
                    journal.add(json.dumps(cell), trial, this_release())
                    progress.advance(bar)
                    if pressed.is_set():
                        return False
    return not pressed.is_set()


def write_up(options: argparse.Namespace) -> str:
    journal = Journal(options.output / "trials.jsonl")

    def lookup(cell: Cell) -> Trials:
        return [journal.finished(json.dumps(cell))[seed] for seed in seeds_of(cell, options)]

    sections = [
        f"## {title}\n\n{table(lookup)}"
        for part, (title, table) in TABLES.items()
        if part in options.only
    ]
    if "figures" in options.only:
        snapshot(options.output / "snapshot.png", episode_seeds(options.seed, 1)[0])
        sections.append(f"## Swerving\n\n{paths(options.output / 'paths.png')}")
    return "\n\n".join(sections) + "\n"


def main() -> None:
    parts = [*TABLES, "figures"]
    parser = argparse.ArgumentParser(description="Redo the paper's tables and figures.")
    add = parser.add_argument
    add("--output", type=Path, default=Path("results/paper"), help="default: results/paper")
    add("--trials", type=int, default=100, help="for each cell (default: 100)")
    add("--quick", action="store_const", const=2, dest="trials", help="two trials for each cell")
    add("--only", nargs="+", choices=parts, default=parts)
    add("--seed", type=int, default=1)
    add("--jobs", type=int, default=-1, help="processes (default: one for each core)")
    options = parser.parse_args()
    try:
        checks.integer("--trials", options.trials, 1, 100_000)
        checks.integer("--seed", options.seed, 0, 2**63)
        check_workers(options.jobs, None)
        options.output.mkdir(parents=True, exist_ok=True)
        with threadpool_limits(1):
            if not run_missing(options):
                sys.exit("Interrupted. The same command carries on.")
            text = write_up(options)
    except (ValueError, OSError) as error:
        sys.exit(f"error: {error}")
    with replacing(options.output / "tables.md") as draft:
        draft.write_text(text)
    print(text)


if __name__ == "__main__":
    main()
