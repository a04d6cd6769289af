"""People who cross a ring and avoid each other with ORCA, blind to the robot."""

import math
from typing import Any

import numpy as np

from ccmpc_gym.checks import Array

MAX_PEOPLE = 60  # about as many as the ring has room for
RING = 6 * math.sqrt(2)  # metres
_SCATTER = 2.0  # metres, added to each coordinate of a start at most
_RADII, _TOP_SPEEDS, _PREFERRED_SPEED = (0.3, 0.5), (0.5, 1.5), 1.0
_ELBOW_ROOM = 0.25  # metres, between a newcomer and anyone's place or goal
_ORCA_RANGE, _ORCA_SECONDS, _ORCA_PADDING = 10.0, 5.0, 0.16
_RETHINK_SECONDS, _RETHINK_CHANCE = 5.0, 0.5
_TRIES = 1000


def orca() -> Any:
    try:
        import pyrvo
    except ImportError as error:
        raise ImportError(
            "CrowdCrossing-v0 needs pyrvo, from the crowd extra: pip install '.[crowd]' in the "
            "checkout"
        ) from error
    return pyrvo


class People:
    """One episode's crowd. `robot` is (places (2, 2), radius): where it is and where it goes."""

    def __init__(
        self, count: int, dt: float, robot: tuple[Array, float], generator: np.random.Generator
    ) -> None:
        self._dt, self._steps = dt, 0
        self.ids = np.arange(count) - count
        self.positions, self.goals = np.full((2, count, 2), np.inf)
        self.radii, self._top_speeds = np.zeros((2, count))
        self._velocities = np.zeros((count, 2))
        for row in range(count):
            self._admit(row, robot, generator)

    def _admit(self, row: int, robot: tuple[Array, float], generator: np.random.Generator) -> None:
        """Put a newcomer in `row`, under a new id."""
        radius, self._top_speeds[row] = generator.uniform(*_RADII), generator.uniform(*_TOP_SPEEDS)
        taken = np.vstack([self.positions, self.goals, robot[0]])
        needed = np.concatenate([self.radii, self.radii, [robot[1]] * 2]) + radius + _ELBOW_ROOM
        best = -math.inf, np.zeros(2)
        for _ in range(_TRIES):
            start = _on_the_ring(generator) + generator.uniform(0, _SCATTER, 2)
            if (room := (np.linalg.norm(taken - start, axis=1) - needed).min()) > best[0]:
                best = room, start
            if room >= 0:
                break
        self.positions[row], self.goals[row], self.radii[row] = best[1], -best[1], radius
        self._velocities[row] = 0.0
        self.ids[row] += len(self.ids)

    def walk(self) -> None:
        """One step. The simulator is made anew each time, as it can be neither copied nor reset."""
        ways = self.goals - self.positions
        wanted = _PREFERRED_SPEED * ways / np.linalg.norm(ways, axis=1, keepdims=True).clip(min=1)
        simulator, count = orca().RVOSimulator(), len(self.ids)
        simulator.set_time_step(self._dt)
        columns = self.positions, self.radii + _ORCA_PADDING, self._top_speeds, self._velocities
        for position, *own in zip(*(column.tolist() for column in columns), strict=True):
            simulator.add_agent(position, _ORCA_RANGE, count, _ORCA_SECONDS, _ORCA_SECONDS, *own)
        for row, velocity in enumerate(wanted.tolist()):
            simulator.set_agent_pref_velocity(row, velocity)
        simulator.do_step()
        chosen = [simulator.get_agent_velocity(row).to_tuple() for row in range(count)]
        self._velocities = np.array(chosen).reshape(count, 2)
        self.positions = self.positions + self._dt * self._velocities
        self._steps += 1

    def turn_over(self, robot: tuple[Array, float], generator: np.random.Generator) -> None:
        """Some think of a new goal, and newcomers replace those who have arrived."""
        if self._steps % round(_RETHINK_SECONDS / self._dt) == 0:
            for row in np.flatnonzero(generator.random(len(self.ids)) < _RETHINK_CHANCE):
                self.goals[row] = _on_the_ring(generator)
        for row in np.flatnonzero(np.linalg.norm(self.goals - self.positions, axis=1) < self.radii):
            self._admit(int(row), robot, generator)


def _on_the_ring(generator: np.random.Generator) -> Array:
    angle = generator.uniform(0, 2 * math.pi)
    return RING * np.array([math.cos(angle), math.sin(angle)])
