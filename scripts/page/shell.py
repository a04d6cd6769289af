"""Runs the commands of a part, and keeps them for the page to show."""

import json
import shlex
import subprocess
import sys
import tempfile
from pathlib import Path
from typing import Any

from scripts import ROOT

Row = dict[str, Any]  # one row of a report's JSON file

_PROGRAMS = {"python": [sys.executable], "ccmpc-gym": [sys.executable, "-m", "ccmpc_gym"]}


class Shell:
    """Runs commands in the repository's root, and lists them in `commands`.

    Args:
        jobs: the number of processes for a parallel command.
        data: the folder that the word DATA stands for in a command.
    """

    def __init__(self, jobs: int, data: Path | None) -> None:
        self._jobs = jobs
        self._data = data
        self.commands: list[str] = []

    def run(self, command: str, parallel: bool = False) -> str:
        """Run and list a command, and return its output. If `parallel`, it also gets `--jobs`."""
        self.commands.append(command)
        unlisted = ["--jobs", str(self._jobs)] if parallel else []
        return self._output(command, unlisted)

    def report(self, command: str, listed: bool = True) -> list[Row]:
        """Run a `ccmpc-gym` command in parallel, and return the rows of its report.

        A part that lists one line for several commands passes `listed=False` for them.
        """
        if listed:
            self.commands.append(command)
        with tempfile.TemporaryDirectory() as folder:
            path = Path(folder, "report.json")
            self._output(command, ["--json", str(path), "--jobs", str(self._jobs)])
            return json.loads(path.read_text())["rows"]

    def _output(self, command: str, unlisted: list[str]) -> str:
        """The page does not show the `unlisted` arguments, so they must not change the figures."""
        program, *words = shlex.split(command)
        if self._data is not None:
            words = [word.replace("DATA", str(self._data.resolve())) for word in words]
        arguments = [*_PROGRAMS[program], *words, *unlisted]
        return subprocess.check_output(arguments, cwd=ROOT, text=True).strip()
