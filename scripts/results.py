"""Measure parts of docs/results.md, and write their figures into it.

    python -m scripts.results --only crowd maze

A part stands between `<!-- name -->` and `<!-- end -->` on the page, and the text round it is left
alone. Each is written as soon as it is measured, with the commands that gave it. The timed parts
need an otherwise idle machine.
"""

import argparse
import re
import subprocess
import sys
from pathlib import Path

from ccmpc_gym.evaluation.output import replacing
from scripts import ROOT
from scripts.page.parts import NEED_RECORDINGS, PARTS
from scripts.page.shell import Shell


def with_part(page: str, name: str, body: str) -> str:
    """Return the page's text, with `body` in the place of the part `name`."""
    pattern = rf"(<!-- {re.escape(name)} -->\n).*?(<!-- end -->)"
    changed, count = re.subn(
        pattern, lambda markers: f"{markers[1]}{body}\n{markers[2]}", page, flags=re.DOTALL
    )
    if count != 1:
        raise ValueError(f"the page must have one place for the part {name}, and has {count}")
    return changed


def parse_options() -> argparse.Namespace:
    parser = argparse.ArgumentParser(
        prog="python -m scripts.results",
        description=__doc__,
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )
    parser.add_argument(
        "--only",
        nargs="+",
        choices=PARTS,
        default=list(PARTS),
        metavar="PART",
        help=f"any of {', '.join(PARTS)} (default: all)",
    )
    parser.add_argument("--data", type=Path, help="the folder with the two recordings")
    parser.add_argument("--jobs", type=int, default=2, help="for the parts that are not timed")
    parser.add_argument("--page", type=Path, default=ROOT / "docs/results.md")
    options = parser.parse_args()
    for name in options.only:
        if name in NEED_RECORDINGS and options.data is None:
            parser.error(f"the part {name} needs --data")
    return options


def measure(name: str, options: argparse.Namespace) -> str:
    """Return the part's commands and its figures, as Markdown."""
    shell = Shell(options.jobs, options.data)
    figures = PARTS[name](shell)
    return "\n".join(["```sh", *shell.commands, "```", "", figures]).rstrip()


def main() -> None:
    options = parse_options()
    try:
        for name in options.only:
            with_part(options.page.read_text(), name, "")  # fail now, not after hours of work
        for name in options.only:
            body = measure(name, options)
            page = with_part(options.page.read_text(), name, body)
            with replacing(options.page) as draft:
                draft.write_text(page)
            print(f"## {name}\n\n{body}\n", flush=True)
    except (ValueError, OSError, subprocess.CalledProcessError) as error:
        sys.exit(f"error: {error}")


if __name__ == "__main__":
    main()
