"""What the commands print."""

import sys

from rich.console import Console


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
