"""Makes a table from the rows of `ccmpc-gym evaluate`."""

from collections.abc import Callable, Iterable

from scripts.page.shell import Row
from scripts.tables import markdown

COLLISIONS_WITH_INTERVAL = "Collisions (95% interval)"
TRACKING_RMS = "Tracking RMS, m"
MODEL_ERROR = "`model_error`, m"


def _arrival_steps(row: Row) -> str:
    steps = [episode["steps"] for episode in row["records"] if episode["success"]]
    return f"{sum(steps) / len(steps):.0f}" if steps else ""


# Each column's heading, and the function that writes its cell.
_COLUMNS: dict[str, Callable[[Row], str]] = {
    "Policy": "`{policy}`".format_map,
    "Filter": "`{filter}`".format_map,
    "Noise": "{noise_var}".format_map,
    "Options": "{options}".format_map,
    "Collisions": "{collisions}".format_map,
    COLLISIONS_WITH_INTERVAL: "{collisions} ({ci_low:.1%} to {ci_high:.1%})".format_map,
    "Minutes to train": "{minutes:.1f}".format_map,
    "Exits": "{out_of_bounds}".format_map,
    "Unfair": "{unfair_collisions}".format_map,
    "Arrive": lambda row: f"{row['success_rate'] or 0:.1%}",
    "Steps to arrive": _arrival_steps,
    TRACKING_RMS: "{tracking_rms:.2f}".format_map,
    "Steps changed": "{intervention_rate:.0%}".format_map,
    "Steps relaxed": "{relaxed_rate:.2%}".format_map,
    "Action change": "{action_change:.2f}".format_map,
    MODEL_ERROR: lambda row: f"{row['model_error'] or 0:.2f}",
}


def table(rows: Iterable[Row], *headings: str) -> str:
    """Return a Markdown table of a report's rows, with the columns that have these headings."""
    return markdown(headings, ([_COLUMNS[heading](row) for heading in headings] for row in rows))
