"""An append-only JSON Lines file of finished work, from which a run resumes."""

import json
import os
from pathlib import Path
from typing import Any

MAX_BYTES = 4 * 2**30
_HEADER = {"format": 1, "kind": "ccmpc-gym journal"}


class Journal:
    """Results by run and seed. A line that was cut off while being written is dropped."""

    def __init__(self, path: str | os.PathLike[str]) -> None:
        self.path = Path(path)
        self._runs: dict[str, dict[int, dict[str, Any]]] = {}
        if self.path.exists() and not self.path.is_file():
            raise ValueError(f"cannot resume from {self.path}: it is not a file")
        if self.path.exists() and self.path.stat().st_size > MAX_BYTES:
            raise ValueError(f"cannot resume from {self.path}: it is over {MAX_BYTES >> 30} GiB")
        content = self.path.read_bytes() if self.path.exists() else b""
        self._encoding = json.detect_encoding(content).removesuffix("-sig")
        lines = content.decode(self._encoding, errors="replace").lstrip("\ufeff").splitlines()
        self._read(lines)
        if not any(line.strip() for line in lines):
            self._append(json.dumps(_HEADER))

    def _read(self, lines: list[str]) -> None:
        entries = [(number, line) for number, line in enumerate(lines, 1) if line.strip()]
        for index, (number, line) in enumerate(entries):
            try:
                entry = json.loads(line)
            except (ValueError, RecursionError):
                entry = None
            if index == 0:
                if entry != _HEADER:
                    raise ValueError(f"{self.path} is not a ccmpc-gym journal of format 1")
            elif isinstance(entry, dict) and _is_result(entry):
                self._runs.setdefault(entry["run"], {})[entry["result"]["seed"]] = entry["result"]
            elif entry is not None or not line.startswith('{"run": '[: len(line)]):
                raise ValueError(f"{self.path}, line {number}: not a journal entry")

    def finished(self, run: str) -> dict[int, dict[str, Any]]:
        return self._runs.get(run, {})

    def add(self, run: str, result: dict[str, Any]) -> None:
        """Store a result, which must hold its `seed`."""
        self._append("\n" + json.dumps({"run": run, "result": result}))

    def _append(self, text: str) -> None:
        # Lines start with their newline, so that an entry never joins one that was cut off.
        with self.path.open("a", encoding=self._encoding) as file:
            file.write(text)


def _is_result(entry: dict[str, Any]) -> bool:
    result = entry.get("result")
    has_seed = isinstance(result, dict) and isinstance(result.get("seed"), int)
    return has_seed and isinstance(entry.get("run"), str)
