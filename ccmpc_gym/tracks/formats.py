"""Decodes a file's bytes as text, and names the format of a file that is no table of text."""

import codecs
import re
from pathlib import Path

MAX_BYTES = 200_000_000

_AS_DATA_FRAME = "or read it with pandas, and pass the DataFrame as tracks="
# The bytes that each binary format begins with.
_SIGNATURES = {
    b"\xd0\xcf\x11\xe0": "an Excel workbook",
    b"PK\x03\x04": "a zip archive",
    b"\x1f\x8b": "a gzip archive",
    b"PAR1": "a Parquet file",
    b"\x89HDF": "an HDF5 file",
    b"\x93NUMPY": "a NumPy array",
    b"MATLAB 5.0 MAT": "a MATLAB file",
}
# Spreadsheets are zip archives, which these bytes further in tell apart.
_ZIPPED = {b"xl/workbook": "an Excel workbook", b"opendocument.spreadsheet": "an ODS workbook"}
# How the text of each markup format begins.
_MARKUP = {
    "JSON": re.compile(r"\s*(\{\s*[\"}]|\[\s*[\[{\"\]]|\[\s*-?[\d.]+\s*,)"),
    "an Excel workbook in XML": re.compile(r"\s*<\?xml.{0,200}Excel\.Sheet", re.DOTALL),
    "XML or HTML": re.compile(r"\s*<[?!\w]"),
}


def read_text(path: Path) -> str:
    """Return the decoded text of the file at `path`, or raise a `ValueError` that says why not."""
    if not path.is_file():
        raise ValueError("it is not a file" if path.exists() else "no such file")
    if path.stat().st_size > MAX_BYTES:
        raise ValueError(f"it is over the limit of {MAX_BYTES // 10**6} MB; cut it into parts")
    try:
        content = path.read_bytes()
    except OSError as error:
        raise ValueError(f"it cannot be read: {error.strerror}") from None
    if name := _binary_format(content):
        raise ValueError(f"it is {name}, not a text file; export it as CSV, {_AS_DATA_FRAME}")
    return decode(content)


def refuse_markup(text: str) -> None:
    """Raise if `text` looks like JSON, XML or HTML.

    Call it only once the text has failed as a table, since a table's title may begin with anything.
    """
    for name, pattern in _MARKUP.items():
        if pattern.match(text[:1000]):
            raise ValueError(f"it is {name}, not a table; export it as CSV, {_AS_DATA_FRAME}")


def decode(content: bytes) -> str:
    """Decode `content` from any usual encoding, with plain line ends, spaces and minus signs."""
    encoding = _guess_encoding(content[:200])
    try:
        text = content.decode(encoding)
    except UnicodeDecodeError:
        if encoding != "utf-8":
            raise ValueError(f"it is not valid {encoding} text; is it cut short?") from None
        text = content.decode("latin-1")  # an older Windows or Mac code page
    if "\0" in text:
        raise ValueError("it is not a text file; export it as CSV")
    text = text.replace("\r\n", "\n").replace("\r", "\n")
    text = text.replace("\N{NO-BREAK SPACE}", " ")
    text = text.replace("\N{BYTE ORDER MARK}", "")
    text = text.replace("\N{MINUS SIGN}", "-")
    return text.rstrip("\x1a")  # DOS's mark for the end of a file


def _binary_format(content: bytes) -> str | None:
    for signature, name in _SIGNATURES.items():
        if content.startswith(signature):
            spreadsheets = (kind for mark, kind in _ZIPPED.items() if mark in content)
            return next(spreadsheets, name)
    return None


def _guess_encoding(head: bytes) -> str:
    if head.startswith((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE)):
        return "utf-32"
    if head.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        return "utf-16"
    if head.count(0) > len(head) / 4:  # in UTF-16, every other byte of ASCII text is zero
        zeros_come_first = head[::2].count(0) > head[1::2].count(0)
        return "utf-16-be" if zeros_come_first else "utf-16-le"
    return "utf-8"
