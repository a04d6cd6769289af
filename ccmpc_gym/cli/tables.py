"""Rows as the commands print them."""

from collections.abc import Callable, Collection, Sequence
from statistics import fmean

from rich import box
from rich.console import Group
from rich.table import Table
from rich.text import Text

from ccmpc_gym.cli.terminal import printable
from ccmpc_gym.evaluation.output import Row, name_of
from ccmpc_gym.evaluation.report import exact_interval

_Columns = dict[str, Callable[[Row], str]]


def count_table(rows: Sequence[Row], keys: Collection[str] = (), dt: float | None = None) -> Table:
    """With the columns that the rows have figures for, or that the `keys` of an `info` call for.

    With the seconds `dt` of a step, it also says how long a successful crossing took.
    """

    def seconds(row: Row) -> float | None:
        steps = [episode["steps"] for episode in row["records"] if episode["success"]]
        return dt * fmean(steps) if dt and steps else None

    columns: _Columns = {
        "collisions": lambda row: f"{row['collisions']}/{row['episodes']}",
        "rate %\n(95% CI)": lambda row: "{:.1f} ({:.1f}-{:.1f})".format(
            *(100 * row[name] for name in ("collision_rate", "ci_low", "ci_high"))
        ),
        "unfair": lambda row: str(row["unfair_collisions"]),
        "success": lambda row: _shown(row["success_rate"], ".1%"),
        "time\ns": lambda row: _shown(seconds(row), ".1f"),
        "exits": lambda row: str(row["out_of_bounds"]),
        "RMS\nm": lambda row: _shown(row["tracking_rms"], ".2f"),
        "acted": lambda row: _shown(row["intervention_rate"], ".0%"),
        "relaxed": lambda row: _shown(row["relaxed_rate"], ".1%"),
        "filter\nms": lambda row: _shown(row["filter_ms_mean"], ".2f"),
        "model\nerror m": lambda row: _shown(row["model_error"], ".2f"),
    }

    def has(figure: str, key: str = "") -> bool:
        return key in keys or any(row[figure] for row in rows)

    tracks = any(row["tracking_rms"] is not None for row in rows)
    # To follow a reference for a whole episode is no more than not to collide or leave.
    arrives = has("success_rate", "is_success") and not (
        tracks and rows[0]["noise_var"] is not None
    )
    shown = {
        "unfair": has("unfair_collisions", "unfair_collision"),
        "success": arrives,
        "time\ns": arrives and dt,
        "exits": tracks or has("out_of_bounds", "out_of_bounds"),
        "RMS\nm": tracks,
        "model\nerror m": has("model_error"),
    }
    return _table(rows, {name: cell for name, cell in columns.items() if shown.get(name, True)})


def estimate_table(rows: Sequence[Row]) -> Group:
    """A rate that is not reliable is left out, and each row's note says why."""
    columns: _Columns = {
        "rate": lambda row: _shown(row["rate"] if row["reliable"] else None, "#.2g"),
        "95% interval": lambda row: f"{row['ci_low']:.2g} to {row['ci_high']:.2g}",
        "found": lambda row: str(row["found"]),
        "ancestors": lambda row: f"{row['ancestors']:.1f}",
        "episodes": lambda row: str(row["episodes"]),
        "counted": lambda row: f"{row['counted_collisions']}/{row['counted_episodes']}",
        "bound": lambda row: "{1:.2g}".format(
            *exact_interval(row["counted_collisions"], row["counted_episodes"])
        ),
    }
    notes = (
        f"{name_of(row)}{' (not finished)' if row['interrupted'] else ''}: {row['note']}"
        for row in rows
    )
    return Group(_table(rows, columns), *(Text(printable(note)) for note in notes))


def _shown(value: float | None, style: str) -> str:
    return "-" if value is None else format(value, style)


def _table(rows: Sequence[Row], columns: _Columns) -> Table:
    """`columns`, between the names of the rows and the user's metrics."""
    if any(row["noise_var"] is not None for row in rows):
        columns = {"noise": lambda row: _shown(row["noise_var"], "g"), **columns}
    keys = dict.fromkeys(key for row in rows for key in row.get("metrics", ()))
    table = Table(box=box.SIMPLE_HEAD, show_edge=False, padding=0)
    for index, name in enumerate(("policy", "filter", *columns, *map(printable, keys))):
        table.add_column(Text(name), justify="left" if index < 2 else "right", overflow="fold")
    for row in rows:
        cells = [row["policy"], row["filter"], *(cell(row) for cell in columns.values())]
        cells += [_shown(row.get("metrics", {}).get(key), ".4g") for key in keys]
        table.add_row(*(Text(printable(cell)) for cell in cells))
    return table
