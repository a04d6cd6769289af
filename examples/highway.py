"""The filter keeps a car safe on a motorway in highway-env (`pip install '.[examples]'`).

    python examples/highway.py --episodes 100 --jobs 2

The car is a bicycle model with its true outline, and the traffic is forecast as turned ellipses.
Crashes and departures from the road are highway-env's own verdicts.
"""

import argparse
from itertools import product
from typing import Any

import gymnasium as gym
import numpy as np

import ccmpc_gym as cg

DT = 0.2  # seconds
CONFIG = {
    "action": {"type": "ContinuousAction"},
    # `Road` reads the cars themselves. The usual observation takes longer than the simulation.
    "observation": {"type": "AttributesObservation", "attributes": ["time"]},
    "policy_frequency": 5,
    "offroad_terminal": True,
}

# The road runs along x, and the middle of its first lane is at y = 0. Lengths are in metres.
LANES = 3
LANE_WIDTH = 4.0
ROAD_LENGTH = 10_000
ROAD_EDGES = (-2, 10)  # in y

# A car's state is (x, y, heading, speed), and its input is (acceleration, steering angle).
LIMITS = np.array([5.0, np.pi / 4])  # m/s^2 and rad, for an action of 1
INPUT_BOX = (-LIMITS, LIMITS)  # the lowest and the highest values
STATE_BOX = ([-np.inf, -1, -np.inf, 0], [np.inf, 9, np.inf, 40])
OUTLINE = np.array([(2.5, 1), (-2.5, 1), (-2.5, -1), (2.5, -1)])  # of every car
# This ellipse holds a car's corners, and reaches 2 m past its ends, in case it brakes.
CAR_SEMI_AXES = (4.6, 1.3)
CRUISING_SPEED = 30  # m/s


class Road(gym.Wrapper):
    """Observes the car's state, rewards the metres driven, and puts the verdicts in `info`."""

    def __init__(self) -> None:
        # Gymnasium's checker would warn about the observation, which is not used.
        env = gym.make("highway_env:highway-fast-v0", config=CONFIG, disable_env_checker=True)
        super().__init__(env)
        self.observation_space = gym.spaces.Box(-np.inf, np.inf, (4,), np.float64)
        self.simulator: Any = self.unwrapped

    def reset(self, *, seed: int | None = None, options: Any = None) -> tuple[np.ndarray, dict]:
        self.env.reset(seed=seed, options=options)
        return state_of(self.simulator.vehicle), {}

    def step(self, action: np.ndarray) -> tuple[np.ndarray, float, bool, bool, dict]:
        car = self.simulator.vehicle
        x_before = car.position[0]
        _observation, _reward, terminated, truncated, _info = self.env.step(action)
        info = {"collision": car.crashed, "out_of_bounds": not car.on_road}  # for `evaluate`
        return state_of(car), car.position[0] - x_before, terminated, truncated, info


def state_of(car: Any) -> np.ndarray:
    """Return the (x, y, heading, speed) of one of highway-env's vehicles."""
    return np.array([*car.position, car.heading, car.speed])


def rotation_of(car: Any) -> np.ndarray:
    """Return the matrix (2, 2) that turns the x axis to a vehicle's heading."""
    cos, sin = car.direction
    return np.array([[cos, -sin], [sin, cos]])


def cruise(observation: np.ndarray) -> np.ndarray:
    """Hold the cruising speed in the nearest lane, blind to the traffic."""
    _, y, heading, speed = observation
    lane = np.clip(np.round(y / LANE_WIDTH), 0, LANES - 1)
    acceleration = CRUISING_SPEED - speed
    steering = 0.02 * (LANE_WIDTH * lane - y) - 0.4 * heading
    return np.clip([acceleration, steering] / LIMITS, -1, 1)


def random(observation: np.ndarray) -> np.ndarray:
    """Accelerate and steer at random."""
    return np.random.uniform(-1, 1, 2)


# Between the simulator and the filter.
def sense(env: Any, horizon: int) -> tuple[np.ndarray, cg.Forecast]:
    """Return the car's state, and a forecast in which the other cars keep their velocity."""
    others = [car for car in env.road.vehicles if car is not env.vehicle]
    times = DT * np.arange(horizon + 1)[:, None]
    paths = [car.position + times * car.velocity for car in others]
    rotations = [rotation_of(car) for car in others]
    return state_of(env.vehicle), cg.Forecast(paths, radii=[CAR_SEMI_AXES], rotations=rotations)


def filtered(env: gym.Env, solver: str = "daqp", **settings: Any) -> gym.Env:
    """Return a `Road` behind a filter that has these `settings`."""
    car = cg.bicycle(
        DT, INPUT_BOX, wheelbase=5, footprint=OUTLINE, state_bounds=STATE_BOX, integrator="euler"
    )
    # State bounds give way to avoid a crash, so the road's edges are walls.
    edges = cg.Walls([[(0, y), (ROAD_LENGTH, y)] for y in ROAD_EDGES])
    return cg.SafetyFilter(
        env,
        solver=solver,
        dynamics=car,
        sense=sense,
        constraints=[edges],
        action_scale=LIMITS,
        **settings,
    )


# Running it.
def make_filtered_road() -> gym.Env:
    return filtered(Road(), margin=0.5)


def summary(report: Any) -> str:
    """Return the figures of one of `evaluate`'s reports, as a line of text."""
    metres = sum(episode.total_reward for episode in report.records)
    steps = sum(episode.steps for episode in report.records)
    return (
        f"{report.collisions}/{report.episodes} crash, {report.out_of_bounds} leave the road, "
        f"{metres / steps / DT:.1f} m/s; of the steps, {report.relaxed_rate:.2%} have no promise "
        f"and {report.fallback_rate:.3%} fall back"
    )


def main() -> None:
    parser = argparse.ArgumentParser(description="The safety filter in highway-env.")
    parser.add_argument("--episodes", type=int, default=4)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--jobs", type=int, default=1)
    options = parser.parse_args()

    for policy, preset in product((cruise, random), ("none", "robust")):
        make_env = Road if preset == "none" else make_filtered_road
        report = cg.evaluate(policy, make_env, options.episodes, options.seed, options.jobs)
        if report.interrupted:
            break
        print(f"{policy.__name__} {preset:6} {summary(report)}")


if __name__ == "__main__":
    main()
