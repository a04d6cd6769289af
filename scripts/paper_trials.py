"""One trial of the paper's experiments, and the paper's own figures to compare with.

Figures are from Li, Sun, Liao and Weiland, "Moving Obstacle Collision Avoidance via
Chance-Constrained Model Predictive Control with Control Barrier Function".
"""

import time
from functools import lru_cache
from typing import Any, NamedTuple

import gymnasium as gym
import numpy as np

from ccmpc_gym import CCMPCCBF, NominalMPC, SafetyFilter

READINGS: dict[str, dict[str, str]] = {
    "default": {},
    "printed dynamics": {"robot_model": "printed"},
    "measured velocity": {"noise_model": "measurement"},
}

# Percent of trials without a collision, by noise variance.
AVOIDANCE_NOISE = (0.0, 0.0001, 0.005, 0.01, 0.1, 0.3, 0.5, 0.6)
PAPER_AVOIDANCE = {"deterministic": (100, 91, 53, 38, 17, 12, 8, 7), "one-shot": (100,) * 8}

# Percent of trials feasible throughout, and the mean first infeasible step.
Feasibility = dict[Any, tuple[int, int | None]]
PAPER_BY_NOISE: dict[str, Feasibility] = {
    "one-shot": {
        0.7: (100, None), 0.8: (100, None), 0.9: (100, None), 1.0: (93, 191), 2.0: (60, 123),
        3.0: (35, 71), 4.0: (10, 48), 5.0: (2, 33), 6.0: (0, 23),
    },
    "sequential": {
        0.7: (100, None), 0.8: (100, None), 0.9: (100, None), 1.0: (100, None), 2.0: (100, None),
        3.0: (89, 182), 4.0: (81, 167), 5.0: (73, 144), 6.0: (67, 122),
    },
}  # fmt: skip
PAPER_BY_GAMMA: Feasibility = {
    1.0: (100, None), 0.9: (100, None), 0.8: (100, None), 0.7: (100, None), 0.6: (100, None),
    0.5: (93, 191), 0.4: (87, 168), 0.3: (61, 133), 0.2: (42, 123), 0.1: (25, 77), 0.0: (13, 48),
}  # fmt: skip
PAPER_BY_HORIZON: Feasibility = {
    5: (100, None), 10: (100, None), 15: (93, 198), 20: (88, 191), 30: (60, 133), 50: (0, 1),
    60: (0, 1),
}  # fmt: skip
PAPER_SECONDS = {"one-shot": 38.8, "sequential": 21.3}


class Cell(NamedTuple):
    """What one entry of a table measures."""

    question: str  # "avoidance", "feasibility" or "time"
    controller: str  # "deterministic", "one-shot", "sequential" or "robust"
    noise_var: float
    reading: str = "default"
    gamma: float = 0.5
    horizon: int = 15
    solver: str = "daqp"


@lru_cache(maxsize=2)
def build(cell: Cell, phases: tuple[float, ...] | None = None) -> tuple[gym.Env, Any]:
    keywords: dict[str, Any] = {"noise_var": cell.noise_var, "phases": phases}
    keywords |= READINGS[cell.reading]
    env = gym.make("ccmpc_gym:MovingObstacles-v0", **keywords)
    settings: dict[str, Any] = {"solver": cell.solver, "gamma": cell.gamma, "horizon": cell.horizon}
    if cell.controller in ("sequential", "robust"):
        preset = "paper" if cell.controller == "sequential" else "robust"
        return SafetyFilter(env, preset, **settings), NominalMPC(
            env, solver=cell.solver if cell.question == "time" else "daqp"
        )
    return env, CCMPCCBF(env, use_noise=cell.controller == "one-shot", **settings)


def fly(cell: Cell, seed: int, phases: tuple[float, ...] | None = None) -> list[dict[str, Any]]:
    """The info of each step, with `feasible` and the controller's `seconds` added."""
    env, policy = build(cell, phases)
    policy.reset()
    observation, _ = env.reset(seed=seed)
    infos = []
    while True:
        began = time.perf_counter()
        action, _ = policy.predict(observation)
        seconds = time.perf_counter() - began
        observation, _, terminated, truncated, info = env.step(action)
        feasible = info.get("filter_status", policy.status) not in ("relaxed", "fallback")
        seconds += getattr(env, "filter_seconds", 0.0)
        infos.append({**info, "feasible": feasible, "seconds": seconds})
        if terminated or truncated or (cell.question == "feasibility" and not feasible):
            return infos


def run_trial(cell: Cell, seed: int) -> tuple[Cell, dict[str, Any]]:
    if cell.question == "time":
        _warm_up(cell)
    infos = fly(cell, seed)
    infeasible = [step for step, info in enumerate(infos, 1) if not info["feasible"]]
    return cell, {
        "seed": seed,
        "steps": len(infos),
        "collision": infos[-1]["collision"],
        "first_infeasible": infeasible[0] if infeasible else None,
        "squared_error": float(np.sum([info["tracking_error"] ** 2 for info in infos])),
        "seconds": sum(info["seconds"] for info in infos),
    }


@lru_cache(maxsize=1)
def _warm_up(cell: Cell) -> None:
    """Build the solvers, so that a timed trial does not."""
    fly(cell, 0)
