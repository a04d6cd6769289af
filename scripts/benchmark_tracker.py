"""The tracker's time for one step."""

import time

import numpy as np
from tables import markdown, summary

from ccmpc_gym import Tracker

_WARM_UP = 20  # steps


def _step_seconds(count: int, steps: int) -> np.ndarray:
    """Walkers, one for each 4 m^2, seen with 5 cm of noise, 10% missed and no ids."""
    random, tracker, seconds = np.random.default_rng(0), Tracker(0.1, 0.3), []
    side = 2 * np.sqrt(count)
    positions, velocities = random.uniform(0, side, (count, 2)), random.normal(0, 0.7, (count, 2))
    for _ in range(_WARM_UP + steps):
        velocities -= 0.1 * np.sign(positions) * (np.abs(positions - side / 2) > side / 2)
        positions += 0.1 * velocities
        found = random.permutation(positions[random.random(count) > 0.1])
        rows = found + random.normal(0, 0.05, found.shape)
        began = time.perf_counter()
        tracker.update(rows)
        tracker.forecast(15)
        seconds.append(time.perf_counter() - began)
    return np.array(seconds[_WARM_UP:])


def tracker(effort: float) -> str:
    times = {count: 1e3 * _step_seconds(count, int(600 * effort)) for count in (10, 100, 1000)}
    rows = [
        [
            f"{count:,}",
            *(f"{value:.3g}" for value in summary(ms)),
            f"{ms.mean() / times[100].mean():.2f}",
        ]
        for count, ms in times.items()
    ]
    return markdown(["Obstacles", "Mean, ms", "Median", "p99", "Mean against 100"], rows)
