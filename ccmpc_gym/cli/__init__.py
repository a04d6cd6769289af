"""The `ccmpc-gym` command, which prints each error and warning as one line.

Each subcommand is the module of its name, with a function `main(options)`.
"""

import logging
import re
import sys
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from importlib import import_module
from typing import Any

from ccmpc_gym.cli import exit_codes
from ccmpc_gym.cli.options import make_parser


def main(arguments: Sequence[str] | None = None) -> int:
    """Run the command line, and return its exit code.

    Args:
        arguments: the words after `ccmpc-gym`; by default, those of this process.
    """
    try:
        options = make_parser().parse_args(arguments)
        command = import_module(f"{__name__}.{options.command}")  # late, so that --help is quick
        with warnings.catch_warnings(), _announcing_compilation():
            warnings.showwarning = _show_warning
            return command.main(options)
    except KeyboardInterrupt:
        print("ccmpc-gym: interrupted", file=sys.stderr)
        return exit_codes.INTERRUPTED
    except (ValueError, OSError, ImportError) as error:
        _print_one_line("error", str(error))
        return exit_codes.BAD_INPUT
    except Exception as error:
        _print_one_line("error", f"{type(error).__name__}: {error}")
        return exit_codes.UNEXPECTED_ERROR


def _print_one_line(severity: str, message: str) -> None:
    print(f"ccmpc-gym: {severity}:", *message.split(), file=sys.stderr)


def _show_warning(message: Warning | str, *_: Any, **__: Any) -> None:
    # Gymnasium's warnings come with colour codes and a prefix.
    _print_one_line("warning", re.sub(r"\x1b\[\d+m|WARN: ", "", str(message)))


class _CompilationNotice(logging.Handler):
    """Tells the user, once, that kernels are being compiled."""

    announced = False

    def emit(self, record: logging.LogRecord) -> None:
        if not self.announced:
            self.announced = True
            print("ccmpc-gym: compiling for some seconds; later runs reuse it", file=sys.stderr)


@contextmanager
def _announcing_compilation() -> Iterator[None]:
    logger = logging.getLogger("ccmpc_gym.compiled")
    notice = _CompilationNotice(logging.INFO)
    previous_level = logger.level
    logger.addHandler(notice)
    logger.setLevel(logging.INFO)
    try:
        yield
    finally:
        logger.removeHandler(notice)
        logger.setLevel(previous_level)
