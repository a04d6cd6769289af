"""The paper's figures: a snapshot at step 90, and paths for several horizons and gammas."""

from pathlib import Path
from typing import Any

import gymnasium as gym
import numpy as np
from matplotlib.figure import Figure
from matplotlib.patches import Circle
from paper_trials import Cell, fly
from tables import markdown

from ccmpc_gym import NominalMPC

# The paper gives no phases. Here one obstacle starts opposite the reference, and one a quarter
# turn behind it.
PHASES = (-np.pi / 2, np.pi)
SNAPSHOT_STEP = 90
SWERVE_METRES = 0.05
SETTINGS = [(horizon, gamma) for gamma in (1.0, 0.7, 0.5, 0.2) for horizon in (5, 10, 15)]


def _top_view(axes: Any, title: str, info: dict[str, Any]) -> None:
    axes.add_patch(Circle((0, 0), 2, fill=False, linestyle=":", color="grey"))
    for centre in info["obstacle_positions"]:
        axes.add_patch(Circle(centre[:2], 0.8, color="#d55e00", alpha=0.35, linewidth=0))
    axes.set(title=title, xlim=(-3.6, 3.6), ylim=(-3.6, 3.6), aspect="equal", xlabel="x, m")


def _positions(infos: list[dict[str, Any]]) -> np.ndarray:
    return np.array([info["position"] for info in infos])


def snapshot(path: Path, seed: int) -> None:
    figure = Figure(figsize=(8, 4.2), layout="constrained")
    names = {"deterministic": "MPC-CBF", "one-shot": "CC-MPC-CBF"}
    for axes, (controller, name) in zip(figure.subplots(1, 2), names.items(), strict=True):
        infos = fly(Cell("avoidance", controller, 0.1), seed, PHASES)[:SNAPSHOT_STEP]
        crashed = infos[-1]["collision"]
        _top_view(
            axes, f"{name}: {'collides at' if crashed else 'safe at'} step {len(infos)}", infos[-1]
        )
        points = _positions(infos)
        axes.plot(*points[:, :2].T, color="#0072b2")
        axes.plot(*points[-1, :2], "rX" if crashed else "o", markersize=9)
    figure.axes[0].set_ylabel("y, m")
    figure.savefig(path, dpi=100)


def _unobstructed(horizon: int) -> np.ndarray:
    env = gym.make("ccmpc_gym:MovingObstacles-v0", angular_speeds=())
    policy = NominalMPC(env, horizon=horizon)
    observation, _ = env.reset(seed=0)
    infos = []
    for _ in range(SNAPSHOT_STEP):
        observation, *_, info = env.step(policy.predict(observation)[0])
        infos.append(info)
    return _positions(infos)


def paths(path: Path) -> str:
    """Draw the noiseless paths, and tabulate when each leaves its obstacle-free twin."""
    figure = Figure(figsize=(11, 4.5), layout="constrained")
    views = dict(zip((5, 10, 15), figure.subplots(1, 3), strict=True))
    rows = []
    for horizon, gamma in SETTINGS:
        cell = Cell("avoidance", "one-shot", 0.0, gamma=gamma, horizon=horizon)
        infos = fly(cell, 0, PHASES)[:SNAPSHOT_STEP]
        points = _positions(infos)
        apart = np.linalg.norm(points - _unobstructed(horizon)[: len(points)], axis=1)
        swerve = int(np.argmax(apart > SWERVE_METRES))
        name = "CC-MPC-DC" if gamma == 1 else f"CBF, gamma {gamma:g}"
        axes = views[horizon]
        if gamma == 1:
            _top_view(axes, f"horizon {horizon}", infos[35])
        (line,) = axes.plot(*points[:, :2].T, label=name, linewidth=1.2)
        axes.plot(*points[swerve, :2], "o", color=line.get_color(), markersize=5)
        clearance = min(info["clearance"] for info in infos)
        rows.append([name, horizon, swerve + 1, f"{clearance:.2f}"])
    views[5].set_ylabel("y, m")
    views[5].legend(loc="lower left", fontsize=8)
    figure.suptitle("No noise, 90 steps. Dots: the start of the swerve. Obstacles: at step 36.")
    figure.savefig(path, dpi=100)
    return markdown(["Controller", "Horizon", "Swerves at step", "Least clearance, m"], rows)
