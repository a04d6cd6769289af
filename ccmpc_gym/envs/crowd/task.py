"""The task of CrowdCrossing-v0: the robot, its route, and the observation's layout."""

import math

import numpy as np

from ccmpc_gym.checks import Array
from ccmpc_gym.envs.task import Observation, as_observation, nearest_slots
from ccmpc_gym.robots.integrators import single_integrator

MAX_STEPS = 200
SIGHT = 5.0  # metres, from the robot's surface to a person's
GOAL_TOLERANCE = 0.3  # metres
_OBSERVED_PEOPLE = 8  # the nearest ones; the filter gets all who are in sight
_HALF_ARENA = 6.0  # metres on each axis, within which the start and the goal lie
_SHORTEST_ROUTE = 8.0  # metres

# The observation's layout. Entries 2 and 3 are the robot's velocity.
_POSITION = slice(0, 2)
_GOAL_DIRECTION = slice(4, 6)
_GOAL_DISTANCE = 6
_FIRST_SLOT = 7
_UNITS = np.array([SIGHT, SIGHT, 1, 1])  # of a person's position and velocity
_SLOT_SIZE = 6  # a person's relative position and velocity, their radius, and "present"


class CrowdTask:
    """Holds the robot of the crowd, and writes and reads its observations as a `Task`."""

    dt = 0.25
    action_scale = 1.0
    dynamics = single_integrator(2, dt, (-1, 1), radius=0.3, max_input_norm=1.0)
    observation_size = _FIRST_SLOT + _SLOT_SIZE * _OBSERVED_PEOPLE

    def draw_route(self, generator: np.random.Generator) -> Array:
        """Return a random start and goal (2, 2), in metres."""
        while True:
            route = generator.uniform(-_HALF_ARENA, _HALF_ARENA, (2, 2))
            if np.linalg.norm(route[1] - route[0]) >= _SHORTEST_ROUTE:
                return route

    def observe(self, state: Array, goal: Array, people: Array, radii: Array) -> Observation:
        """Return the observation of the robot, its goal and the nearest people.

        Args:
            state: (4,) the robot's position and velocity.
            goal: (2,) where it is going.
            people: (M, 4) the positions and velocities of those in sight.
            radii: (M,) their radii.
        """
        position = state[:2]
        velocity = state[2:]
        to_goal = goal - position
        distance = max(math.sqrt(to_goal @ to_goal), 1e-9)
        features = np.concatenate([(people - state) / _UNITS, radii[:, None]], axis=1)
        return as_observation(
            position / _HALF_ARENA,
            velocity,
            to_goal / distance,
            [distance / _HALF_ARENA],
            nearest_slots(features, dim=2, count=_OBSERVED_PEOPLE),
        )

    def read_state(self, observation: Array) -> Array:
        """Return the robot's position (2,), which is the whole state of its model."""
        return _HALF_ARENA * observation[_POSITION]

    def read_reference(self, observation: Array, horizon: int) -> tuple[Array, Array]:
        """Return the states and inputs that go straight to the goal at 1 m/s, and stop there."""
        distance = _HALF_ARENA * observation[_GOAL_DISTANCE]
        travelled = np.minimum(self.dt * np.arange(horizon + 1), distance)
        states = self.read_state(observation) + np.outer(travelled, observation[_GOAL_DIRECTION])
        return states, np.diff(states, axis=0) / self.dt

    def read_obstacles(self, observation: Array) -> tuple[Array, Array]:
        """Return the observed people's positions and velocities (M, 2), relative to the robot's."""
        slots = observation[_FIRST_SLOT:].reshape(_OBSERVED_PEOPLE, _SLOT_SIZE)
        present = slots[slots[:, -1] > 0]
        return SIGHT * present[:, :2], present[:, 2:4]
