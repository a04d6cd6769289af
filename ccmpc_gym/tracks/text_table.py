"""Reads a table of text cells from a file, in any of the ways that people save one.

The layout is inferred from the file's first lines. A line's index counts from 0, and its number,
which errors give, from 1.
"""

import io
import re
import warnings
from collections import Counter
from itertools import islice

import pandas as pd

from ccmpc_gym.tracks.cells import NO_THOUSANDS
from ccmpc_gym.tracks.columns import names_a_position
from ccmpc_gym.tracks.preamble import (
    SPACES,
    count_numbers,
    find_frame_rate,
    find_header,
    split_cells,
)
from ccmpc_gym.tracks.table import MAX_COLUMNS, Table

_SEPARATORS = ("\t", ";", ",", "|", SPACES)  # the most preferred first
_SAMPLE_LINES = 200  # from which the layout is inferred
_LONGEST_LINE = 100_000  # characters
_SPARE_COLUMNS = 4  # a row may end in this many separators too many

# Not every "#" begins a comment: a spreadsheet's "#DIV/0!" in the first column is a bad value.
_COMMENT = re.compile(r"^[ \t]*(# .*|#+|```\w*)$", re.MULTILINE)
# Between the header and the data, any "%" or "#" does, except in a value such as that or "#N/A".
_REMARK = re.compile(r"\s*(%|#(?![A-Z/0]+[!?]|N/A))")
_TOTAL = re.compile(r"(grand )?(totals?|sum|mean|average):?", re.IGNORECASE)

# Three signs of thousands separators.
_SPLIT_NUMBER = re.compile(r"\d,0\d\d(?!\d)")  # as in 1,050: no cell of its own begins with 050
_GROUPED_DECIMAL = re.compile(r"\d[,.' ]\d{3}[.,]\d")  # as in 1,234.5
_GROUPED_INTEGER = re.compile(r"(?<![\d.])\d{1,3}[, ]\d{3}(?!\d)")  # as in 1,234 or 1 234


def read_table(text: str) -> Table:
    """Return the table in a file's decoded `text`, with any header and frame rate above it."""
    sample = _first_lines(text)
    uncommented = {index: line for index, line in sample.items() if not _COMMENT.match(line)}
    separator = _find_separator(list(uncommented.values()))
    rows = {index: split_cells(line, separator) for index, line in uncommented.items()}
    data_start, width = _find_data(rows)

    preamble = {index: line for index, line in sample.items() if index < data_start}
    headings = None
    if header := find_header(preamble, separator, width):
        headings = header.headings
        width = len(headings)
        # What lies between the header and the data is a bad row, unless it is a remark.
        remarks = [
            index
            for index, line in preamble.items()
            if index > header.last_line and _is_remark(line, separator)
        ]
        data_start = max(remarks, default=header.last_line) + 1
    elif preamble:
        _refuse_split_numbers(text, preamble[max(preamble)], uncommented, separator)

    cells = _read_cells(text, data_start, separator, width)
    return Table(headings, cells, find_frame_rate(preamble.values()))


def _first_lines(text: str) -> dict[int, str]:
    """Return the first lines that are not blank, by their index."""
    lines = ((index, line) for index, line in enumerate(io.StringIO(text)) if line.strip())
    sample = {index: line.rstrip("\n") for index, line in islice(lines, _SAMPLE_LINES)}
    for index, line in sample.items():
        if len(line) > _LONGEST_LINE:
            raise ValueError(f"line {index + 1} is over {_LONGEST_LINE:,} characters long")
    return sample


def _find_separator(lines: list[str]) -> str:
    """Return the most preferred separator that splits many of the lines into rows of data.

    Such a row has at least three numbers: a time and two coordinates. Rows that also have room for
    an id are counted alone, unless they are the minority, as in a file of one object.
    """
    data_rows = {}
    wide_rows = {}
    for separator in _SEPARATORS:
        rows = (split_cells(line, separator) for line in lines)
        widths = [len(row) for row in rows if count_numbers(row) >= 3]
        data_rows[separator] = len(widths)
        wide_rows[separator] = sum(width > 3 for width in widths)
    is_mostly_wide = max(wide_rows.values()) > max(data_rows.values()) / 2
    scores = wide_rows if is_mostly_wide else data_rows

    best_score = max(scores.values())
    if best_score == 0:
        advice = f"; {NO_THOUSANDS}" if any(map(_GROUPED_DECIMAL.search, lines)) else ""
        raise ValueError(
            "found no row with a time or frame, x and y, separated by tabs, spaces, commas or "
            f"semicolons{advice}"
        )
    separator = next(separator for separator in _SEPARATORS if scores[separator] > best_score / 2)
    if separator == "\t" and scores[SPACES] > scores["\t"] + 2:  # the file mixes tabs and spaces
        return SPACES
    return separator


def _find_data(rows: dict[int, list[str]]) -> tuple[int, int]:
    """Return the index of the first line of data, and the usual number of cells in such a line."""
    numbers = {index: count_numbers(row) for index, row in rows.items()}
    widths = {index: len(row) for index, row in rows.items() if numbers[index] >= 2}
    usual_width = _most_common(list(widths.values()))
    usual_numbers = _most_common(
        [numbers[index] for index, width in widths.items() if width == usual_width]
    )

    def is_data(index: int) -> bool:
        # Digits in a title do not make it data, but a row with one bad or missing cell still is.
        has_only_numbers = widths[index] == numbers[index]
        has_enough_numbers = numbers[index] >= usual_numbers - 1
        return has_enough_numbers and (widths[index] == usual_width or has_only_numbers)

    return next(filter(is_data, widths)), usual_width


def _most_common(values: list[int]) -> int:
    ((value, _count),) = Counter(values).most_common(1)
    return value


def _is_remark(line: str, separator: str) -> bool:
    """Return whether a line above the data is a comment or a title."""
    cells = split_cells(line, separator)
    is_title = len(cells) <= 1 and count_numbers(cells) == 0
    return is_title or _REMARK.match(line) is not None


def _refuse_split_numbers(
    text: str, line_above_data: str, lines: dict[int, str], separator: str
) -> None:
    """Raise if a header was missed only because thousands separators made the `lines` too wide."""
    headings = split_cells(line_above_data, separator)
    if not names_a_position(headings):
        return
    for index, line in lines.items():
        if len(split_cells(line, separator)) > len(headings) and _SPLIT_NUMBER.search(line):
            raise _too_many_cells(text, index + 1, len(headings))


def _read_cells(text: str, data_start: int, separator: str, width: int) -> pd.DataFrame:
    """Return the stripped cells from the line at index `data_start` on, as a `Table` holds them."""
    cells = _parse_csv(text, data_start, separator, width)
    is_filled = (cells != "").to_numpy()
    for number in cells.index[is_filled[:, width:].any(axis=1)]:
        if "".join(cells.loc[number].iloc[width:]).strip():
            raise _too_many_cells(text, number, width)

    cells = cells.loc[is_filled.any(axis=1)].iloc[:, :width].map(str.strip)
    cells = cells.loc[(cells != "").any(axis=1)].rename_axis("line")
    if len(cells) == 0:
        raise ValueError("found no row of data")
    return cells.iloc[:-1] if _ends_with_totals(cells) else cells


def _parse_csv(text: str, data_start: int, separator: str, width: int) -> pd.DataFrame:
    """Return a row for each line, by its number, with `width` cells and the spare ones."""
    if width > MAX_COLUMNS:
        raise ValueError(f"it has {width:,} columns; the limit is {MAX_COLUMNS:,}")
    # The preamble and the comments stay as blank lines, so that the line numbers hold.
    data = text.split("\n", data_start)[-1]
    body = "\n" * (data_start + 1) + _COMMENT.sub("", data)
    # pandas fills each short line with blank cells, which could take far more memory than the file.
    if width * body.count("\n") > 8 * len(body) + 1_000_000:
        raise ValueError(f"most lines have far fewer than the {width} cells of the first rows")
    # It takes the number of columns from the first line, so a made-up line 0 sets that.
    line_zero = separator.join("_" * (width + _SPARE_COLUMNS))
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("error", pd.errors.ParserWarning)
            cells = pd.read_csv(
                io.BytesIO((line_zero + body).encode()),
                sep=r"\s+" if separator == SPACES else separator,
                header=None,
                dtype=object,
                na_filter=False,
                skip_blank_lines=False,
                skipinitialspace=True,
            )
    except pd.errors.ParserError as error:
        raise _in_our_words(error, text, width) from None
    return cells.iloc[1:]


def _ends_with_totals(cells: pd.DataFrame) -> bool:
    """Return whether the last row is labelled as a total, and that is no track's id."""
    labels = cells.iloc[:, 0]
    last_label = labels.iloc[-1]
    if len(cells) == 1 or not _TOTAL.fullmatch(last_label):
        return False
    return (labels == last_label).sum() == 1


def _in_our_words(error: pd.errors.ParserError, text: str, width: int) -> ValueError:
    if match := re.search(r"in line (\d+), saw (\d+)", str(error)):
        return _too_many_cells(text, int(match[1]) - 1, width)  # pandas has counted line 0 too
    if match := re.search(r"starting at row (\d+)", str(error)):
        return ValueError(f"line {match[1]} has an unclosed quote")
    return ValueError(str(error))


def _too_many_cells(text: str, number: int, width: int) -> ValueError:
    line = "".join(islice(io.StringIO(text), number - 1, number))
    message = f"line {number} has more than the {width} cells of the header or the other rows"
    if grouped := _GROUPED_INTEGER.search(line):
        message += f"; if {grouped[0]!r} is one number, {NO_THOUSANDS}"
    return ValueError(message)
