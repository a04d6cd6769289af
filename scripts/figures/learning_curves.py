"""Draw return and cumulative collisions for runs of agents/train.py.

python -m scripts.figures.learning_curves runs/ppo runs/unfiltered --output curves.png
"""

import argparse
import sys
from pathlib import Path

import pandas as pd
from matplotlib.figure import Figure

STEPS = "time/total_timesteps"
PANELS = {"rollout/ep_rew_mean": "mean return", "safety/collisions": "collisions so far"}


def history(seed_folder: Path) -> pd.DataFrame:
    """Return one seed's whole log, in which each restart replaces what followed its checkpoint."""
    logs = {
        int(path.parent.name.removeprefix("log-")): path  # by the step at which it starts
        for path in seed_folder.glob("log-*/progress.csv")
    }
    parts: list[pd.DataFrame] = []
    for start, path in sorted(logs.items()):
        parts = [part[part[STEPS] <= start] for part in parts]
        if path.stat().st_size > 0:
            parts.append(pd.read_csv(path))
    if not parts:
        sys.exit(f"error: {seed_folder} has no log yet")
    return pd.concat(parts)


def main() -> None:
    parser = argparse.ArgumentParser(description="Draw learning curves.")
    parser.add_argument("runs", type=Path, nargs="+", help="folders given to agents/train.py")
    parser.add_argument("--output", type=Path, default=Path("curves.png"))
    options = parser.parse_args()
    figure = Figure(figsize=(9, 3.4), layout="constrained")
    panels = figure.subplots(1, 2)
    for number, run in enumerate(options.runs):
        seeds = sorted(run.glob("seed-*"))
        if not seeds:
            sys.exit(f"error: {run} is not a folder made by agents/train.py")
        for folder in seeds:
            log = history(folder)
            for axes, (column, name) in zip(panels, PANELS.items(), strict=True):
                label = run.name if folder == seeds[0] else None
                axes.plot(log[STEPS] / 1000, log[column], f"C{number}", linewidth=1, label=label)
                axes.set(xlabel="thousand steps", ylabel=name)
    panels[0].legend()
    figure.savefig(options.output, dpi=100)


if __name__ == "__main__":
    main()
