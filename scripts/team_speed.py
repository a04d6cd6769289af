"""Time a team's step for each robot, in turns with ORCA and with another checkout's lone filters.

python scripts/team_speed.py CHECKOUT
"""

import argparse
import json
import subprocess
import sys
from collections import Counter, defaultdict
from pathlib import Path

from compare_speed import HERE, in_checkout, require_checkout
from tables import markdown
from team_trials import Row, run, seeds_of

from ccmpc_gym.teams import parallel_env

_SIZES = {8: 4, 64: 4, 1024: 16}  # robots, and the side of their square


def table(other: Path, scenes: int, seed: int) -> str:
    command = [sys.executable, str(HERE.resolve() / "lone_filters.py")]
    totals = defaultdict[tuple[int, str], Counter](Counter)
    with subprocess.Popen(command, bufsize=1, stdin=-1, stdout=-1, **in_checkout(other)) as worker:
        assert worker.stdin and worker.stdout
        for turn, own in enumerate(seeds_of(seed, scenes + 1)):
            for count, side in _SIZES.items() if turn else [(8, 4)]:  # the first turn compiles
                row = Row("", {"robots": count, "side": side})
                tallies = {method: run(row, method, own) for method in ("Ours", "ORCA")}
                if count <= 64:
                    (env := parallel_env(**row.keywords)).reset(seed=own)
                    scene = [env.states[:, :2].tolist(), env.goals.tolist()]
                    print(json.dumps(scene), file=worker.stdin)
                    tallies["lone"] = json.loads(worker.stdout.readline())
                for method, tally in tallies.items() if turn else ():
                    totals[count, method].update(tally)

    def each(count: int, method: str, key: str = "ns") -> float:
        return totals[count, method][key] / (1e3 * count * totals[count, method]["steps"])

    rows = []
    for count, side in _SIZES.items():
        ours, against = each(count, "Ours"), ["", ""]
        if (count, "lone") in totals:
            lone = (each(count, "lone", key) for key in ("ns", "ns in steps"))
            against = [f"{one:,.0f} ({ours / one:.2f})" for one in lone]
        rows.append([f"{count:,}", side, f"{ours:.0f}", *against, f"{each(count, 'ORCA'):.1f}"])
    header = "Ours, us", "Lone filters, us (ours against it)", "Their `step` alone", "ORCA, us"
    return markdown(["Robots", "Side, m", *header], rows)


def main() -> None:
    parser = argparse.ArgumentParser(description="Time a team's filter against lone ones.")
    parser.add_argument(
        "other", type=Path, help="the folder that holds the lone filters' ccmpc_gym"
    )
    parser.add_argument("--scenes", type=int, default=30)
    parser.add_argument("--seed", type=int, default=1)
    options = parser.parse_args()
    require_checkout(options.other)
    print(table(options.other, options.scenes, options.seed))


if __name__ == "__main__":
    main()
