"""Printing to the terminal."""

import sys

from rich.console import Console

_PIPE_WIDTH = 200  # characters, so that a table is not folded in a file or a pipe


def make_console(stderr: bool = False) -> Console:
    """Return a console that prints text as it is, with no markup, to stdout or to stderr."""
    console = Console(stderr=stderr, markup=False, highlight=False, emoji=False)
    if not console.is_terminal:
        console.width = _PIPE_WIDTH
    return console


def note(text: str) -> None:
    """Print a remark to stderr, so that it stays out of the results."""
    make_console(stderr=True).print(text, soft_wrap=True)


def printable(text: str) -> str:
    """Escape the control characters in a file's text, and what the terminal cannot encode."""
    text = "".join(char if char.isprintable() else repr(char).strip("'") for char in text)
    encoding = sys.stdout.encoding or "utf-8"
    return text.encode(encoding, "backslashreplace").decode(encoding)
