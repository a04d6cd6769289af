"""The physics of MovingObstacles-v0 for a batch of robots. One robot is a batch of one."""

from typing import Any

import numpy as np

from ccmpc_gym.batch import where
from ccmpc_gym.checks import Array
from ccmpc_gym.compiled import compiled
from ccmpc_gym.envs.geometry import swept_gaps
from ccmpc_gym.envs.moving_obstacles.flaws import Flaws
from ccmpc_gym.envs.moving_obstacles.scenario import Scenario
from ccmpc_gym.envs.task import outcome

_NOISE_BLOCK = 64  # steps drawn at a time, so that a step needs no loop over generators
_TINY = 1e-12


class World:
    """`size` independent episodes of one scenario."""

    def __init__(self, scenario: Scenario, size: int) -> None:
        self.scenario, self.orbits = scenario, scenario.orbits
        count = self.orbits.count
        self.states = np.zeros((size, 6))
        self.sensed = self.states  # as the robots know them
        self.steps = np.zeros(size, dtype=np.int64)
        self.angles = np.zeros((size, count))
        self.errors = np.zeros((size, count, 3))
        self.positions = np.zeros((size, count, 3))
        self.clearance = np.zeros(size)
        self._rows = np.arange(size)
        self._noise = np.zeros((size, _NOISE_BLOCK, count, 3))
        self._generators: dict[int, np.random.Generator] = {}
        self._flaws = Flaws(scenario, size)
        self._normal, self._before = self._noise[:, 0].copy(), (self.states, self.positions)

    def reset(self, generators: dict[int, np.random.Generator]) -> None:
        """Start new episodes in the given rows, each from its own generator."""
        phases, count = self.scenario.phases, self.orbits.count
        for row, generator in generators.items():
            self.angles[row] = generator.uniform(0, 2 * np.pi, count) if phases is None else phases
            # A stream of its own: how long an episode lasts must not change the next one.
            seed = int(generator.integers(2**63))
            self._generators[row] = np.random.default_rng(seed)
            self._flaws.reset(row, seed)
        rows = np.array(list(generators))
        self.states[rows, :3], self.states[rows, 3:] = self.scenario.start, 0.0
        self.sensed = self._flaws.sensed(self.states)
        self.steps[rows], self.errors[rows] = 0, 0.0
        centres = self.positions[rows] = self.orbits.positions(self.angles[rows], self.errors[rows])
        self.clearance[rows] = self._least_gap(
            self.states[rows], self.states[rows], centres, centres
        )

    def reseed(self, row: int, generator: np.random.Generator) -> None:
        """Take all noise that is still to come in this row's episode from `generator`."""
        seed = int(generator.integers(2**63))
        self._generators[row] = np.random.default_rng(seed)
        self._generators[row].standard_normal(out=self._noise[row])
        self._flaws.reseed(row, seed)

    def advance(self, actions: Array, lean: float = 0.0) -> None:
        """Move everything one step. `actions` (size, 3) lie in [-1, 1].

        `lean` is added to the noise of each robot's nearest obstacle, in the robot's direction.
        """
        slots, dynamics = self.steps % _NOISE_BLOCK, self.scenario.dynamics
        if spent := where(slots == 0):
            for row in spent.indices.tolist():
                self._generators[row].standard_normal(out=self._noise[row])
        self._normal, self._before = self._noise[self._rows, slots], (self.states, self.positions)
        if lean:
            self._normal += lean * self._toward()
        self.orbits.advance(self.angles, self.errors, self._normal)
        positions, states = (
            self.orbits.positions(self.angles, self.errors),
            np.empty(self.states.shape),
        )
        inputs = self._flaws.advance(actions * self.scenario.max_acceleration)
        _move(dynamics.A, dynamics.B, self.states, inputs, states)
        self.clearance = self._least_gap(self.states, states, self.positions, positions)
        self.states, self.positions = states, positions
        self.sensed = self._flaws.sensed(states)
        self.steps += 1

    def noise_toward(self) -> Array:
        """The part (size,) of the last step's standard normal noise that a lean shifts."""
        return (self._normal * self._toward()).sum(axis=(1, 2))

    def _toward(self) -> Array:
        """(size, M, 3), zero but for a unit vector: from the nearest obstacle, before the step."""
        states, positions = self._before
        offsets = states[:, None, :3] - positions + _TINY
        ways = offsets / self.orbits.semi_axes**2  # across its surface
        lengths = np.linalg.norm(ways, axis=2, keepdims=True)
        scaled = np.linalg.norm(offsets / self.orbits.semi_axes, axis=2, keepdims=True)
        nearest = (scaled * (scaled - 1) / lengths).argmin(axis=1, keepdims=True)
        return ways / lengths * (np.arange(self.orbits.count)[:, None] == nearest)

    def _least_gap(self, start: Array, end: Array, before: Array, after: Array) -> Array:
        gaps = swept_gaps(start, end, self.scenario.dt, before, after, self.orbits.semi_axes)
        return gaps.min(axis=1, initial=np.inf)

    def references(self) -> Array:
        scenario = self.scenario
        return scenario.reference(scenario.reference_speed * scenario.dt * self.steps)

    def means(self, horizon: int) -> Array:
        """The obstacles' expected centres (size, M, horizon + 1, 3), from the present alone."""
        return self.orbits.means(self.angles, self.errors, horizon)

    def report(self) -> tuple[np.ndarray, Array, np.ndarray, np.ndarray, dict[str, Any]]:
        """Observations, rewards, terminations, truncations and infos, each as a batch."""
        scenario, (squared_error, reach) = self.scenario, np.empty((2, len(self.states)))
        observations, references = scenario.observe(self.sensed, self.steps, self.means(1))
        _measure(self.states, references, squared_error, reach)
        collision, outside = self.clearance < 0, reach > scenario.position_limit
        terminated, truncated = collision | outside, self.steps >= scenario.max_steps
        info = outcome(
            self.states, self.clearance.copy(), collision, outside, np.sqrt(squared_error)
        )
        info["obstacle_positions"] = self.positions.copy()
        info["is_success"] = truncated & ~terminated
        return observations, 1 / (1 + squared_error), terminated, truncated, info


@compiled
def _move(A: Array, B: Array, states: Array, inputs: Array, following: Array) -> None:
    """Unlike a BLAS product, this rounds the same way for every batch size."""
    for robot in range(len(states)):
        for row in range(6):
            by_state, by_input = 0.0, 0.0
            for k in range(6):
                by_state += A[row, k] * states[robot, k]
            for k in range(3):
                by_input += B[row, k] * inputs[robot, k]
            following[robot, row] = by_state + by_input


@compiled
def _measure(states: Array, references: Array, squared_errors: Array, reach: Array) -> None:
    """`reach` is each robot's largest coordinate."""
    for robot in range(len(states)):
        squared_errors[robot] = reach[robot] = 0.0
        for k in range(3):
            squared_errors[robot] += (states[robot, k] - references[robot, k]) ** 2
            reach[robot] = max(reach[robot], abs(states[robot, k]))
