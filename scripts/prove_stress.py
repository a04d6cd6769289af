"""`estimate_risk` on random walks whose collision rates are known exactly.

python scripts/prove_stress.py --jobs 2
"""

import argparse
import warnings
from collections.abc import Sequence
from typing import Any

import gymnasium as gym
import joblib
import numpy as np
from scipy.special import roots_legendre
from scipy.stats import norm
from tables import markdown

from ccmpc_gym import estimate_risk

STEPS = 50
# name: (memory, barrier). The last has no near misses to speak of, which is splitting's limit.
WALKS = {"pulled": (0.95, 16.7), "free": (1.0, 34.0), "jumpy": (0.5, 6.35)}
_NODES = 600
_STILL = np.zeros(1)


class Walk(gym.Env):
    """`x' = memory * x + N(0, 1)` from 0, which collides once it passes `barrier`."""

    observation_space = action_space = gym.spaces.Box(-1, 1, (1,), np.float64)

    def __init__(self, memory: float, barrier: float) -> None:
        self.memory, self.barrier = memory, barrier

    def reset(self, *, seed: int | None = None, options: Any = None) -> Any:
        super().reset(seed=seed)
        self._place, self._steps = 0.0, 0
        return _STILL, {}

    def noise(self) -> float:
        return self.np_random.normal()

    def step(self, action: Any) -> Any:
        self._place = self.memory * self._place + self.noise()
        self._steps += 1
        info = {"collision": self._place > self.barrier, "clearance": self.barrier - self._place}
        return _STILL, 0.0, info["collision"], self._steps == STEPS, info


class LeaningWalk(Walk):
    """The same, with the way in for importance sampling."""

    noise_lean = 0.0

    def noise(self) -> float:
        self.noise_drawn = self.np_random.normal(self.noise_lean)
        return self.noise_drawn


def exact_rate(memory: float, barrier: float) -> float:
    """By quadrature over the places of the walks that have not collided yet."""
    nodes, weights = roots_legendre(_NODES)
    places, widths = barrier * (1.5 * nodes - 0.5), barrier * 1.5 * weights
    moves = norm.pdf(places[:, None] - memory * places) * widths
    density, rate = norm.pdf(places), norm.sf(barrier)
    for _ in range(STEPS - 1):
        rate += norm.sf(barrier - memory * places) @ (density * widths)
        density = moves @ density
    return float(rate)


def one_estimate(
    kind: type[Walk], walk: Sequence[float], episodes: int, seed: int
) -> tuple[float, ...]:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # the table counts those that are not reliable
        estimate = estimate_risk(lambda _: _STILL, lambda: kind(*walk), episodes, seed)
    return estimate.rate, *estimate.interval, estimate.reliable


def main() -> None:
    parser = argparse.ArgumentParser(description="`stress` against exact collision rates.")
    parser.add_argument("--only", nargs="+", choices=WALKS, default=list(WALKS))
    parser.add_argument("--repeats", type=int, default=50)
    parser.add_argument("--episodes", type=int, default=20_000)
    parser.add_argument("--seed", type=int, default=1000, help="of the first repeat")
    parser.add_argument("--jobs", type=int, default=1)
    parser.add_argument("--lean", action="store_true", help="offer to lean the noise")
    options = parser.parse_args()
    kind = LeaningWalk if options.lean else Walk
    seeds, rows = range(options.seed, options.seed + options.repeats), []
    for name in options.only:
        tasks = (
            joblib.delayed(one_estimate)(kind, WALKS[name], options.episodes, s) for s in seeds
        )
        rates, lows, highs, reliable = np.transpose(joblib.Parallel(options.jobs)(tasks))
        truth = exact_rate(*WALKS[name])
        covered = (lows <= truth) & (truth <= highs)
        ratios = rates.mean(), rates.std(), np.median(highs)
        shown = (f"{ratio / truth:.2f}" for ratio in ratios)
        rows.append([name, f"{truth:.2e}", *shown, covered.sum(), int(reliable.sum())])
    ratio_names = (f"{name} / exact" for name in ("Mean", "SD", "Median upper end"))
    counts = (f"{name}, of {options.repeats}" for name in ("Intervals that cover", "Reliable"))
    print(markdown(["Walk", "Exact", *ratio_names, *counts], rows))


if __name__ == "__main__":
    main()
