"""A picture of collision rates."""

from collections.abc import Sequence
from pathlib import Path

from matplotlib.figure import Figure

from ccmpc_gym.evaluation.output import Row


def plot_collision_rates(rows: Sequence[Row], path: Path) -> None:
    """One line for each row: the rate and its interval. The axis is linear below 0.1%."""
    figure = Figure(figsize=(8, min(1.1 + 0.3 * len(rows), 100)), layout="constrained")
    axes = figure.subplots()
    filters = list(dict.fromkeys(row["filter"] for row in rows))
    labels = []
    for index, row in enumerate(rows):
        rate, low, high = (100 * row[name] for name in ("collision_rate", "ci_low", "ci_high"))
        colour = f"C{filters.index(row['filter'])}"
        axes.errorbar(
            rate, index, xerr=[[rate - low], [high - rate]], fmt="o", color=colour, capsize=3
        )
        noise = "" if row["noise_var"] is None else f", noise {row['noise_var']:g}"
        count = f"{row['collisions']}/{row['episodes']}"
        labels.append(f"{row['policy'][-40:]} + {row['filter']}{noise} ({count})")
    axes.set_yticks(range(len(rows)), labels, parse_math=False)
    axes.set_xscale("symlog", linthresh=0.1, linscale=0.4)
    axes.set_xticks([0, 0.1, 1, 10, 100], ["0", "0.1", "1", "10", "100"])
    axes.set(xlim=(-0.02, 130), ylim=(len(rows) - 0.5, -0.5))
    axes.set_xlabel("episodes with a collision, % (exact 95% interval)")
    axes.grid(axis="x", alpha=0.3)
    figure.savefig(path, dpi=120)
