"""The team filter on `simple_spread` of mpe2 (`pip install '.[teams,examples]'`).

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

AGENTS, STEPS, DT, DAMPING, FORCE = 6, 50, 0.1, 0.25, 5.0
PUSHES = np.array([(0, 0), (-1, 0), (1, 0), (0, -1), (0, 1)])  # of the five entries of an action


def spread() -> Any:
    return simple_spread_v4.parallel_env(N=AGENTS, max_cycles=STEPS, continuous_actions=True)


def to_landmarks(env: Any, generator: np.random.Generator) -> dict[str, np.ndarray]:
    """Each agent heads for a landmark of its own, blind to the others."""
    world, actions = env.unwrapped.world, {}
    for agent, landmark in zip(world.agents, world.landmarks, strict=True):
        push = 2 * (landmark.state.p_pos - agent.state.p_pos) - 0.5 * agent.state.p_vel
        actions[agent.name] = np.clip(PUSHES @ push, 0, 1).astype(np.float32)
    return actions


def at_random(env: Any, generator: np.random.Generator) -> dict[str, np.ndarray]:
    return {agent: generator.random(5, np.float32) for agent in env.agents}


# Between the simulator and the filter.
def sense(env: Any, horizon: int) -> tuple[dict[str, np.ndarray], None]:
    return {one.name: np.append(one.state.p_pos, one.state.p_vel) for one in env.world.agents}, None


def filtered(env: Any) -> ParallelSafetyFilter:
    A = np.kron([[1, DT], [0, 1 - DAMPING]], np.eye(2))
    B = np.kron([[0], [FORCE * DT]], PUSHES.T)
    robot = cg.LinearDynamics(A, B, (0, 1), (0, 1), radius=0.15, dt=DT)
    # mpe2's contacts are soft, and begin to push a centimetre before a touch.
    return ParallelSafetyFilter(env, solver="daqp", dynamics=robot, sense=sense, margin=0.02)


# Running it.
def touching(env: Any) -> np.ndarray:
    pairs = combinations(env.unwrapped.world.agents, 2)
    return np.array([env.unwrapped.scenario.is_collision(*pair) for pair in pairs])


def episode(env: Any, policy: Any, seed: int) -> Counter:
    env.reset(seed=seed)
    generator, before = np.random.default_rng(seed), touching(env)
    tally: Any = Counter(episodes=1, starts_in_touch=int(before.any()))
    while env.agents:
        _, rewards, _, _, infos = env.step(policy(env, generator))
        now = touching(env)
        tally.update(collisions=(now & ~before).sum(), reward=sum(rewards.values()) / AGENTS)
        before = now
    tally.update(unpromised=sum(info.get("episode_relaxed", 0) for info in infos.values()))
    return tally


def main() -> None:
    parser = argparse.ArgumentParser(description="The team filter in mpe2's simple_spread.")
    parser.add_argument("--episodes", type=int, default=10)
    parser.add_argument("--seed", type=int, default=0)
    options = parser.parse_args()
    seeds = np.random.SeedSequence(options.seed).generate_state(options.episodes).tolist()
    envs = {"none": spread(), "robust": filtered(spread())}
    for policy, (name, env) in product((to_landmarks, at_random), envs.items()):
        totals = defaultdict[str, Counter](Counter)
        for seed in seeds:
            tally = episode(env, policy, seed)
            totals["in touch" if tally["starts_in_touch"] else "apart"].update(tally)
        for start, total in sorted(totals.items()):
            count = total["episodes"]
            print(
                f"{policy.__name__:12} {name:6} {count:3} starts {start + ':':9} "
                f"{total['collisions']:4} collisions, return {total['reward'] / count:5.1f}, "
                f"{total['unpromised'] / (count * STEPS * AGENTS):.1%} of steps unpromised"
            )


if __name__ == "__main__":
    main()
