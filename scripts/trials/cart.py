"""Drive a cart of 1.2 x 0.4 m at a door of 0.6 m, or into thin poles, with a blind policy.

    python -m scripts.trials.cart --trials 200 --seed 1

Shapely judges the true outline, at 10 instants of each step.
"""

import time
from collections.abc import Callable
from dataclasses import dataclass
from functools import cache
from typing import Any, NamedTuple

import numpy as np
import shapely
from joblib import Parallel, delayed

import ccmpc_gym as cg
from ccmpc_gym.checks import Array
from scripts.tables import markdown
from scripts.trials.common import UNPROMISED, make_parser, off_course

OUTLINE = np.array([(-0.2, -0.2), (1.0, -0.2), (1.0, 0.2), (-0.2, 0.2)])  # metres
_DT = 0.1  # seconds
_SPEED = 0.6  # m/s
_LIMITS = [-0.3, -1], [_SPEED, 1]  # m/s and rad/s
_STEPS = 120
_INSTANTS = 10  # of each step, at which the outline is judged
_TOUCH = 1e-3  # metres
_DOOR = np.array([[(3, 0.3), (3, 9)], [(3, -0.3), (3, -9)]])
_PAST_THE_DOOR = 3.2  # the x at which the cart's rear has left it
_POLES = 8
_STEPS_FOR_A_POLE = 30


class Trial(NamedTuple):
    start: Array  # x, y and heading
    policy: Callable[[Array, int], Any]  # of the state and the step's number
    segments: Array  # (M, 2, 2); a pole is a segment of no length
    as_obstacles: bool = False  # whether the filter gets them in a forecast, and not as walls


Scene = Callable[[np.random.Generator], Trial]


@dataclass
class Outcome:
    steps: int = 0
    unpromised_steps: int = 0
    filter_seconds: float = 0.0
    touched: bool = False
    got_through: bool = False


def _start_before_the_door(generator: np.random.Generator) -> Array:
    return np.array([generator.uniform(-0.5, 0.5), generator.choice([-0.15, 0.15]), 0])


def door(generator: np.random.Generator) -> Trial:
    """The cart starts 15 cm off the door's axis, and steers slowly toward that axis."""

    def policy(state: Array, step: int) -> Any:
        return [_SPEED, np.clip(-0.3 * state[1] - state[2], -1, 1)]

    return Trial(_start_before_the_door(generator), policy, _DOOR)


def door_post(generator: np.random.Generator) -> Trial:
    """The cart holds its course, which leads 5 cm into one side of the door."""

    def policy(state: Array, step: int) -> Any:
        return [_SPEED, np.clip(-state[2], -1, 1)]

    return Trial(_start_before_the_door(generator), policy, _DOOR)


def poles(generator: np.random.Generator) -> Trial:
    """For 3 s at a time, the cart drives at one pole or swings round."""
    angles = generator.uniform(-np.pi, np.pi, _POLES)
    distances = generator.uniform(1.2, 2.5, _POLES)
    points = distances[:, None] * np.column_stack([np.cos(angles), np.sin(angles)])
    aims = generator.permutation(points)
    swings = generator.choice([-1, 0, 0, 1], _POLES)  # rad/s

    def policy(state: Array, step: int) -> Any:
        spell = step // _STEPS_FOR_A_POLE
        if swings[spell] != 0:
            return [_SPEED, swings[spell]]
        angle = off_course(complex(*aims[spell] - state[:2]), state[2])
        return [_SPEED, np.clip(2 * angle, -1, 1)]

    segments = points[:, None].repeat(2, axis=1)
    return Trial(np.zeros(3), policy, segments, as_obstacles=generator.random() < 0.5)


SCENES = {"Door": door, "Door post": door_post, "Poles": poles}


@cache
def _cart() -> Any:
    return cg.unicycle(_DT, _LIMITS, footprint=OUTLINE)


@cache
def _simulator() -> Any:
    return cg.unicycle(_DT / _INSTANTS, _LIMITS)


def _outlines(states: Array) -> Any:
    """Return the cart's polygon at each of `states` (K, 3). The points are complex numbers."""
    positions = states[:, :2] @ [1, 1j]
    corners = np.exp(1j * states[:, 2:]) * (OUTLINE @ [1, 1j]) + positions[:, None]
    return shapely.polygons(np.stack([corners.real, corners.imag], axis=-1))


def run(scene: Scene, preset: str | None, seed: list[int]) -> Outcome:
    """Play one trial until its end or its first touch. With no preset there is no filter."""
    trial = scene(np.random.default_rng(seed))
    solids = shapely.GeometryCollection(
        [shapely.MultiPoint(ends).convex_hull for ends in trial.segments]
    )
    forecast = cg.Forecast(trial.segments, radii=0.005) if trial.as_obstacles else None
    walls = None if trial.as_obstacles else cg.Walls(trial.segments)
    safety = cg.PredictiveFilter(_cart(), preset, "daqp", constraints=walls) if preset else None
    state = trial.start
    outcome = Outcome()
    for step in range(_STEPS):
        control = trial.policy(state, step)
        if safety is not None:
            began = time.perf_counter()
            result = safety.step(state, forecast, control)
            outcome.filter_seconds += time.perf_counter() - began
            outcome.unpromised_steps += result.status in UNPROMISED
            control = result.input
        path = _simulator().rollout(state, [control] * _INSTANTS)
        state = path[-1]
        outcome.steps += 1
        if shapely.distance(_outlines(path), solids).min() <= _TOUCH:
            outcome.touched = True
            return outcome
    outcome.got_through = state[0] > _PAST_THE_DOOR
    return outcome


def _cells(scene: Scene, preset: str | None, outcomes: list[Outcome]) -> list[str]:
    trials = len(outcomes)
    touches = sum(outcome.touched for outcome in outcomes)
    through = sum(outcome.got_through for outcome in outcomes)
    cells = [f"{touches} of {trials}", "" if scene is poles else f"{through} of {trials}"]
    if preset is None:
        return [*cells, "", ""]
    steps = sum(outcome.steps for outcome in outcomes)
    unpromised = sum(outcome.unpromised_steps for outcome in outcomes)
    seconds = sum(outcome.filter_seconds for outcome in outcomes)
    return [*cells, f"{unpromised / steps:.1%}", f"{1e3 * seconds / steps:.1f}"]


def main() -> None:
    parser = make_parser(__doc__)
    parser.add_argument("--trials", type=int, default=10, help="for each scene and preset")
    options = parser.parse_args()
    seeds = [[options.seed, trial] for trial in range(options.trials)]
    rows = []
    for name, scene in SCENES.items():
        for preset in (None, "robust", "smooth"):
            outcomes = Parallel(options.jobs)(delayed(run)(scene, preset, seed) for seed in seeds)
            rows.append([name, preset or "none", *_cells(scene, preset, outcomes)])
    header = ["Scene", "Filter", "Touches", "Get through", "Unpromised steps", "ms a step"]
    print(markdown(header, rows))


if __name__ == "__main__":
    from scripts.trials import cart  # workers find cached functions by their module's name

    cart.main()
