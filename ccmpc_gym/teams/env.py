"""The team benchmark, as a PettingZoo environment; see docs/team-benchmark.md."""

from typing import Any

import gymnasium as gym
import numpy as np
import shapely
from pettingzoo import ParallelEnv
from scipy.spatial import KDTree

from ccmpc_gym import checks
from ccmpc_gym.checks import Array
from ccmpc_gym.constraints.walls.condition import Walls
from ccmpc_gym.envs.base import RENDER_MODES, unit_actions
from ccmpc_gym.fixed import FixedSettings, fix
from ccmpc_gym.robots.dynamics import Dynamics
from ccmpc_gym.teams.layouts import Layout
from ccmpc_gym.teams.robots import DT, MODELS, RADIUS, SIGHT, TOP_SPEED, moved, robot_of

MAX_ROBOTS = 10_000
_SEEN = 8  # of the nearest robots
_REACHED = 0.1  # metres from the goal
_SHARES = np.linspace(0, 1, 9)  # of a step; between them a path is straight to 0.02 mm

ByAgent = dict[str, Any]


class parallel_env(FixedSettings, ParallelEnv):
    """Round robots that must each reach a goal, and touch no other. PettingZoo sets its name.

    Args:
        layout: "scatter", "ring" or "door".
        side: of the square in which they are scattered, in metres; by default 4, or for over 64
            robots, a square metre for each.
        robot_model: "double_integrator" or "unicycle".
        render_mode: "rgb_array" or "human".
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
        robot = robot_of(checks.choice("robot_model", robot_model, MODELS))
        scene = Layout.of(layout, count, side)
        fix(
            self, dynamics=robot, action_scale=robot.input_high, layout=scene,
            robot_model=robot_model, constraints=(Walls(scene.walls),) if len(scene.walls) else (),
        )  # fmt: skip
        self.max_cycles = checks.integer("max_cycles", max_cycles, 1, 10**9)
        self.render_mode = render_mode and checks.choice("render_mode", render_mode, RENDER_MODES)
        self.possible_agents, self.agents = [f"robot_{k}" for k in range(count)], list[str]()
        seen, own = (6 + 5 * _SEEN,), (robot.state_dim + 2) * count
        self.observation_spaces = {one: _unbounded(seen) for one in self.possible_agents}
        self.action_spaces = {
            one: gym.spaces.Box(-1.0, 1.0, (2,), np.float32) for one in self.possible_agents
        }
        self.state_space = _unbounded((own,))
        self._rng, self._steps = np.random.default_rng(), -1
        self._renderer: Any = None

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_renderer": None}

    def observation_space(self, agent: str) -> gym.Space:
        return self.observation_spaces[agent]

    def action_space(self, agent: str) -> gym.Space:
        return self.action_spaces[agent]

    def sense(self, horizon: int) -> tuple[ByAgent, None]:
        return self._by_agent(self.states.copy()), None

    def state(self) -> np.ndarray:
        """Each robot's state and goal in turn."""
        return np.hstack([self.states, self.goals]).astype(np.float32).ravel()

    def reset(self, seed: int | None = None, options: Any = None) -> tuple[ByAgent, ByAgent]:
        self._rng = self._rng if seed is None else np.random.default_rng(seed)
        starts, self.goals = self.layout.draw(self._rng)
        self.agents, self._steps = self.possible_agents.copy(), 0
        self.states = np.pad(starts, [(0, 0), (0, self.dynamics.state_dim - 2)])
        if not self.dynamics.linear:
            ways = self.layout.targets(starts, self.goals) - starts
            self.states[:, 2] = np.arctan2(ways[:, 1], ways[:, 0])
        self._velocities, self._trail = np.zeros(starts.shape), [starts]
        self._touching, self._touched, self._reached = np.zeros((3, len(starts)), bool)
        return self._report()

    def step(self, actions: ByAgent) -> tuple[ByAgent, ...]:
        if not self.agents:
            raise gym.error.ResetNeeded("call reset() first")
        if missing := [agent for agent in self.agents if agent not in actions]:
            raise ValueError(f"each agent needs an action, but {missing[0]!r} has none")
        own = unit_actions([actions[agent] for agent in self.agents], (len(self.agents), 2))
        path = moved(self.dynamics, self.states, own, _SHARES)
        before, distances = np.linalg.norm(path[[0, -1], :, :2] - self.goals, axis=2)
        self.states, self._steps = path[-1], self._steps + 1
        self._velocities = (
            self.states[:, 2:] if self.dynamics.linear else (path[-1] - path[0])[:, :2] / DT
        )
        self._touching = _touching(path[..., :2], self.layout.walls)
        self._touched, self._reached = (
            self._touched | self._touching,
            self._reached | (distances < _REACHED),
        )
        if self.render_mode:
            self._trail.append(self.states[:, :2])
        observations, infos = self._report()
        rewards = self._by_agent(
            ((before - distances) / (TOP_SPEED * DT) - 10 * self._touching).tolist()
        )
        over = bool(self._reached.all())
        cut = not over and self._steps >= self.max_cycles
        ends = dict.fromkeys(self.agents, over), dict.fromkeys(self.agents, cut)
        self.agents = [] if over or cut else self.agents
        return observations, rewards, *ends, infos

    def render(self) -> Any:
        if self.render_mode is None:
            gym.logger.warn("pass render_mode='rgb_array' or 'human' to parallel_env to render")
            return None
        if self._steps < 0:
            raise gym.error.ResetNeeded("call reset() first")
        from ccmpc_gym.teams.view import TeamPicture, team_view

        self._renderer = self._renderer or team_view(self.layout, self.render_mode == "human")
        picture = TeamPicture(np.array(self._trail), self.goals, self._touched)
        tally = f"{self._reached.sum()} arrived, {self._touched.sum()} touched"
        return self._renderer.show(picture, f"{self._steps * DT:.1f} s, {tally}", False)

    def close(self) -> None:
        if self._renderer is not None:
            self._renderer.close()
            self._renderer = None

    def _report(self) -> tuple[ByAgent, ByAgent]:
        if self.render_mode == "human":
            self.render()
        flags = self._touching, self._touched, self._reached
        each = zip(self.states[:, :2].copy(), *(one.tolist() for one in flags), strict=True)
        infos = [
            {"position": at, "collision": now, "cost": float(now), "touched": ever,
             "reached": reached, "is_success": reached and not ever}
            for at, now, ever, reached in each
        ]  # fmt: skip
        return self._by_agent(self._observations()), self._by_agent(infos)

    def _observations(self) -> np.ndarray:
        positions, motion = self.states[:, :2], self._velocities
        if not self.dynamics.linear:
            motion = np.column_stack([np.cos(self.states[:, 2]), np.sin(self.states[:, 2])])
        distances, others = KDTree(positions).query(
            positions, _SEEN + 1, distance_upper_bound=SIGHT
        )
        both, seen = np.hstack([positions, self._velocities]), np.isfinite(distances[:, 1:, None])
        offsets = both.take(others[:, 1:], axis=0, mode="clip") - both[:, None]
        slots = np.concatenate([offsets * seen, seen], axis=2).reshape(len(both), -1)
        way = self.layout.targets(positions, self.goals) - positions
        return np.hstack([way, motion, positions, slots]).astype(np.float32)

    def _by_agent(self, values: Any) -> ByAgent:
        return dict(zip(self.possible_agents, values, strict=True))


def _unbounded(shape: tuple[int, ...]) -> gym.spaces.Box:
    return gym.spaces.Box(-np.inf, np.inf, shape, np.float32)


def _touching(paths: Array, walls: Array) -> np.ndarray:
    """Which robots touch another or a wall, anywhere on their `paths` (S, B, 2)."""
    lines = shapely.linestrings(paths.swapaxes(0, 1))
    touching = np.zeros(len(lines), bool)
    for wall in shapely.linestrings(walls):
        touching |= shapely.distance(lines, wall) < RADIUS
    pairs = KDTree(paths[0]).query_pairs(2 * RADIUS + 3 * TOP_SPEED * DT, output_type="ndarray")
    offsets = shapely.linestrings((paths[:, pairs[:, 0]] - paths[:, pairs[:, 1]]).swapaxes(0, 1))
    touching[pairs[shapely.distance(offsets, shapely.Point(0, 0)) < 2 * RADIUS]] = True
    return touching
