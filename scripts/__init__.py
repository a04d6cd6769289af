"""Programs that measure the project. Run each from the repository's root, with `python -m`.

| Module | Purpose |
|---|---|
| `scripts.benchmark` | Runs the benchmarks in `speed/`, and compares them with another commit |
| `scripts.trials.*` | Count collisions and arrivals, for one kind of robot or sensor each |
| `scripts.paper.reproduce` | Makes the paper's tables and figures |
| `scripts.figures.*` | Draw the manual's pictures |
| `scripts.results` | Runs the commands in `page/`, and writes their tables into docs/results.md |
"""

from pathlib import Path

ROOT = Path(__file__).resolve().parents[1]  # of the repository
