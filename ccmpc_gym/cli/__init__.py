"""The `ccmpc-gym` command, with errors and warnings as one line each."""

import logging
import re
import sys
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from importlib import import_module
from typing import Any

from ccmpc_gym.cli.options import make_parser


def _show_warning(message: Warning | str, *_: Any, **__: Any) -> None:
    plain = re.sub(r"\x1b\[\d+m|WARN: ", "", str(message))  # Gymnasium's come coloured
    print("ccmpc-gym: warning:", *plain.split(), file=sys.stderr)


class _CompileNote(logging.Handler):
    said = False

    def emit(self, record: logging.LogRecord) -> None:
        if not self.said:
            self.said = True
            print("ccmpc-gym: compiling for some seconds; later runs reuse it", file=sys.stderr)


@contextmanager
def _saying_when_it_compiles() -> Iterator[None]:
    log, note = logging.getLogger("ccmpc_gym.compiled"), _CompileNote(logging.INFO)
    level = log.level
    log.addHandler(note)
    log.setLevel(logging.INFO)
    try:
        yield
    finally:
        log.removeHandler(note)
        log.setLevel(level)


def main(arguments: Sequence[str] | None = None) -> int:
    try:
        options = make_parser().parse_args(arguments)
        command = import_module(f"{__name__}.{options.command}")  # late, so that --help is quick
        with warnings.catch_warnings(), _saying_when_it_compiles():
            warnings.showwarning = _show_warning
            return command.main(options)
    except KeyboardInterrupt:
        print("ccmpc-gym: interrupted", file=sys.stderr)
        return 130
    except Exception as error:
        expected = isinstance(error, ValueError | OSError | ImportError)
        message = str(error) if expected else f"{type(error).__name__}: {error}"
        print("ccmpc-gym: error:", *message.split(), file=sys.stderr)
        return 2 if expected else 1
