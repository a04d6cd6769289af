"""The team benchmark: with no filter, with ORCA, and with `ParallelSafetyFilter`.

python scripts/team_trials.py --scenes 30 --seed 1

ORCA's velocities go through the environment's limits, as any action does.
"""

import argparse
import time
from collections import Counter
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import pyrvo
from joblib import Parallel, delayed
from scipy.spatial import KDTree
from tables import markdown

from ccmpc_gym.teams import ParallelSafetyFilter, parallel_env, to_goal
from ccmpc_gym.teams.robots import DT, RADIUS, SIGHT, TOP_SPEED

_ORCA_NEIGHBOURS, _ORCA_SECONDS = 10, 1.0
_ORCA_NUDGE = 1e-4  # m/s, as in ORCA's own examples, against exact symmetry
PADDINGS = {"ORCA": 1.0, "ORCA, padded": 1.2}  # times the radius
METHODS = "None", *PADDINGS, "Ours"

Policy = Callable[[Any, np.ndarray, np.random.Generator], np.ndarray]


def to_goals(env: Any, observations: np.ndarray, _: np.random.Generator) -> np.ndarray:
    return to_goal(observations, env.robot_model)


def chase(env: Any, observations: np.ndarray, _: np.random.Generator) -> np.ndarray:
    """At full throttle, at the nearest other robot."""
    positions = env.states[:, :2]
    ways = positions[KDTree(positions).query(positions, 2)[1][:, 1]] - positions
    return ways / np.abs(ways).max(axis=1, keepdims=True).clip(min=1e-9)


def at_random(env: Any, observations: np.ndarray, generator: np.random.Generator) -> np.ndarray:
    return generator.uniform(-1, 1, (len(observations), 2))


class Row(NamedTuple):
    name: str
    keywords: dict[str, Any]  # of the environment
    policy: Policy = to_goals


ROWS = [
    *(Row(f"{count} scattered", {"robots": count}) for count in (8, 64, 256)),
    *(
        Row(f"Ring of {count}{name}", {"robots": count, "layout": "ring", "robot_model": model})
        for name, model in (("", "double_integrator"), (" unicycles", "unicycle"))
        for count in (2, 4, 8, 16, 32, 64)
    ),
    Row("8 at the door", {"robots": 8, "layout": "door"}),
    Row("16 that chase", {"robots": 16}, chase),
    Row("16 at random", {"robots": 16}, at_random),
]


class Orca:
    """Changes the velocities that the policy wants."""

    def __init__(self, env: Any, padding: float) -> None:
        self._env, self._simulator, self.seconds = env, pyrvo.RVOSimulator(), 0.0
        self._simulator.set_time_step(DT)
        settings = SIGHT, _ORCA_NEIGHBOURS, _ORCA_SECONDS, _ORCA_SECONDS, padding * RADIUS
        for position in env.states[:, :2].tolist():
            self._simulator.add_agent(position, *settings, TOP_SPEED, (0, 0))
        for wall in env.layout.walls.tolist():
            self._simulator.add_obstacle(wall)
        self._simulator.process_obstacles()

    def actions(self, wanted: np.ndarray) -> np.ndarray:
        began, simulator, states = time.perf_counter(), self._simulator, self._env.states
        for robot, (*position, vx, vy, wx, wy) in enumerate(np.hstack([states, wanted]).tolist()):
            simulator.set_agent_position(robot, position)
            simulator.set_agent_velocity(robot, (vx, vy))
            simulator.set_agent_pref_velocity(robot, (wx, wy))
        simulator.do_step()
        chosen = [simulator.get_agent_velocity(robot).to_tuple() for robot in range(len(states))]
        self.seconds += time.perf_counter() - began
        return (chosen - states[:, 2:]) / (DT * self._env.action_scale)


def run(row: Row, method: str, seed: int) -> Counter:
    bare = env = parallel_env(**row.keywords)
    if method == "Ours":
        env = ParallelSafetyFilter(bare, solver="daqp")
    (observations, infos), generator = env.reset(seed=seed), np.random.default_rng([seed, 1])
    orca, tally = Orca(bare, PADDINGS[method]) if method in PADDINGS else None, Counter[str]()
    seconds = 0.0
    while env.agents:
        seen = np.array(list(observations.values()))
        actions = row.policy(bare, seen, generator)
        if orca:
            wanted = bare.states[:, 2:] + DT * bare.action_scale * actions
            if row.policy is to_goals:  # as is usual: at top speed, or so as to arrive in a second
                seconds_away = np.linalg.norm(seen[:, :2], axis=1, keepdims=True) / TOP_SPEED
                wanted = seen[:, :2] / seconds_away.clip(min=1)
            nudges = generator.uniform(-_ORCA_NUDGE, _ORCA_NUDGE, wanted.shape)
            actions = orca.actions(wanted + nudges)
        observations, *_, infos = env.step(dict(zip(env.agents, actions, strict=True)))
        seconds += getattr(env, "filter_seconds", 0.0)
        tally["steps"] += 1
    for info in infos.values():
        tally.update(robots=1, touched=info["touched"], reached=info["reached"])
        tally.update(unpromised=info.get("episode_relaxed", 0))
    return tally + Counter(ns=round(1e9 * (orca.seconds if orca else seconds)))


def seeds_of(seed: int, count: int) -> list[int]:
    return np.random.SeedSequence(seed).generate_state(count).tolist()


def table(rows: list[Row], scenes: int, seed: int, jobs: int) -> str:
    lines = []
    for row in rows:
        cells, has_goals = [], row.policy is to_goals
        for method in METHODS:
            if method in PADDINGS and row.keywords.get("robot_model") == "unicycle":
                cells.append("")
                continue
            each = Parallel(jobs)(delayed(run)(row, method, one) for one in seeds_of(seed, scenes))
            total = sum(each, Counter[str]())
            cells.append(f"{total['touched']:,}" + f" / {total['reached']:,}" * has_goals)
        steps = f"{total['steps'] / scenes:.0f}, {max(one['steps'] for one in each)}" * has_goals
        lines.append([row.name, f"{total['robots']:,}", *cells, total["unpromised"], steps])
    return markdown(["Scene", "Robots", *METHODS, "Unpromised", "Steps: mean, most"], lines)


def main() -> None:
    parser = argparse.ArgumentParser(description="Count a team's touches and arrivals.")
    parser.add_argument("--scenes", type=int, default=2)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--jobs", type=int, default=1)
    parser.add_argument("--only", default="", help="the rows whose names hold this")
    options = parser.parse_args()
    rows = [row for row in ROWS if options.only in row.name]
    print(table(rows, options.scenes, options.seed, options.jobs))


if __name__ == "__main__":
    import team_trials  # workers find its policies by their module's name

    team_trials.main()
