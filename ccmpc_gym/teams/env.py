"""The team benchmark, as a PettingZoo environment."""

from typing import Any

import gymnasium as gym
import numpy as np
import shapely
from pettingzoo import ParallelEnv
from scipy.spatial import KDTree

from ccmpc_gym import checks
from ccmpc_gym.checks import Array, Mask
from ccmpc_gym.constraints.walls.condition import Walls
from ccmpc_gym.envs.base import RENDER_MODES, unit_actions
from ccmpc_gym.fixed import FixedSettings, fix
from ccmpc_gym.robots.dynamics import Dynamics
from ccmpc_gym.teams.layouts import Layout
from ccmpc_gym.teams.robots import DT, MODELS, RADIUS, SIGHT, TOP_SPEED, dynamics_of, simulate_step

MAX_ROBOTS = 10_000
_NEIGHBOURS = 8  # the nearest robots that an observation holds
_OBSERVATION_SIZE = 6 + 5 * _NEIGHBOURS  # see `_observations`
_GOAL_RADIUS = 0.1  # m
_TOUCH_PENALTY = 10  # for each step with a touch; a step toward the goal at top speed earns 1
# The instants of a step at which paths are sampled. Between them a path is straight to 0.02 mm.
_STEP_FRACTIONS = np.linspace(0, 1, 9)
# Two robots whose centres start a step further apart than this many metres cannot touch in it.
_TOUCH_RANGE = 2 * RADIUS + 3 * TOP_SPEED * DT

ByAgent = dict[str, Any]


class parallel_env(FixedSettings, ParallelEnv):
    """A team of round robots, each of which must reach its goal and touch no other.

    The class has the lower-case name that PettingZoo expects.

    Args:
        robots: the number of robots, from 1 to 10,000.
        layout: where they start and must go: "scatter", "ring" or "door".
        side: the side of the square of "scatter", in metres. By default it is 4, and for over 64
            robots it gives each a square metre.
        robot_model: "double_integrator" or "unicycle".
        max_cycles: the steps after which an episode is truncated.
        render_mode: "rgb_array", "human" or None.
    """

    metadata = {"name": "team_v0", "render_modes": RENDER_MODES, "render_fps": round(1 / DT)}  # noqa: RUF012
    dynamics: Dynamics
    layout: Layout

    def __init__(
        self,
        robots: int = 8,
        layout: str = "scatter",
        *,
        side: float | None = None,
        robot_model: str = "double_integrator",
        max_cycles: int = 600,
        render_mode: str | None = None,
    ) -> None:
        count = checks.integer("robots", robots, 1, MAX_ROBOTS)
        dynamics = dynamics_of(checks.choice("robot_model", robot_model, MODELS))
        scene = Layout.of(layout, count, side)
        fix(
            self,
            dynamics=dynamics,
            action_scale=dynamics.input_high,
            layout=scene,
            robot_model=robot_model,
            constraints=(Walls(scene.walls),) if len(scene.walls) else (),
        )
        self.max_cycles = checks.integer("max_cycles", max_cycles, 1, 10**9)
        if render_mode:
            checks.choice("render_mode", render_mode, RENDER_MODES)
        self.render_mode = render_mode

        self.possible_agents = [f"robot_{index}" for index in range(count)]
        self.agents: list[str] = []
        self.observation_spaces = {
            agent: _unbounded_box(_OBSERVATION_SIZE) for agent in self.possible_agents
        }
        self.action_spaces = {
            agent: gym.spaces.Box(-1.0, 1.0, (2,), np.float32) for agent in self.possible_agents
        }
        self.state_space = _unbounded_box((dynamics.state_dim + 2) * count)
        self._rng = np.random.default_rng()
        self._was_reset = False
        self._renderer: Any = None

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_renderer": None}

    def observation_space(self, agent: str) -> gym.Space:
        """Return the observation space of `agent`, a `Box` of 46 numbers."""
        return self.observation_spaces[agent]

    def action_space(self, agent: str) -> gym.Space:
        """Return the action space of `agent`: two inputs, as shares of their limits."""
        return self.action_spaces[agent]

    def sense(self, horizon: int) -> tuple[ByAgent, None]:
        """Return the robots' states for the filter, and None since nothing else moves."""
        return self._by_agent(self.states.copy()), None

    def state(self) -> np.ndarray:
        """Return one vector that holds each robot's state and goal in turn."""
        return np.hstack([self.states, self.goals]).astype(np.float32).ravel()

    def reset(self, seed: int | None = None, options: Any = None) -> tuple[ByAgent, ByAgent]:
        """Draw new starts and goals, and return the observations and infos by agent."""
        if seed is not None:
            self._rng = np.random.default_rng(seed)
        starts, self.goals = self.layout.draw(self._rng)
        self.agents = self.possible_agents.copy()
        self.states = np.pad(starts, [(0, 0), (0, self.dynamics.state_dim - 2)])
        if not self.dynamics.linear:  # a unicycle starts facing its target
            to_target = self.layout.targets(starts, self.goals) - starts
            self.states[:, 2] = np.arctan2(to_target[:, 1], to_target[:, 0])

        self._was_reset = True
        self._steps = 0
        self._velocities = np.zeros(starts.shape)
        self._trail = [starts]
        self._touching = np.zeros(len(starts), bool)  # in the last step
        self._touched = np.zeros(len(starts), bool)  # in any step so far
        self._reached = np.zeros(len(starts), bool)
        if self.render_mode == "human":
            self.render()
        return self._observations(), self._infos()

    def step(self, actions: ByAgent) -> tuple[ByAgent, ...]:
        """Move every robot by its entry of `actions`, and return PettingZoo's five dicts."""
        if not self.agents:
            raise gym.error.ResetNeeded("call reset() first")
        if missing := [agent for agent in self.agents if agent not in actions]:
            raise ValueError(f"each agent needs an action, but {missing[0]!r} has none")
        batch = unit_actions([actions[agent] for agent in self.agents], (len(self.agents), 2))
        rewards = self._advance(batch)
        if self.render_mode:
            self._trail.append(self.states[:, :2])
        if self.render_mode == "human":
            self.render()

        all_arrived = bool(self._reached.all())
        out_of_time = not all_arrived and self._steps >= self.max_cycles
        terminated = dict.fromkeys(self.agents, all_arrived)
        truncated = dict.fromkeys(self.agents, out_of_time)
        if all_arrived or out_of_time:
            self.agents = []
        return self._observations(), rewards, terminated, truncated, self._infos()

    def render(self) -> Any:
        """Draw the robots. With `render_mode="rgb_array"`, return the frame."""
        if self.render_mode is None:
            gym.logger.warn("pass render_mode='rgb_array' or 'human' to parallel_env to render")
            return None
        if not self._was_reset:
            raise gym.error.ResetNeeded("call reset() first")
        from ccmpc_gym.teams.view import TeamPicture, team_renderer  # it imports Matplotlib

        if self._renderer is None:
            self._renderer = team_renderer(self.layout, window=self.render_mode == "human")
        picture = TeamPicture(np.array(self._trail), self.goals, self._touched)
        tally = f"{self._reached.sum()} arrived, {self._touched.sum()} touched"
        return self._renderer.show(picture, f"{self._steps * DT:.1f} s, {tally}", collided=False)

    def close(self) -> None:
        """Close the figure, if one has been drawn."""
        if self._renderer is not None:
            self._renderer.close()
            self._renderer = None

    def _advance(self, actions: Array) -> ByAgent:
        """Move the robots by one step of `actions` (B, 2), and return their rewards."""
        path = simulate_step(self.dynamics, self.states, actions, _STEP_FRACTIONS)
        positions = path[..., :2]
        self.states = path[-1]
        self._steps += 1
        if self.dynamics.linear:
            self._velocities = self.states[:, 2:]
        else:
            self._velocities = (positions[-1] - positions[0]) / DT

        old_distances, distances = np.linalg.norm(positions[[0, -1]] - self.goals, axis=2)
        self._touching = _touching(positions, self.layout.walls)
        self._touched = self._touched | self._touching
        self._reached = self._reached | (distances < _GOAL_RADIUS)
        progress = (old_distances - distances) / (TOP_SPEED * DT)
        return self._by_agent((progress - _TOUCH_PENALTY * self._touching).tolist())

    def _infos(self) -> ByAgent:
        per_robot = zip(
            self.states[:, :2].copy(),
            self._touching.tolist(),
            self._touched.tolist(),
            self._reached.tolist(),
            strict=True,
        )
        infos = [
            {
                "position": position,
                "collision": touching,
                "cost": float(touching),
                "touched": touched,
                "reached": reached,
                "is_success": reached and not touched,
            }
            for position, touching, touched, reached in per_robot
        ]
        return self._by_agent(infos)

    def _observations(self) -> ByAgent:
        """Each robot sees the way to its target, its motion, its position and its neighbours."""
        positions = self.states[:, :2]
        to_target = self.layout.targets(positions, self.goals) - positions
        if self.dynamics.linear:
            motion = self._velocities
        else:
            headings = self.states[:, 2]
            motion = np.column_stack([np.cos(headings), np.sin(headings)])
        neighbours = _neighbours(positions, self._velocities)
        observations = np.hstack([to_target, motion, positions, neighbours])
        return self._by_agent(observations.astype(np.float32))

    def _by_agent(self, values: Any) -> ByAgent:
        return dict(zip(self.possible_agents, values, strict=True))


def _unbounded_box(size: int) -> gym.spaces.Box:
    return gym.spaces.Box(-np.inf, np.inf, (size,), np.float32)


def _neighbours(positions: Array, velocities: Array) -> Array:
    """Return what each robot sees of the nearest others, (B, 5 * _NEIGHBOURS).

    A neighbour in sight has its relative position, its relative velocity and a 1. The places that
    are left over hold zeros.
    """
    tree = KDTree(positions)
    distances, indices = tree.query(positions, _NEIGHBOURS + 1, distance_upper_bound=SIGHT)
    others = indices[:, 1:]  # the nearest of all is the robot itself
    in_sight = np.isfinite(distances[:, 1:, None])
    motions = np.hstack([positions, velocities])
    relative = motions.take(others, axis=0, mode="clip") - motions[:, None]
    return np.concatenate([relative * in_sight, in_sight], axis=2).reshape(len(positions), -1)


def _touching(paths: Array, walls: Array) -> Mask:
    """Return which robots (B,) touch another or a wall, anywhere on their `paths` (S, B, 2)."""
    lines = shapely.linestrings(paths.swapaxes(0, 1))
    touching = np.zeros(len(lines), bool)
    for wall in shapely.linestrings(walls):
        touching |= shapely.distance(lines, wall) < RADIUS

    pairs = KDTree(paths[0]).query_pairs(_TOUCH_RANGE, output_type="ndarray")
    relative_paths = paths[:, pairs[:, 0]] - paths[:, pairs[:, 1]]
    relative_lines = shapely.linestrings(relative_paths.swapaxes(0, 1))
    least_distances = shapely.distance(relative_lines, shapely.Point(0, 0))
    touching[pairs[least_distances < 2 * RADIUS]] = True
    return touching
