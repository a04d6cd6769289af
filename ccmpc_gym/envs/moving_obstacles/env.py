"""MovingObstacles-v0: follow a circle that noisy obstacles also travel on."""

from typing import Any

import numpy as np

from ccmpc_gym import checks
from ccmpc_gym.checks import Array
from ccmpc_gym.envs.base import RobotEnv, Step
from ccmpc_gym.envs.moving_obstacles.scenario import Scenario
from ccmpc_gym.envs.moving_obstacles.world import World
from ccmpc_gym.envs.picture import Scene
from ccmpc_gym.fixed import fix
from ccmpc_gym.obstacles.forecast import Forecast

_ROUTE_POINTS = 100  # with which a frame draws the reference's circle


class AdjustableNoise:
    """Lets a curriculum set `noise_var`. The physics and the forecast follow at once."""

    world: World

    @property
    def noise_var(self) -> float | tuple[float, ...]:
        """The variance of the obstacles' velocity noise in (m/s)^2, for all of them or for each."""
        return self.world.orbits.noise_var

    @noise_var.setter
    def noise_var(self, value: Any) -> None:
        self.world.orbits.set_noise(value)


class MovingObstaclesEnv(AdjustableNoise, RobotEnv):
    """Simulates a point robot that follows a circle in 3D, among noisy obstacles on orbits.

    The action is the robot's acceleration, as a share of `max_acceleration`. The task is defined
    in docs/environments.md.

    Args:
        render_mode: "rgb_array", "human" or None.
        **keywords: those of `Scenario`.
    """

    def __init__(self, render_mode: str | None = None, **keywords: Any) -> None:
        self.world = World(Scenario.from_keywords(keywords), size=1)
        super().__init__(self.world.scenario, render_mode)
        fix(self, **Scenario.fixed_keywords(keywords))
        self._lean = 0.0

    @property
    def noise_lean(self) -> float | None:
        """The standard deviations by which the nearest obstacle's noise is shifted to the robot.

        A stress test sets this to make collisions likelier. It is None if noise moves no obstacle.
        """
        orbits = self.world.orbits
        is_noisy = orbits.drifts and orbits.count > 0 and np.any(self.noise_var)
        return self._lean if is_noisy else None

    @noise_lean.setter
    def noise_lean(self, lean: float) -> None:
        self._lean = checks.number("noise_lean", lean, -100, 100)

    @property
    def noise_drawn(self) -> float:
        """The nearest obstacle's noise toward the robot in the last step, in standard deviations.

        It includes `noise_lean`. A stress test reads it to weigh the episode.
        """
        return self.world.noise_toward_robots().item()

    def sense(self, horizon: int) -> tuple[Array, Forecast]:
        """Return the robot's state and the obstacles' forecast, from the past and present alone.

        Args:
            horizon: how many steps the forecast looks ahead.

        Returns:
            The measured position and velocity (6,), and the `Forecast`.
        """
        world = self.world
        return world.sensed[0].copy(), world.orbits.forecast(world.means(horizon)[0])

    def scene(self) -> Scene:
        """Return what a frame shows of the task at present."""
        world = self.world
        scenario = world.scenario
        return Scene(
            time=world.steps[0] * scenario.dt,
            limits=scenario.position_limit * np.array([[-1.0] * 3, [1.0] * 3]),
            route=scenario.reference(np.linspace(0, 2 * np.pi, _ROUTE_POINTS))[:, :3],
            target=world.references()[0, :3],
            centres=world.positions[0],
            semi_axes=world.orbits.semi_axes,
            collided=bool(world.clearance[0] < 0),
        )

    def _start(self) -> Step:
        self._seeded_from = self.np_random
        self.world.reset({0: self._seeded_from})
        return self._report()

    def _advance(self, action: Array) -> Step:
        if self.np_random is not self._seeded_from:  # it was replaced within the episode
            self._seeded_from = self.np_random
            self.world.reseed(0, self._seeded_from)
        self.world.advance(action[None], self._lean)
        return self._report()

    def _report(self) -> Step:
        """Return the world's report for its one robot, with Python's own floats and booleans."""
        observations, rewards, terminated, truncated, infos = self.world.report()
        info = {key: batch[0] if batch.ndim > 1 else batch.item() for key, batch in infos.items()}
        return observations[0], rewards.item(), terminated.item(), truncated.item(), info
