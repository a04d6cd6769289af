"""What the benchmarks share: a stopwatch, a summary of times, and a new process."""

import subprocess
import time
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from ccmpc_gym.checks import Array
from scripts.speed.checkouts import module_command
from scripts.tables import markdown

SEED = 2  # of the benchmarks' episodes


def seconds_of(work: Callable[..., Any], *arguments: Any, **keywords: Any) -> float:
    """Call `work` with these arguments, and return the seconds that it took."""
    began = time.perf_counter()
    work(*arguments, **keywords)
    return time.perf_counter() - began


def summary(times: Array, style: str = ".3g") -> list[str]:
    """Return the mean, the median and the 99th percentile of `times`, formatted in `style`."""
    figures = times.mean(), np.median(times), np.percentile(times, 99)
    return [format(figure, style) for figure in figures]


def table_of_cases(milliseconds: Mapping[str, Array]) -> str:
    """Return a table with the summary of each case's times, and its mean against the first's."""
    first_mean = next(iter(milliseconds.values())).mean()
    rows = [
        [name, *summary(times), f"{times.mean() / first_mean:.2f}"]
        for name, times in milliseconds.items()
    ]
    return markdown(["Case", "Mean, ms", "Median", "p99", "Mean against the first row"], rows)


def run_fresh(program: str, *arguments: object, variables: Mapping[str, str] | None = None) -> str:
    """Run a program of `fresh/` in a new process, on the same package, and return its output.

    Args:
        program: the name of its module.
        arguments: its command line.
        variables: its environment variables, if they are not those of this process.
    """
    command = module_command(f"scripts.speed.fresh.{program}", *arguments)
    return subprocess.check_output(command, env=variables, text=True)
