"""The parts that `ccmpc-gym evaluate` measures with the built-in policies."""

from collections.abc import Iterable

from scripts.page.columns import COLLISIONS_WITH_INTERVAL, MODEL_ERROR, TRACKING_RMS, table
from scripts.page.shell import Row, Shell

_CROSSING_COLUMNS = "Filter", "Options", COLLISIONS_WITH_INTERVAL, "Arrive", "Steps relaxed"
_POOR_DETECTOR = "--env detector_ids=False detector_noise=0.05 detector_misses=0.1"


def _evaluate(shell: Shell, options: str) -> list[Row]:
    return shell.report(f"ccmpc-gym evaluate {options}")


def _evaluate_variants(shell: Shell, shared: str, variants: Iterable[str]) -> list[Row]:
    """Run one command for each variant, which the column "Options" then shows."""
    shell.commands.append(f"ccmpc-gym evaluate {shared} OPTIONS")
    rows = []
    for variant in variants:
        report = shell.report(f"ccmpc-gym evaluate {shared} {variant}", listed=False)
        rows += [row | {"options": _label(variant)} for row in report]
    return rows


def _label(variant: str) -> str:
    words = []
    if variant.startswith(_POOR_DETECTOR):
        words.append("Poor detector")
    rest = variant.removeprefix(_POOR_DETECTOR).strip()
    if rest:
        words.append(f"`{rest}`")
    return " ".join(words)


def safety(shell: Shell) -> str:
    """Measure three policies under each preset, on the orbits."""
    rows = _evaluate(
        shell,
        "--seed 1 --episodes 1000 --policy mpc random chase --noise-var 0.1 0.6 "
        "--filter none deterministic paper robust --plot docs/images/safety.png",
    )
    outcomes = "Collisions", "Exits", TRACKING_RMS, "Steps changed", "Steps relaxed"
    return table(rows, "Policy", "Noise", "Filter", *outcomes)


def harder(shell: Shell) -> str:
    """Measure the chaser with no noise, with faster or more obstacles, and with a shorter step."""
    variants = [
        "--noise-var 0",
        "--env 'angular_speeds=(1.6,-0.8)'",
        "--env 'angular_speeds=(2.4,-1.2)'",
        "--env 'angular_speeds=(0.8,-0.4,0.6,-0.7,1.0,-0.2)'",
        "--env dt=0.05",
    ]
    shared = "--seed 1 --episodes 200 --policy chase --filter robust"
    rows = _evaluate_variants(shell, shared, variants)
    return table(rows, "Options", "Collisions", "Exits", "Steps relaxed")


def steering(shell: Shell) -> str:
    """Measure `smooth` beside `robust`."""
    shared = "--seed 1 --episodes 1000"
    rows = _evaluate(shell, f"{shared} --filter robust smooth --policy follow --noise-var 0.1 0.6")
    rows += _evaluate(shell, f"{shared} --filter smooth --policy chase random --noise-var 0.6")
    outcomes = "Collisions", "Steps relaxed", "Exits", TRACKING_RMS, "Steps changed"
    return table(rows, "Policy", "Filter", "Noise", *outcomes, "Action change")


def short_steps(shell: Shell) -> str:
    """Measure episodes of 20 s at 50 Hz and at 100 Hz."""
    variants = "--env dt=0.02 max_steps=1000", "--env dt=0.01 max_steps=2000"
    shared = "--seed 1 --episodes 100 --policy follow chase --filter robust"
    rows = _evaluate_variants(shell, shared, variants)
    return table(rows, "Options", "Policy", "Collisions", "Exits", TRACKING_RMS, "Steps relaxed")


def wrong_model(shell: Shell) -> str:
    """Measure a robot that has a delay, a lag or a noisy state, which its model lacks."""
    variants = []
    for flaw in ("delay=1", "delay=2", "motor_lag=0.2", "state_noise=0.03"):
        variants += [f"--env {flaw}", f"--env {flaw} --set watch_model=False"]
    variants += [f"--env {delay} --set {delay}" for delay in ("delay=1", "delay=2")]
    shared = "--seed 1 --episodes 100 --policy follow --filter robust"
    rows = _evaluate_variants(shell, shared, variants)
    return table(rows, "Options", "Collisions", "Steps relaxed", MODEL_ERROR, TRACKING_RMS)


def crowd(shell: Shell) -> str:
    """Measure crossings of the simulated crowd, with a perfect detector and a poor one."""
    shared = "--task crowd --seed 41 --set margin=0.2"
    rows = _evaluate_variants(shell, f"{shared} --episodes 1000 --filter none robust smooth", [""])
    rows += _evaluate_variants(
        shell, f"{shared} --episodes 500 --filter robust smooth", [_POOR_DETECTOR]
    )
    return table(rows, *_CROSSING_COLUMNS, "Steps to arrive")


def arm_task(shell: Shell) -> str:
    """Measure ArmReach-v0 as it comes."""
    rows = _evaluate(
        shell, "--task arm --seed 2 --episodes 500 --policy straight random --filter none robust"
    )
    outcomes = COLLISIONS_WITH_INTERVAL, "Steps changed", "Steps relaxed", MODEL_ERROR
    return table(rows, "Policy", "Filter", *outcomes)


def recordings(shell: Shell) -> str:
    """Measure crossings of recorded pedestrians and mosquitoes."""
    shared = "--seed 41 --episodes 200 --tracks"
    presets = "--filter none deterministic robust"
    zara = f"{shared} DATA/crowds_zara02.txt --fps 25"
    swarm = f"{shared} DATA/swarm_2022_06_23.csv --columns id=oldobject --scale 1 --radius 0.15"
    poor_detectors = [_POOR_DETECTOR, f"{_POOR_DETECTOR} detector_hz=5"]

    people = _evaluate_variants(shell, f"{zara} {presets}", [""])
    people += _evaluate_variants(shell, f"{zara} --filter robust", poor_detectors)
    mosquitoes = _evaluate_variants(shell, f"{swarm} {presets}", [""])
    columns = *_CROSSING_COLUMNS, "Unfair", TRACKING_RMS
    return (
        f"The pedestrians:\n\n{table(people, *columns)}\n\n"
        f"The mosquitoes:\n\n{table(mosquitoes, *columns)}"
    )
