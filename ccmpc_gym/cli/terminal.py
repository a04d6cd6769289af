"""What the commands print."""

import sys
from collections.abc import Sequence
from statistics import fmean

from rich import box
from rich.console import Console
from rich.table import Table
from rich.text import Text

from ccmpc_gym.evaluation.output import Row


def make_console(stderr: bool = False) -> Console:
    console = Console(stderr=stderr, markup=False, highlight=False, emoji=False)
    if not console.is_terminal:
        console.width = 200
    return console


def note(text: str) -> None:
    make_console(stderr=True).print(text, soft_wrap=True)


def printable(text: str) -> str:
    """Escape the control characters in a file's text, and what the terminal cannot encode."""
    text = "".join(one if one.isprintable() else repr(one)[1:-1] for one in text)
    encoding = sys.stdout.encoding or "utf-8"
    return text.encode(encoding, "backslashreplace").decode(encoding)


def as_table(rows: Sequence[Row], dt: float | None = None) -> Table:
    """With the seconds `dt` of a step, it also says how long a successful crossing took."""

    def seconds(row: Row) -> float | None:
        steps = [episode["steps"] for episode in row["records"] if episode["success"]]
        return dt * fmean(steps) if dt and steps else None

    def shown(value: float | None, style: str) -> str:
        return "-" if value is None else format(value, style)

    columns = {
        "policy": lambda row: row["policy"],
        "filter": lambda row: row["filter"],
        "noise": lambda row: shown(row["noise_var"], "g"),
        "collisions": lambda row: f"{row['collisions']}/{row['episodes']}",
        "rate %\n(95% CI)": lambda row: "{:.1f} ({:.1f}-{:.1f})".format(
            *(100 * row[name] for name in ("collision_rate", "ci_low", "ci_high"))
        ),
        "unfair": lambda row: str(row["unfair_collisions"]),
        "success": lambda row: shown(row["success_rate"], ".1%"),
        "time\ns": lambda row: shown(seconds(row), ".1f"),
        "exits": lambda row: str(row["out_of_bounds"]),
        "RMS\nm": lambda row: shown(row["tracking_rms"], ".2f"),
        "acted": lambda row: shown(row["intervention_rate"], ".0%"),
        "relaxed": lambda row: shown(row["relaxed_rate"], ".1%"),
        "filter\nms": lambda row: shown(row["filter_ms_mean"], ".2f"),
        "model\nerror m": lambda row: shown(row["model_error"], ".2f"),
    }
    if not any(row["model_error"] for row in rows):
        del columns["model\nerror m"]
    crossing = all(row["noise_var"] is None for row in rows)
    for name in ("noise",) if crossing else ("unfair", "success"):
        del columns[name]
    if not (crossing and dt):
        del columns["time\ns"]
    table = Table(box=box.SIMPLE_HEAD, show_edge=False, padding=0)
    for index, name in enumerate(columns):
        table.add_column(name, justify="left" if index < 2 else "right", overflow="fold")
    for row in rows:
        table.add_row(*(Text(printable(cell(row))) for cell in columns.values()))
    return table
