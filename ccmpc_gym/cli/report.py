"""`ccmpc-gym report`, which prints a stored report or journal."""

from argparse import Namespace
from itertools import groupby

from ccmpc_gym.cli import exit_codes
from ccmpc_gym.cli.tables import count_table, estimate_table
from ccmpc_gym.cli.terminal import make_console, printable
from ccmpc_gym.evaluation.output import is_estimate
from ccmpc_gym.evaluation.stored import read_stored


def main(options: Namespace) -> int:
    """Run the command with its parsed options, and return the exit code."""
    stored = read_stored(options.file)
    console = make_console()
    # A journal may hold the rows of both `evaluate` and `stress`.
    for are_estimates, group in groupby(stored.rows, is_estimate):
        rows = list(group)
        console.print(estimate_table(rows) if are_estimates else count_table(rows))
    for line in stored.notes:
        console.print(printable(line), soft_wrap=True)
    return exit_codes.SUCCESS
