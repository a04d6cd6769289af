"""What the environments have in common."""

import copy
from abc import abstractmethod
from collections import deque
from typing import TYPE_CHECKING, Any

import gymnasium as gym
import numpy as np

from ccmpc_gym import checks
from ccmpc_gym.checks import Array
from ccmpc_gym.envs.picture import Overlay, Picture, Scene
from ccmpc_gym.envs.task import OBSERVATION_LIMIT, Task
from ccmpc_gym.fixed import FixedSettings, fix
from ccmpc_gym.obstacles.forecast import Forecast
from ccmpc_gym.robots.dynamics import Dynamics

if TYPE_CHECKING:
    from ccmpc_gym.constraints.walls.condition import Walls
    from ccmpc_gym.envs.rendering import Renderer

RENDER_MODES = ["rgb_array", "human"]
_TRAIL_STEPS = 1000

Step = tuple[np.ndarray, float, bool, bool, dict[str, Any]]


def spaces(task: Task) -> tuple[gym.spaces.Box, gym.spaces.Box]:
    """The observation and action spaces."""
    return (
        gym.spaces.Box(-OBSERVATION_LIMIT, OBSERVATION_LIMIT, (task.observation_size,), np.float32),
        gym.spaces.Box(-1.0, 1.0, (task.dynamics.input_dim,), np.float32),
    )


def unit_actions(actions: Any, shape: tuple[int, ...]) -> Array:
    """`actions`, checked and clipped to [-1, 1]."""
    return np.minimum(np.maximum(checks.finite("action", actions, shape), -1.0), 1.0)


class RobotEnv(FixedSettings, gym.Env[np.ndarray, np.ndarray]):
    """A robot among obstacles, which describes itself to a filter as any environment can."""

    dynamics: Dynamics
    action_scale: Any
    metadata = {"render_modes": RENDER_MODES, "render_fps": 10}  # noqa: RUF012

    def __init__(self, task: Task, render_mode: str | None) -> None:
        if render_mode is not None:
            checks.choice("render_mode", render_mode, RENDER_MODES)
        self.task, self.render_mode = task, render_mode
        self.metadata = {**self.metadata, "render_fps": round(1 / task.dt)}
        self.observation_space, self.action_space = spaces(task)
        fix(self, dynamics=task.dynamics, action_scale=task.action_scale)
        self._overlay: Overlay | None = None
        self._walls: tuple[Walls, ...] = ()
        self.last_action = np.zeros(task.dynamics.input_dim)
        self.trail: deque[Array] = deque(maxlen=_TRAIL_STEPS)
        self._renderer: Renderer | None = None

    def __getstate__(self) -> dict[str, Any]:
        return {**self.__dict__, "_renderer": None}

    @abstractmethod
    def sense(self, horizon: int) -> tuple[Array, Forecast]:
        """The robot's state and the obstacles' forecast, from the past and present alone."""

    @abstractmethod
    def scene(self) -> Scene: ...

    @abstractmethod
    def _start(self) -> Step: ...

    @abstractmethod
    def _advance(self, action: Array) -> Step: ...

    def reset(
        self, *, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[np.ndarray, dict[str, Any]]:
        super().reset(seed=seed)
        self._overlay, self.last_action = None, np.zeros_like(self.last_action)
        self.trail.clear()
        observation, *_, info = self._record(self._start())
        return observation, info

    def step(self, action: np.ndarray) -> Step:
        self.require_reset()
        self.last_action = unit_actions(action, self.last_action.shape)
        return self._record(self._advance(self.last_action))

    def warm_up(self) -> None:
        """Compile all that an episode needs, on a copy."""
        twin = copy.deepcopy(self)
        twin.render_mode = None
        twin.reset(seed=0)
        twin.step(np.zeros_like(self.last_action))
        twin.sense(1)

    def require_reset(self) -> None:
        if not self.trail:
            raise gym.error.ResetNeeded("call reset() first")

    def _record(self, step: Step) -> Step:
        self.trail.append(step[4]["position"].copy())
        if self.render_mode == "human":
            self.render()
        return step

    def show_filter(self, overlay: Overlay) -> None:
        """Add a filter's step to the frames that follow."""
        self._overlay = overlay

    def show_walls(self, walls: tuple["Walls", ...]) -> None:
        """Add a filter's walls to every frame. They are no part of the task."""
        self._walls = walls

    def render(self) -> Any:
        if self.render_mode is None:
            gym.logger.warn("pass render_mode='rgb_array' or 'human' to gym.make to render")
            return None
        self.require_reset()
        if self._renderer is None:
            self._renderer = self._new_renderer(window=self.render_mode == "human")
        robot = np.array(self.trail), self.last_action
        return self._renderer.draw(Picture(self.scene(), *robot, self._overlay, self._walls))

    def _new_renderer(self, window: bool) -> "Renderer":
        from ccmpc_gym.envs.rendering import plan_views

        return plan_views(self.scene().limits, self.task.dt, window)

    def close(self) -> None:
        if self._renderer is not None:
            self._renderer.close()
            self._renderer = None
