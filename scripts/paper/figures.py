"""The paper's figures: a snapshot at step 90, and paths for several horizons and gammas."""

import itertools
from pathlib import Path
from typing import Any

import gymnasium as gym
import numpy as np
from matplotlib.figure import Figure
from matplotlib.patches import Circle

from ccmpc_gym import NominalMPC
from ccmpc_gym.checks import Array
from scripts.paper.trials import Cell, Info, fly
from scripts.tables import markdown

# The paper gives no phases. Here one obstacle starts opposite the reference, and one a quarter
# turn behind it.
PHASES = (-np.pi / 2, np.pi)
SNAPSHOT_STEP = 90
OBSTACLE_STEP = 36  # at which the figure of the paths shows the obstacles
SWERVE_METRES = 0.05  # from the path with no obstacles
GAMMAS = (1.0, 0.7, 0.5, 0.2)
HORIZONS = (5, 10, 15)


def _top_view(axes: Any, title: str, info: Info) -> None:
    """Draw the reference's circle, and the obstacles of one step."""
    axes.add_patch(Circle((0, 0), 2, fill=False, linestyle=":", color="grey"))
    for centre in info["obstacle_positions"]:
        axes.add_patch(Circle(centre[:2], 0.8, color="#d55e00", alpha=0.35, linewidth=0))
    axes.set(title=title, xlim=(-3.6, 3.6), ylim=(-3.6, 3.6), aspect="equal", xlabel="x, m")


def _positions(infos: list[Info]) -> Array:
    return np.array([info["position"] for info in infos])


def draw_snapshot(path: Path, seed: int) -> None:
    """Draw the deterministic and the chance-constrained controller in the same noisy episode."""
    figure = Figure(figsize=(8, 4.2), layout="constrained")
    names = {"deterministic": "MPC-CBF", "one-shot": "CC-MPC-CBF"}
    for axes, (controller, name) in zip(figure.subplots(1, 2), names.items(), strict=True):
        infos = fly(Cell("avoidance", controller, 0.1), seed, PHASES)[:SNAPSHOT_STEP]
        collided = infos[-1]["collision"]
        verdict = "collides" if collided else "safe"
        _top_view(axes, f"{name}: {verdict} at step {len(infos)}", infos[-1])
        x, y, _ = _positions(infos).T
        axes.plot(x, y, color="#0072b2")
        axes.plot(x[-1], y[-1], "rX" if collided else "o", markersize=9)
    figure.axes[0].set_ylabel("y, m")
    figure.savefig(path, dpi=100)


def _unobstructed_path(horizon: int) -> Array:
    env = gym.make("ccmpc_gym:MovingObstacles-v0", angular_speeds=())
    policy = NominalMPC(env, horizon=horizon)
    observation, _ = env.reset(seed=0)
    infos = []
    for _ in range(SNAPSHOT_STEP):
        action, _ = policy.predict(observation)
        observation, *_, info = env.step(action)
        infos.append(info)
    return _positions(infos)


def draw_paths(path: Path) -> str:
    """Draw the noiseless paths, and return a table of when each starts to swerve."""
    figure = Figure(figsize=(11, 4.5), layout="constrained")
    views = dict(zip(HORIZONS, figure.subplots(1, 3), strict=True))
    rows = []
    for gamma, horizon in itertools.product(GAMMAS, HORIZONS):
        cell = Cell("avoidance", "one-shot", 0.0, gamma=gamma, horizon=horizon)
        infos = fly(cell, 0, PHASES)[:SNAPSHOT_STEP]
        points = _positions(infos)
        apart = np.linalg.norm(points - _unobstructed_path(horizon)[: len(points)], axis=1)
        swerve = int(np.argmax(apart > SWERVE_METRES))
        name = "CC-MPC-DC" if gamma == 1 else f"CBF, gamma {gamma:g}"
        clearance = min(info["clearance"] for info in infos)
        rows.append([name, horizon, swerve + 1, f"{clearance:.2f}"])

        axes = views[horizon]
        if gamma == GAMMAS[0]:
            _top_view(axes, f"horizon {horizon}", infos[OBSTACLE_STEP - 1])
        x, y, _ = points.T
        (line,) = axes.plot(x, y, label=name, linewidth=1.2)
        axes.plot(x[swerve], y[swerve], "o", color=line.get_color(), markersize=5)
    figure.axes[0].set_ylabel("y, m")
    figure.axes[0].legend(loc="lower left", fontsize=8)
    figure.suptitle(
        f"No noise, {SNAPSHOT_STEP} steps. Dots: the start of the swerve. "
        f"Obstacles: at step {OBSTACLE_STEP}."
    )
    figure.savefig(path, dpi=100)
    return markdown(["Controller", "Horizon", "Swerves at step", "Least clearance, m"], rows)
