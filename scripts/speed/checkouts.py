"""Runs this checkout's scripts on the package of any commit."""

import io
import os
import subprocess
import sys
import tempfile
import zipfile
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path

from scripts import ROOT

_ONE_THREAD = {"OMP_NUM_THREADS": "1", "OPENBLAS_NUM_THREADS": "1", "MKL_NUM_THREADS": "1"}


@dataclass(frozen=True)
class Checkout:
    """A folder that holds a `ccmpc_gym` package, and the name that tables show for it.

    A process that it starts has one thread. It imports the package from that folder, and the
    scripts and examples from this repository, so that two commits run the very same benchmark.
    """

    name: str
    folder: Path

    def run(self, module: str, *arguments: object) -> str:
        """Run a module to its end, and return what it printed.

        Args:
            module: the name that follows `python -m`.
            arguments: its command line.
        """
        variables = self._variables()
        command = module_command(module, *arguments)
        return subprocess.check_output(command, cwd=self.folder, env=variables, text=True).strip()

    def start(self, module: str, *arguments: object) -> subprocess.Popen[str]:
        """Start a module, with a line-buffered pipe to its input and one from its output."""
        return subprocess.Popen(
            module_command(module, *arguments),
            cwd=self.folder,
            env=self._variables(),
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            bufsize=1,
            text=True,
        )

    def _variables(self) -> dict[str, str]:
        search_path = os.pathsep.join([str(self.folder), str(ROOT)])
        return {**os.environ, **_ONE_THREAD, "PYTHONPATH": search_path}


THIS_CHECKOUT = Checkout("This checkout", ROOT)


def module_command(module: str, *arguments: object) -> list[str]:
    """Return the command `python -m module arguments`, with this interpreter."""
    return [sys.executable, "-m", module, *map(str, arguments)]


@contextmanager
def checked_out(revision: str) -> Iterator[Checkout]:
    """Copy the package of a git revision into a temporary folder, which is deleted afterwards."""
    command = ["git", "archive", "--format=zip", "--end-of-options", revision, "ccmpc_gym"]
    archive = subprocess.run(command, cwd=ROOT, capture_output=True)
    if archive.returncode != 0:
        reason = archive.stderr.decode().strip()
        raise ValueError(f"git cannot give the ccmpc_gym folder of {revision!r}: {reason}")
    with tempfile.TemporaryDirectory(prefix="ccmpc-gym-") as folder:
        zipfile.ZipFile(io.BytesIO(archive.stdout)).extractall(folder)
        yield Checkout(revision, Path(folder))
