"""Count touches and arrivals in the team benchmark: with no filter, with ORCA, and with ours.

    python -m scripts.trials.teams --scenes 30 --seed 1

ORCA's velocities go through the environment's limits, as any action does.
"""

import time
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import pyrvo
from joblib import Parallel, delayed
from scipy.spatial import KDTree

from ccmpc_gym.checks import Array
from ccmpc_gym.teams import ParallelSafetyFilter, parallel_env, to_goal
from scripts.tables import markdown
from scripts.trials.common import make_parser, spawn_seeds

# The protocol of `parallel_env`.
DT = 0.03  # seconds
RADIUS = 0.05  # metres
SIGHT = 0.5  # metres
TOP_SPEED = 0.5  # m/s

_ORCA_NEIGHBOURS = 10
_ORCA_HORIZON = 1.0  # seconds
_ORCA_NUDGE = 1e-4  # m/s, against exact symmetry, as in ORCA's own examples
_ORCA_PADDINGS = {"ORCA": 1.0, "ORCA, padded": 1.2}  # times the radius
METHODS = "None", *_ORCA_PADDINGS, "Ours"

Policy = Callable[[Any, Array, np.random.Generator], Array]


def to_goals(env: Any, observations: Array, generator: np.random.Generator) -> Array:
    """Head for the goals, blind to the other robots."""
    return to_goal(observations, env.robot_model)


def chase(env: Any, observations: Array, generator: np.random.Generator) -> Array:
    """Go at full throttle for the nearest other robot."""
    positions = env.states[:, :2]
    _, nearest_two = KDTree(positions).query(positions, 2)  # the first is the robot itself
    ways = positions[nearest_two[:, 1]] - positions
    return ways / np.abs(ways).max(axis=1, keepdims=True).clip(min=1e-9)


def at_random(env: Any, observations: Array, generator: np.random.Generator) -> Array:
    """Take uniform actions."""
    return generator.uniform(-1, 1, (len(observations), 2))


class Scene(NamedTuple):
    """One row of the table."""

    name: str
    keywords: dict[str, Any]  # of the environment
    policy: Policy = to_goals


def _ring(robots: int, robot_model: str) -> dict[str, Any]:
    return {"robots": robots, "layout": "ring", "robot_model": robot_model}


_RING_SIZES = 2, 4, 8, 16, 32, 64
SCENES = [
    *(Scene(f"{count} scattered", {"robots": count}) for count in (8, 64, 256)),
    *(Scene(f"Ring of {count}", _ring(count, "double_integrator")) for count in _RING_SIZES),
    *(Scene(f"Ring of {count} unicycles", _ring(count, "unicycle")) for count in _RING_SIZES),
    Scene("8 at the door", {"robots": 8, "layout": "door"}),
    Scene("16 that chase", {"robots": 16}, chase),
    Scene("16 at random", {"robots": 16}, at_random),
]


class Outcome(NamedTuple):
    steps: int
    seconds: float  # of the filter or of ORCA
    robots: int
    touched: int  # robots
    reached: int  # robots
    unpromised_steps: int  # summed over the robots


class _Orca:
    """Changes the velocities that the policy wants, and counts its own `seconds`."""

    def __init__(self, env: Any, padding: float) -> None:
        self._env = env
        self.seconds = 0.0
        self._simulator = pyrvo.RVOSimulator()
        self._simulator.set_time_step(DT)
        for position in env.states[:, :2].tolist():
            self._simulator.add_agent(
                position,
                SIGHT,
                _ORCA_NEIGHBOURS,
                _ORCA_HORIZON,  # for robots
                _ORCA_HORIZON,  # for walls
                padding * RADIUS,
                TOP_SPEED,
                (0, 0),  # its velocity
            )
        for wall in env.layout.walls.tolist():
            self._simulator.add_obstacle(wall)
        self._simulator.process_obstacles()

    def actions(self, wanted: Array) -> Array:
        """Return the actions (B, 2) that ask for ORCA's velocities in place of those `wanted`."""
        began = time.perf_counter()
        simulator = self._simulator
        states = self._env.states
        robots = np.hstack([states, wanted]).tolist()
        for index, (x, y, vx, vy, wanted_vx, wanted_vy) in enumerate(robots):
            simulator.set_agent_position(index, (x, y))
            simulator.set_agent_velocity(index, (vx, vy))
            simulator.set_agent_pref_velocity(index, (wanted_vx, wanted_vy))
        simulator.do_step()
        chosen = [simulator.get_agent_velocity(index).to_tuple() for index in range(len(states))]
        self.seconds += time.perf_counter() - began
        return (chosen - states[:, 2:]) / (DT * self._env.action_scale)


def _wanted_velocities(scene: Scene, env: Any, observations: Array, actions: Array) -> Array:
    if scene.policy is to_goals:  # as is usual for ORCA: at top speed, or to arrive in a second
        ways = observations[:, :2]
        seconds_away = np.linalg.norm(ways, axis=1, keepdims=True) / TOP_SPEED
        return ways / seconds_away.clip(min=1)
    return env.states[:, 2:] + DT * env.action_scale * actions


def run(scene: Scene, method: str, seed: int) -> Outcome:
    """Play one episode of the scene, with one of the `METHODS`."""
    bare = parallel_env(**scene.keywords)
    env = ParallelSafetyFilter(bare, solver="daqp") if method == "Ours" else bare
    by_agent, infos = env.reset(seed=seed)
    generator = np.random.default_rng([seed, 1])
    orca = _Orca(bare, _ORCA_PADDINGS[method]) if method in _ORCA_PADDINGS else None
    steps = 0
    filter_seconds = 0.0
    while env.agents:
        observations = np.array(list(by_agent.values()))
        actions = scene.policy(bare, observations, generator)
        if orca is not None:
            wanted = _wanted_velocities(scene, bare, observations, actions)
            nudges = generator.uniform(-_ORCA_NUDGE, _ORCA_NUDGE, wanted.shape)
            actions = orca.actions(wanted + nudges)
        by_agent, *_, infos = env.step(dict(zip(env.agents, actions, strict=True)))
        filter_seconds += getattr(env, "filter_seconds", 0.0)
        steps += 1
    return Outcome(
        steps=steps,
        seconds=filter_seconds if orca is None else orca.seconds,
        robots=len(infos),
        touched=sum(info["touched"] for info in infos.values()),
        reached=sum(info["reached"] for info in infos.values()),
        unpromised_steps=sum(info.get("episode_relaxed", 0) for info in infos.values()),
    )


def _row(scene: Scene, seeds: list[int], jobs: int) -> list[Any]:
    has_goals = scene.policy is to_goals
    has_unicycles = scene.keywords.get("robot_model") == "unicycle"
    outcomes: dict[str, list[Outcome]] = {}
    cells = []
    for method in METHODS:
        if method in _ORCA_PADDINGS and has_unicycles:  # ORCA cannot drive them
            cells.append("")
            continue
        outcomes[method] = Parallel(jobs)(delayed(run)(scene, method, seed) for seed in seeds)
        touched = sum(outcome.touched for outcome in outcomes[method])
        reached = sum(outcome.reached for outcome in outcomes[method])
        cells.append(f"{touched:,} / {reached:,}" if has_goals else f"{touched:,}")

    ours = outcomes["Ours"]
    steps = [outcome.steps for outcome in ours]
    return [
        scene.name,
        f"{sum(outcome.robots for outcome in ours):,}",
        *cells,
        sum(outcome.unpromised_steps for outcome in ours),
        f"{np.mean(steps):.0f}, {max(steps)}" if has_goals else "",
    ]


def table(scenes: list[Scene], episodes: int, seed: int, jobs: int) -> str:
    """Return a row for each scene, from that many episodes with each method."""
    rows = [_row(scene, spawn_seeds(seed, episodes), jobs) for scene in scenes]
    return markdown(["Scene", "Robots", *METHODS, "Unpromised", "Steps: mean, most"], rows)


def main() -> None:
    parser = make_parser(__doc__)
    parser.add_argument("--scenes", type=int, default=2, help="the episodes for each cell")
    parser.add_argument("--only", default="", help="run only the rows whose names hold this")
    options = parser.parse_args()
    scenes = [scene for scene in SCENES if options.only in scene.name]
    print(table(scenes, options.scenes, options.seed, options.jobs))


if __name__ == "__main__":
    from scripts.trials import teams  # workers find the policies by their module's name

    teams.main()
