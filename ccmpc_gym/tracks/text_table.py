"""A table of text cells from a file as people save it."""

import codecs
import csv
import io
import re
import warnings
from collections import Counter
from itertools import islice
from pathlib import Path
from typing import NamedTuple

import pandas as pd

from ccmpc_gym.tracks.columns import name_and_unit

MAX_BYTES = 200_000_000
_SAMPLE_LINES = 200
_MAX_LINE = 100_000
_MIN_COLUMNS = 4
_NUMBER = re.compile(r"[-+]?(\d+[.,]?\d*|[.,]\d+)([eE][-+]?\d+)?")
_SPACES = " "
# Not every "#": a spreadsheet's "#DIV/0!" in the first column is a bad value.
_COMMENT = re.compile(r"^[ \t]*(# .*|#+|```\w*)$", re.MULTILINE)
_UNIT = re.compile(
    r"[(\[]?([cmkuµn]?[ms](/s\S*)?|sec|px|ft|deg|rad|frames?|[-#%°]?)[)\]]?", re.IGNORECASE
)


class TextTable(NamedTuple):
    header: list[str] | None
    cells: pd.DataFrame  # stripped text; columns count from 0, and the index is the line number


def read_table(path: Path) -> TextTable:
    text = _read_text(path)
    lines = ((number, line) for number, line in enumerate(io.StringIO(text)) if line.strip())
    sample = {number: line.rstrip("\n") for number, line in islice(lines, _SAMPLE_LINES)}
    for number, line in sample.items():
        if len(line) > _MAX_LINE:
            raise ValueError(f"line {number + 1} is over {_MAX_LINE:,} characters long")
    separator = _find_separator(list(sample.values()))
    rows = {number: _split(line, separator) for number, line in sample.items()}
    comments = {number for number, line in sample.items() if _COMMENT.match(line)}
    data = {n: row for n, row in rows.items() if n not in comments and _numbers_in(row) >= 2}
    width = Counter(map(len, data.values())).most_common(1)[0][0]
    # Digits in a title do not make it data; a row with one bad or missing cell still is.
    most = Counter(map(_numbers_in, data.values())).most_common(1)[0][0]
    first = next(
        number
        for number, row in data.items()
        if _numbers_in(row) >= most - 1 and (len(row) == width or _numbers_in(row) == len(row))
    )
    header: list[str] | None = None
    for number in (number for number in rows if number < first):
        names = _split(_without_decoration(sample[number], separator), separator)
        is_header = len(names) >= width and _numbers_in(names) == 0
        if header is not None and any(names) and all(map(_UNIT.fullmatch, names)):
            for index, unit in enumerate(names[: len(header)]):
                header[index] += f" {unit}" * (name_and_unit(f"_ {unit}")[1] is not None)
            after_header = number + 1
        elif is_header and (len(names) == width or separator != _SPACES) and _named(names):
            header, after_header = names, number + 1
    if header is not None:
        first, width = after_header, len(header)
    return TextTable(header, _parse(text, first, separator, width))


def _named(names: list[str]) -> bool:
    """Several different names: not a title padded with separators."""
    return len({name for name in names if name}) >= _MIN_COLUMNS


def _read_text(path: Path) -> str:
    if not path.is_file():
        raise ValueError("it is not a file" if path.exists() else "no such file")
    if path.stat().st_size > MAX_BYTES:
        raise ValueError(f"it is over the limit of {MAX_BYTES // 10**6} MB; cut it into parts")
    return decode(path.read_bytes())


def decode(content: bytes) -> str:
    """Text in any usual encoding, with plain line ends, spaces and minus signs."""
    head = content[:200]
    if head.startswith((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE)):
        encoding = "utf-32"
    elif head.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        encoding = "utf-16"
    elif head.count(0) > len(head) / 4:
        encoding = "utf-16-be" if head[::2].count(0) > head[1::2].count(0) else "utf-16-le"
    else:
        encoding = "utf-8"
    try:
        text = content.decode(encoding)
    except UnicodeDecodeError:
        if encoding != "utf-8":
            raise ValueError(f"it is not valid {encoding} text; is it cut short?") from None
        text = content.decode("latin-1")  # an older Windows or Mac code page
    if "\0" in text:
        raise ValueError("it is not a text file; export it as CSV")
    text = text.replace("\r\n", "\n").replace("\r", "\n").replace("\xa0", " ")
    return text.replace("\ufeff", "").replace("\u2212", "-").rstrip("\x1a")


def _split(line: str, separator: str) -> list[str]:
    if separator == _SPACES:
        line = line.replace("\t", " ").strip()
    cells = next(csv.reader([line], delimiter=separator, skipinitialspace=True), [])
    cells = [cell.strip() for cell in cells]
    while cells and not cells[-1]:
        cells.pop()
    return cells


def _numbers_in(cells: list[str]) -> int:
    return sum(_NUMBER.fullmatch(cell) is not None for cell in cells)


def _find_separator(lines: list[str]) -> str:
    """The one that gives the most rows of a time, an id and coordinates."""
    lines = [line for line in lines if not _COMMENT.match(line)]

    def usable_rows(separator: str) -> int:
        rows = (_split(line, separator) for line in lines)
        return sum(len(row) >= _MIN_COLUMNS and _numbers_in(row) >= 3 for row in rows)

    scores = {separator: usable_rows(separator) for separator in ("\t", ";", ",", "|", _SPACES)}
    best = max(scores.values())
    if best == 0:
        raise ValueError(
            "found no row with a time or frame, an id, x and y, separated by tabs, spaces, "
            "commas or semicolons"
        )
    separator = next(separator for separator, score in scores.items() if score > best / 2)
    return _SPACES if separator == "\t" and scores[_SPACES] > scores["\t"] + 2 else separator


def _without_decoration(line: str, separator: str) -> str:
    line = line.lstrip("#% ")
    return re.sub(r"\s+(?=[(\[])", "", line) if separator == _SPACES else line  # "x (m)"


def _parse(text: str, first: int, separator: str, width: int) -> pd.DataFrame:
    # Lines that are skipped stay as blank rows, so that line numbers hold.
    body = "\n" * (first + 1) + _COMMENT.sub("", text.split("\n", first)[-1])
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("error", pd.errors.ParserWarning)
            cells = pd.read_csv(
                io.BytesIO((separator.join("_" * (width + 4)) + body).encode()),
                sep=r"\s+" if separator == _SPACES else separator,
                header=None,
                dtype=object,
                na_filter=False,
                skip_blank_lines=False,
                skipinitialspace=True,
            )
    except pd.errors.ParserError as error:
        if found := re.search(r"in line (\d+), saw (\d+)", str(error)):
            line, count = int(found[1]) - 1, found[2]
            raise ValueError(f"line {line} has {count} cells, not {width}") from None
        found = re.search(r"starting at row (\d+)", str(error))
        raise ValueError(
            f"line {found[1]} has an unclosed quote" if found else str(error)
        ) from None
    cells = cells.iloc[1:]  # the made-up first row, which left room for trailing separators
    filled = (cells != "").to_numpy()
    for line in cells.index[filled[:, width:].any(axis=1)]:
        if "".join(cells.loc[line].iloc[width:]).strip():
            raise ValueError(f"line {line} has more than the {width} cells of the other rows")
    cells = cells.loc[filled.any(axis=1)].iloc[:, :width].map(str.strip)
    return cells.loc[(cells != "").any(axis=1)]
