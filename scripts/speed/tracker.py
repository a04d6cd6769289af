"""The tracker's time for one step."""

import time

import numpy as np

from ccmpc_gym import Tracker
from ccmpc_gym.checks import Array
from scripts.speed.timing import summary
from scripts.tables import markdown

_UNTIMED_STEPS = 20
_DT = 0.1  # seconds
_NOISE = 0.05  # metres
_MISSED = 0.1  # the share of walkers that a frame lacks


def tracker(effort: float) -> str:
    """Return the time of one update and one forecast, for three numbers of obstacles."""
    times = {count: _step_milliseconds(count, int(600 * effort)) for count in (10, 100, 1000)}
    rows = [
        [f"{count:,}", *summary(milliseconds), f"{milliseconds.mean() / times[100].mean():.2f}"]
        for count, milliseconds in times.items()
    ]
    return markdown(["Obstacles", "Mean, ms", "Median", "p99", "Mean against 100"], rows)


def _step_milliseconds(count: int, steps: int) -> Array:
    """Track walkers in a square with 4 m^2 for each, from detections that have no ids."""
    generator = np.random.default_rng(0)
    walkers = Tracker(_DT, 0.3)
    side = 2 * np.sqrt(count)
    positions = generator.uniform(0, side, (count, 2))
    velocities = generator.normal(0, 0.7, (count, 2))
    seconds = []
    for _ in range(_UNTIMED_STEPS + steps):
        outside = np.abs(positions - side / 2) > side / 2
        velocities -= np.where(outside, _DT * np.sign(positions), 0)
        positions += _DT * velocities
        seen = generator.permutation(positions[generator.random(count) > _MISSED])
        detections = seen + generator.normal(0, _NOISE, seen.shape)
        began = time.perf_counter()
        walkers.update(detections)
        walkers.forecast(15)
        seconds.append(time.perf_counter() - began)
    return 1e3 * np.array(seconds[_UNTIMED_STEPS:])
