"""Measure, and write the figures into docs/results.md, part by part.

python scripts/results.py --only crowd maze --data FOLDER --against CHECKOUT

A part stands between `<!-- name -->` and `<!-- end -->` on the page, and the text round it is left
alone. Each is written as soon as it is measured, with the commands that gave it. The timed parts
need an otherwise idle machine.
"""

import argparse
import re
import subprocess
import sys
from pathlib import Path

from results_parts import PARTS, ROOT, Run

from ccmpc_gym.evaluation.output import replacing

PAGE = ROOT / "docs/results.md"


def with_part(page: str, name: str, body: str) -> str:
    pattern = rf"(<!-- {re.escape(name)} -->\n).*?(<!-- end -->)"
    changed, count = re.subn(
        pattern, lambda found: f"{found[1]}{body}\n{found[2]}", page, flags=re.S
    )
    if count != 1:
        raise ValueError(f"the page must have one place for the part {name}, and has {count}")
    return changed


def main() -> None:
    parser = argparse.ArgumentParser(description="Measure, and write the results page.")
    add = parser.add_argument
    add(
        "--only",
        nargs="+",
        choices=PARTS,
        default=list(PARTS),
        metavar="PART",
        help=", ".join(PARTS),
    )
    add("--data", type=Path, help="the folder with the two recordings, for their parts")
    add("--against", type=Path, help="a checkout of release 0a4bab1, to time against")
    add("--jobs", type=int, default=2, help="for the parts that are not timed")
    add("--page", type=Path, default=PAGE)
    options = parser.parse_args()
    needs = dict.fromkeys(["recordings", "forecasts"], "data")
    needs |= dict.fromkeys(["speed", "time-arms", "time-teams"], "against")
    for name, option in needs.items():
        if name in options.only and getattr(options, option) is None:
            parser.error(f"the part {name} needs --{option}")
    try:
        for name in options.only:
            with_part(options.page.read_text(), name, "")  # before hours of work
        for name in options.only:
            run = Run(options.jobs, {"DATA": options.data, "CHECKOUT": options.against})
            figures = PARTS[name](run)
            body = "\n".join(["```sh", *run.commands, "```", "", figures]).rstrip()
            page = with_part(options.page.read_text(), name, body)
            with replacing(options.page) as draft:
                draft.write_text(page)
            print(f"## {name}\n\n{body}\n", flush=True)
    except (ValueError, OSError, subprocess.CalledProcessError) as error:
        sys.exit(f"error: {error}")


if __name__ == "__main__":
    main()
