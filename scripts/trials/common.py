"""What the trials share: their command line, seeds, and a little geometry."""

import argparse

import numpy as np

UNPROMISED = ("relaxed", "fallback")  # the statuses that promise nothing


def make_parser(description: str | None, seed: int = 0) -> argparse.ArgumentParser:
    """Return a parser that has the options `--seed`, with that default, and `--jobs`."""
    parser = argparse.ArgumentParser(
        description=description, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("--seed", type=int, default=seed, help=f"default: {seed}")
    parser.add_argument("--jobs", type=int, default=1, help="the number of processes")
    return parser


def spawn_seeds(seed: int, count: int) -> list[int]:
    """Return that many independent seeds. A longer list starts with the shorter one."""
    return np.random.SeedSequence(seed).generate_state(count).tolist()


def off_course(way: complex, heading: float) -> float:
    """Return the angle from a heading to the direction `way`, x + iy, in radians within +-pi."""
    return float(np.angle(way * np.exp(-1j * heading)))
