"""The base class of the package's environments, and the spaces that they share."""

import copy
from abc import abstractmethod
from collections import deque
from typing import TYPE_CHECKING, Any

import gymnasium as gym
import numpy as np

from ccmpc_gym import checks
from ccmpc_gym.checks import Array
from ccmpc_gym.envs.picture import Overlay, Picture, Scene
from ccmpc_gym.envs.task import OBSERVATION_LIMIT, Observation, Task
from ccmpc_gym.fixed import FixedSettings, fix
from ccmpc_gym.obstacles.forecast import Forecast
from ccmpc_gym.robots.dynamics import Dynamics

if TYPE_CHECKING:
    from ccmpc_gym.constraints.walls.condition import Walls
    from ccmpc_gym.envs.rendering import Renderer

RENDER_MODES = ["rgb_array", "human"]
_TRAIL_STEPS = 1000  # how many of the robot's past positions a frame shows

# Gymnasium's result of a step: observation, reward, terminated, truncated and info.
Step = tuple[Observation, float, bool, bool, dict[str, Any]]


def spaces(task: Task) -> tuple[gym.spaces.Box, gym.spaces.Box]:
    """Return the observation space and the action space of one robot."""
    observation_space = gym.spaces.Box(
        -OBSERVATION_LIMIT, OBSERVATION_LIMIT, (task.observation_size,), np.float32
    )
    action_space = gym.spaces.Box(-1.0, 1.0, (task.dynamics.input_dim,), np.float32)
    return observation_space, action_space


def unit_actions(actions: Any, shape: tuple[int, ...]) -> Array:
    """Return `actions` clipped to [-1, 1], or raise `ValueError` unless finite and of `shape`."""
    return np.minimum(np.maximum(checks.finite("action", actions, shape), -1.0), 1.0)


class RobotEnv(FixedSettings, gym.Env[np.ndarray, np.ndarray]):
    """Simulates one robot among obstacles, and draws it.

    It describes itself to a filter as any user's environment can, with `dynamics`, `action_scale`
    and `sense`. A subclass writes `sense`, `scene`, `_start` and `_advance`.

    Args:
        task: gives the robot's model and the size of the observation.
        render_mode: "rgb_array", "human" or None.
    """

    dynamics: Dynamics
    action_scale: Any
    metadata = {"render_modes": RENDER_MODES, "render_fps": 10}  # noqa: RUF012

    def __init__(self, task: Task, render_mode: str | None) -> None:
        if render_mode is not None:
            checks.choice("render_mode", render_mode, RENDER_MODES)
        self.task = task
        self.render_mode = render_mode
        self.metadata = {**self.metadata, "render_fps": round(1 / task.dt)}
        self.observation_space, self.action_space = spaces(task)
        fix(self, dynamics=task.dynamics, action_scale=task.action_scale)
        self.last_action = np.zeros(task.dynamics.input_dim)
        self.trail: deque[Array] = deque(maxlen=_TRAIL_STEPS)  # empty until the first reset
        self._overlay: Overlay | None = None
        self._walls: tuple[Walls, ...] = ()
        self._renderer: Renderer | None = None

    def __getstate__(self) -> dict[str, Any]:
        return {**self.__dict__, "_renderer": None}  # a copy makes a figure of its own

    @abstractmethod
    def sense(self, horizon: int) -> tuple[Array, Forecast]:
        """Return the robot's state and the obstacles' forecast, from the past and present alone.

        Args:
            horizon: how many steps the forecast looks ahead.
        """

    @abstractmethod
    def scene(self) -> Scene:
        """Return what a frame shows of the task at present."""

    @abstractmethod
    def _start(self) -> Step:
        """Begin an episode, drawing from `np_random`. Only the observation and info are used."""

    @abstractmethod
    def _advance(self, action: Array) -> Step:
        """Simulate one step of an `action` (m,) that lies in [-1, 1]."""

    def reset(
        self, *, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[Observation, dict[str, Any]]:
        """Begin an episode, and return its first observation and info. There are no options."""
        super().reset(seed=seed)
        self._overlay = None
        self.last_action = np.zeros_like(self.last_action)
        self.trail.clear()
        observation, *_, info = self._start()
        self._record(info)
        return observation, info

    def step(self, action: np.ndarray) -> Step:
        """Clip `action` (m,) to [-1, 1], and simulate one step of it."""
        self.require_reset()
        self.last_action = unit_actions(action, self.last_action.shape)
        observation, reward, terminated, truncated, info = self._advance(self.last_action)
        self._record(info)
        return observation, reward, terminated, truncated, info

    def warm_up(self) -> None:
        """Compile all that an episode needs. This runs on a copy, so no episode is disturbed."""
        twin = copy.deepcopy(self)
        twin.render_mode = None
        twin.reset(seed=0)
        twin.step(np.zeros_like(self.last_action))
        twin.sense(1)

    def require_reset(self) -> None:
        """Raise Gymnasium's `ResetNeeded` if no episode has begun."""
        if not self.trail:
            raise gym.error.ResetNeeded("call reset() first")

    def _record(self, info: dict[str, Any]) -> None:
        """Extend the robot's trail, and update the window if there is one."""
        self.trail.append(info["position"].copy())
        if self.render_mode == "human":
            self.render()

    def show_filter(self, overlay: Overlay) -> None:
        """Draw a filter's step in the frames that follow. The filter's wrapper calls this.

        Args:
            overlay: the step's status, proposed action, plan and margins.
        """
        self._overlay = overlay

    def show_walls(self, walls: tuple["Walls", ...]) -> None:
        """Draw a filter's walls in every frame. The filter's wrapper calls this.

        Args:
            walls: the `Walls` among the filter's constraints. They are no part of the task.
        """
        self._walls = walls

    def render(self) -> Any:
        """Return the frame (height, width, 3), or in the mode "human" show it and return None."""
        if self.render_mode is None:
            gym.logger.warn("pass render_mode='rgb_array' or 'human' to gym.make to render")
            return None
        self.require_reset()
        if self._renderer is None:
            self._renderer = self._new_renderer(window=self.render_mode == "human")
        picture = Picture(
            scene=self.scene(),
            trail=np.array(self.trail),
            applied=self.last_action,
            overlay=self._overlay,
            walls=self._walls,
        )
        return self._renderer.draw(picture)

    def _new_renderer(self, window: bool) -> "Renderer":
        from ccmpc_gym.envs.rendering import plane_renderer  # Matplotlib is slow to import

        return plane_renderer(self.scene().limits, self.task.dt, window)

    def close(self) -> None:
        """Close the window, if there is one."""
        if self._renderer is not None:
            self._renderer.close()
            self._renderer = None
