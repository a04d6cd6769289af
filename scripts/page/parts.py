"""Every part of the results page, by name. A part runs its commands, and returns its figures."""

import re
import shutil
from collections.abc import Callable
from functools import partial

from scripts import ROOT
from scripts.page import evaluations, learning, rare
from scripts.page.shell import Shell
from scripts.speed.catalogue import BENCHMARKS

Part = Callable[[Shell], str]


def _printed(command: str, parallel: bool = False) -> Part:
    """Return the part that shows a program's own tables, or else its lines as they are."""

    def part(shell: Shell) -> str:
        text = shell.run(command, parallel)
        text = re.sub("^## .*\n+", "", text)  # the page has its own heading
        text = re.sub("Failed to use .* backend.*\n", "", text)  # ir-sim, where there is no display
        return text if text.startswith("|") else f"```text\n{text}\n```"

    return part


def _trial(arguments: str) -> Part:
    return _printed(f"python -m scripts.trials.{arguments}", parallel=True)


def _benchmark(name: str) -> Part:
    return _printed(f"python -m scripts.benchmark {name}")


def _forecasts(shell: Shell) -> str:
    command = "python -m scripts.trials.forecast_misses DATA/crowds_zara02.txt --fps 25 --seed 41"
    without_resets = shell.run(command)
    with_resets = shell.run(f"{command} --restart 15")
    return f"{without_resets}\n\nWith a reset every 15 s:\n\n{with_resets}"


def _paper(shell: Shell) -> str:
    """It carries on with `results/paper`, so delete that folder after a change to the filter."""
    tables = "avoidance noise gamma horizon readings figures"
    text = shell.run(f"python -m scripts.paper.reproduce --only {tables}", parallel=True)
    for name in ("snapshot.png", "paths.png"):
        shutil.copy(ROOT / "results/paper" / name, ROOT / "docs/images")
    return re.sub("^## ", "### ", text, flags=re.MULTILINE)


def _pictures(shell: Shell) -> str:
    render = "ccmpc-gym render --filter none robust -o"
    shell.run(f"{render} docs/images/filter.gif --policy mpc --seed 1")
    shell.run(f"{render} docs/images/crowd.png --task crowd --set margin=0.2 --seed 1")
    shell.run(f"{render} docs/images/arm.gif --task arm --seed 1")
    shell.run("python -m scripts.figures.arm_spheres docs/images/spheres.png")
    shell.run("python -m scripts.figures.team_ring docs/images/team.gif")
    return ""


PARTS: dict[str, Part] = {
    "safety": evaluations.safety,
    "harder": evaluations.harder,
    "steering": evaluations.steering,
    "posts": _trial("posts --episodes 200 --seed 1"),
    "short-steps": evaluations.short_steps,
    "wrong-model": evaluations.wrong_model,
    "crowd": evaluations.crowd,
    "recordings": evaluations.recordings,
    "forecasts": _forecasts,
    "maze": _printed("python examples/pointmaze.py --episodes 200 --seed 1"),
    "rover": _printed(
        "python examples/irsim_navigation.py --episodes 200 --seed 41", parallel=True
    ),
    "car": _printed("python examples/highway.py --episodes 500 --seed 32", parallel=True),
    "drone": _printed("python examples/quadrotor.py --episodes 100 --seed 41", parallel=True),
    "spread": _printed("python examples/simple_spread.py --episodes 200 --seed 1"),
    "risk": _trial("crowd_risk --episodes 300 --seed 1"),
    "vehicles": _trial("vehicles --trials 40 --seed 2"),
    "scans": _trial("scans --rooms 200 --seed 4"),
    "cart": _trial("cart --trials 200 --seed 1"),
    "arms": _trial("arms --runs 200 --seed 1"),
    "arms-crowded": _trial("arms --runs 50 --seed 1 --crowded"),
    "arm-task": evaluations.arm_task,
    "teams": _trial("teams --scenes 30 --seed 2"),
    "training": learning.training,
    "penalty": learning.penalty,
    "distilled": learning.distilled,
    "pushes": _trial("discrete_pushes --episodes 1000 --seed 1"),
    "discrete-training": _printed("python examples/discrete_actions.py"),
    "stress-mpc": partial(rare.stress, "--policy mpc --filter paper robust"),
    "stress-chase": partial(
        rare.stress,
        "--policy chase --noise-var 0.6 --filter paper robust smooth",
        plot="--plot docs/images/levels.png",
    ),
    "stress-crowd": partial(
        rare.stress, "--seed 51 --task crowd --set margin=0.2 --filter paper robust smooth"
    ),
    "leaning": _trial("random_walks --lean --episodes 2000"),
    "splitting": _trial("random_walks"),
    "stress-against-a-count": rare.against_a_count,
    "paper": _paper,
    "pictures": _pictures,
    "time-paper": _printed("python -m scripts.paper.reproduce --only time --trials 50 --jobs 1"),
    **{f"time-{name.removeprefix('time-')}": _benchmark(name) for name in ["steps", *BENCHMARKS]},
}
NEED_RECORDINGS = {"recordings", "forecasts"}
