"""The task of CrowdCrossing-v0: the robot, its route, and the observation's layout."""

import numpy as np

from ccmpc_gym.checks import Array
from ccmpc_gym.envs.task import as_observation, nearest_slots
from ccmpc_gym.robots.integrators import single_integrator

MAX_STEPS = 200
SIGHT = 5.0  # metres, surface to surface
ARRIVED = 0.3  # metres from the goal
NEAREST = 8  # people in the observation; the filter gets all who are in sight
_ARENA, _SHORTEST_ROUTE = 6.0, 8.0  # metres


class CrowdTask:
    dt, action_scale = 0.25, 1.0
    dynamics = single_integrator(2, dt, (-1, 1), radius=0.3, max_input_norm=1.0)
    observation_size = 7 + 6 * NEAREST

    def draw_route(self, generator: np.random.Generator) -> Array:
        """The start and the goal (2, 2)."""
        while True:
            route = generator.uniform(-_ARENA, _ARENA, (2, 2))
            if np.linalg.norm(route[1] - route[0]) >= _SHORTEST_ROUTE:
                return route

    def observe(self, state: Array, goal: Array, people: Array, radii: Array) -> np.ndarray:
        """The robot, the way to the goal, its length, and the nearest people.

        `state` (4,) and `people` (M, 4) hold positions and velocities.
        """
        way = goal - state[:2]
        length = max(float(np.linalg.norm(way)), 1e-9)
        relative = np.column_stack([(people - state) / [SIGHT, SIGHT, 1, 1], radii])
        own = state[:2] / _ARENA, state[2:], way / length, [length / _ARENA]
        return as_observation(*own, nearest_slots(relative, 2, NEAREST))

    def read_state(self, observation: Array) -> Array:
        return _ARENA * observation[:2]

    def read_reference(self, observation: Array, horizon: int) -> tuple[Array, Array]:
        along = np.minimum(self.dt * np.arange(horizon + 1), _ARENA * observation[6])
        states = self.read_state(observation) + np.outer(along, observation[4:6])
        return states, np.diff(states, axis=0) / self.dt

    def read_obstacles(self, observation: Array) -> tuple[Array, Array]:
        slots = observation[7:].reshape(NEAREST, -1)
        seen = slots[slots[:, -1] > 0]
        return SIGHT * seen[:, :2], seen[:, 2:4]
