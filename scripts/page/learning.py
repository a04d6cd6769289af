"""The parts that train a policy.

Training carries on with what `runs/` holds, so empty that folder after a change to the filter.
"""

import time
from pathlib import Path

from scripts import ROOT
from scripts.figures.learning_curves import history
from scripts.page.columns import TRACKING_RMS, table
from scripts.page.shell import Shell
from scripts.tables import markdown

_TRACKING_COLUMNS = "Steps relaxed", TRACKING_RMS, "Steps changed", "Action change"
_LOGGED = {  # each column's heading, and its key in the training log
    "Steps": "time/total_timesteps",
    "Collisions": "safety/collisions",
    "Exits": "safety/out_of_bounds",
    "Last mean return": "rollout/ep_rew_mean",
}


def training(shell: Shell) -> str:
    """Train with and without the filter, and evaluate the policies that PPO learned with it."""
    shell.run("python agents/train.py runs/ppo --seeds 0 1 2")
    shell.run("python agents/train.py runs/unfiltered --seeds 0 1 2 --filter none")
    shell.run("python agents/train.py runs/sac --algo sac --steps 60000 --envs 4")
    runs = ["runs/ppo", "runs/unfiltered", "runs/sac"]
    shell.run(
        f"python -m scripts.figures.learning_curves {' '.join(runs)} "
        "--output docs/images/curves.png"
    )
    seed_folders = [folder for run in runs for folder in sorted((ROOT / run).glob("seed-*"))]
    while_training = markdown(
        ["Run", *_LOGGED, "Steps relaxed"], map(_training_totals, seed_folders)
    )

    models = " ".join(f"runs/ppo/seed-{seed}/model.zip" for seed in range(3))
    rows = shell.report(
        "ccmpc-gym evaluate --seed 1 --episodes 1000 --filter robust "
        f"--policy {models} agents/trained/ppo.zip"
    )
    once_trained = table(rows, "Policy", "Collisions", *_TRACKING_COLUMNS)
    return f"{while_training}\n\nOnce trained:\n\n{once_trained}"


def _training_totals(seed_folder: Path) -> list[str]:
    log = history(seed_folder)
    last = log.ffill().iloc[-1]
    figures = [f"{last[key]:,.0f}" for key in _LOGGED.values()]
    return [
        f"`{seed_folder.relative_to(ROOT)}`",
        *figures,
        f"{log['safety/relaxed_rate'].mean():.2%}",
    ]


def penalty(shell: Shell) -> str:
    """Train with two larger penalties, and compare with `runs/ppo` from the part `training`."""
    shell.run("python agents/train.py runs/penalty-1 --penalty 1")
    shell.run("python agents/train.py runs/penalty-10 --penalty 10")
    models = " ".join(f"runs/{run}/seed-0/model.zip" for run in ("ppo", "penalty-1", "penalty-10"))
    rows = shell.report(
        f"ccmpc-gym evaluate --seed 1 --episodes 200 --filter robust none --policy {models}"
    )
    return table(rows, "Policy", "Filter", "Collisions", *_TRACKING_COLUMNS)


def distilled(shell: Shell) -> str:
    """Time three distillations, and evaluate them with no filter. Seed 0 is the shipped model."""
    minutes = {}
    for seed in range(3):
        path = f"runs/distilled-{seed}.zip"
        began = time.perf_counter()
        shell.run(f"python agents/distill.py {path} --seed {seed}")
        minutes[path] = (time.perf_counter() - began) / 60
    rows = shell.report(
        f"ccmpc-gym evaluate --seed 61 --episodes 5000 --filter none --policy {' '.join(minutes)}"
    )
    rows = [row | {"minutes": minutes[row["policy"]]} for row in rows]
    return table(rows, "Policy", "Collisions", "Exits", TRACKING_RMS, "Minutes to train")
