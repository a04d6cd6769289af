"""Plots of collision rates."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from ccmpc_gym.evaluation.output import Row, name_of
from ccmpc_gym.evaluation.rare.levels import Level

_WIDTH_INCHES = 8
_MAX_HEIGHT_INCHES = 100
_DPI = 120


def plot_collision_rates(rows: Sequence[Row], path: Path) -> None:
    """Plot the rate and interval of each row of `evaluate`, on an axis that is linear to 0.1%."""
    figure = _make_figure(height_inches=1.1 + 0.3 * len(rows))
    axes = figure.subplots()
    filters = list(dict.fromkeys(row["filter"] for row in rows))
    labels = []
    for index, row in enumerate(rows):
        rate = 100 * row["collision_rate"]
        low, high = 100 * row["ci_low"], 100 * row["ci_high"]
        error_bar = [[rate - low], [high - rate]]
        colour = f"C{filters.index(row['filter'])}"
        axes.errorbar(rate, index, xerr=error_bar, fmt="o", color=colour, capsize=3)
        labels.append(f"{name_of(row)} ({row['collisions']}/{row['episodes']})")

    axes.set_yticks(range(len(rows)), labels, parse_math=False)
    axes.set_xscale("symlog", linthresh=0.1, linscale=0.4)
    axes.set_xticks([0, 0.1, 1, 10, 100], ["0", "0.1", "1", "10", "100"])
    axes.set(xlim=(-0.02, 130), ylim=(len(rows) - 0.5, -0.5))
    axes.set_xlabel("episodes with a collision, % (exact 95% interval)")
    axes.grid(axis="x", alpha=0.3)
    figure.savefig(path, dpi=_DPI)


def plot_levels(rows: Sequence[Row], path: Path) -> None:
    """Plot, for each row of `stress`, the probability of coming nearer than each clearance."""
    figure = _make_figure(height_inches=4.6 + 0.11 * len(rows))
    axes = figure.subplots()
    axes.set_yscale("log")
    axes.axvline(0, color="black", linewidth=0.6)
    curves = [_draw_levels(axes, row, colour=f"C{index}") for index, row in enumerate(rows)]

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
    figure.savefig(path, dpi=_DPI)


def _make_figure(height_inches: float) -> Figure:
    size = (_WIDTH_INCHES, min(height_inches, _MAX_HEIGHT_INCHES))
    return Figure(figsize=size, layout="constrained")


def _draw_levels(axes: Axes, row: Row, colour: str) -> Line2D:
    """Draw one row's levels, and return the solid curve through the reliable ones."""
    rate = row["rate"]
    low, high = row["ci_low"], row["ci_high"]
    levels = [Level(**level) for level in row["levels"]]
    if rate:
        levels.append(
            Level(clearance=0.0, probability=rate, low=low, high=high, ancestors=row["ancestors"])
        )
    clearances = [level.clearance for level in levels]
    probabilities = [level.probability for level in levels]
    reliable = [level.reliable for level in levels]

    axes.plot(clearances, probabilities, ":", color=colour)
    axes.fill_between(
        clearances,
        [level.low for level in levels],
        [level.high for level in levels],
        where=reliable,
        color=colour,
        alpha=0.2,
        lw=0,
    )
    if row["reliable"]:
        axes.errorbar(0, rate, yerr=[[rate - low], [high - rate]], fmt="o", color=colour, capsize=3)
    else:
        axes.plot(0, high, "v", color=colour)
    (curve,) = axes.plot(clearances, np.where(reliable, probabilities, np.nan), color=colour)
    return curve
