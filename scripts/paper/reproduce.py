"""Redo the paper's tables and figures. Run the same command again to resume.

python -m scripts.paper.reproduce --quick
"""

import argparse
import json
import sys
from contextlib import closing
from pathlib import Path

import joblib
from rich.progress import Progress
from threadpoolctl import threadpool_limits

from ccmpc_gym import checks
from ccmpc_gym.evaluation.interrupt import stopped_by_ctrl_c
from ccmpc_gym.evaluation.journal import Journal
from ccmpc_gym.evaluation.output import replacing
from ccmpc_gym.evaluation.rollout import episode_seeds
from ccmpc_gym.evaluation.setup import is_this_release, this_release
from ccmpc_gym.evaluation.workers import check_workers, run_in_processes
from scripts.paper.figures import draw_paths, draw_snapshot
from scripts.paper.tables import TABLES
from scripts.paper.trials import Cell, Trial, run_trial


def seeds_of(cell: Cell, options: argparse.Namespace) -> list[int]:
    """Return a cell's seeds. The timings get a tenth of the trials, and other readings a fifth."""
    trials = options.trials
    if cell.question == "time":
        trials //= 10
    elif cell.reading != "default":
        trials //= 5
    return episode_seeds(options.seed, max(trials, 1))


def cells_of(parts: list[str]) -> list[Cell]:
    """Return the cells that these tables need, by writing them with no trials."""
    asked: dict[Cell, list[Trial]] = {}
    for part in parts:
        if part in TABLES:
            TABLES[part].write(lambda cell: asked.setdefault(cell, []))
    return list(asked)


def run_missing(options: argparse.Namespace) -> bool:
    """Run the trials that the journal lacks. Return False if Ctrl-C stopped that."""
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
            jobs = 1 if timed else options.jobs
            with closing(run_in_processes(tasks, jobs)) as results:
                for cell, trial in results:
                    journal.add(json.dumps(cell), trial, this_release())
                    progress.advance(bar)
                    if pressed.is_set():
                        return False
    return not pressed.is_set()


def write_up(options: argparse.Namespace) -> str:
    """Return the tables of the journal's trials, and draw the figures if they are asked for."""
    journal = Journal(options.output / "trials.jsonl")

    def lookup(cell: Cell) -> list[Trial]:
        finished = journal.finished(json.dumps(cell))
        return [finished[seed] for seed in seeds_of(cell, options)]

    sections = [
        f"## {table.title}\n\n{table.write(lookup)}"
        for part, table in TABLES.items()
        if part in options.only
    ]
    if "figures" in options.only:
        draw_snapshot(options.output / "snapshot.png", episode_seeds(options.seed, 1)[0])
        sections.append(f"## Swerving\n\n{draw_paths(options.output / 'paths.png')}")
    return "\n\n".join(sections) + "\n"


def parse_options() -> argparse.Namespace:
    parts = [*TABLES, "figures"]
    parser = argparse.ArgumentParser(description="Redo the paper's tables and figures.")
    parser.add_argument(
        "--output", type=Path, default=Path("results/paper"), help="default: results/paper"
    )
    parser.add_argument("--trials", type=int, default=100, help="for each cell (default: 100)")
    parser.add_argument(
        "--quick", action="store_const", const=2, dest="trials", help="two trials for each cell"
    )
    parser.add_argument("--only", nargs="+", choices=parts, default=parts)
    parser.add_argument("--seed", type=int, default=1)
    parser.add_argument(
        "--jobs", type=int, default=-1, help="processes (default: one for each core)"
    )
    return parser.parse_args()


def main() -> None:
    options = parse_options()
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
