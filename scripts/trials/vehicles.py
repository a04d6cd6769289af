"""Put a unicycle, at random, in situations that real vehicles meet, such as limited rates.

python -m scripts.trials.vehicles --trials 40 --seed 2
"""

import warnings
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from joblib import Parallel, delayed
from numpy.random import Generator

from ccmpc_gym import PredictiveFilter, Tracker, Walls, unicycle
from ccmpc_gym.checks import Array
from scripts.tables import markdown
from scripts.trials.common import UNPROMISED, make_parser, off_course

DT = 0.1  # seconds


class Verdict(NamedTuple):
    failed: bool
    figure: float  # the one that the situation names


class Tally:
    """Counts a trial's steps, and those of them that carry no promise."""

    def __init__(self) -> None:
        self.steps = 0
        self.unpromised = 0

    def step(self, safety: PredictiveFilter, *arguments: Any, **keywords: Any) -> Array:
        """Make a step of the filter, and return its input."""
        result = safety.step(*arguments, **keywords)
        self.steps += 1
        self.unpromised += result.status in UNPROMISED
        return result.input


class _Room:
    """A random regular polygon about the origin. Its `corners` are complex numbers, x + iy."""

    def __init__(self, generator: Generator, inner_radius: float) -> None:
        sides = generator.integers(3, 6)
        angles = generator.uniform(0, 7) + np.linspace(0, 2 * np.pi, sides, endpoint=False)
        self._inner_radius = inner_radius
        self._normals = np.column_stack([np.cos(angles), np.sin(angles)])
        self.corners = inner_radius / np.cos(np.pi / sides) * np.exp(1j * (angles + np.pi / sides))
        self.walls = Walls.from_polygon(np.column_stack([self.corners.real, self.corners.imag]))

    def judge(self, robot: Any, states: list[Array]) -> Verdict:
        """Return whether the robot's body crossed a wall, and its least gap in metres."""
        depth = min(self._inner_radius - (self._normals @ state[:2]).max() for state in states)
        gap = depth - robot.radius
        return Verdict(gap < 0, gap)


def _rover(speed: float, reverse_share: float = 0.4, radius: float = 0.2, **keywords: Any) -> Any:
    return unicycle(DT, ([-reverse_share * speed, -2], [speed, 2]), radius=radius, **keywords)


def _toward(state: Array, goal: complex, robot: Any) -> Array:
    """Return the input that heads for `goal` at top speed."""
    angle = off_course(goal - complex(*state[:2]), state[2])
    return np.clip([np.inf, 2 * angle], robot.input_low, robot.input_high)


def _ram(
    safety: PredictiveFilter, tally: Tally, goal: complex, rates: Array, seconds: float
) -> list[Array]:
    """Return the states of a robot that heads for `goal`, and whose inputs change at `rates`."""
    robot = safety.dynamics
    states = [np.zeros(3)]
    reached = robot.rest_input
    for _ in range(round(seconds / DT)):
        command = tally.step(safety, states[-1], None, _toward(states[-1], goal, robot))
        reached = reached + np.clip(command - reached, -DT * rates, DT * rates)
        states.append(robot.step(states[-1], reached))
    return states


def limited_rate(generator: Generator, tally: Tally, told: bool) -> Verdict:
    """A rover with limited accelerations rams a wall. The filter may not be `told` of them."""
    speed = generator.uniform(0.5, 2)
    rates = generator.uniform([0.3, 1], [2.5, 5])
    room = _Room(generator, inner_radius=generator.uniform(4, 12))
    robot = _rover(speed, max_input_rate=rates if told else None)
    settings: dict[str, Any] = {} if told else {"margin": 0.2}
    safety = PredictiveFilter(robot, solver="daqp", constraints=[room.walls], **settings)
    beyond_a_wall = 9 * (room.corners[0] + room.corners[1])
    return room.judge(robot, _ram(safety, tally, beyond_a_wall, rates, seconds=40))


def aeroplane(generator: Generator, tally: Tally) -> Verdict:
    """A unicycle that cannot stop flies at the middle of a fence, or at a corner."""
    speed = generator.uniform(10, 40)
    turn_rate = generator.uniform(0.15, 0.8)
    room = _Room(generator, inner_radius=generator.uniform(5, 7) * speed / turn_rate)
    robot = unicycle(DT, ([speed, -turn_rate], [1.3 * speed, turn_rate]), radius=1)
    safety = PredictiveFilter(robot, solver="daqp", constraints=[room.walls])
    at_the_middle = generator.integers(2) == 1
    aim = room.corners[0] + room.corners[1] if at_the_middle else room.corners[0]
    states = _ram(safety, tally, 9 * aim, rates=np.full(2, np.inf), seconds=25 / turn_rate)
    return room.judge(robot, states)


def false_point(generator: Generator, tally: Tally) -> Verdict:
    """A rover is parked in a small room, and its lidar sees its own mast."""
    robot = _rover(generator.uniform(0.3, 1.5))
    room = _Room(generator, inner_radius=generator.uniform(0.3, 1))
    mast = complex(*generator.uniform(-0.1, 0.1, 2))  # in the robot's frame
    safety = PredictiveFilter(robot, solver="daqp", constraints=[room.walls])
    state = np.zeros(3)
    states = []
    for _ in range(60):
        offset = mast * np.exp(1j * state[2])
        seen = Walls.from_points([state[:2] + np.array([offset.real, offset.imag])])
        state = robot.step(state, tally.step(safety, state, None, [0, 0], constraints=[seen]))
        states.append(state)
    return room.judge(robot, states)


def scaled(generator: Generator, tally: Tally) -> Verdict:
    """A rover passes a tracked post twice: as it is, and with every length scaled."""
    speed = generator.uniform(0.4, 1.5)
    post = [2.5, generator.uniform(-0.2, 0.2)]
    sensor_seed = generator.integers(2**32)
    noise = generator.choice([0, 0.02])

    def unscaled_path(scale: float) -> Array:
        robot = _rover(scale * speed, radius=0.2 * scale)
        tracker = Tracker(DT, 0.3 * scale)
        safety = PredictiveFilter(robot, solver="daqp")
        sensor = np.random.default_rng(sensor_seed)
        states = [np.zeros(3)]
        for _ in range(round(80 / speed)):
            tracker.update([scale * sensor.normal(post, noise)])
            proposed = _toward(states[-1], 20 * scale, robot)
            command = tally.step(safety, states[-1], tracker.forecast(safety.steps_ahead), proposed)
            states.append(robot.step(states[-1], command))
        return np.array(states)[:, :2] / scale

    plain_path = unscaled_path(1)
    scaled_path = unscaled_path(np.exp(generator.uniform(np.log(0.05), np.log(40))))
    stalled = scaled_path[-1, 0] < 3.5
    return Verdict(stalled, np.linalg.norm(scaled_path - plain_path, axis=1).max())


def nose_at_a_wall(generator: Generator, tally: Tally) -> Verdict:
    """A rover that cannot reverse starts facing a wall that it nearly touches."""
    robot = _rover(generator.uniform(0.3, 1), reverse_share=0)
    safety = PredictiveFilter(robot, solver="daqp", constraints=[Walls([[(-9, -0.2), (9, -0.2)]])])
    gap = 10 ** generator.uniform(-5, -2)
    state = np.array([0, gap, -generator.uniform(0, np.pi)])
    for step in range(200):
        command = tally.step(safety, state, None, _toward(state, -5 + 0.5j, robot))
        state = robot.step(state, command)
        if state[0] < -0.5:
            return Verdict(failed=False, figure=DT * step)
    return Verdict(failed=True, figure=np.inf)


def taken_over(generator: Generator, tally: Tally, told: bool) -> Verdict:
    """A person drives for 2 s in a corridor. The filter may not be `told` what they sent."""
    robot = _rover(1)
    half_width = generator.uniform(0.3, 0.8)
    corridor = Walls([[(-9, side * half_width), (99, side * half_width)] for side in (-1, 1)])
    safety = PredictiveFilter(robot, solver="daqp", constraints=[corridor])
    persons_input = [generator.uniform(-0.4, 0.5), 0]
    state = np.array([0, generator.uniform(-0.05, 0.05), 0])
    sent = None
    most_degrees = 0.0
    for step in range(140):
        proposed = [1, np.clip(-state[1] - 2 * state[2], -2, 2)]
        command = tally.step(safety, state, None, proposed, applied=sent if told else None)
        sent = persons_input if 20 <= step < 40 else command
        state = robot.step(state, sent)
        most_degrees = max(most_degrees, abs(np.degrees(state[2])))
    return Verdict(most_degrees > 30, state[0])


class Situation(NamedTuple):
    """One row of the table."""

    name: str
    trial: Callable[[Generator, Tally], Verdict]
    failure: str = "Hits"
    figure: str = "Least gap, m"


SITUATIONS = [
    Situation("Limited rates, told", partial(limited_rate, told=True)),
    Situation("Limited rates, untold, `margin=0.2`", partial(limited_rate, told=False)),
    Situation("An aeroplane, at a fence or a corner", aeroplane, failure="Breaches"),
    Situation("A false point in a parked robot", false_point),
    Situation(
        "A tracked post, scaled by 0.05 to 40",
        scaled,
        failure="Stalls",
        figure="Off the unscaled path, m",
    ),
    Situation(
        "No reverse, nose at a wall",
        nose_at_a_wall,
        failure="Freezes",
        figure="Seconds to get 0.5 m on",
    ),
    Situation(
        "Taken over for 2 s, with `applied=`",
        partial(taken_over, told=True),
        failure="Turns 30 degrees",
        figure="Metres in 14 s",
    ),
    Situation(
        "Taken over for 2 s, untold",
        partial(taken_over, told=False),
        failure="Turns 30 degrees",
        figure="Metres in 14 s",
    ),
]


def _run_quietly(situation: Situation, seed: list[int]) -> tuple[Verdict, Tally]:
    tally = Tally()
    with warnings.catch_warnings(action="ignore"):
        return situation.trial(np.random.default_rng(seed), tally), tally


def main() -> None:
    parser = make_parser(__doc__)
    parser.add_argument("--trials", type=int, default=2, help="for each situation")
    options = parser.parse_args()
    seeds = [[options.seed, trial] for trial in range(options.trials)]
    rows = []
    for situation in SITUATIONS:
        results = Parallel(options.jobs)(delayed(_run_quietly)(situation, seed) for seed in seeds)
        verdicts, tallies = zip(*results, strict=True)
        unpromised = sum(one.unpromised for one in tallies) / sum(one.steps for one in tallies)
        failures = sum(verdict.failed for verdict in verdicts)
        quantiles = np.quantile([verdict.figure for verdict in verdicts], [0, 0.5, 1])
        spread = [f"{quantile:.3g}" for quantile in quantiles]
        outcomes = f"{situation.failure}: {failures}", f"{unpromised:.1%}"
        rows.append([situation.name, *outcomes, situation.figure, *spread])
    header = ["Situation", "Failures", "Unpromised steps", "Figure", "Least", "Median", "Most"]
    print(markdown(header, rows))


if __name__ == "__main__":
    main()
