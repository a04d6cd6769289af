"""What real vehicles meet, each at random: limited rates, no stopping, false points and more.

python scripts/vehicle_trials.py --trials 40 --seed 1
"""

import argparse
import warnings
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
from joblib import Parallel, delayed
from numpy.random import Generator
from tables import markdown

from ccmpc_gym import PredictiveFilter, Tracker, Walls, unicycle
from ccmpc_gym.checks import Array

DT = 0.1
Verdict = tuple[bool, float]  # whether it failed, and the figure that the table names


def rover(speed: float, reverse: float = 0.4, radius: float = 0.2, **keywords: Any) -> Any:
    return unicycle(DT, ([-reverse * speed, -2], [speed, 2]), radius=radius, **keywords)


def toward(state: Array, goal: complex, robot: Any) -> Array:
    off_course = np.angle((goal - complex(*state[:2])) * np.exp(-1j * state[2]))
    return np.clip([np.inf, 2 * off_course], robot.input_low, robot.input_high)


def polygon(
    random: Generator, inner_radius: float
) -> tuple[Walls, Array, Callable[[Array], float]]:
    """A regular one about the origin, its corners, and the metres by which a state is inside."""
    count = random.integers(3, 6)
    turns = random.uniform(0, 7) + np.linspace(0, 2 * np.pi, count, endpoint=False)
    corners = inner_radius / np.cos(np.pi / count) * np.exp(1j * (turns + np.pi / count))
    normals = np.column_stack([np.cos(turns), np.sin(turns)])
    walls = Walls.from_polygon(np.column_stack([corners.real, corners.imag]))
    return walls, corners, lambda state: inner_radius - (normals @ state[:2]).max()


def ram(safety: PredictiveFilter, goal: complex, rates: Array, seconds: float) -> Array:
    robot, states, reached = safety.dynamics, [np.zeros(3)], safety.dynamics.rest_input
    for _ in range(round(seconds / DT)):
        command = safety.step(states[-1], None, toward(states[-1], goal, robot)).input
        reached = reached + np.clip(command - reached, -DT * rates, DT * rates)
        states.append(robot.step(states[-1], reached))
    return np.array(states)


def limited_rate(told: bool, random: Generator) -> Verdict:
    speed, rates = random.uniform(0.5, 2), random.uniform([0.3, 1], [2.5, 5])
    walls, corners, depth = polygon(random, random.uniform(4, 12))
    robot = rover(speed, max_input_rate=rates if told else None)
    safety = PredictiveFilter(robot, solver="daqp", constraints=[walls], margin=0 if told else 0.2)
    gap = min(map(depth, ram(safety, 9 * (corners[0] + corners[1]), rates, 40))) - robot.radius
    return gap < 0, gap


def aeroplane(random: Generator) -> Verdict:
    speed, turn = random.uniform(10, 40), random.uniform(0.15, 0.8)
    walls, corners, depth = polygon(random, random.uniform(5, 7) * speed / turn)
    robot = unicycle(DT, ([speed, -turn], [1.3 * speed, turn]), radius=1)
    safety, goal = (
        PredictiveFilter(robot, solver="daqp", constraints=[walls]),
        corners[0] + corners[1] * random.integers(2),
    )
    gap = min(map(depth, ram(safety, 9 * goal, np.full(2, np.inf), 25 / turn))) - robot.radius
    return gap < 0, gap


def false_point(random: Generator) -> Verdict:
    robot, state, gap = rover(random.uniform(0.3, 1.5)), np.zeros(3), np.inf
    (walls, _, depth), mast = polygon(random, random.uniform(0.3, 1)), random.uniform(-0.1, 0.1, 2)
    safety = PredictiveFilter(robot, solver="daqp", constraints=[walls])
    for _ in range(60):
        turned = complex(*mast) * np.exp(1j * state[2])
        seen = Walls.from_points([state[:2] + np.array([turned.real, turned.imag])])
        state = robot.step(state, safety.step(state, None, [0, 0], constraints=[seen]).input)
        gap = min(gap, depth(state) - robot.radius)
    return gap < 0, gap


def scaled(random: Generator) -> Verdict:
    speed, aside, seed = random.uniform(0.4, 1.5), random.uniform(-0.2, 0.2), random.integers(2**32)
    noise, paths = random.choice([0, 0.02]), []
    for scale in (1, np.exp(random.uniform(np.log(0.05), np.log(40)))):
        robot, tracker = rover(scale * speed, radius=0.2 * scale), Tracker(DT, 0.3 * scale)
        safety, sensor, states = (
            PredictiveFilter(robot, solver="daqp"),
            np.random.default_rng(seed),
            [np.zeros(3)],
        )
        for _ in range(round(80 / speed)):
            tracker.update([scale * sensor.normal([2.5, aside], noise)])
            wish, forecast = (
                toward(states[-1], 20 * scale, robot),
                tracker.forecast(safety.steps_ahead),
            )
            states.append(robot.step(states[-1], safety.step(states[-1], forecast, wish).input))
        paths.append(np.array(states)[:, :2] / scale)
    return paths[1][-1, 0] < 3.5, np.linalg.norm(paths[1] - paths[0], axis=1).max()


def nose_at_a_wall(random: Generator) -> Verdict:
    robot = rover(random.uniform(0.3, 1), reverse=0)
    safety = PredictiveFilter(robot, solver="daqp", constraints=[Walls([[(-9, -0.2), (9, -0.2)]])])
    state = np.array([0, 10 ** random.uniform(-5, -2), -random.uniform(0, np.pi)])
    for step in range(200):
        state = robot.step(state, safety.step(state, None, toward(state, -5 + 0.5j, robot)).input)
        if state[0] < -0.5:
            return False, DT * step
    return True, np.inf


def taken_over(told: bool, random: Generator) -> Verdict:
    robot, half_width, sent = rover(1), random.uniform(0.3, 0.8), None
    corridor = Walls([[(-9, side * half_width), (99, side * half_width)] for side in (-1, 1)])
    safety, person = (
        PredictiveFilter(robot, solver="daqp", constraints=[corridor]),
        [random.uniform(-0.4, 0.5), 0],
    )
    state, turned = np.array([0, random.uniform(-0.05, 0.05), 0]), 0.0
    for step in range(140):
        wish = [1, np.clip(-state[1] - 2 * state[2], -2, 2)]
        result = safety.step(state, None, wish, applied=sent if told else None)
        state = robot.step(state, sent := person if 20 <= step < 40 else result.input)
        turned = max(turned, abs(np.degrees(state[2])))
    return turned > 30, state[0]


TRIALS: list[tuple[str, Callable[[Generator], Verdict], str, str]] = [
    ("Limited rates, told", partial(limited_rate, True), "Hits", "Least gap, m"),
    ("Limited rates, untold, `margin=0.2`", partial(limited_rate, False), "Hits", "Least gap, m"),
    ("An aeroplane, at a fence or a corner", aeroplane, "Breaches", "Least gap, m"),
    ("A false point in a parked robot", false_point, "Hits", "Least gap, m"),
    ("A tracked post, scaled by 0.05 to 40", scaled, "Stalls", "Off the unscaled path, m"),
    ("No reverse, nose at a wall", nose_at_a_wall, "Freezes", "Seconds to get 0.5 m on"),
    (
        "Taken over for 2 s, with `applied=`",
        partial(taken_over, True),
        "Turns 30 degrees",
        "Metres in 14 s",
    ),
    (
        "Taken over for 2 s, untold",
        partial(taken_over, False),
        "Turns 30 degrees",
        "Metres in 14 s",
    ),
]


def quietly(trial: Callable[[Generator], Verdict], seed: list[int]) -> Verdict:
    with warnings.catch_warnings(action="ignore"):
        return trial(np.random.default_rng(seed))


def main() -> None:
    parser = argparse.ArgumentParser(description="Random trials of what vehicles meet.")
    parser.add_argument("--trials", type=int, default=2)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--jobs", type=int, default=1)
    options, rows = parser.parse_args(), []
    for name, trial, failure, figure in TRIALS:
        runs = (delayed(quietly)(trial, [options.seed, k]) for k in range(options.trials))
        failed, figures = np.transpose(Parallel(options.jobs)(runs))
        spread = (f"{one:.3g}" for one in np.quantile(figures, [0, 0.5, 1]))
        rows.append([name, f"{failure}: {failed.sum():.0f}", figure, *spread])
    print(markdown(["Situation", "Failures", "Figure", "Least", "Median", "Most"], rows))


if __name__ == "__main__":
    main()
