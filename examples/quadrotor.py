"""The filter on a simulated Crazyflie: rotorpy (`pip install '.[examples]'`).

    python examples/quadrotor.py --episodes 100 --jobs 2

The drone flies 10 m straight ahead, and four spheres are timed to cross its way. The filter's
models know nothing of its attitude, its motors or its drag.
"""

import argparse
from collections import deque
from functools import partial
from typing import Any

import gymnasium as gym
import numpy as np
from rotorpy.vehicles.crazyflie_params import quad_params
from rotorpy.vehicles.multirotor import Multirotor

import ccmpc_gym as cg

DT, SUBSTEPS = 0.1, 10  # commands at 10 Hz, physics at 100 Hz
START, GOAL, SPEED = np.array([0.0, 0.0, 2.0]), np.array([10.0, 0.0, 2.0]), 1.5
DRONE_RADIUS, SPHERE_RADIUS, GRAVITY = 0.1, 0.5, 9.81
LIMITS = {"velocity": 2.0, "acceleration": 4.0}  # on each axis, in m/s and m/s^2


class Flight(gym.Env):
    """The observation is the drone's position and velocity. Commands reach it `delay` steps late.

    A crash is a touch of a sphere or of the ground at any step of the physics, or a tumble.
    """

    def __init__(self, command: str, delay: int = 0, spheres: int = 4) -> None:
        self.command, self.delay, self.count = command, delay, spheres
        self.action_space = gym.spaces.Box(-LIMITS[command], LIMITS[command], (3,), np.float64)
        self.observation_space = gym.spaces.Box(-np.inf, np.inf, (6,), np.float64)
        self.drone = Multirotor(
            quad_params | {"k_v": 3},  # with the default gain of 10, it tumbles
            control_abstraction=f"cmd_{command[:3]}",
            integrator_kwargs={"first_step": DT / SUBSTEPS},
        )

    def observe(self) -> np.ndarray:
        return np.append(self.state["x"], self.state["v"])

    def reset(self, *, seed: int | None = None, options: Any = None) -> tuple[np.ndarray, dict]:
        super().reset(seed=seed)
        random, count = self.np_random, self.count
        self.state = self.drone.initial_state | {"x": START}
        self.under_way = deque(np.zeros((self.delay, 3)))
        meeting, angle = random.uniform(2, 6, (count, 1)), random.uniform(0, 2 * np.pi, count)
        way = np.column_stack([-np.abs(np.cos(angle)), np.sin(angle), np.zeros(count)])
        self.velocities = random.uniform(0.5, 1.5, (count, 1)) * way
        places = START + meeting * [SPEED, 0, 0] + random.normal(0, 0.2, (count, 3))
        self.spheres = places - meeting * self.velocities
        return self.observe(), {}

    def step(self, action: np.ndarray) -> tuple[np.ndarray, float, bool, bool, dict]:
        self.under_way.append(action)
        sent, gap = self.under_way.popleft(), np.inf
        control = {"cmd_v": sent, "cmd_acc": np.add(sent, [0, 0, GRAVITY])}
        for _ in range(SUBSTEPS):
            self.state = self.drone.step(self.state, control, DT / SUBSTEPS)
            self.spheres = self.spheres + DT / SUBSTEPS * self.velocities
            gaps = np.linalg.norm(self.spheres - self.state["x"], axis=1) - SPHERE_RADIUS
            gap = min(gap, self.state["x"][2] - DRONE_RADIUS, *(gaps - DRONE_RADIUS))
        crashed = bool(gap < 0 or (self.state["q"][:2] ** 2).sum() > 0.5)  # tilted past 90 degrees
        through = bool(self.state["x"][0] >= GOAL[0]) and not crashed
        info = {"collision": crashed, "is_success": through, "clearance": gap}
        return self.observe(), float(through), crashed or through, False, info


def fly_straight(command: str, observation: np.ndarray) -> np.ndarray:
    """Blind to the spheres."""
    velocity = np.append(SPEED, (GOAL - observation[:3])[1:].clip(-1, 1))
    return velocity if command == "velocity" else 3 * (velocity - observation[3:])


# Between the simulator and the filter.
def make_robot(command: str, model: str) -> cg.LinearDynamics:
    bounds, size = (-LIMITS[command], LIMITS[command]), 3 if model == "single_integrator" else 6
    above_ground = np.where(np.arange(size) == 2, DRONE_RADIUS, -np.inf), np.inf
    body: Any = {"radius": DRONE_RADIUS, "state_bounds": above_ground}
    if model != "fitted":
        return getattr(cg, model)(3, DT, bounds, **body)
    env, random = Flight(command, spheres=0), np.random.default_rng(0)
    episodes = [
        ([env.reset()[0], *(env.step(action)[0] for action in actions)], actions)
        for actions in random.uniform(*bounds, (5, 12, 3)).repeat(5, axis=1)
    ]
    return cg.LinearDynamics.fit(episodes, [0, 1, 2], bounds, dt=DT, **body)


def filtered(env: gym.Env, robot: cg.LinearDynamics, **settings: Any) -> gym.Env:
    def sense(flight: Flight, horizon: int) -> tuple[np.ndarray, np.ndarray]:
        return flight.observe()[: robot.state_dim], flight.spheres

    forecaster = cg.Tracker(DT, SPHERE_RADIUS)
    return cg.SafetyFilter(
        env, solver="daqp", dynamics=robot, sense=sense, forecaster=forecaster, **settings
    )


# Running it.
# The command, its delay in steps, the filter's model, and the filter's settings.
ROWS: tuple[tuple[str, int, str, dict[str, Any]], ...] = (
    ("velocity", 0, "none", {}),
    ("velocity", 0, "single_integrator", {}),
    ("velocity", 0, "fitted", {}),
    ("velocity", 1, "fitted", {"delay": 2}),  # the fit finds one step of the drone's own
    ("acceleration", 0, "none", {}),
    ("acceleration", 0, "double_integrator", {}),
    ("acceleration", 1, "double_integrator", {}),
    ("acceleration", 1, "double_integrator", {"delay": 1}),
)


def make_env(command: str, delay: int, steps: int, robot: Any, settings: dict) -> gym.Env:
    env = gym.wrappers.TimeLimit(Flight(command, delay), steps)
    return env if robot is None else filtered(env, robot, **settings)


def main() -> None:
    parser = argparse.ArgumentParser(description="The safety filter on rotorpy's Crazyflie.")
    parser.add_argument("--episodes", type=int, default=2)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--jobs", type=int, default=1)
    options = parser.parse_args()
    for command, delay, model, settings in ROWS:
        policy = partial(fly_straight, command)
        free_flight = cg.evaluate(policy, partial(Flight, command, delay, spheres=0), 1).records[0]
        robot = None if model == "none" else make_robot(command, model)
        make = partial(make_env, command, delay, 2 * free_flight.steps, robot, settings)
        report = cg.evaluate(policy, make, options.episodes, options.seed, options.jobs)
        if report.interrupted:
            break
        print(
            f"{command}, {delay} late; {model} {settings or ''}: {report.collisions}/"
            f"{report.episodes} crash, {report.success_rate:.0%} get through in twice the free "
            f"flight's {free_flight.steps * DT:.1f} s; model error {report.model_error or 0:.2f} m"
        )


if __name__ == "__main__":
    main()
