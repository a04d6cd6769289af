"""ArmReach-v0: an arm in MuJoCo reaches for goals among noisy moving balls."""

from collections.abc import Mapping, Sequence
from functools import lru_cache
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from ccmpc_gym import checks
from ccmpc_gym.checks import Array
from ccmpc_gym.envs.arm_reach.balls import RADIUS, Balls
from ccmpc_gym.envs.arm_reach.physics import Physics
from ccmpc_gym.envs.arm_reach.task import ARRIVED, DT, MAX_STEPS, ArmTask
from ccmpc_gym.envs.base import RobotEnv, Step
from ccmpc_gym.envs.picture import Scene
from ccmpc_gym.envs.task import single_outcome
from ccmpc_gym.fixed import fix
from ccmpc_gym.obstacles.forecast import Forecast
from ccmpc_gym.robots.arms.arm import Arm
from ccmpc_gym.robots.arms.building import build
from ccmpc_gym.robots.arms.files import load
from ccmpc_gym.robots.arms.tree import Tree

if TYPE_CHECKING:
    from ccmpc_gym.envs.rendering import Renderer

DEFAULT_MODEL = Path(__file__).with_name("arm.xml")
MAX_BALLS, MAX_NOISE_VAR = 100, 1.0
_SPEED = 1.5
_TRIES = 10_000


class ArmReachEnv(RobotEnv):
    """See docs/arm-reach.md. `model`, `joints`, `held` and `max_speed` are as for `arm`."""

    task: ArmTask
    dynamics: Arm

    def __init__(
        self,
        *,
        model: Any = None,
        joints: Sequence[str] | None = None,
        held: Mapping[str, float] | None = None,
        max_speed: ArrayLike = _SPEED,
        balls: int = 2,
        noise_var: float = 0.02,
        render_mode: str | None = None,
    ) -> None:
        balls = checks.integer("balls", balls, 0, MAX_BALLS)
        noise_var = checks.number("noise_var", noise_var, 0, MAX_NOISE_VAR)
        is_default = all(one is None for one in (model, joints, held)) and max_speed is _SPEED
        tree, robot = (
            _default()
            if is_default
            else _read(DEFAULT_MODEL if model is None else model, joints, held, max_speed)
        )
        super().__init__(ArmTask(robot, balls), render_mode)
        fix(
            self,
            ("dt", "max_steps", "model", "joints", "held", "max_speed"),
            balls=balls,
            noise_var=noise_var,
        )
        self._balls = Balls(robot, self.task.span, balls, noise_var)
        self._balls.reset(np.random.default_rng(0))  # an arm that is too small is refused now
        self.physics = Physics(tree, robot, self.task.span, DT, np.full(balls, RADIUS))
        self._poses = Physics(tree, robot, self.task.span, DT, np.empty(0))

    def sense(self, horizon: int) -> tuple[Array, Forecast]:
        return self.physics.state, self._balls.forecast(horizon)

    def scene(self) -> Scene:
        balls = self._balls
        limits = balls.middle + (balls.reach + RADIUS) * np.array([[-1.0, -1, -0.6], [1, 1, 1]])
        return Scene(
            time=self._steps * DT,
            limits=limits,
            route=np.array([self.physics.state, self._goal]),
            target=self._goal,
            centres=balls.positions,
            semi_axes=np.full(balls.positions.shape, RADIUS),
            collided=self._collided,
        )

    def _new_renderer(self, window: bool) -> "Renderer":
        from ccmpc_gym.envs.arm_reach.view import arm_views

        return arm_views(self.dynamics, self.scene().limits, DT, window)

    def _start(self) -> Step:
        # The goals have a stream of their own, so that one seed gives every policy the same ones.
        self._goals = np.random.default_rng(self.np_random.integers(2**63))
        start, self._goal = self._free_pose(), self._free_pose()
        self._steps = self._reached = 0
        self._balls.reset(self.np_random)
        self.physics.place(start, self._balls.positions)
        return self._report(0.0, start)

    def _advance(self, action: Array) -> Step:
        before, self._steps = self.physics.state, self._steps + 1
        self._balls.advance(self.np_random)
        return self._report(
            self.physics.advance(action * self.action_scale, self._balls.positions), before
        )

    def _free_pose(self) -> Array:
        for _ in range(_TRIES):
            if not self._poses.place(pose := self._goals.uniform(*self.task.span)):
                return pose
        raise ValueError("this arm touches itself or its scene in nearly every pose")

    def _report(self, deepest: float, before: Array) -> Step:
        physics, balls, state = self.physics, self._balls, self.physics.state
        earlier, left = np.abs(self._goal - [before, state]).max(axis=1)
        clearance = min(deepest or np.inf, physics.clearance())
        info = single_outcome(np.append(state, physics.speeds), clearance, False, left)
        self._collided, arrived = info["collision"], bool(left < ARRIVED and self._steps)
        if arrived:
            self._goal, self._reached = self._free_pose(), self._reached + 1
        balls.turn_over(self.np_random)
        physics.move_balls(balls.positions)
        info["goals_reached"], info["obstacle_positions"] = self._reached, balls.positions
        info["is_success"] = self._reached > 0 and not self._collided
        seen = np.hstack([balls.positions, balls.velocities])
        observation = self.task.observe(state, physics.speeds, self._goal, seen)
        reward = float(earlier - left) + arrived - self._collided
        return observation, reward, self._collided, self._steps >= MAX_STEPS, info


def _read(model: Any, joints: Any, held: Any, max_speed: ArrayLike) -> tuple[Tree, Arm]:
    source = load(model)
    tree = Tree(source.model, joints, held)
    return tree, build(tree, source.speeds, DT, max_speed)


@lru_cache(maxsize=1)
def _default() -> tuple[Tree, Arm]:
    return _read(DEFAULT_MODEL, None, None, _SPEED)
