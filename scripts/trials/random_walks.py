"""Check `estimate_risk` on random walks whose collision rates are known exactly.

python -m scripts.trials.random_walks --jobs 2
"""

import argparse
import warnings
from typing import Any, NamedTuple

import gymnasium as gym
import numpy as np
from joblib import Parallel, delayed
from scipy.special import roots_legendre
from scipy.stats import norm

from ccmpc_gym import estimate_risk
from scripts.tables import markdown
from scripts.trials.common import make_parser

STEPS = 50
WALKS = {
    "pulled": {"memory": 0.95, "barrier": 16.7},
    "free": {"memory": 1.0, "barrier": 34.0},
    "jumpy": {"memory": 0.5, "barrier": 6.35},  # it has hardly a near miss, which splitting needs
}
_QUADRATURE_NODES = 600
_ZERO = np.zeros(1)  # every observation and action


class Walk(gym.Env):
    """The walk `x' = memory * x + N(0, 1)` from 0, which collides once it passes `barrier`."""

    observation_space = gym.spaces.Box(-1, 1, (1,), np.float64)
    action_space = observation_space

    def __init__(self, memory: float, barrier: float) -> None:
        self.memory = memory
        self.barrier = barrier

    def reset(self, *, seed: int | None = None, options: Any = None) -> Any:
        super().reset(seed=seed)
        self._place = 0.0
        self._steps = 0
        return _ZERO, {}

    def noise(self) -> float:
        return self.np_random.normal()

    def step(self, action: Any) -> Any:
        self._place = self.memory * self._place + self.noise()
        self._steps += 1
        info = {"collision": self._place > self.barrier, "clearance": self.barrier - self._place}
        return _ZERO, 0.0, info["collision"], self._steps == STEPS, info


class LeaningWalk(Walk):
    """A walk whose noise can be shifted, so that `estimate_risk` uses importance sampling."""

    noise_lean = 0.0

    def noise(self) -> float:
        self.noise_drawn = self.np_random.normal(self.noise_lean)
        return self.noise_drawn


def exact_rate(memory: float, barrier: float) -> float:
    """Return the collision rate, by quadrature over the places of the walks that go on."""
    nodes, weights = roots_legendre(_QUADRATURE_NODES)
    places = barrier * (1.5 * nodes - 0.5)  # from -2 to 1 times the barrier
    widths = barrier * 1.5 * weights
    transitions = norm.pdf(places[:, None] - memory * places) * widths
    density = norm.pdf(places)
    rate = norm.sf(barrier)
    for _ in range(STEPS - 1):
        rate += norm.sf(barrier - memory * places) @ (density * widths)
        density = transitions @ density
    return float(rate)


class _Estimate(NamedTuple):
    rate: float
    low: float
    high: float
    reliable: bool


def _estimate(walk_class: type[Walk], name: str, episodes: int, seed: int) -> _Estimate:
    with warnings.catch_warnings(action="ignore"):  # the table counts those that are not reliable
        estimate = estimate_risk(lambda _: _ZERO, lambda: walk_class(**WALKS[name]), episodes, seed)
    low, high = estimate.interval
    return _Estimate(estimate.rate, low, high, estimate.reliable)


def _row(name: str, options: argparse.Namespace) -> list[Any]:
    walk_class = LeaningWalk if options.lean else Walk
    estimates = Parallel(options.jobs)(
        delayed(_estimate)(walk_class, name, options.episodes, seed)
        for seed in range(options.seed, options.seed + options.repeats)
    )
    exact = exact_rate(**WALKS[name])
    rates = np.array([estimate.rate for estimate in estimates])
    return [
        name,
        f"{exact:.2e}",
        f"{rates.mean() / exact:.2f}",
        f"{rates.std() / exact:.2f}",
        f"{np.median([estimate.high for estimate in estimates]) / exact:.2f}",
        sum(estimate.low <= exact <= estimate.high for estimate in estimates),
        sum(estimate.reliable for estimate in estimates),
    ]


def main() -> None:
    parser = make_parser(__doc__, seed=1000)
    parser.add_argument("--only", nargs="+", choices=WALKS, default=list(WALKS))
    parser.add_argument("--repeats", type=int, default=50, help="each with the next seed")
    parser.add_argument("--episodes", type=int, default=20_000, help="for each repeat")
    parser.add_argument("--lean", action="store_true", help="offer to lean the noise")
    options = parser.parse_args()
    header = [
        "Walk",
        "Exact",
        "Mean / exact",
        "SD / exact",
        "Median upper end / exact",
        f"Intervals that cover, of {options.repeats}",
        f"Reliable, of {options.repeats}",
    ]
    print(markdown(header, [_row(name, options) for name in options.only]))


if __name__ == "__main__":
    main()
