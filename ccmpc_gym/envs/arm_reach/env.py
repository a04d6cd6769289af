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
from ccmpc_gym.envs.arm_reach.task import DT, GOAL_TOLERANCE, MAX_STEPS, ArmTask
from ccmpc_gym.envs.base import RobotEnv, Step
from ccmpc_gym.envs.picture import Scene
from ccmpc_gym.envs.task import single_info
from ccmpc_gym.fixed import fix
from ccmpc_gym.obstacles.forecast import Forecast
from ccmpc_gym.robots.arms.building import build
from ccmpc_gym.robots.arms.files import load
from ccmpc_gym.robots.arms.robot import Arm
from ccmpc_gym.robots.arms.tree import Tree

if TYPE_CHECKING:
    from ccmpc_gym.envs.rendering import Renderer

DEFAULT_MODEL = Path(__file__).with_name("arm.xml")
MAX_BALLS = 100
MAX_NOISE_VAR = 1.0  # (m/s)^2
_DEFAULT_SPEED = 1.5  # rad/s
_POSE_TRIES = 10_000
# The corners of a frame's box, as shares of the workspace's radius. Little happens low down.
_VIEW_CORNERS = np.array([[-1.0, -1.0, -0.6], [1.0, 1.0, 1.0]])


class ArmReachEnv(RobotEnv):
    """Simulates an arm in MuJoCo that moves from pose to pose, while balls cross its workspace.

    The action is the joints' speeds, as shares of their limits. The task is defined in
    docs/environments.md.

    Args:
        model: the path of a URDF or MJCF file, or a `mujoco.MjModel`. None means an arm of 1 m
            with six joints, on a floor.
        joints: the names of the joints that are driven, as for `arm`.
        held: the position of each joint that stays still, as for `arm`.
        max_speed: the speed for an action of 1, in rad/s or m/s, for all joints or for each.
        balls: the number of balls, from 0 to 100.
        noise_var: the variance of a ball's velocity on each axis, in (m/s)^2. It is at most 1.
        render_mode: "rgb_array", "human" or None.
    """

    task: ArmTask
    dynamics: Arm

    def __init__(
        self,
        *,
        model: Any = None,
        joints: Sequence[str] | None = None,
        held: Mapping[str, float] | None = None,
        max_speed: ArrayLike = _DEFAULT_SPEED,
        balls: int = 2,
        noise_var: float = 0.02,
        render_mode: str | None = None,
    ) -> None:
        balls = checks.integer("balls", balls, 0, MAX_BALLS)
        noise_var = checks.number("noise_var", noise_var, 0, MAX_NOISE_VAR)
        if model is None and joints is None and held is None and max_speed is _DEFAULT_SPEED:
            tree, robot = _default_arm()
        else:
            model = DEFAULT_MODEL if model is None else model
            tree, robot = _load_arm(model, joints, held, max_speed)
        super().__init__(ArmTask(robot, balls), render_mode)
        fix(
            self,
            ("dt", "max_steps", "model", "joints", "held", "max_speed"),
            balls=balls,
            noise_var=noise_var,
        )
        span = self.task.span
        self._balls = Balls(robot, span, balls, noise_var)
        self._balls.reset(np.random.default_rng(0))  # an arm that is too small is refused now
        self.physics = Physics(tree, robot, span, DT, ball_radii=np.full(balls, RADIUS))
        # Goals are tried in a second simulation, so that the episode's is not disturbed.
        self._pose_tester = Physics(tree, robot, span, DT, ball_radii=np.empty(0))

    def sense(self, horizon: int) -> tuple[Array, Forecast]:
        """Return the joints' positions (n,), and a forecast of the balls for `horizon` steps."""
        return self.physics.state, self._balls.forecast(horizon)

    def scene(self) -> Scene:
        """Return what a frame shows of the task at present."""
        balls = self._balls
        return Scene(
            time=self._steps * DT,
            limits=balls.middle + (balls.reach + RADIUS) * _VIEW_CORNERS,
            route=np.array([self.physics.state, self._goal]),
            target=self._goal,
            centres=balls.positions,
            semi_axes=np.full(balls.positions.shape, RADIUS),
            collided=self._collided,
        )

    def _new_renderer(self, window: bool) -> "Renderer":
        from ccmpc_gym.envs.arm_reach.view import arm_renderer  # Matplotlib is slow to import

        return arm_renderer(self.dynamics, self.scene().limits, DT, window)

    def _start(self) -> Step:
        # The poses have a stream of their own, so that one seed gives every policy the same goals.
        self._pose_generator = np.random.default_rng(self.np_random.integers(2**63))
        start = self._draw_free_pose()
        self._goal = self._draw_free_pose()
        self._steps = 0
        self._goals_reached = 0
        self._balls.reset(self.np_random)
        self.physics.place(start, self._balls.positions)
        return self._finish_step(contact_gap=0.0, state_before=start)

    def _advance(self, action: Array) -> Step:
        state_before = self.physics.state
        self._steps += 1
        self._balls.advance(self.np_random)
        contact_gap = self.physics.advance(action * self.action_scale, self._balls.positions)
        return self._finish_step(contact_gap, state_before)

    def _draw_free_pose(self) -> Array:
        """Return random joint positions (n,) at which the arm touches nothing."""
        for _ in range(_POSE_TRIES):
            pose = self._pose_generator.uniform(*self.task.span)
            touches = self._pose_tester.place(pose)
            if not touches:
                return pose
        raise ValueError("this arm touches itself or its scene in nearly every pose")

    def _finish_step(self, contact_gap: float, state_before: Array) -> Step:
        """Replace a reached goal and the crossed balls, and return Gymnasium's result of the step.

        Args:
            contact_gap: minus the depth of the step's deepest contact in metres, or 0 for none.
            state_before: (n,) the joints' positions before the step.
        """
        physics = self.physics
        balls = self._balls
        state = physics.state
        speeds = physics.speeds
        # The error is that of the joint that is furthest from its goal.
        error_before, error = np.abs(self._goal - [state_before, state]).max(axis=1)
        clearance = min(contact_gap if contact_gap < 0 else np.inf, physics.clearance())
        info = single_info(
            np.append(state, speeds), clearance, out_of_bounds=False, tracking_error=error
        )
        self._collided = info["collision"]

        has_arrived = self._steps > 0 and bool(error < GOAL_TOLERANCE)
        if has_arrived:
            self._goal = self._draw_free_pose()
            self._goals_reached += 1
        balls.relaunch_crossed(self.np_random)
        physics.move_balls(balls.positions)

        info["goals_reached"] = self._goals_reached
        info["obstacle_positions"] = balls.positions
        info["is_success"] = self._goals_reached > 0 and not self._collided
        ball_states = np.hstack([balls.positions, balls.velocities])
        observation = self.task.observe(state, speeds, self._goal, ball_states)
        progress = float(error_before - error)
        reward = progress + has_arrived - self._collided  # each of the two events counts as 1
        truncated = self._steps >= MAX_STEPS
        return observation, reward, self._collided, truncated, info


def _load_arm(model: Any, joints: Any, held: Any, max_speed: ArrayLike) -> tuple[Tree, Arm]:
    """Return the model's tree of joints, and the filter's model of the arm."""
    source = load(model)
    tree = Tree(source.model, joints, held)
    return tree, build(tree, source.speeds, DT, max_speed)


@lru_cache(maxsize=1)
def _default_arm() -> tuple[Tree, Arm]:
    return _load_arm(DEFAULT_MODEL, joints=None, held=None, max_speed=_DEFAULT_SPEED)
