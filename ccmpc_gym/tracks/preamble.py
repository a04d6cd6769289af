"""What the lines above a file's data say: the header, its units and the frame rate."""

import csv
import re
from collections.abc import Iterable

from ccmpc_gym.tracks.columns import name_and_unit, names_a_position

SPACES = " "

_NUMBER = re.compile(r"[-+]?(\d+([.,]\d*)?|[.,]\d+)([eE][-+]?\d+)?")
_UNIT = re.compile(
    r"[(\[]?([cmkuµn]?[ms](/s\S*)?|sec|px|ft|deg|rad|frames?|[-#%°]?)[)\]]?", re.IGNORECASE
)
_RATE = r"(?<![\w.,/])(\d{1,6}(?:[.,]\d{1,12})?)(?:/(\d{1,6}))?"
_PER_SECOND = r"fps|frames? ?(?:/|per |a )s(?:ec(?:ond)?)?"
_RATE_AFTER = re.compile(
    rf"\b(?:frame[ _-]?rate|{_PER_SECOND})(?: ?[(\[]\w+[)\]])?[\s:=,;\"]{{1,9}}{_RATE}", re.I
)
_RATE_BEFORE = re.compile(rf"{_RATE} ?(?:{_PER_SECOND})\b", re.I)
_LONGEST_COMMENT = 1000  # characters searched for a frame rate


def split(line: str, separator: str) -> list[str]:
    if separator == SPACES:
        line = line.replace("\t", " ").strip()
    cells = next(csv.reader([line], delimiter=separator, skipinitialspace=True), [])
    cells = [cell.strip() for cell in cells]
    while cells and not cells[-1]:
        cells.pop()
    return cells


def numbers_in(cells: list[str]) -> int:
    return sum(_NUMBER.fullmatch(cell) is not None for cell in cells)


def find_header(lines: dict[int, str], separator: str, width: int) -> tuple[list[str], int] | None:
    """Among numbered `lines`, the names with their units, and the number of their last line.

    That is the last line that could be a header, but prose does not replace one with x and y.
    """
    header: list[str] = []
    end = 0
    for number, line in lines.items():
        names = _names(line, separator)
        if header and any(names) and all(map(_UNIT.fullmatch, names)):
            for index, unit in enumerate(names[: len(header)]):
                header[index] += f" {unit}" * (name_and_unit(f"_ {unit}")[1] is not None)
            end = number
            continue
        found = _as_header(line, separator, width)
        if found and (names_a_position(found) or not names_a_position(header)):
            header, end = found, number
    return (header, end) if header else None


def _as_header(line: str, separator: str, width: int) -> list[str] | None:
    names = _names(line, separator)
    fits = len(names) == width or (len(names) > width and separator != SPACES)
    # Several different names: not a title padded with separators.
    if fits and numbers_in(names) == 0 and len(set(names) - {""}) >= min(width, 4):
        return [re.sub(r"^(columns?|format|fields): *", "", names[0], flags=re.I), *names[1:]]
    # In a comment, names need not be separated as the rows are, and may follow a label.
    for text in (line, line.partition(":")[2]):
        for other in (SPACES, ",", ";", "\t"):
            names = _names(text, other)
            if len(names) == width and numbers_in(names) == 0 and names_a_position(names):
                return names
    return None


def _names(line: str, separator: str) -> list[str]:
    line = line.lstrip("#% ")
    if separator == SPACES:  # "x (m)" and "x / m" are one name
        line = re.sub(r" (?=[(\[/])|(?<=/) ", "", " ".join(line.split()))
    return split(line, separator)


def frame_rate(lines: Iterable[str]) -> float | None:
    """As in "framerate: 25" or "29.97 fps". None if they give several."""
    rates = set()
    for line in lines:
        text = line[:_LONGEST_COMMENT]
        for number, divisor in _RATE_BEFORE.findall(text) or _RATE_AFTER.findall(text):
            rates.add(float(number.replace(",", ".")) / max(int(divisor or 1), 1))
    return rate if len(rates) == 1 and 1e-3 <= (rate := rates.pop()) <= 1e6 else None
