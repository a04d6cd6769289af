"""The physics of MovingObstacles-v0 for a batch of robots. One robot is a batch of one."""

from typing import Any

import numpy as np

from ccmpc_gym.checks import Array
from ccmpc_gym.envs.geometry import swept_gaps
from ccmpc_gym.envs.moving_obstacles.flaws import Flaws
from ccmpc_gym.envs.moving_obstacles.scenario import Scenario
from ccmpc_gym.envs.task import outcome

_NOISE_BLOCK = 64  # steps drawn at a time, so that a step needs no loop over generators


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

    def advance(self, actions: Array) -> None:
        """Move everything one step. `actions` (size, 3) lie in [-1, 1]."""
        slots = self.steps % _NOISE_BLOCK
        for row in np.flatnonzero(slots == 0).tolist():
            self._generators[row].standard_normal(out=self._noise[row])
        self.errors[:] = self.orbits.next_errors(self.errors, self._noise[self._rows, slots])
        self.angles += self.orbits.turns
        positions = self.orbits.positions(self.angles, self.errors)
        dynamics = self.scenario.dynamics
        inputs = self._flaws.advance(actions * self.scenario.max_acceleration)
        # Unlike a BLAS product, einsum rounds the same way for every batch size.
        states = np.einsum("ij,bj->bi", dynamics.A, self.states)
        states += np.einsum("ij,bj->bi", dynamics.B, inputs)
        self.clearance = self._least_gap(self.states, states, self.positions, positions)
        self.states, self.positions = states, positions
        self.sensed = self._flaws.sensed(states)
        self.steps += 1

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
        references = self.references()
        observations = self.scenario.observe(self.sensed, references, self.means(1))
        squared_error = ((self.states[:, :3] - references[:, :3]) ** 2).sum(axis=1)
        collision = self.clearance < 0
        outside = np.abs(self.states[:, :3]).max(axis=1) > self.scenario.position_limit
        terminated = collision | outside
        truncated = self.steps >= self.scenario.max_steps
        info = outcome(self.states, self.clearance.copy(), collision, outside, squared_error**0.5)
        info["obstacle_positions"] = self.positions.copy()
        info["is_success"] = truncated & ~terminated
        return observations, 1 / (1 + squared_error), terminated, truncated, info
