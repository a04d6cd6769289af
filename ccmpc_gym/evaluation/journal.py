"""An append-only JSON Lines file of finished work, from which a run resumes.

The first line is the header. Each other line is `{"run": name, "result": {"seed": ...}}`. From
format 2 on, the first result that a process adds to a run also has the run's `setup`. The results
of a splitting run have `branches` too, and after each round comes `{"run": name, "estimate": ...}`.
"""

import json
import os
import re
from collections.abc import Hashable
from pathlib import Path
from typing import Any

from ccmpc_gym.version import __version__

MAX_BYTES = 4 * 2**30
FORMAT = 2
KIND = "ccmpc-gym journal"
_VERSION_OF_FORMAT_1 = "0.1.0"  # it recorded none, and only this release wrote it


class Journal:
    """Results by run and seed. A line that was cut off while being written is dropped.

    Opening one only reads it; `begin` comes before the first `add`.
    """

    def __init__(self, path: str | os.PathLike[str]) -> None:
        self.path, self.version = Path(path), __version__
        self.runs: dict[str, dict[Hashable, dict[str, Any]]] = {}
        self.estimates: dict[str, dict[str, Any]] = {}  # the latest of each splitting run
        self.cut_lines: list[int] = []
        self.setups: dict[str, dict[str, Any]] = {}
        if self.path.exists() and not self.path.is_file():
            raise ValueError(f"cannot resume from {self.path}: it is not a file")
        if self.path.exists() and self.path.stat().st_size > MAX_BYTES:
            raise ValueError(f"cannot read {self.path}: it is over {MAX_BYTES >> 30} GiB")
        content = self.path.read_bytes() if self.path.exists() else b""
        # A power cut can leave zeros in place of the end of a write.
        self._encoding = json.detect_encoding(content.rstrip(b"\0").ljust(4)).removesuffix("-sig")
        lines = content.decode(self._encoding, errors="replace").lstrip("\ufeff").splitlines()
        stripped = (line.strip("\0\x1a \t") for line in lines)
        entries = [(number, line) for number, line in enumerate(stripped, 1) if line]
        self._has_header = bool(entries) and not (len(entries) == 1 and _cut_header(entries[0][1]))
        if self._has_header:
            self._read_header(_parsed(entries[0][1]))
            for number, line in entries[1:]:
                self._read_entry(number, line)

    def _read_header(self, header: Any) -> None:
        if not isinstance(header, dict) or header.get("kind") != KIND:
            raise ValueError(f"{self.path} is not a ccmpc-gym journal")
        if header.get("format") not in range(1, FORMAT + 1):
            raise ValueError(
                f"{self.path} has format {header.get('format')!r}, and this release reads up to "
                f"{FORMAT}; upgrade ccmpc-gym"
            )
        self.version = str(header.get("version", _VERSION_OF_FORMAT_1))

    def _read_entry(self, number: int, line: str) -> None:
        entry = _parsed(line)
        if isinstance(entry, dict) and _is_result(entry):
            result = entry["result"]
            key = repr((result["seed"], result["branches"])) if "branches" in result else None
            self.runs.setdefault(entry["run"], {})[key or result["seed"]] = result
            if "setup" in entry:
                self.setups[entry["run"]] = entry["setup"]
        elif isinstance(entry, dict) and _is_estimate(entry):
            self.estimates[entry["run"]] = entry["estimate"]
        elif entry is not None or not line.startswith('{"run": '[: len(line)]):
            raise ValueError(f"{self.path}, line {number}: not a journal entry")
        else:
            self.cut_lines.append(number)

    def finished(self, run: str) -> dict[Hashable, dict[str, Any]]:
        return self.runs.get(run, {})

    def version_of(self, run: str) -> str:
        """The release that made the run's episodes."""
        return str(self.setups.get(run, {}).get("version", self.version))

    def begin(self) -> None:
        """Write the header, unless the file has a whole one."""
        if not self._has_header:
            self._encoding, self._has_header = "utf-8", True
            header = {"format": FORMAT, "kind": KIND, "version": __version__}
            self.path.write_text(json.dumps(header), encoding=self._encoding)

    def add(self, run: str, result: dict[str, Any], setup: dict[str, Any]) -> None:
        """Store a result, which must hold its `seed`, and the run's `setup` if that is new."""
        entry: dict[str, Any] = {"run": run, "result": result}
        if self.setups.get(run) != setup:
            self.setups[run] = entry["setup"] = setup
        self._append(entry)

    def add_estimate(self, run: str, estimate: dict[str, Any]) -> None:
        """Store what a splitting run has found so far, if that is new."""
        estimate = json.loads(json.dumps(estimate))
        if self.estimates.get(run) != estimate:
            self.estimates[run] = estimate
            self._append({"run": run, "estimate": estimate})

    def _append(self, entry: dict[str, Any]) -> None:
        # Lines start with their newline, so that an entry never joins one that was cut off.
        with self.path.open("a", encoding=self._encoding) as file:
            file.write("\n" + json.dumps(entry))


def _parsed(line: str) -> Any:
    try:
        return json.loads(line)
    except (ValueError, RecursionError):
        return None


def _cut_header(line: str) -> bool:
    """Whether `line` is the start of a header of any format, and not all of it."""
    start = re.sub(r"\d+", "0", line, count=1)
    opening = f'{{"format": 0, "kind": "{KIND}"'
    return start[: len(opening)] == opening[: len(start)] and _parsed(line) is None


def _is_result(entry: dict[str, Any]) -> bool:
    result = entry.get("result")
    has_seed = isinstance(result, dict) and isinstance(result.get("seed"), int)
    return (
        has_seed and isinstance(entry.get("run"), str) and isinstance(entry.get("setup", {}), dict)
    )


def _is_estimate(entry: dict[str, Any]) -> bool:
    return isinstance(entry.get("run"), str) and isinstance(entry.get("estimate"), dict)
