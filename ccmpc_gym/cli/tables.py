"""The tables in which the commands print their rows."""

from collections.abc import Callable, Collection, Sequence
from statistics import fmean

from rich import box
from rich.console import Group
from rich.table import Table
from rich.text import Text

from ccmpc_gym.cli.terminal import printable
from ccmpc_gym.evaluation.output import Row, name_of
from ccmpc_gym.evaluation.report import exact_interval

# For each heading, the function that gives a row's cell.
_Columns = dict[str, Callable[[Row], str]]


def count_table(
    rows: Sequence[Row], info_keys: Collection[str] = (), dt: float | None = None
) -> Table:
    """Return the table of `evaluate`, without the columns that do not apply to the task.

    Args:
        rows: rows of counted episodes.
        info_keys: the keys of a step's `info`. A column whose key is among them is shown even if
            all its figures are 0.
        dt: the seconds of a step. With it, the table says how long a successful crossing took.
    """

    def any_row_has(figure: str) -> bool:
        return any(row[figure] for row in rows)

    has_reference = any(row["tracking_rms"] is not None for row in rows)
    # On the orbits, success is only not to collide or leave, which other columns show.
    on_orbits = has_reference and rows[0]["noise_var"] is not None
    has_success = "is_success" in info_keys or any_row_has("success_rate")

    columns: _Columns = {}
    columns["collisions"] = lambda row: f"{row['collisions']}/{row['episodes']}"
    columns["rate %\n(95% CI)"] = _rate_with_interval
    if "unfair_collision" in info_keys or any_row_has("unfair_collisions"):
        columns["unfair"] = lambda row: str(row["unfair_collisions"])
    if has_success and not on_orbits:
        columns["success"] = lambda row: _formatted(row["success_rate"], ".1%")
        if dt:
            columns["time\ns"] = lambda row: _formatted(_seconds_to_succeed(row, dt), ".1f")
    if has_reference or "out_of_bounds" in info_keys or any_row_has("out_of_bounds"):
        columns["exits"] = lambda row: str(row["out_of_bounds"])
    if has_reference:
        columns["RMS\nm"] = lambda row: _formatted(row["tracking_rms"], ".2f")
    columns["acted"] = lambda row: _formatted(row["intervention_rate"], ".0%")
    columns["relaxed"] = lambda row: _formatted(row["relaxed_rate"], ".1%")
    columns["filter\nms"] = lambda row: _formatted(row["filter_ms_mean"], ".2f")
    if any_row_has("model_error"):
        columns["model\nerror m"] = lambda row: _formatted(row["model_error"], ".2f")
    return _table(rows, columns)


def estimate_table(rows: Sequence[Row]) -> Group:
    """Return the table of `stress`, with each row's note below it.

    A rate that is not reliable is left out, and the note says why.
    """
    columns: _Columns = {
        "rate": lambda row: _formatted(row["rate"] if row["reliable"] else None, "#.2g"),
        "95% interval": lambda row: f"{row['ci_low']:.2g} to {row['ci_high']:.2g}",
        "found": lambda row: str(row["found"]),
        "ancestors": lambda row: f"{row['ancestors']:.1f}",
        "episodes": lambda row: str(row["episodes"]),
        "counted": lambda row: f"{row['counted_collisions']}/{row['counted_episodes']}",
        "bound": _bound_of_count,
    }
    return Group(_table(rows, columns), *map(_note_of, rows))


def _table(rows: Sequence[Row], columns: _Columns) -> Table:
    """Return a table with the rows' labels, then `columns`, and then the user's metrics."""
    if any(row["noise_var"] is not None for row in rows):
        columns = {"noise": lambda row: _formatted(row["noise_var"], "g"), **columns}
    metric_keys = dict.fromkeys(key for row in rows for key in row.get("metrics", ()))

    table = Table(box=box.SIMPLE_HEAD, show_edge=False, padding=0)
    for heading in ("policy", "filter"):
        table.add_column(Text(heading), justify="left", overflow="fold")
    for heading in (*columns, *map(printable, metric_keys)):
        table.add_column(Text(heading), justify="right", overflow="fold")
    for row in rows:
        cells = [row["policy"], row["filter"]]
        cells += [cell_of(row) for cell_of in columns.values()]
        cells += [_formatted(row.get("metrics", {}).get(key), ".4g") for key in metric_keys]
        table.add_row(*(Text(printable(cell)) for cell in cells))
    return table


def _formatted(value: float | None, spec: str) -> str:
    return "-" if value is None else format(value, spec)


def _rate_with_interval(row: Row) -> str:
    rate = 100 * row["collision_rate"]
    low, high = 100 * row["ci_low"], 100 * row["ci_high"]
    return f"{rate:.1f} ({low:.1f}-{high:.1f})"


def _seconds_to_succeed(row: Row, dt: float) -> float | None:
    """Return the mean length of the successful episodes, or None if there are none."""
    steps = [episode["steps"] for episode in row["records"] if episode["success"]]
    return dt * fmean(steps) if steps else None


def _bound_of_count(row: Row) -> str:
    _, high = exact_interval(row["counted_collisions"], row["counted_episodes"])
    return f"{high:.2g}"


def _note_of(row: Row) -> Text:
    unfinished = " (not finished)" if row["interrupted"] else ""
    return Text(printable(f"{name_of(row)}{unfinished}: {row['note']}"))
