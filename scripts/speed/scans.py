"""The time and memory of a lidar's `ScanMap`, in the rooms of trials/scans.py."""

import math
import tracemalloc
from typing import Any

import numpy as np

from ccmpc_gym import PredictiveFilter, ScanMap
from scripts.tables import markdown
from scripts.trials.scans import DENSE_LIDAR, MAX_RANGE, RANGE_NOISE, ROBOTS, drive, random_room

_SEED = 4
_UNTRACED_METRES = 50  # in which the map reaches its full size
_EARLY_METRES = 100


def scans(effort: float) -> str:
    """Return each robot's step on a scanned and on a known map, and the memory of a long drive."""
    rooms = math.ceil(10 * effort)
    rows = []
    for name, robot in ROBOTS.items():
        seconds = [
            [_mean_step_seconds(robot, room, map_is_known) for map_is_known in (True, False)]
            for room in range(1 + rooms)
        ]
        known, scanned = 1e3 * np.mean(seconds[1:], axis=0)  # the first room compiles
        rows.append([f"`{name}`", f"{known:.2f}", f"{scanned:.2f}", f"{scanned / known:.1f}"])
    table = markdown(["Robot", "Known map, ms", "Update and step, ms", "Ratio"], rows)
    return f"{table}\n\n{_memory_line(metres=math.ceil(10_000 * effort))}"


def _mean_step_seconds(robot: Any, room: int, map_is_known: bool) -> float:
    generator = np.random.default_rng([_SEED, room])
    walls, goals = random_room(generator)
    steps = drive(
        robot,
        walls,
        goals,
        DENSE_LIDAR,
        noise=RANGE_NOISE,
        margin=0.05,
        generator=generator,
        map_is_known=map_is_known,
    )
    next(steps)  # the first step builds the solver
    return float(np.mean([step.seconds for step in steps]))


def _memory_line(metres: int) -> str:
    """Drive down a corridor that is 2 m wide, with one scan for each metre."""
    scan_map = ScanMap(MAX_RANGE)
    safety = PredictiveFilter(ROBOTS["unicycle"], solver="daqp", watch_model=False)
    ranges = 1 / np.abs(np.sin(DENSE_LIDAR))
    megabytes = []
    for metre in range(metres + 1):
        if metre == _UNTRACED_METRES:
            tracemalloc.start()
        scan_map.update([metre, 0, 0], ranges, DENSE_LIDAR)
        safety.step([metre, 0, 0], None, [1, 0], constraints=[scan_map.walls()])
        if metre in (_EARLY_METRES, metres):
            in_use, _ = tracemalloc.get_traced_memory()
            megabytes.append(in_use / 1e6)
    tracemalloc.stop()
    early, late = megabytes
    return (
        f"New memory in use: {early:.1f} MB after {_EARLY_METRES} m, "
        f"and {late:.1f} MB after {metres / 1000:g} km."
    )
