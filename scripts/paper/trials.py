"""One trial of the paper's experiments."""

import time
from functools import lru_cache
from typing import Any, NamedTuple

import gymnasium as gym
import numpy as np

from ccmpc_gym import CCMPCCBF, NominalMPC, SafetyFilter
from scripts.trials.common import UNPROMISED

# The ways to read the paper where it is unclear, as keywords of the environment.
READINGS: dict[str, dict[str, str]] = {
    "default": {},
    "printed dynamics": {"robot_model": "printed"},
    "measured velocity": {"noise_model": "measurement"},
}
_PRESETS = {"sequential": "paper", "robust": "robust"}  # of the controllers that have a filter

Info = dict[str, Any]
Trial = dict[str, Any]  # as the journal stores it


class Cell(NamedTuple):
    """What one entry of a table measures. The journal stores these fields, in this order."""

    question: str  # "avoidance", "feasibility" or "time"
    controller: str  # "deterministic", "one-shot", "sequential" or "robust"
    noise_var: float
    reading: str = "default"
    gamma: float = 0.5
    horizon: int = 15
    solver: str = "daqp"


@lru_cache(maxsize=2)
def _build(cell: Cell, phases: tuple[float, ...] | None) -> tuple[gym.Env, Any]:
    """Return the cell's environment and its policy."""
    keywords: dict[str, Any] = {"noise_var": cell.noise_var, "phases": phases}
    keywords |= READINGS[cell.reading]
    env = gym.make("ccmpc_gym:MovingObstacles-v0", **keywords)
    settings: dict[str, Any] = {"solver": cell.solver, "gamma": cell.gamma, "horizon": cell.horizon}
    if cell.controller in _PRESETS:
        filtered = SafetyFilter(env, _PRESETS[cell.controller], **settings)
        mpc_solver = cell.solver if cell.question == "time" else "daqp"
        return filtered, NominalMPC(env, solver=mpc_solver)
    return env, CCMPCCBF(env, use_noise=cell.controller == "one-shot", **settings)


def fly(cell: Cell, seed: int, phases: tuple[float, ...] | None = None) -> list[Info]:
    """Play an episode, and return each step's info with `feasible` and `seconds` added.

    Args:
        cell: the controller and the scene. A trial of feasibility ends at an infeasible step.
        seed: the environment's.
        phases: the obstacles' angles at the start, in radians, if they are not to be random.
    """
    env, policy = _build(cell, phases)
    policy.reset()
    observation, _ = env.reset(seed=seed)
    infos = []
    while True:
        began = time.perf_counter()
        action, _ = policy.predict(observation)
        seconds = time.perf_counter() - began
        observation, _, terminated, truncated, info = env.step(action)
        seconds += getattr(env, "filter_seconds", 0.0)
        feasible = info.get("filter_status", policy.status) not in UNPROMISED
        infos.append({**info, "feasible": feasible, "seconds": seconds})
        if terminated or truncated or (cell.question == "feasibility" and not feasible):
            return infos


def run_trial(cell: Cell, seed: int) -> tuple[Cell, Trial]:
    """Play one trial. The cell is returned with it, since workers finish in any order."""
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
