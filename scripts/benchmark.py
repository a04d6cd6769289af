"""Time the filter in this checkout, and compare it with another commit.

    python -m scripts.benchmark steps --against HEAD~1
    python -m scripts.benchmark steps --scenes arm team --solver clarabel
    python -m scripts.benchmark ipopt cbfpy --quick

Run it on an otherwise idle machine. It needs the extras benchmark, arms and examples, and the
benchmark arms also needs example-robot-data.
"""

import argparse
import math
import subprocess
import sys
from contextlib import ExitStack

from scripts.speed import steps
from scripts.speed.catalogue import BENCHMARKS
from scripts.speed.checkouts import THIS_CHECKOUT, Checkout, checked_out

QUICK_EFFORT = 0.05  # the share of the usual work that --quick does
STEPS = "steps"  # the one benchmark in which two commits take turns


def parse_options() -> argparse.Namespace:
    descriptions = {STEPS: "Whole filtered steps, for every kind of robot"}
    descriptions |= {name: benchmark.description for name, benchmark in BENCHMARKS.items()}
    lines = [f"  {name:20}{description}" for name, description in descriptions.items()]
    parser = argparse.ArgumentParser(
        prog="python -m scripts.benchmark",
        description=__doc__,
        epilog="\n".join(["benchmarks:", *lines]),
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )
    parser.add_argument(
        "names", nargs="+", choices=descriptions, metavar="NAME", help="the benchmarks to run"
    )
    parser.add_argument(
        "--against", metavar="COMMIT", help="also time the package of this git revision"
    )
    parser.add_argument("--quick", action="store_true", help="do a twentieth of the work")

    for_steps = parser.add_argument_group("options of the benchmark steps")
    for_steps.add_argument(
        "--scenes",
        nargs="+",
        choices=steps.SCENE_NAMES,
        metavar="SCENE",
        help=f"any of {', '.join(steps.SCENE_NAMES)} (default: all)",
    )
    for_steps.add_argument(
        "--episodes",
        type=int,
        help=f"for each scene (default: {steps.EPISODES}); the slow scenes run a share of them",
    )
    for_steps.add_argument("--solver", help=f"default: {steps.SOLVER}")

    options = parser.parse_args()
    if options.episodes is not None and options.episodes < 1:
        parser.error("--episodes must be at least 1")
    if STEPS not in options.names and (options.scenes or options.episodes or options.solver):
        parser.error("--scenes, --episodes and --solver are options of the benchmark steps")
    return options


def measure(name: str, other: Checkout | None, options: argparse.Namespace) -> str:
    """Return the tables of one benchmark, for this checkout and for `other` if there is one."""
    effort = QUICK_EFFORT if options.quick else 1.0
    if name == STEPS:
        return steps.table(
            other,
            scenes=options.scenes or steps.SCENE_NAMES,
            episodes=options.episodes or math.ceil(steps.EPISODES * effort),
            solver=options.solver or steps.SOLVER,
        )

    def tables_in(checkout: Checkout) -> str:
        return checkout.run("scripts.speed.catalogue", name, effort)

    if other is None:
        return tables_in(THIS_CHECKOUT)
    return "\n\n".join(
        f"### {checkout.name}\n\n{tables_in(checkout)}" for checkout in (other, THIS_CHECKOUT)
    )


def main() -> None:
    options = parse_options()
    try:
        with ExitStack() as stack:
            other = None
            if options.against is not None:
                other = stack.enter_context(checked_out(options.against))
            for name in options.names:
                print(f"## {name}\n\n{measure(name, other, options)}\n", flush=True)
    except (ValueError, OSError, subprocess.CalledProcessError) as error:
        sys.exit(f"error: {error}")


if __name__ == "__main__":
    main()
