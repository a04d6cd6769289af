"""People who cross a ring and avoid each other with ORCA, blind to the robot."""

import math
from typing import Any

import numpy as np

from ccmpc_gym.checks import Array
from ccmpc_gym.envs.geometry import lengths_of

MAX_PEOPLE = 60  # about as many as the ring has room for
RING_RADIUS = 6 * math.sqrt(2)  # metres
_START_SCATTER = 2.0  # the most metres that are added to each coordinate of a start on the ring
_START_CLEARANCE = 0.25  # metres between a newcomer and anyone's position or goal
_START_TRIES = 1000
_RADIUS_RANGE = (0.3, 0.5)  # metres
_TOP_SPEED_RANGE = (0.5, 1.5)  # m/s
_PREFERRED_SPEED = 1.0  # m/s
_ORCA_RANGE = 10.0  # metres within which a person heeds the others
_ORCA_HORIZON = 5.0  # seconds
_ORCA_PADDING = 0.16  # metres added to each radius
_NEW_GOAL_INTERVAL = 5.0  # seconds
_NEW_GOAL_CHANCE = 0.5  # for each person, after each such interval


def import_pyrvo() -> Any:
    """Return the module `pyrvo`, which implements ORCA, or say how to install it."""
    try:
        import pyrvo
    except ImportError as error:
        raise ImportError(
            "CrowdCrossing-v0 needs pyrvo, from the crowd extra: pip install '.[crowd]' in the "
            "checkout"
        ) from error
    return pyrvo


class People:
    """Holds the crowd of one episode: each person's entry in `ids`, `positions`, `goals`, `radii`.

    Args:
        count: how many people there are at any time.
        dt: the seconds in a step.
        robot_radius: in metres.
        robot_route: (2, 2) the robot's position and its goal. Nobody starts near either.
        generator: the source of their sizes, speeds and starts.
    """

    def __init__(
        self,
        count: int,
        dt: float,
        robot_radius: float,
        robot_route: Array,
        generator: np.random.Generator,
    ) -> None:
        self._dt = dt
        self._robot_radius = robot_radius
        self._steps = 0
        self.ids = np.arange(count) - count  # `_admit` adds `count`, so the first ids start at 0
        # Those who are not yet admitted are infinitely far off, so that they are in nobody's way.
        self.positions = np.full((count, 2), np.inf)
        self.goals = np.full((count, 2), np.inf)
        self.radii = np.zeros(count)
        self._top_speeds = np.zeros(count)
        self._velocities = np.zeros((count, 2))
        for person in range(count):
            self._admit(person, robot_route, generator)

    def walk(self) -> None:
        """Move everyone for one step. `positions` becomes a new array."""
        count = len(self.ids)
        to_goals = self.goals - self.positions
        distances = lengths_of(to_goals)[:, None]
        # They slow down in the last metre.
        preferred = _PREFERRED_SPEED * to_goals / np.maximum(distances, 1)

        simulator = self._new_simulator()
        for person, velocity in enumerate(preferred.tolist()):
            simulator.set_agent_pref_velocity(person, velocity)
        simulator.do_step()
        chosen = [simulator.get_agent_velocity(person).to_tuple() for person in range(count)]

        self._velocities = np.array(chosen).reshape(count, 2)
        self.positions = self.positions + self._dt * self._velocities
        self._steps += 1

    def renew(self, robot_route: Array, generator: np.random.Generator) -> None:
        """Give some people a new goal if it is time, and replace those who have arrived.

        Args:
            robot_route: (2, 2) the robot's position and its goal. No newcomer starts near either.
            generator: the source of the goals and the newcomers.
        """
        if self._steps % round(_NEW_GOAL_INTERVAL / self._dt) == 0:
            for person in np.flatnonzero(generator.random(len(self.ids)) < _NEW_GOAL_CHANCE):
                self.goals[person] = _point_on_ring(generator)
        arrived = lengths_of(self.goals - self.positions) < self.radii
        for person in arrived.nonzero()[0]:
            self._admit(int(person), robot_route, generator)

    def _new_simulator(self) -> Any:
        """Return an ORCA simulator of the crowd. None is kept, as it cannot be copied or reset."""
        simulator = import_pyrvo().RVOSimulator()
        simulator.set_time_step(self._dt)
        max_neighbours = len(self.ids)
        for position, radius, top_speed, velocity in zip(
            self.positions.tolist(),
            (self.radii + _ORCA_PADDING).tolist(),
            self._top_speeds.tolist(),
            self._velocities.tolist(),
            strict=True,
        ):
            simulator.add_agent(
                position,
                _ORCA_RANGE,
                max_neighbours,
                _ORCA_HORIZON,  # for other people
                _ORCA_HORIZON,  # for fixed obstacles, of which there are none
                radius,
                top_speed,
                velocity,
            )
        return simulator

    def _admit(self, person: int, robot_route: Array, generator: np.random.Generator) -> None:
        """Put a newcomer at the index `person`, with a new id and a goal across the ring."""
        radius = generator.uniform(*_RADIUS_RANGE)
        self._top_speeds[person] = generator.uniform(*_TOP_SPEED_RANGE)
        start = self._draw_start(radius, robot_route, generator)
        self.positions[person] = start
        self.goals[person] = -start
        self.radii[person] = radius
        self._velocities[person] = 0.0
        self.ids[person] += len(self.ids)

    def _draw_start(
        self, radius: float, robot_route: Array, generator: np.random.Generator
    ) -> Array:
        """Return a start (2,) that is clear of all positions and goals, or else the best tried."""
        taken = np.vstack([self.positions, self.goals, robot_route])
        taken_radii = np.concatenate([self.radii, self.radii, [self._robot_radius] * 2])
        needed = taken_radii + radius + _START_CLEARANCE
        best_start = np.zeros(2)
        best_gap = -math.inf
        for _ in range(_START_TRIES):
            start = _point_on_ring(generator) + generator.uniform(0, _START_SCATTER, 2)
            gap = (np.linalg.norm(taken - start, axis=1) - needed).min()
            if gap >= 0:
                return start
            if gap > best_gap:
                best_start = start
                best_gap = gap
        return best_start


def _point_on_ring(generator: np.random.Generator) -> Array:
    angle = generator.uniform(0, 2 * math.pi)
    return RING_RADIUS * np.array([math.cos(angle), math.sin(angle)])
