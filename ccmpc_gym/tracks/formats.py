"""From a file's bytes to text, and the names of the formats that are not."""

import codecs
import re
from pathlib import Path

MAX_BYTES = 200_000_000

_AS_DATA_FRAME = "or read it with pandas, and pass the DataFrame as tracks="
_SIGNATURES = {
    b"\xd0\xcf\x11\xe0": "an Excel workbook",
    b"PK\x03\x04": "a zip archive",
    b"\x1f\x8b": "a gzip archive",
    b"PAR1": "a Parquet file",
    b"\x89HDF": "an HDF5 file",
    b"\x93NUMPY": "a NumPy array",
    b"MATLAB 5.0 MAT": "a MATLAB file",
}
_ZIPPED = {b"xl/workbook": "an Excel workbook", b"opendocument.spreadsheet": "an ODS workbook"}
_MARKUP = {
    "JSON": re.compile(r"\s*(\{\s*[\"}]|\[\s*[\[{\"\]]|\[\s*-?[\d.]+\s*,)"),
    "an Excel workbook in XML": re.compile(r"\s*<\?xml.{0,200}Excel\.Sheet", re.DOTALL),
    "XML or HTML": re.compile(r"\s*<[?!\w]"),
}


def read_text(path: Path) -> str:
    if not path.is_file():
        raise ValueError("it is not a file" if path.exists() else "no such file")
    if path.stat().st_size > MAX_BYTES:
        raise ValueError(f"it is over the limit of {MAX_BYTES // 10**6} MB; cut it into parts")
    try:
        content = path.read_bytes()
    except OSError as error:
        raise ValueError(f"it cannot be read: {error.strerror}") from None
    for signature, name in _SIGNATURES.items():
        if content.startswith(signature):
            inside = (kind for mark, kind in _ZIPPED.items() if mark in content)
            raise ValueError(
                f"it is {next(inside, name)}, not a text file; export it as CSV, {_AS_DATA_FRAME}"
            )
    return decode(content)


def refuse_markup(text: str) -> None:
    """For text that failed as a table, since a table's title may begin with anything."""
    for name, pattern in _MARKUP.items():
        if pattern.match(text[:1000]):
            raise ValueError(f"it is {name}, not a table; export it as CSV, {_AS_DATA_FRAME}")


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
