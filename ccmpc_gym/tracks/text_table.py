"""A table of text cells from a file as people save it."""

import io
import re
import warnings
from collections import Counter
from itertools import islice

import pandas as pd

from ccmpc_gym.tracks.cells import NO_THOUSANDS
from ccmpc_gym.tracks.columns import names_a_position
from ccmpc_gym.tracks.preamble import SPACES, find_header, frame_rate, numbers_in, split
from ccmpc_gym.tracks.table import MAX_COLUMNS, Table

_SAMPLE_LINES = 200
_MAX_LINE = 100_000
# Not every "#": a spreadsheet's "#DIV/0!" in the first column is a bad value.
_COMMENT = re.compile(r"^[ \t]*(# .*|#+|```\w*)$", re.MULTILINE)
_TOTAL = re.compile(r"(grand )?(totals?|sum|mean|average):?", re.IGNORECASE)
_SPLIT_NUMBER = re.compile(r"\d,0\d\d(?!\d)")  # no cell of its own begins so


def read_table(text: str) -> Table:
    lines = ((number, line) for number, line in enumerate(io.StringIO(text)) if line.strip())
    sample = {number: line.rstrip("\n") for number, line in islice(lines, _SAMPLE_LINES)}
    for number, line in sample.items():
        if len(line) > _MAX_LINE:
            raise ValueError(f"line {number + 1} is over {_MAX_LINE:,} characters long")
    uncommented = {number: line for number, line in sample.items() if not _COMMENT.match(line)}
    separator = _find_separator(list(uncommented.values()))
    first, width = _first_row({n: split(line, separator) for n, line in uncommented.items()})
    above = {number: line for number, line in sample.items() if number < first}
    header = None
    if found := find_header(above, separator, width):
        header, width = found[0], len(found[0])
        # What lies between the header and the data is a bad row, unless it is a remark.
        remarks = [n for n, line in above.items() if n > found[1] and _is_remark(line, separator)]
        first = max([found[1], *remarks]) + 1
    elif above and names_a_position(names := split(above[max(above)], separator)):
        for number, line in uncommented.items():
            if len(split(line, separator)) > len(names) and _SPLIT_NUMBER.search(line):
                raise _too_long(text, number + 1, len(names))
    return Table(header, _parse(text, first, separator, width), frame_rate(above.values()))


def _is_remark(line: str, separator: str) -> bool:
    """A comment, or a title. "#N/A" and the like are bad values."""
    cells = split(line, separator)
    is_title = len(cells) <= 1 and numbers_in(cells) == 0
    return is_title or re.match(r"\s*(%|#(?![A-Z/0]+[!?]|N/A))", line) is not None


def _find_separator(lines: list[str]) -> str:
    """The one that gives the most rows of a time, an id and coordinates; or, for one object, of
    a time and two coordinates."""
    rows = {one: [split(line, one) for line in lines] for one in ("\t", ";", ",", "|", SPACES)}
    widths = {one: [len(row) for row in rows[one] if numbers_in(row) >= 3] for one in rows}
    scores = {one: sum(width > 3 for width in widths[one]) for one in rows}
    if max(scores.values()) <= max(map(len, widths.values())) / 2:
        scores = {one: len(widths[one]) for one in rows}
    best = max(scores.values())
    if best == 0:
        grouped = any(re.search(r"\d[,.' ]\d{3}[.,]\d", line) for line in lines)
        raise ValueError(
            "found no row with a time or frame, x and y, separated by tabs, spaces, commas or "
            f"semicolons{f'; {NO_THOUSANDS}' if grouped else ''}"
        )
    separator = next(separator for separator, score in scores.items() if score > best / 2)
    return SPACES if separator == "\t" and scores[SPACES] > scores["\t"] + 2 else separator


def _first_row(rows: dict[int, list[str]]) -> tuple[int, int]:
    """The number of the first row of data, and the usual count of cells."""
    data = {number: (len(row), n) for number, row in rows.items() if (n := numbers_in(row)) >= 2}
    width = Counter(cells for cells, _ in data.values()).most_common(1)[0][0]
    most = Counter(n for cells, n in data.values() if cells == width).most_common(1)[0][0]
    # Digits in a title do not make it data; a row with one bad or missing cell still is.
    first = next(
        number
        for number, (cells, numbers) in data.items()
        if numbers >= most - 1 and cells in (width, numbers)
    )
    return first, width


def _parse(text: str, first: int, separator: str, width: int) -> pd.DataFrame:
    # Lines that are skipped stay as blank rows, so that line numbers hold.
    body = "\n" * (first + 1) + _COMMENT.sub("", text.split("\n", first)[-1])
    if width > MAX_COLUMNS:
        raise ValueError(f"it has {width:,} columns; the limit is {MAX_COLUMNS:,}")
    if width * body.count("\n") > 8 * len(body) + 1_000_000:  # each would be filled with blanks
        raise ValueError(f"most lines have far fewer than the {width} cells of the first rows")
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("error", pd.errors.ParserWarning)
            cells = pd.read_csv(
                io.BytesIO((separator.join("_" * (width + 4)) + body).encode()),
                sep=r"\s+" if separator == SPACES else separator,
                header=None,
                dtype=object,
                na_filter=False,
                skip_blank_lines=False,
                skipinitialspace=True,
            )
    except pd.errors.ParserError as error:
        if found := re.search(r"in line (\d+), saw (\d+)", str(error)):
            raise _too_long(text, int(found[1]) - 1, width) from None
        found = re.search(r"starting at row (\d+)", str(error))
        raise ValueError(
            f"line {found[1]} has an unclosed quote" if found else str(error)
        ) from None
    cells = cells.iloc[1:]  # the made-up first row, which left room for trailing separators
    filled = (cells != "").to_numpy()
    for line in cells.index[filled[:, width:].any(axis=1)]:
        if "".join(cells.loc[line].iloc[width:]).strip():
            raise _too_long(text, line, width)
    cells = cells.loc[filled.any(axis=1)].iloc[:, :width].map(str.strip)
    cells = cells.loc[(cells != "").any(axis=1)].rename_axis("line")
    if len(cells) == 0:
        raise ValueError("found no row of data")
    labels = cells.iloc[:, 0]
    is_total = _TOTAL.fullmatch(labels.iloc[-1]) and (labels == labels.iloc[-1]).sum() == 1
    return cells.iloc[:-1] if is_total and len(cells) > 1 else cells


def _too_long(text: str, number: int, width: int) -> ValueError:
    line = "".join(islice(io.StringIO(text), number - 1, number))
    grouped = re.search(r"(?<![\d.])\d{1,3}[, ]\d{3}(?!\d)", line)
    return ValueError(
        f"line {number} has more than the {width} cells of the header or the other rows"
        + (f"; if {grouped[0]!r} is one number, {NO_THOUSANDS}" if grouped else "")
    )
