"""Count the hits, doors and promises of robots that know their room from a noisy lidar alone.

python -m scripts.trials.scans --rooms 200 --seed 4
"""

import argparse
import itertools
import time
from collections.abc import Callable, Iterable, Iterator
from typing import Any, NamedTuple

import numpy as np
from joblib import Parallel, delayed

from ccmpc_gym import (
    PredictiveFilter,
    ScanMap,
    Walls,
    double_integrator,
    single_integrator,
    unicycle,
)
from ccmpc_gym.checks import Array
from scripts.tables import markdown
from scripts.trials.common import UNPROMISED, make_parser, off_course

RADIUS = 0.2  # metres
MAX_RANGE = 8.0  # metres
RANGE_NOISE = 0.01  # metres
ROBOTS: dict[str, Any] = {
    "unicycle": unicycle(0.1, ([-0.5, -2], [1, 2]), radius=RADIUS),
    "single_integrator": single_integrator(2, 0.1, (-1, 1), radius=RADIUS),
    "double_integrator": double_integrator(2, 0.1, (-3, 3), radius=RADIUS),
}
DENSE_LIDAR = np.radians(np.linspace(-135, 135, 1080))  # the angles of its beams
LIDARS = {
    "360 beams, all round": np.radians(np.arange(360)),
    "1,080 beams, 270 degrees": DENSE_LIDAR,
}
_CORNERS = 4.0 * np.array([(-1, -1), (1, -1), (1, 1), (-1, 1)])
BOX = np.stack([_CORNERS, np.roll(_CORNERS, -1, axis=0)], axis=1)  # the outer walls of a room


class Setup(NamedTuple):
    """One row of the table."""

    robot: str  # a key of `ROBOTS`
    lidar: str  # a key of `LIDARS`
    margin: float  # metres


class Step(NamedTuple):
    path: Array  # (5, 2) positions from the start of the step to its end
    status: str
    seconds: float  # for the map's update and the filter


def _cross(a: Array, b: Array) -> Array:
    return a[..., 0] * b[..., 1] - a[..., 1] * b[..., 0]


def cast(walls: Array, position: Array, bearings: Array) -> Array:
    """Return the range (K,) of each beam to `walls` (M, 2, 2), or infinity if it meets none.

    The beams start at `position` (2,), and their `bearings` (K,) are radians from the x axis.
    """
    directions = np.column_stack([np.cos(bearings), np.sin(bearings)])[:, None]
    starts = walls[:, 0] - position
    spans = walls[:, 1] - walls[:, 0]
    with np.errstate(all="ignore"):  # a beam may be parallel to a wall
        ranges = _cross(starts, spans) / _cross(directions, spans)
        along = _cross(starts, directions) / _cross(directions, spans)
    return np.where((ranges > 0) & (along >= 0) & (along <= 1), ranges, np.inf).min(axis=1)


def gaps(walls: Array, points: Array) -> Array:
    """Return the metres (K, M) from the robot's body at `points` (K, 2) to `walls` (M, 2, 2)."""
    offsets = points[:, None] - walls[:, 0]
    spans = walls[:, 1] - walls[:, 0]
    along = (np.vecdot(offsets, spans) / np.vecdot(spans, spans)).clip(0, 1)
    return np.linalg.norm(offsets - along[..., None] * spans, axis=2) - RADIUS


def _is_unicycle(state: Array) -> bool:
    return len(state) == ROBOTS["unicycle"].state_dim


def toward(state: Array, goal: Array) -> Array:
    """Return the input that heads for `goal` (2,) at 1 m/s, for the state of any of `ROBOTS`."""
    way = (goal - state[:2]) / (np.linalg.norm(goal - state[:2]) + 1e-9)
    if _is_unicycle(state):
        return np.array([1, np.clip(2 * off_course(complex(*way), state[2]), -2, 2)])
    if len(state) == ROBOTS["single_integrator"].state_dim:
        return way
    return np.clip(3 * (way - state[2:]), -3, 3)


def drive(
    robot: Any,
    walls: Array,
    goals: Array,
    angles: Array,
    noise: float,
    margin: float,
    generator: np.random.Generator,
    map_is_known: bool = False,
) -> Iterator[Step]:
    """Drive from the origin, and yield one filtered step for each of `goals`.

    Args:
        robot: a value of `ROBOTS`.
        walls: the room's segments (M, 2, 2).
        goals: the point (T, 2) that the blind policy heads for at each step.
        angles: those of the lidar's beams, in radians from the heading.
        noise: the standard deviation of a range, in metres.
        margin: the filter's, in metres.
        generator: draws the noise.
        map_is_known: whether the filter gets the true walls in place of the scans.
    """
    known_walls = [Walls(walls)] if map_is_known else []
    safety = PredictiveFilter(robot, solver="daqp", margin=margin, constraints=known_walls)
    scan_map = ScanMap(MAX_RANGE)
    state = np.zeros(robot.state_dim)
    for goal in goals:
        heading = state[2] if _is_unicycle(state) else 0.0
        proposed = toward(state, goal)
        ranges = cast(walls, state[:2], heading + angles) + generator.normal(0, noise, len(angles))
        began = time.perf_counter()
        scanned_walls = None
        if not map_is_known:
            scan_map.update([*state[:2], heading], ranges, angles)
            scanned_walls = [scan_map.walls()]
        result = safety.step(state, None, proposed, constraints=scanned_walls)
        seconds = time.perf_counter() - began
        next_state = robot.step(state, result.input)
        yield Step(np.linspace(state[:2], next_state[:2], 5), result.status, seconds)
        state = next_state


def random_room(generator: np.random.Generator) -> tuple[Array, Array]:
    """Return a room's walls, and goals for 30 s: every 5 s, the end or the middle of a wall."""
    middles = generator.uniform(-3.5, 3.5, (14, 1, 2))
    walls = middles + generator.normal(0, 0.5, (14, 1, 2)) * [[-1], [1]]
    (from_start,) = gaps(walls, np.zeros((1, 2)))
    walls = walls[from_start > 0.2]
    aims = np.concatenate([*walls, walls.mean(axis=1)])
    return np.concatenate([walls, BOX]), generator.choice(aims, 6).repeat(50, axis=0)


def _drive_setup(
    setup: Setup, walls: Array, goals: Array, noise: float, generator: np.random.Generator
) -> Iterator[Step]:
    robot = ROBOTS[setup.robot]
    return drive(robot, walls, goals, LIDARS[setup.lidar], noise, setup.margin, generator)


def _unpromised_share(steps: Iterable[Step]) -> float:
    return float(np.mean([step.status in UNPROMISED for step in steps]))


def rammed(setup: Setup, seed: list[int]) -> tuple[float, float]:
    """Ram a random room's walls, and return the least gap and the share of unpromised steps."""
    generator = np.random.default_rng(seed)
    walls, goals = random_room(generator)
    steps = list(_drive_setup(setup, walls, goals, RANGE_NOISE, generator))
    least_gap = gaps(walls, np.concatenate([step.path for step in steps])).min()
    return least_gap, _unpromised_share(steps)


def through_a_door(setup: Setup, seed: list[int]) -> bool:
    """Return whether the robot passes a door that is 20 cm wider than it.

    The door is up to 15 cm off the robot's way, and the scene is turned by a random angle.
    """
    generator = np.random.default_rng(seed)
    turn = generator.uniform(-1, 1)
    middle = generator.uniform(-0.15, 0.15)
    axes = np.array([(np.cos(turn), np.sin(turn)), (-np.sin(turn), np.cos(turn))])
    sides = [[(2, middle + side * (RADIUS + 0.1)), (2, side * 9)] for side in (-1, 1)]
    walls = np.concatenate([np.array(sides) @ axes, BOX])
    goals = np.tile(np.array([3.5, middle]) @ axes, (150, 1))
    steps = _drive_setup(setup, walls, goals, RANGE_NOISE, generator)
    return any(step.path[-1] @ axes[0] > 2.5 for step in steps)


def at_a_wall(setup: Setup, seed: list[int]) -> float:
    """Push at a wall with 5 mm of noise, and return the unpromised share of the steps near it."""
    generator = np.random.default_rng(seed)
    walls = BOX * generator.uniform(0.4, 0.6)
    goals = np.tile([9, generator.uniform(-3, 3)], (200, 1))
    steps = _drive_setup(setup, walls, goals, 0.005, generator)
    near = setup.margin + 0.1  # metres
    return _unpromised_share(step for step in steps if gaps(walls, step.path).min() < near)


def _row(setup: Setup, options: argparse.Namespace) -> list[Any]:
    def repeat(trial: Callable[[Setup, list[int]], Any], count: int) -> Array:
        tasks = (delayed(trial)(setup, [options.seed, index]) for index in range(count))
        return np.array(Parallel(options.jobs)(tasks))

    least_gaps, unpromised = repeat(rammed, options.rooms).T
    few = max(options.rooms // 10, 1)
    return [
        f"`{setup.robot}`",
        setup.lidar,
        setup.margin,
        (least_gaps <= 0).sum(),
        f"{100 * least_gaps.min():.1f}",
        f"{unpromised.mean():.1%}",
        f"{repeat(through_a_door, few).sum()} of {few}",
        f"{repeat(at_a_wall, few).mean():.1%}",
    ]


def main() -> None:
    parser = make_parser(__doc__)
    parser.add_argument(
        "--rooms", type=int, default=5, help="for each row, with a tenth as many doors and walls"
    )
    options = parser.parse_args()
    rows = [
        _row(Setup(robot, lidar, margin), options)
        for robot, lidar, margin in itertools.product(ROBOTS, LIDARS, (0, 0.05))
    ]
    header = "Rooms with a hit", "Least gap, cm", "Relaxed", "Doors passed", "Relaxed at a wall"
    print(markdown(["Robot", "Lidar", "`margin`", *header], rows))


if __name__ == "__main__":
    main()
