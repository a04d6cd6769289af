"""The team filter keeps agents apart in mpe2's `simple_spread` (`pip install '.[teams,examples]'`).

    python examples/simple_spread.py --episodes 200

Collisions are mpe2's own verdicts. It drops its agents at random, so some start in touch; a
collision is a pair that comes into touch from apart.
"""

import argparse
from collections import Counter, defaultdict
from itertools import combinations, product
from typing import Any

import numpy as np
from mpe2 import simple_spread_v4

import ccmpc_gym as cg
from ccmpc_gym.teams import ParallelSafetyFilter

AGENTS = 6
STEPS = 50  # in an episode

# These are mpe2's own physics.
DT = 0.1  # seconds
RADIUS = 0.15  # metres
DAMPING = 0.25  # the share of its velocity that an agent loses in a step
ACCELERATION = 5.0  # m/s^2, for a push of 1
# An action has five entries from 0 to 1, and each pushes in one of these directions.
PUSHES = np.array([(0, 0), (-1, 0), (1, 0), (0, -1), (0, 1)])


def spread() -> Any:
    """Return the bare PettingZoo environment."""
    return simple_spread_v4.parallel_env(N=AGENTS, max_cycles=STEPS, continuous_actions=True)


def to_landmarks(env: Any, generator: np.random.Generator) -> dict[str, np.ndarray]:
    """Steer each agent to a landmark of its own with a PD controller, blind to the others."""
    world = env.unwrapped.world
    actions = {}
    for agent, landmark in zip(world.agents, world.landmarks, strict=True):
        push = 2 * (landmark.state.p_pos - agent.state.p_pos) - 0.5 * agent.state.p_vel
        actions[agent.name] = np.clip(PUSHES @ push, 0, 1).astype(np.float32)
    return actions


def at_random(env: Any, generator: np.random.Generator) -> dict[str, np.ndarray]:
    """Push each agent at random."""
    return {agent: generator.random(len(PUSHES), np.float32) for agent in env.agents}


# Between the simulator and the filter.
def sense(env: Any, horizon: int) -> tuple[dict[str, np.ndarray], None]:
    """Return each agent's (x, y, vx, vy) by its name, and None as there are no other obstacles."""
    states = {
        agent.name: np.append(agent.state.p_pos, agent.state.p_vel) for agent in env.world.agents
    }
    return states, None


def filtered(env: Any) -> ParallelSafetyFilter:
    """Return the environment behind one filter for the whole team."""
    # On each axis, the velocity moves the agent, and is then damped and pushed.
    A = np.kron([[1, DT], [0, 1 - DAMPING]], np.eye(2))
    B = np.kron([[0], [ACCELERATION * DT]], PUSHES.T)
    robot = cg.LinearDynamics(
        A, B, position_indices=(0, 1), input_bounds=(0, 1), radius=RADIUS, dt=DT
    )
    # mpe2's contacts are soft, and begin to push a centimetre before a touch.
    return ParallelSafetyFilter(env, solver="daqp", dynamics=robot, sense=sense, margin=0.02)


# Running it.
def touching(env: Any) -> np.ndarray:
    """Return whether each pair of agents is in touch."""
    pairs = combinations(env.unwrapped.world.agents, 2)
    return np.array([env.unwrapped.scenario.is_collision(*pair) for pair in pairs])


def episode(env: Any, policy: Any, seed: int) -> dict[str, Any]:
    """Run one episode, and return its counts. The reward is the mean over the agents."""
    env.reset(seed=seed)
    generator = np.random.default_rng(seed)
    was_touching = touching(env)
    starts_in_touch = int(was_touching.any())
    collisions = 0
    reward = 0.0
    while env.agents:
        _observations, rewards, _terminated, _truncated, infos = env.step(policy(env, generator))
        is_touching = touching(env)
        collisions += (is_touching & ~was_touching).sum()
        reward += sum(rewards.values()) / AGENTS
        was_touching = is_touching
    return {
        "episodes": 1,
        "starts_in_touch": starts_in_touch,
        "collisions": collisions,
        "reward": reward,
        # The filter promises nothing at a relaxed step. It counts those in an agent's last info.
        "unpromised": sum(info.get("episode_relaxed", 0) for info in infos.values()),
    }


def main() -> None:
    parser = argparse.ArgumentParser(description="The team filter in mpe2's simple_spread.")
    parser.add_argument("--episodes", type=int, default=10)
    parser.add_argument("--seed", type=int, default=0)
    options = parser.parse_args()

    seeds = np.random.SeedSequence(options.seed).generate_state(options.episodes).tolist()
    envs = {"none": spread(), "robust": filtered(spread())}
    for policy, preset in product((to_landmarks, at_random), envs):
        # Agents that start in touch are flung apart, so those episodes are added up separately.
        totals: dict[str, Counter] = defaultdict(Counter)
        for seed in seeds:
            counts = episode(envs[preset], policy, seed)
            start = "in touch" if counts["starts_in_touch"] else "apart"
            totals[start].update(counts)
        for start, total in sorted(totals.items()):
            episodes = total["episodes"]
            print(
                f"{policy.__name__:12} {preset:6} {episodes:3} starts {start + ':':9} "
                f"{total['collisions']:4} collisions, return {total['reward'] / episodes:5.1f}, "
                f"{total['unpromised'] / (episodes * STEPS * AGENTS):.1%} of steps unpromised"
            )


if __name__ == "__main__":
    main()
