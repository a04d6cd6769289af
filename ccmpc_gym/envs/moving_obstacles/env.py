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


class AdjustableNoise:
    """Lets a curriculum set `noise_var`; the physics and the forecast follow at once."""

    world: World

    @property
    def noise_var(self) -> float | tuple[float, ...]:
        return self.world.orbits.noise_var

    @noise_var.setter
    def noise_var(self, value: Any) -> None:
        self.world.orbits.set_noise(value)


class MovingObstaclesEnv(AdjustableNoise, RobotEnv):
    """Takes the keywords of `Scenario`; see docs/environment.md."""

    def __init__(self, render_mode: str | None = None, **keywords: Any) -> None:
        self.world = World(Scenario.from_keywords(keywords), 1)
        super().__init__(self.world.scenario, render_mode)
        fix(self, **Scenario.fixed_keywords(keywords))
        self._lean = 0.0

    @property
    def noise_lean(self) -> float | None:
        """Standard deviations by which the nearest obstacle's noise is shifted toward the robot.

        None if no obstacle is moved by noise.
        """
        orbits = self.world.orbits
        return self._lean if orbits.drifts and orbits.count and np.any(self.noise_var) else None

    @noise_lean.setter
    def noise_lean(self, lean: float) -> None:
        self._lean = checks.number("noise_lean", lean, -100, 100)

    @property
    def noise_drawn(self) -> float:
        """That part of the last step's noise, the lean included."""
        return self.world.noise_toward().item()

    def sense(self, horizon: int) -> tuple[Array, Forecast]:
        world = self.world
        return world.sensed[0].copy(), world.orbits.forecast(world.means(horizon)[0])

    def scene(self) -> Scene:
        world, scenario = self.world, self.world.scenario
        return Scene(
            time=world.steps[0] * scenario.dt,
            limits=scenario.position_limit * np.array([[-1.0] * 3, [1.0] * 3]),
            route=scenario.reference(np.linspace(0, 2 * np.pi, 100))[:, :3],
            target=world.references()[0, :3],
            centres=world.positions[0],
            semi_axes=world.orbits.semi_axes,
            collided=bool(world.clearance[0] < 0),
        )

    def _start(self) -> Step:
        self._followed = self.np_random
        self.world.reset({0: self._followed})
        return self._report()

    def _advance(self, action: Array) -> Step:
        if self.np_random is not self._followed:  # replaced within the episode
            self._followed = self.np_random
            self.world.reseed(0, self._followed)
        self.world.advance(action[None], self._lean)
        return self._report()

    def _report(self) -> Step:
        observations, rewards, terminated, truncated, infos = self.world.report()
        info = {key: batch[0] if batch.ndim > 1 else batch.item() for key, batch in infos.items()}
        return observations[0], rewards.item(), terminated.item(), truncated.item(), info
