"""A cart of 1.2 x 0.4 m, whose blind policy drives at a door of 0.6 m or rams thin poles.

python scripts/cart_trials.py --trials 200 --seed 1

Shapely judges the true outline, at 10 instants of each step.
"""

import argparse
import time
from collections import Counter
from collections.abc import Callable
from functools import cache
from typing import Any

import numpy as np
import shapely
from joblib import Parallel, delayed
from tables import markdown

import ccmpc_gym as cg

CART = np.array([(-0.2, -0.2), (1.0, -0.2), (1.0, 0.2), (-0.2, 0.2)])
DT, LIMITS, INSTANTS = 0.1, ([-0.3, -1], [0.6, 1]), 10
DOOR = np.array([[(3, 0.3), (3, 9)], [(3, -0.3), (3, -9)]])
Policy = Callable[[np.ndarray, int], Any]
Trial = tuple[np.ndarray, Policy, np.ndarray, bool]  # start, policy, segments, and whether to sense


def door(generator: np.random.Generator) -> Trial:
    """From 15 cm off the door's axis, it steers slowly toward that."""

    def policy(state: np.ndarray, _: int) -> Any:
        return [0.6, np.clip(-0.3 * state[1] - state[2], -1, 1)]

    start = np.array([generator.uniform(-0.5, 0.5), generator.choice([-0.15, 0.15]), 0])
    return start, policy, DOOR, False


def door_post(generator: np.random.Generator) -> Trial:
    """It holds its course, which leads 5 cm into one side of the door."""
    start, *_ = door(generator)
    return start, lambda state, _: [0.6, np.clip(-state[2], -1, 1)], DOOR, False


def poles(generator: np.random.Generator) -> Trial:
    """For 3 s at a time, it drives at one pole or swings round. Half of them come as obstacles."""
    angles, distances = generator.uniform(-np.pi, np.pi, 8), generator.uniform(1.2, 2.5, 8)
    points = distances[:, None] * np.column_stack([np.cos(angles), np.sin(angles)])
    aims, swings = generator.permutation(points), generator.choice([-1, 0, 0, 1], 8)

    def policy(state: np.ndarray, step: int) -> Any:
        off_course = np.angle(complex(*aims[step // 30] - state[:2]) * np.exp(-1j * state[2]))
        return [0.6, swings[step // 30] or np.clip(2 * off_course, -1, 1)]

    return np.zeros(3), policy, points[:, None].repeat(2, axis=1), generator.random() < 0.5


@cache
def robots() -> tuple[Any, Any]:
    return cg.unicycle(DT, LIMITS, footprint=CART), cg.unicycle(DT / INSTANTS, LIMITS)


def run(scene: Callable[..., Trial], preset: str | None, seed: list[int]) -> Counter:
    (cart, finer), tally = robots(), Counter[str]()
    state, policy, segments, sensed = scene(np.random.default_rng(seed))
    things = shapely.GeometryCollection([shapely.MultiPoint(one).convex_hull for one in segments])
    forecast = cg.Forecast(segments, radii=0.005) if sensed else None
    walls = None if sensed else cg.Walls(segments)
    safety = preset and cg.PredictiveFilter(cart, preset, "daqp", constraints=walls)
    for step in range(120):
        control, began = policy(state, step), time.perf_counter()
        if safety:
            control, status, *_ = safety.step(state, forecast, control)
            tally["seconds"] += time.perf_counter() - began  # type: ignore[assignment]
            tally["unpromised"] += status in ("relaxed", "fallback")
        path = finer.rollout(state, [control] * INSTANTS)
        corners = np.exp(1j * path[:, 2:]) * (CART @ [1, 1j]) + (path[:, :2] @ [1, 1j])[:, None]
        outlines = shapely.polygons(np.stack([corners.real, corners.imag], axis=-1))
        state, tally["steps"] = path[-1], tally["steps"] + 1
        if shapely.distance(outlines, things).min() <= 1e-3:
            return tally + Counter(touches=1)
    return tally + Counter(through=int(scene is not poles and state[0] > 3.2))


def table(trials: int, seed: int, jobs: int) -> str:
    rows = []
    for scene, preset in (
        (s, p) for s in (door, door_post, poles) for p in (None, "robust", "smooth")
    ):
        each = (delayed(run)(scene, preset, [seed, trial]) for trial in range(trials))
        total = sum(Parallel(jobs)(each), Counter[str]())
        through = f"{total['through']} of {trials}" * (scene is not poles)
        filtered = (
            f"{total['unpromised'] / total['steps']:.1%}",
            f"{1e3 * total['seconds'] / total['steps']:.1f}",
        )
        names = scene.__name__.replace("_", " ").capitalize(), preset or "none"
        rows.append(
            [
                *names,
                f"{total['touches']} of {trials}",
                through,
                *(filtered if preset else ("", "")),
            ]
        )
    return markdown(
        ["Scene", "Filter", "Touches", "Get through", "Unpromised steps", "ms a step"], rows
    )


def main() -> None:
    parser = argparse.ArgumentParser(description="A long cart at a narrow door, and among poles.")
    parser.add_argument("--trials", type=int, default=10)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--jobs", type=int, default=1)
    options = parser.parse_args()
    print(table(options.trials, options.seed, options.jobs))


if __name__ == "__main__":
    import cart_trials  # workers find cached functions by their module's name

    cart_trials.main()
