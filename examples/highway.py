"""The filter on a motorway: highway-env (`pip install '.[examples]'`).

    python examples/highway.py --episodes 100 --jobs 2

Crashes and departures from the road are highway-env's own verdicts.
"""

import argparse
from itertools import product
from typing import Any

import gymnasium as gym
import numpy as np

import ccmpc_gym as cg

DT, LANE_WIDTH = 0.2, 4.0
LIMITS = np.array([5.0, np.pi / 4])  # m/s^2 and rad, for an action of 1
OUTLINE = np.array([(2.5, 1), (-2.5, 1), (-2.5, -1), (2.5, -1)])  # of every car
CONFIG = {"action": {"type": "ContinuousAction"}, "policy_frequency": 5, "offroad_terminal": True}


class Road(gym.Wrapper):
    """Observes the car's (x, y, heading, speed), and reports the verdicts. The reward is the
    distance driven."""

    def __init__(self) -> None:
        super().__init__(gym.make("highway_env:highway-fast-v0", config=CONFIG))
        self.observation_space = gym.spaces.Box(-np.inf, np.inf, (4,), np.float64)
        self.simulator: Any = self.unwrapped

    def reset(self, *, seed: int | None = None, options: Any = None) -> tuple[np.ndarray, dict]:
        self.env.reset(seed=seed, options=options)
        return state_of(self.simulator.vehicle), {}

    def step(self, action: np.ndarray) -> tuple[np.ndarray, float, bool, bool, dict]:
        car = self.simulator.vehicle
        before = car.position[0]
        *_, terminated, truncated, _ = self.env.step(action)
        info = {"collision": car.crashed, "out_of_bounds": not car.on_road}
        return state_of(car), car.position[0] - before, terminated, truncated, info


def state_of(car: Any) -> np.ndarray:
    return np.array([*car.position, car.heading, car.speed])


def cruise(observation: np.ndarray) -> np.ndarray:
    """30 m/s in the nearest lane, blind to the traffic."""
    _, y, heading, speed = observation
    off_centre = LANE_WIDTH * np.clip(np.round(y / LANE_WIDTH), 0, 2) - y
    return np.clip([30 - speed, 0.02 * off_centre - 0.4 * heading] / LIMITS, -1, 1)


def random(observation: np.ndarray) -> np.ndarray:
    return np.random.uniform(-1, 1, 2)


# Between the simulator and the filter.
def sense(env: Any, horizon: int) -> tuple[np.ndarray, cg.Forecast]:
    others = [car for car in env.road.vehicles if car is not env.vehicle]
    times = DT * np.arange(horizon + 1)[:, None]
    paths = [car.position + times * car.velocity for car in others]
    turns = [np.transpose([car.direction, car.direction[::-1] * [-1, 1]]) for car in others]
    # This ellipse holds a car's corners, and reaches 2 m past its ends, in case it brakes.
    return state_of(env.vehicle), cg.Forecast(paths, radii=[(4.6, 1.3)], rotations=turns)


def filtered(env: gym.Env, **settings: Any) -> gym.Env:
    # Bounds give way to avoid a crash, so the road's edges are walls.
    lanes = [-np.inf, -1, -np.inf, 0], [np.inf, 9, np.inf, 40]
    edges = cg.Walls([[(0, y), (10_000, y)] for y in (-2, 10)])
    car = cg.bicycle(
        DT, (-LIMITS, LIMITS), wheelbase=5, footprint=OUTLINE, state_bounds=lanes,
        integrator="euler",
    )  # fmt: skip
    return cg.SafetyFilter(
        env, solver="daqp", dynamics=car, sense=sense, constraints=[edges], action_scale=LIMITS,
        **settings,
    )  # fmt: skip


# Running it.
def main() -> None:
    parser = argparse.ArgumentParser(description="The safety filter in highway-env.")
    parser.add_argument("--episodes", type=int, default=4)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--jobs", type=int, default=1)
    options = parser.parse_args()
    makers = {"none": Road, "robust": lambda: filtered(Road(), margin=0.5)}
    for policy, (preset, make) in product((cruise, random), makers.items()):
        report = cg.evaluate(policy, make, options.episodes, options.seed, options.jobs)
        if report.interrupted:
            break
        metres, steps = np.sum([(one.total_reward, one.steps) for one in report.records], axis=0)
        print(
            f"{policy.__name__} {preset:6} {report.collisions}/{report.episodes} crash, "
            f"{report.out_of_bounds} leave the road, {metres / steps / DT:.1f} m/s; of the steps, "
            f"{report.relaxed_rate:.2%} have no promise and {report.fallback_rate:.3%} fall back"
        )


if __name__ == "__main__":
    main()
