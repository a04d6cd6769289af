"""Reads the lines above a file's data: the header, its units and the frame rate."""

import csv
import re
from collections.abc import Iterable
from typing import NamedTuple

from ccmpc_gym.tracks.columns import names_a_position, parse_heading

SPACES = " "  # as a separator, this stands for any run of spaces and tabs
LOWEST_FPS = 1e-3
HIGHEST_FPS = 1e6

_NUMBER = re.compile(r"[-+]?(\d+([.,]\d*)?|[.,]\d+)([eE][-+]?\d+)?")
# A cell in a row of units, such as "m/s", "[px]", "-" or an empty one.
_UNIT = re.compile(
    r"[(\[]?([cmkuµn]?[ms](/s\S*)?|sec|px|ft|deg|rad|frames?|[-#%°]?)[)\]]?", re.IGNORECASE
)
_HEADER_LABEL = re.compile(r"^(columns?|format|fields): *", re.IGNORECASE)
# The spaces in "x (m)" and "x / m", which are each one heading.
_SPACE_WITHIN_HEADING = re.compile(r" (?=[(\[/])|(?<=/) ")

# A rate such as 29.97 or 30000/1001. Its groups are the number and the divisor.
_RATE = r"(?<![\w.,/])(\d{1,6}(?:[.,]\d{1,12})?)(?:/(\d{1,6}))?"
_PER_SECOND = r"fps|frames? ?(?:/|per |a )s(?:ec(?:ond)?)?"
_RATE_BEFORE_UNIT = re.compile(rf"{_RATE} ?(?:{_PER_SECOND})\b", re.IGNORECASE)
_RATE_AFTER_LABEL = re.compile(
    rf"\b(?:frame[ _-]?rate|{_PER_SECOND})(?: ?[(\[]\w+[)\]])?[\s:=,;\"]{{1,9}}{_RATE}",
    re.IGNORECASE,
)
_LONGEST_COMMENT = 1000  # characters of a line that are searched for a frame rate


class Header(NamedTuple):
    """Holds a file's header."""

    headings: list[str]  # with the unit after each, if a row of units follows
    last_line: int  # the index of the header's line, or of that row of units


def split_cells(line: str, separator: str) -> list[str]:
    """Return the stripped cells of one line, without any empty ones at its end."""
    if separator == SPACES:
        line = line.replace("\t", " ").strip()
    cells = next(csv.reader([line], delimiter=separator, skipinitialspace=True), [])
    cells = [cell.strip() for cell in cells]
    while cells and not cells[-1]:
        cells.pop()
    return cells


def count_numbers(cells: list[str]) -> int:
    """Return how many of the cells are numbers."""
    return sum(_NUMBER.fullmatch(cell) is not None for cell in cells)


def find_header(lines: dict[int, str], separator: str, width: int) -> Header | None:
    """Return the header among the lines above the data, or None if there is none.

    It is the last line that could be a header, except that one which names an x and a y is not
    replaced by one which does not. That could be mere prose.

    Args:
        lines: the lines, by their index in the file.
        separator: that of the data's cells.
        width: the usual number of cells in a row of data.
    """
    headings: list[str] = []
    last_line = 0
    for index, line in lines.items():
        cells = _heading_cells(line, separator)
        if headings and any(cells) and all(map(_UNIT.fullmatch, cells)):
            headings = _with_units(headings, cells)
            last_line = index
            continue
        candidate = _as_headings(line, separator, width)
        if candidate and (names_a_position(candidate) or not names_a_position(headings)):
            headings = candidate
            last_line = index
    return Header(headings, last_line) if headings else None


def find_frame_rate(lines: Iterable[str]) -> float | None:
    """Return the frames a second that the lines state, as in "framerate: 25" or "29.97 fps".

    The result is None unless they state exactly one rate, and that is a possible one.
    """
    rates = set()
    for line in lines:
        text = line[:_LONGEST_COMMENT]
        for number, divisor in _RATE_BEFORE_UNIT.findall(text) or _RATE_AFTER_LABEL.findall(text):
            rates.add(float(number.replace(",", ".")) / max(int(divisor or 1), 1))
    if len(rates) != 1:
        return None
    (rate,) = rates
    return rate if LOWEST_FPS <= rate <= HIGHEST_FPS else None


def _with_units(headings: list[str], units: list[str]) -> list[str]:
    """Return the headings, each followed by its entry of `units` if that is a time or a length."""
    headings = list(headings)
    for column, unit in enumerate(units[: len(headings)]):
        if parse_heading(unit).unit is not None:
            headings[column] += f" {unit}"
    return headings


def _as_headings(line: str, separator: str, width: int) -> list[str] | None:
    """Return the headings in `line`, or None if it cannot be the header."""
    cells = _heading_cells(line, separator)
    # The rows may end in empty cells, unless only spaces separate them.
    fits = len(cells) == width or (len(cells) > width and separator != SPACES)
    # A title that is padded with separators has too few different names.
    is_varied = len(set(cells) - {""}) >= min(width, 4)
    if fits and is_varied and count_numbers(cells) == 0:
        return [_HEADER_LABEL.sub("", cells[0]), *cells[1:]]

    # In a comment, the names need not be separated as the rows are, and may follow a label.
    after_label = line.partition(":")[2]
    for text in (line, after_label):
        for other_separator in (SPACES, ",", ";", "\t"):
            cells = _heading_cells(text, other_separator)
            if len(cells) == width and count_numbers(cells) == 0 and names_a_position(cells):
                return cells
    return None


def _heading_cells(line: str, separator: str) -> list[str]:
    """Split a line that may be a header, without the mark that makes it a comment."""
    line = line.lstrip("#% ")
    if separator == SPACES:
        line = _SPACE_WITHIN_HEADING.sub("", " ".join(line.split()))
    return split_cells(line, separator)
