"""The physics of MovingObstacles-v0 for a batch of robots. One robot is a batch of one."""

import numpy as np

from ccmpc_gym.batch import where
from ccmpc_gym.checks import Array
from ccmpc_gym.compiled import compiled
from ccmpc_gym.envs.geometry import swept_gaps
from ccmpc_gym.envs.moving_obstacles.flaws import Flaws
from ccmpc_gym.envs.moving_obstacles.scenario import Scenario
from ccmpc_gym.envs.task import batch_info
from ccmpc_gym.envs.vector_info import VectorStep

_NOISE_BLOCK = 64  # steps drawn at a time, so that a step needs no loop over generators
_TINY = 1e-12  # metres, so that even a robot at an obstacle's centre has a direction from it


class World:
    """Simulates B independent episodes of one scenario, each with one robot and M obstacles.

    Args:
        scenario: the robot, its reference and the obstacles.
        size: the number of episodes, B.
    """

    def __init__(self, scenario: Scenario, size: int) -> None:
        self.scenario = scenario
        self.orbits = scenario.orbits
        count = self.orbits.count
        self.steps = np.zeros(size, dtype=np.int64)  # since each episode began
        self.states = np.zeros((size, 6))  # the robots' true positions and velocities
        self.sensed = self.states  # the same as the robots measure them
        self.angles = np.zeros((size, count))  # with `errors`, the obstacles' state; see `Orbits`
        self.errors = np.zeros((size, count, 3))
        self.positions = np.zeros((size, count, 3))  # the obstacles' centres
        self.clearance = np.zeros(size)  # the least gap to an obstacle in the last step, in metres
        self._indices = np.arange(size)
        self._flaws = Flaws(scenario, size)
        self._generators: dict[int, np.random.Generator] = {}
        self._noise = np.zeros((size, _NOISE_BLOCK, count, 3))  # standard normal draws

        # `noise_toward_robots` reads these, which are of the last step.
        self._last_noise = np.zeros((size, count, 3))
        self._states_before = self.states
        self._positions_before = self.positions

    def reset(self, generators: dict[int, np.random.Generator]) -> None:
        """Begin a new episode at each index in `generators`, from the generator given for it."""
        phases = self.scenario.phases
        for index, generator in generators.items():
            if phases is None:
                self.angles[index] = generator.uniform(0, 2 * np.pi, self.orbits.count)
            else:
                self.angles[index] = phases
            # The noise has its own stream: how long an episode lasts must not change the next one.
            seed = int(generator.integers(2**63))
            self._generators[index] = np.random.default_rng(seed)
            self._flaws.reset(index, seed)

        indices = np.array(list(generators))
        self.steps[indices] = 0
        self.states[indices, :3] = self.scenario.start
        self.states[indices, 3:] = 0.0
        self.sensed = self._flaws.sensed(self.states)
        self.errors[indices] = 0.0
        states = self.states[indices]
        positions = self.orbits.positions(self.angles[indices], self.errors[indices])
        self.positions[indices] = positions
        self.clearance[indices] = self._least_gaps(states, states, positions, positions)

    def reseed(self, index: int, generator: np.random.Generator) -> None:
        """Take all the noise that is still to come in the episode at `index` from `generator`."""
        seed = int(generator.integers(2**63))
        self._generators[index] = np.random.default_rng(seed)
        self._generators[index].standard_normal(out=self._noise[index])
        self._flaws.reseed(index, seed)

    def advance(self, actions: Array, lean: float = 0.0) -> None:
        """Move the robots and the obstacles one step.

        Args:
            actions: (B, 3) in [-1, 1].
            lean: the standard deviations by which the noise of each robot's nearest obstacle is
                shifted toward the robot.
        """
        self._states_before = self.states
        self._positions_before = self.positions

        place_in_block = self.steps % _NOISE_BLOCK
        if used_up := where(place_in_block == 0):
            for index in used_up.indices.tolist():
                self._generators[index].standard_normal(out=self._noise[index])
        self._last_noise = self._noise[self._indices, place_in_block]
        if lean:
            self._last_noise += lean * self._lean_directions()
        self.orbits.advance(self.angles, self.errors, self._last_noise)
        positions = self.orbits.positions(self.angles, self.errors)

        dynamics = self.scenario.dynamics
        inputs = self._flaws.advance(actions * self.scenario.max_acceleration)
        states = np.empty(self.states.shape)
        _fill_next_states(dynamics.A, dynamics.B, self.states, inputs, states)

        self.clearance = self._least_gaps(self.states, states, self.positions, positions)
        self.states = states
        self.positions = positions
        self.sensed = self._flaws.sensed(states)
        self.steps += 1

    def report(self) -> VectorStep:
        """Return the present observations, rewards, terminations, truncations and info."""
        scenario = self.scenario
        observations, references = scenario.observe(self.sensed, self.steps, self.means(1))
        squared_errors, largest_coordinates = np.empty((2, len(self.states)))
        _measure(self.states, references, squared_errors, largest_coordinates)

        collision = self.clearance < 0
        out_of_bounds = largest_coordinates > scenario.position_limit
        terminated = collision | out_of_bounds
        truncated = self.steps >= scenario.max_steps
        rewards = 1 / (1 + squared_errors)
        tracking_errors = np.sqrt(squared_errors)
        info = batch_info(
            self.states, self.clearance.copy(), collision, out_of_bounds, tracking_errors
        )
        info["obstacle_positions"] = self.positions.copy()
        info["is_success"] = truncated & ~terminated
        return observations, rewards, terminated, truncated, info

    def references(self) -> Array:
        """Return the present position and velocity (B, 6) of each robot's reference."""
        scenario = self.scenario
        return scenario.reference(scenario.reference_speed * scenario.dt * self.steps)

    def means(self, horizon: int) -> Array:
        """Return the obstacles' expected centres (B, M, horizon + 1, 3), from the present alone."""
        return self.orbits.means(self.angles, self.errors, horizon)

    def noise_toward_robots(self) -> Array:
        """Return the component (B,) of the last step's standard normal noise that a lean shifts."""
        return (self._last_noise * self._lean_directions()).sum(axis=(1, 2))

    def _lean_directions(self) -> Array:
        """Return the directions (B, M, 3) in which a lean shifts the noise of the latest step.

        For the obstacle that was nearest to a robot before the step, that is the unit normal of its
        surface toward the robot. For the others it is zero.
        """
        semi_axes = self.orbits.semi_axes
        offsets = self._states_before[:, None, :3] - self._positions_before + _TINY
        normals = offsets / semi_axes**2
        lengths = np.linalg.norm(normals, axis=2, keepdims=True)
        levels = np.linalg.norm(offsets / semi_axes, axis=2, keepdims=True)  # 1 on the surface
        gaps = levels * (levels - 1) / lengths  # to first order, and exact for a ball
        is_nearest = np.arange(self.orbits.count)[:, None] == gaps.argmin(axis=1, keepdims=True)
        return normals / lengths * is_nearest

    def _least_gaps(
        self, start: Array, end: Array, centres_start: Array, centres_end: Array
    ) -> Array:
        """Return each robot's least gap to any obstacle. The arguments are as for `swept_gaps`."""
        dt = self.scenario.dt
        gaps = swept_gaps(start, end, dt, centres_start, centres_end, self.orbits.semi_axes)
        return gaps.min(axis=1, initial=np.inf)


@compiled
def _fill_next_states(A: Array, B: Array, states: Array, inputs: Array, next_states: Array) -> None:
    """Write A x + B u. Unlike a BLAS product, this rounds the same way for every batch size."""
    for robot in range(len(states)):
        for row in range(6):
            from_state = 0.0
            for k in range(6):
                from_state += A[row, k] * states[robot, k]
            from_input = 0.0
            for k in range(3):
                from_input += B[row, k] * inputs[robot, k]
            next_states[robot, row] = from_state + from_input


@compiled
def _measure(
    states: Array, references: Array, squared_errors: Array, largest_coordinates: Array
) -> None:
    """Write each robot's squared distance from its reference, and its largest |coordinate|."""
    for robot in range(len(states)):
        squared_errors[robot] = 0.0
        largest_coordinates[robot] = 0.0
        for k in range(3):
            squared_errors[robot] += (states[robot, k] - references[robot, k]) ** 2
            largest_coordinates[robot] = max(largest_coordinates[robot], abs(states[robot, k]))
