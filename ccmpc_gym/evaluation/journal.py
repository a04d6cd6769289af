"""An append-only JSON Lines file of finished work, from which a run resumes.

The first line is the header. Each other line is `{"run": name, "result": {"seed": ...}}`. From
format 2 on, the first result that a process adds to a run also has the run's `setup`. The results
of a `stress` run have `branches` too, and after each round comes `{"run": name, "estimate": ...}`.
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
_VERSION_OF_FORMAT_1 = "0.1.0"  # that format records no version, and only this release wrote it
_ENTRY_OPENING = '{"run": '


class Journal:
    """Holds a journal's results by run and seed, and appends new ones to its file.

    Opening one only reads it, and drops any line that was cut off while being written. Call
    `begin` before the first `add`.

    Args:
        path: the file, which need not exist yet.

    Attributes:
        version: the release that began the file.
        runs: for each run's name, its results as `finished` gives them.
        setups: for each run's name, its latest set-up; see `setup.py`.
        estimates: for each `stress` run's name, its latest estimate.
        cut_lines: the numbers of the lines that were dropped, counted from 1.
    """

    def __init__(self, path: str | os.PathLike[str]) -> None:
        self.path = Path(path)
        self.version = __version__
        self.runs: dict[str, dict[Hashable, dict[str, Any]]] = {}
        self.setups: dict[str, dict[str, Any]] = {}
        self.estimates: dict[str, dict[str, Any]] = {}
        self.cut_lines: list[int] = []

        content = _read_bytes(self.path)
        self._encoding = _encoding_of(content)
        lines = _numbered_lines(content.decode(self._encoding, errors="replace"))
        self._has_header = False
        if lines:
            (_, header), *entries = lines
            self._has_header = bool(entries) or not _is_cut_header(header)
        if self._has_header:
            self._read_header(header)
            for number, line in entries:
                self._read_entry(number, line)

    def finished(self, run: str) -> dict[Hashable, dict[str, Any]]:
        """Return the stored results of a run, by seed; for `stress`, by seed and branches."""
        return self.runs.get(run, {})

    def version_of(self, run: str) -> str:
        """Return the release that played a run's episodes."""
        return str(self.setups.get(run, {}).get("version", self.version))

    def begin(self) -> None:
        """Write the header, unless the file has a whole one."""
        if self._has_header:
            return
        self._has_header = True
        self._encoding = "utf-8"
        header = {"format": FORMAT, "kind": KIND, "version": __version__}
        self.path.write_text(json.dumps(header), encoding=self._encoding)

    def add(self, run: str, result: dict[str, Any], setup: dict[str, Any]) -> None:
        """Store a result, which must hold its `seed`, and the run's `setup` if that is new."""
        entry: dict[str, Any] = {"run": run, "result": result}
        if self.setups.get(run) != setup:
            self.setups[run] = setup
            entry["setup"] = setup
        self._append(entry)

    def add_estimate(self, run: str, estimate: dict[str, Any]) -> None:
        """Store what a `stress` run has found so far, if that is new."""
        estimate = json.loads(json.dumps(estimate))  # as it is read back, with lists for tuples
        if self.estimates.get(run) != estimate:
            self.estimates[run] = estimate
            self._append({"run": run, "estimate": estimate})

    def _append(self, entry: dict[str, Any]) -> None:
        # Lines start with their newline, so that an entry never joins one that was cut off.
        with self.path.open("a", encoding=self._encoding) as file:
            file.write("\n" + json.dumps(entry))

    def _read_header(self, line: str) -> None:
        header = _json_or_none(line)
        if not isinstance(header, dict) or header.get("kind") != KIND:
            raise ValueError(f"{self.path} is not a ccmpc-gym journal")
        if header.get("format") not in range(1, FORMAT + 1):
            raise ValueError(
                f"{self.path} has format {header.get('format')!r}, and this release reads up to "
                f"{FORMAT}; upgrade ccmpc-gym"
            )
        self.version = str(header.get("version", _VERSION_OF_FORMAT_1))

    def _read_entry(self, number: int, line: str) -> None:
        entry = _json_or_none(line)
        if _is_result(entry):
            result = entry["result"]
            self.runs.setdefault(entry["run"], {})[_key_of(result)] = result
            if "setup" in entry:
                self.setups[entry["run"]] = entry["setup"]
        elif _is_estimate(entry):
            self.estimates[entry["run"]] = entry["estimate"]
        elif entry is None and _start_alike(line, _ENTRY_OPENING):
            self.cut_lines.append(number)
        else:
            raise ValueError(f"{self.path}, line {number}: not a journal entry")


def _read_bytes(path: Path) -> bytes:
    if not path.exists():
        return b""
    if not path.is_file():
        raise ValueError(f"cannot resume from {path}: it is not a file")
    if path.stat().st_size > MAX_BYTES:
        raise ValueError(f"cannot read {path}: it is over {MAX_BYTES >> 30} GiB")
    return path.read_bytes()


def _encoding_of(content: bytes) -> str:
    # A power cut can leave zeros in place of the end of a write, which would look like UTF-16.
    written = content.rstrip(b"\0").ljust(4)
    return json.detect_encoding(written).removesuffix("-sig")


def _numbered_lines(text: str) -> list[tuple[int, str]]:
    """Return the lines that are not blank, without padding, each with its number."""
    lines = (line.strip("\0\x1a \t") for line in text.lstrip("\ufeff").splitlines())
    return [(number, line) for number, line in enumerate(lines, 1) if line]


def _json_or_none(line: str) -> Any:
    try:
        return json.loads(line)
    except (ValueError, RecursionError):
        return None


def _start_alike(line: str, opening: str) -> bool:
    """Return whether `line` agrees with `opening` as far as both go."""
    return line.startswith(opening) or opening.startswith(line)


def _is_cut_header(line: str) -> bool:
    """Return whether `line` is the start of a header of any format, and not all of it."""
    with_format_0 = re.sub(r"\d+", "0", line, count=1)
    opening = f'{{"format": 0, "kind": "{KIND}"'
    return _start_alike(with_format_0, opening) and _json_or_none(line) is None


def _names_a_run(entry: Any) -> bool:
    return isinstance(entry, dict) and isinstance(entry.get("run"), str)


def _is_result(entry: Any) -> bool:
    return (
        _names_a_run(entry)
        and isinstance(entry.get("result"), dict)
        and isinstance(entry["result"].get("seed"), int)
        and isinstance(entry.get("setup", {}), dict)
    )


def _is_estimate(entry: Any) -> bool:
    return _names_a_run(entry) and isinstance(entry.get("estimate"), dict)


def _key_of(result: dict[str, Any]) -> Hashable:
    if "branches" in result:  # the branches of an episode share its seed
        return repr((result["seed"], result["branches"]))
    return result["seed"]
