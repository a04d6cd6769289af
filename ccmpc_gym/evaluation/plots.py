"""Pictures of collision rates."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from ccmpc_gym.evaluation.output import Row, name_of
from ccmpc_gym.evaluation.rare.estimate import Level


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
        labels.append(f"{name_of(row)} ({row['collisions']}/{row['episodes']})")
    axes.set_yticks(range(len(rows)), labels, parse_math=False)
    axes.set_xscale("symlog", linthresh=0.1, linscale=0.4)
    axes.set_xticks([0, 0.1, 1, 10, 100], ["0", "0.1", "1", "10", "100"])
    axes.set(xlim=(-0.02, 130), ylim=(len(rows) - 0.5, -0.5))
    axes.set_xlabel("episodes with a collision, % (exact 95% interval)")
    axes.grid(axis="x", alpha=0.3)
    figure.savefig(path, dpi=120)


def plot_levels(rows: Sequence[Row], path: Path) -> None:
    """One curve for each row: the probability that an episode comes nearer than a clearance."""
    figure = Figure(figsize=(8, min(4.6 + 0.11 * len(rows), 100)), layout="constrained")
    axes = figure.subplots()
    axes.set_yscale("log")
    axes.axvline(0, color="black", linewidth=0.6)
    curves = [_draw_levels(axes, row, f"C{index}") for index, row in enumerate(rows)]
    legend = figure.legend(curves, map(name_of, rows), loc="outside lower center", ncols=2)
    for text in legend.get_texts():
        text.set_parse_math(False)
    axes.set(xlabel="clearance, m", ylabel="probability that an episode comes nearer")
    axes.set_ylim(top=1.5)
    axes.set_title(
        "At 0, the collision rate (dot) or its upper bound (triangle). Intervals are 95%.\n"
        "Dotted: too few ancestors to trust.",
        fontsize="medium",
    )
    axes.grid(alpha=0.3)
    figure.savefig(path, dpi=120)


def _draw_levels(axes: Axes, row: Row, colour: str) -> Line2D:
    levels = [Level(**level) for level in row["levels"]]
    if row["rate"]:
        levels.append(Level(0.0, row["rate"], row["ci_low"], row["ci_high"], row["ancestors"]))
    clearances, probabilities, lows, highs, _ = np.reshape(levels, (-1, len(Level._fields))).T
    trusted = np.array([level.reliable for level in levels], bool)
    axes.plot(clearances, probabilities, ":", color=colour)
    axes.fill_between(clearances, lows, highs, trusted.tolist(), color=colour, alpha=0.2, lw=0)
    if row["reliable"]:
        spread = [[row["rate"] - row["ci_low"]], [row["ci_high"] - row["rate"]]]
        axes.errorbar(0, row["rate"], spread, fmt="o", color=colour, capsize=3)
    else:
        axes.plot(0, row["ci_high"], "v", color=colour)
    return axes.plot(clearances, np.where(trusted, probabilities, np.nan), color=colour)[0]
