"""`ccmpc-gym report`."""

from argparse import Namespace
from itertools import groupby

from ccmpc_gym.cli.tables import count_table, estimate_table
from ccmpc_gym.cli.terminal import make_console, printable
from ccmpc_gym.evaluation.output import is_estimate
from ccmpc_gym.evaluation.stored import read_stored


def main(options: Namespace) -> int:
    rows, notes, _ = read_stored(options.file)
    console = make_console()
    for estimates, alike in groupby(rows, is_estimate):  # a journal may hold both kinds
        console.print((estimate_table if estimates else count_table)(list(alike)))
    for line in notes:
        console.print(printable(line), soft_wrap=True)
    return 0
