"""The filter guards a Crazyflie that rotorpy simulates (`pip install '.[examples]'`).

    python examples/quadrotor.py --episodes 100 --jobs 2

The drone flies 10 m straight ahead, and four spheres are timed to cross its way. The filter's
models know nothing of its attitude, its motors or its drag.
"""

import argparse
from collections import deque
from functools import partial
from typing import Any, NamedTuple

import gymnasium as gym
import numpy as np
from rotorpy.vehicles.crazyflie_params import quad_params
from rotorpy.vehicles.multirotor import Multirotor

import ccmpc_gym as cg

DT = 0.1  # seconds between commands
SUBSTEPS = 10  # of the physics, for each command
START = np.array([0.0, 0.0, 2.0])  # metres
GOAL = np.array([10.0, 0.0, 2.0])  # metres
SPEED = 1.5  # m/s, of the flight
DRONE_RADIUS = 0.1  # metres
SPHERE_RADIUS = 0.5  # metres
GRAVITY = 9.81  # m/s^2

# The drone takes either of two kinds of command.
LIMITS = {"velocity": 2.0, "acceleration": 4.0}  # on each axis, in m/s and m/s^2
ROTORPY_MODES = {"velocity": "cmd_vel", "acceleration": "cmd_acc"}


class Flight(gym.Env):
    """Simulates one flight. The observation is the drone's position and velocity.

    A crash is a touch of a sphere or of the ground at any step of the physics, or a tumble.

    Args:
        command: what an action is, "velocity" or "acceleration".
        delay: the steps until a command reaches the drone.
        spheres: how many cross its way.
    """

    def __init__(self, command: str, delay: int = 0, spheres: int = 4) -> None:
        self.delay = delay
        self.spheres = np.zeros((spheres, 3))  # their centres
        self.sphere_velocities = np.zeros((spheres, 3))
        self.action_space = gym.spaces.Box(-LIMITS[command], LIMITS[command], (3,), np.float64)
        self.observation_space = gym.spaces.Box(-np.inf, np.inf, (6,), np.float64)
        self.drone = Multirotor(
            quad_params | {"k_v": 3},  # with the default gain of 10, it tumbles
            control_abstraction=ROTORPY_MODES[command],
            integrator_kwargs={"first_step": DT / SUBSTEPS},
        )

    def observe(self) -> np.ndarray:
        return np.append(self.state["x"], self.state["v"])

    def reset(self, *, seed: int | None = None, options: Any = None) -> tuple[np.ndarray, dict]:
        super().reset(seed=seed)
        self.state = self.drone.initial_state | {"x": START}
        self.delayed_commands = deque(np.zeros((self.delay, 3)))
        self._launch_spheres()
        return self.observe(), {}

    def step(self, action: np.ndarray) -> tuple[np.ndarray, float, bool, bool, dict]:
        self.delayed_commands.append(action)
        command = self.delayed_commands.popleft()
        # rotorpy reads the entry for its mode. Its acceleration must also hold up the weight.
        control = {"cmd_v": command, "cmd_acc": np.add(command, [0, 0, GRAVITY])}
        clearance = np.inf
        for _ in range(SUBSTEPS):
            self.state = self.drone.step(self.state, control, DT / SUBSTEPS)
            self.spheres = self.spheres + DT / SUBSTEPS * self.sphere_velocities
            clearance = min(clearance, self._gap())

        quaternion = self.state["q"]  # (x, y, z, w)
        has_tumbled = (quaternion[:2] ** 2).sum() > 0.5  # it is tilted past 90 degrees
        crashed = bool(clearance < 0 or has_tumbled)
        arrived = bool(self.state["x"][0] >= GOAL[0]) and not crashed
        info = {"collision": crashed, "is_success": arrived, "clearance": clearance}
        return self.observe(), float(arrived), crashed or arrived, False, info

    def _launch_spheres(self) -> None:
        """Aim each sphere, from ahead or from the side, at where a straight flight will be."""
        generator = self.np_random
        count = len(self.spheres)
        meeting_times = generator.uniform(2, 6, (count, 1))
        angles = generator.uniform(0, 2 * np.pi, count)
        directions = np.column_stack([-np.abs(np.cos(angles)), np.sin(angles), np.zeros(count)])
        self.sphere_velocities = generator.uniform(0.5, 1.5, (count, 1)) * directions
        aims = START + meeting_times * [SPEED, 0, 0] + generator.normal(0, 0.2, (count, 3))
        self.spheres = aims - meeting_times * self.sphere_velocities

    def _gap(self) -> float:
        """Return the metres from the drone's surface to the nearest sphere or the ground."""
        position = self.state["x"]
        height = position[2]
        to_spheres = np.linalg.norm(self.spheres - position, axis=1) - SPHERE_RADIUS
        return to_spheres.min(initial=height) - DRONE_RADIUS


def fly_straight(command: str, observation: np.ndarray) -> np.ndarray:
    """Fly along x and stay in line with the goal, blind to the spheres."""
    position, velocity = observation[:3], observation[3:]
    back_in_line = (GOAL - position)[1:].clip(-1, 1)  # in y and z
    wanted_velocity = np.append(SPEED, back_in_line)
    if command == "velocity":
        return wanted_velocity
    return 3 * (wanted_velocity - velocity)


def random_flights(command: str) -> list[tuple[list[np.ndarray], np.ndarray]]:
    """Return the states and the commands of 30 s of random flight in an empty sky."""
    env = Flight(command, spheres=0)
    limit = LIMITS[command]
    # Each of 5 flights has 12 commands, and each command is held for 5 steps.
    commands = np.random.default_rng(0).uniform(-limit, limit, (5, 12, 3)).repeat(5, axis=1)
    flights = []
    for actions in commands:
        state, _ = env.reset()
        states = [state]
        for action in actions:
            state, *_ = env.step(action)
            states.append(state)
        flights.append((states, actions))
    return flights


# Between the simulator and the filter.
def make_robot(command: str, model: str) -> cg.LinearDynamics:
    """Return the "single_integrator", the "double_integrator" or the "fitted" `model`."""
    bounds = (-LIMITS[command], LIMITS[command])
    lowest_state = np.full(3 if model == "single_integrator" else 6, -np.inf)
    lowest_state[2] = DRONE_RADIUS  # the height at which it touches the ground
    body: dict[str, Any] = {"radius": DRONE_RADIUS, "state_bounds": (lowest_state, np.inf)}
    if model == "single_integrator":
        return cg.single_integrator(3, DT, bounds, **body)
    if model == "double_integrator":
        return cg.double_integrator(3, DT, bounds, **body)
    return cg.LinearDynamics.fit(random_flights(command), [0, 1, 2], bounds, dt=DT, **body)


def filtered(env: gym.Env, robot: cg.LinearDynamics, **settings: Any) -> gym.Env:
    """Return a `Flight` behind a filter, which tracks the spheres from their positions."""

    def sense(flight: Flight, horizon: int) -> tuple[np.ndarray, np.ndarray]:
        return flight.observe()[: robot.state_dim], flight.spheres

    forecaster = cg.Tracker(DT, SPHERE_RADIUS)
    return cg.SafetyFilter(
        env, solver="daqp", dynamics=robot, sense=sense, forecaster=forecaster, **settings
    )


# Running it.
class Case(NamedTuple):
    """Describes one line of the output."""

    command: str
    delay: int  # the steps by which the commands really are late
    model: str  # the filter's, or "none" for no filter
    settings: dict[str, Any]  # the filter's


CASES = [
    Case("velocity", delay=0, model="none", settings={}),
    Case("velocity", delay=0, model="single_integrator", settings={}),
    Case("velocity", delay=0, model="fitted", settings={}),
    # The fit finds one more step of delay, which is the drone's own.
    Case("velocity", delay=1, model="fitted", settings={"delay": 2}),
    Case("acceleration", delay=0, model="none", settings={}),
    Case("acceleration", delay=0, model="double_integrator", settings={}),
    Case("acceleration", delay=1, model="double_integrator", settings={}),
    Case("acceleration", delay=1, model="double_integrator", settings={"delay": 1}),
]


def make_env(
    command: str, delay: int, steps: int, robot: cg.LinearDynamics | None, settings: dict[str, Any]
) -> gym.Env:
    """Return a flight of at most so many `steps`, which is filtered unless `robot` is None."""
    env = gym.wrappers.TimeLimit(Flight(command, delay), steps)
    return env if robot is None else filtered(env, robot, **settings)


def main() -> None:
    parser = argparse.ArgumentParser(description="The safety filter on rotorpy's Crazyflie.")
    parser.add_argument("--episodes", type=int, default=2)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--jobs", type=int, default=1)
    options = parser.parse_args()

    for case in CASES:
        policy = partial(fly_straight, case.command)
        # The time limit is twice what the flight takes in an empty sky.
        make_empty_sky = partial(Flight, case.command, case.delay, spheres=0)
        free_steps = cg.evaluate(policy, make_empty_sky, episodes=1).records[0].steps
        robot = None if case.model == "none" else make_robot(case.command, case.model)
        make = partial(make_env, case.command, case.delay, 2 * free_steps, robot, case.settings)
        report = cg.evaluate(policy, make, options.episodes, options.seed, options.jobs)
        if report.interrupted:
            break
        print(
            f"{case.command}, {case.delay} late; {case.model} {case.settings or ''}: "
            f"{report.collisions}/{report.episodes} crash, "
            f"{report.relaxed_rate:.1%} of steps are relaxed, "
            f"{report.success_rate:.0%} get through in twice the free flight's "
            f"{free_steps * DT:.1f} s; model error {report.model_error or 0:.2f} m"
        )


if __name__ == "__main__":
    main()
