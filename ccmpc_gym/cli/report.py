"""`ccmpc-gym report`."""

from argparse import Namespace

from ccmpc_gym.cli.terminal import as_table, make_console, printable
from ccmpc_gym.evaluation.stored import read_stored


def main(options: Namespace) -> int:
    rows, notes = read_stored(options.file)
    console = make_console()
    console.print(as_table(rows))
    for line in notes:
        console.print(printable(line), soft_wrap=True)
    return 0
