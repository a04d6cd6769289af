"""Robots that know their room from a noisy lidar alone: hits, doors, promises, time and memory.

python scripts/scanned_rooms.py --rooms 200 --seed 4
"""

import argparse
import time
import tracemalloc
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
from joblib import Parallel, delayed
from tables import markdown

from ccmpc_gym import (
    PredictiveFilter,
    ScanMap,
    Walls,
    double_integrator,
    single_integrator,
    unicycle,
)
from ccmpc_gym.checks import Array

RADIUS, MAX_RANGE = 0.2, 8.0
ROBOTS: dict[str, Any] = {
    "unicycle": unicycle(0.1, ([-0.5, -2], [1, 2]), radius=RADIUS),
    "single_integrator": single_integrator(2, 0.1, (-1, 1), radius=RADIUS),
    "double_integrator": double_integrator(2, 0.1, (-3, 3), radius=RADIUS),
}
LIDARS = {
    "360 beams, all round": np.radians(np.arange(360)),
    "1,080 beams, 270 degrees": np.radians(np.linspace(-135, 135, 1080)),
}
_CORNERS = 4.0 * np.array([(-1, -1), (1, -1), (1, 1), (-1, 1)])
BOX = np.stack([_CORNERS, np.roll(_CORNERS, -1, axis=0)], axis=1)


def cross(a: Array, b: Array) -> Array:
    return a[..., 0] * b[..., 1] - a[..., 1] * b[..., 0]


def cast(walls: Array, position: Array, bearings: Array) -> Array:
    """The ranges of beams to `walls` (M, 2, 2), which have no thickness."""
    ways = np.column_stack([np.cos(bearings), np.sin(bearings)])[:, None]
    starts, spans = walls[:, 0] - position, walls[:, 1] - walls[:, 0]
    with np.errstate(all="ignore"):
        ranges, along = (
            cross(starts, spans) / cross(ways, spans),
            cross(starts, ways) / cross(ways, spans),
        )
    return np.where((ranges > 0) & (along >= 0) & (along <= 1), ranges, np.inf).min(axis=1)


def gaps(walls: Array, points: Array) -> Array:
    """(K, M) from the body at `points` (K, 2)."""
    offsets, spans = points[:, None] - walls[:, 0], walls[:, 1] - walls[:, 0]
    along = (np.vecdot(offsets, spans) / np.vecdot(spans, spans)).clip(0, 1)
    return np.linalg.norm(offsets - along[..., None] * spans, axis=2) - RADIUS


def toward(state: Array, goal: Array) -> Array:
    """At 1 m/s, blind."""
    way = (goal - state[:2]) / (np.linalg.norm(goal - state[:2]) + 1e-9)
    if len(state) == 3:
        off_course = np.angle(complex(*way) * np.exp(-1j * state[2]))
        return np.array([1, np.clip(2 * off_course, -2, 2)])
    return way if len(state) == 2 else np.clip(3 * (way - state[2:]), -3, 3)


def drive(
    robot: Any, walls: Array, goals: Array, angles: Array, noise: float, margin: float,
    random: np.random.Generator, known: bool = False,
) -> Iterator[tuple[Array, str, float]]:  # fmt: skip
    """For each of `goals`, one step: its path, its status, and the seconds for scan and filter."""
    safety = PredictiveFilter(
        robot, solver="daqp", margin=margin, constraints=[Walls(walls)] * known
    )
    scans, state = ScanMap(MAX_RANGE), np.zeros(robot.state_dim)
    for goal in goals:
        heading, wish = state[2] if len(state) == 3 else 0.0, toward(state, goal)
        ranges = cast(walls, state[:2], heading + angles) + random.normal(0, noise, len(angles))
        began = time.perf_counter()
        if not known:
            scans.update([*state[:2], heading], ranges, angles)
        result = safety.step(state, None, wish, constraints=None if known else [scans.walls()])
        seconds, before, state = time.perf_counter() - began, state, robot.step(state, result.input)
        yield np.linspace(before[:2], state[:2], 5), result.status, seconds


def random_room(random: np.random.Generator) -> tuple[Array, Array]:
    """Its walls, and goals for 30 s: every 5 s the end or the middle of another wall."""
    walls = random.uniform(-3.5, 3.5, (14, 1, 2)) + random.normal(0, 0.5, (14, 1, 2)) * [[-1], [1]]
    walls = walls[gaps(walls, np.zeros((1, 2)))[0] > 0.2]
    aims = np.concatenate([*walls, walls.mean(axis=1)])
    return np.concatenate([walls, BOX]), random.choice(aims, 6).repeat(50, axis=0)


def rammed(robot: str, lidar: str, margin: float, seed: list[int]) -> tuple[float, float]:
    """The least gap, and the share of steps with no promise."""
    random = np.random.default_rng(seed)
    walls, goals = random_room(random)
    paths, statuses, _ = zip(
        *drive(ROBOTS[robot], walls, goals, LIDARS[lidar], 0.01, margin, random), strict=True
    )
    return gaps(walls, np.concatenate(paths)).min(), unpromised(statuses)


def through_a_door(robot: str, lidar: str, margin: float, seed: list[int]) -> bool:
    """One that is 20 cm wider than the robot, up to 15 cm off its way, and at any angle."""
    random = np.random.default_rng(seed)
    turn, middle = random.uniform(-1, 1), random.uniform(-0.15, 0.15)
    axes = np.array([(np.cos(turn), np.sin(turn)), (-np.sin(turn), np.cos(turn))])
    door = (
        np.array([[(2, middle + side * (RADIUS + 0.1)), (2, side * 9)] for side in (-1, 1)]) @ axes
    )
    goals = np.tile(np.array([3.5, middle]) @ axes, (150, 1))
    steps = drive(
        ROBOTS[robot], np.concatenate([door, BOX]), goals, LIDARS[lidar], 0.01, margin, random
    )
    return any(path[-1] @ axes[0] > 2.5 for path, *_ in steps)


def at_a_wall(robot: str, lidar: str, margin: float, seed: list[int]) -> float:
    """The share of steps with no promise, of those near a wall, with 5 mm of noise."""
    random = np.random.default_rng(seed)
    walls, goals = BOX * random.uniform(0.4, 0.6), np.tile([9, random.uniform(-3, 3)], (200, 1))
    steps = drive(ROBOTS[robot], walls, goals, LIDARS[lidar], 0.005, margin, random)
    return unpromised(
        [status for path, status, _ in steps if gaps(walls, path).min() < margin + 0.1]
    )


def unpromised(statuses: Any) -> float:
    return float(np.isin(statuses, ("relaxed", "fallback")).mean())


def safety_table(rooms: int, seed: int, jobs: int) -> str:
    def each(trial: Callable[..., Any], count: int, *case: Any) -> Array:
        return np.array(Parallel(jobs)(delayed(trial)(*case, [seed, k]) for k in range(count)))

    rows, few = [], max(rooms // 10, 1)
    for robot in ROBOTS:
        for lidar, margin in ((lidar, margin) for lidar in LIDARS for margin in (0, 0.05)):
            least, relaxed = each(rammed, rooms, robot, lidar, margin).T
            doors, wall = (
                each(trial, few, robot, lidar, margin) for trial in (through_a_door, at_a_wall)
            )
            figures = (least <= 0).sum(), f"{100 * least.min():.1f}", f"{relaxed.mean():.1%}"
            rows.append(
                [
                    f"`{robot}`",
                    lidar,
                    margin,
                    *figures,
                    f"{doors.sum()} of {few}",
                    f"{wall.mean():.1%}",
                ]
            )
    header = "Rooms with a hit", "Least gap, cm", "Relaxed", "Doors passed", "Relaxed at a wall"
    return markdown(["Robot", "Lidar", "`margin`", *header], rows)


def cost_table(rooms: int, seed: int) -> str:
    def mean_step(robot: Any, room: int, known: bool) -> float:
        random = np.random.default_rng([seed, room])
        steps = drive(robot, *random_room(random), [*LIDARS.values()][1], 0.01, 0.05, random, known)
        return float(np.mean([seconds for *_, seconds in steps][1:]))

    rows = []
    for name, robot in ROBOTS.items():
        times = [
            [mean_step(robot, room, known) for known in (True, False)] for room in range(rooms + 1)
        ]
        known, scanned = 1e3 * np.mean(times[1:], axis=0)  # the first room compiles
        rows.append([f"`{name}`", f"{known:.2f}", f"{scanned:.2f}", f"{scanned / known:.1f}"])
    return markdown(["Robot", "Known map, ms", "Update and step, ms", "Ratio"], rows)


def memory_line() -> str:
    """Down a corridor at 1 m a scan."""
    angles, scans, used = [*LIDARS.values()][1], ScanMap(MAX_RANGE), []
    safety, ranges = (
        PredictiveFilter(ROBOTS["unicycle"], solver="daqp", watch_model=False),
        1 / np.abs(np.sin(angles)),
    )
    for metre in range(10_001):
        if metre == 50:
            tracemalloc.start()
        scans.update([metre, 0, 0], ranges, angles)
        safety.step([metre, 0, 0], None, [1, 0], constraints=[scans.walls()])
        used += [tracemalloc.get_traced_memory()[0] / 1e6] * (metre in (100, 10_000))
    tracemalloc.stop()
    return f"New memory in use: {used[0]:.1f} MB after 100 m, and {used[1]:.1f} MB after 10 km."


def main() -> None:
    parser = argparse.ArgumentParser(description="Robots that have only a lidar.")
    parser.add_argument("--rooms", type=int, default=5)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--jobs", type=int, default=1)
    parser.add_argument("--cost", action="store_true", help="time and memory, in place of safety")
    options = parser.parse_args()
    if options.cost:
        print(cost_table(options.rooms, options.seed), memory_line(), sep="\n\n")
    else:
        print(safety_table(options.rooms, options.seed, options.jobs))


if __name__ == "__main__":
    main()
