"""The parts that `ccmpc-gym stress` measures."""

from statistics import fmean, stdev

from scripts.page.shell import Row, Shell
from scripts.tables import markdown


def stress(options: str, shell: Shell, plot: str = "") -> str:
    """Run `ccmpc-gym stress` with these options, and return a row for each filter.

    Its report has no share of relaxed steps, so that comes from plain episodes.
    """
    estimates = shell.report(f"ccmpc-gym stress {options} {plot}".strip())
    counts = shell.report(f"ccmpc-gym evaluate {options} --episodes 200")
    rows = [
        [
            f"`{row['filter']}`",
            _estimate(row),
            f"{count['relaxed_rate']:.2%}",
            row["found"],
            f"{row['counted_collisions']} in {row['counted_episodes']:,}",
            f"{row['bound']:.1e}",
        ]
        for row, count in zip(estimates, counts, strict=True)
    ]
    header = ["Filter", "Estimate (95% interval)", "Steps relaxed", "Found", "Counted"]
    return markdown([*header, "The count's bound"], rows)


def _estimate(row: Row) -> str:
    if not row["reliable"]:
        return f"None; under {row['ci_high']:.1e}"
    return f"{row['rate']:.1e} ({row['ci_low']:.1e} to {row['ci_high']:.1e})"


def against_a_count(shell: Shell) -> str:
    """Compare 20 short runs of `stress` with a plain count, where collisions are common."""
    shared = "--policy chase --filter paper"
    (count,) = shell.report(f"ccmpc-gym evaluate {shared} --episodes 10000 --seed 52")
    command = f"ccmpc-gym stress {shared} --episodes 100 --seed"
    shell.commands.append(f"{command} S  # 101 to 120")
    rows = []
    for seed in range(101, 121):
        rows += shell.report(f"{command} {seed}", listed=False)

    rates = [row["rate"] for row in rows]
    standard_error = stdev(rates) / len(rates) ** 0.5
    cells = [
        f"{count['collision_rate']:.2%} ({count['ci_low']:.2%} to {count['ci_high']:.2%})",
        f"{fmean(rates):.2%} ({standard_error:.2%})",
        sum(row["ci_low"] <= count["collision_rate"] <= row["ci_high"] for row in rows),
    ]
    header = ["Counted", "Mean of 20 runs (standard error)", "Intervals that hold the count"]
    return markdown(header, [cells])
