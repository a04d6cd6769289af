"""Collision rates on MovingObstacles-v0 by importance sampling, as a check on `stress`.

python scripts/tilted_noise.py --policy chase --filter paper --noise-var 0.1 --episodes 100

Here the noise is known, which splitting cannot assume. From steps of plain episodes, a copy plays
a few more in which the nearest obstacle's noise leans toward the robot. A collision then weighs
what its noise is likely, over what it was made likely.
"""

import argparse
import copy
import itertools
from typing import Any

import gymnasium as gym
import joblib
import numpy as np
from scipy.special import logsumexp
from tables import markdown

from ccmpc_gym import SafetyFilter
from ccmpc_gym.evaluation.cases import Case
from ccmpc_gym.evaluation.rare.estimate import weighed
from ccmpc_gym.evaluation.rollout import episode_seeds

# A copy's collision counts at these steps. So each can be reached from as many starts.
COUNTED = range(3, 9)
# Leans (K, steps), in standard deviations: none, or one that sets in at some step and stays.
LEANS = np.array(
    [np.zeros(COUNTED[-1])]
    + [
        size * (np.arange(COUNTED[-1]) >= start)
        for size, start in itertools.product((1.2, 1.8, 2.5, 3.3, 4.5), range(COUNTED[-1] - 2))
    ]
)
NEAR, SHARE_IF_NEAR, SHARE_IF_FAR = 0.9, 0.3, 0.03  # m, and how many steps start a copy


class Tilted(gym.Wrapper):
    """Shifts one obstacle's noise by `lean`, after the filter has chosen its action."""

    lean = 0.0

    def step(self, action: Any) -> Any:
        env: Any = self.unwrapped
        world, decay = env.world, env.world.orbits.decay
        offsets = world.states[0, :3] - world.positions[0]
        nearest = np.linalg.norm(offsets, axis=1).argmin()
        toward = offsets[nearest] / np.linalg.norm(offsets[nearest])
        spread, expected = env.task.dt * env.noise_var**0.5, decay * world.errors[0, nearest]
        world.errors[0, nearest] += self.lean * spread * toward / decay
        result = self.env.step(action)
        self.drawn = (world.errors[0, nearest] - expected) @ toward / spread
        return result


def copy_weight(actor: Any, env: Any, observation: Any, generator: np.random.Generator) -> float:
    """Of one tilted copy; 0 unless it collides."""
    actor, env = copy.deepcopy((actor, env))
    env.unwrapped.np_random = generator.spawn(1)[0]
    log_ratios = np.zeros(len(LEANS))
    for step, lean in enumerate(generator.choice(LEANS), 1):
        env.env.lean = lean
        observation, _, terminated, truncated, info = env.step(actor(observation))
        log_ratios += LEANS[:, step - 1] * (env.env.drawn - LEANS[:, step - 1] / 2)
        if info["collision"] and step in COUNTED:
            return float(np.exp(-logsumexp(log_ratios, b=1 / len(LEANS)))) / len(COUNTED)
        if terminated or truncated:
            break
    return 0.0


def episode_weight(case: Case, seed: int) -> float:
    """Its mean over seeds is the rate of collisions after the first `COUNTED` steps."""
    env = SafetyFilter(
        Tilted(gym.make("MovingObstacles-v0", **case.env_keywords)), case.preset, "daqp"
    )
    actor, generator, total = case.make_actor(), np.random.default_rng([seed, 2]), 0.0
    actor.start(seed)
    observation, info = env.reset(seed=seed)
    terminated = truncated = False
    while not (terminated or truncated):
        share = SHARE_IF_NEAR if info["clearance"] < NEAR else SHARE_IF_FAR
        if generator.random() < share:
            total += copy_weight(actor, env, observation, generator) / share
        observation, _, terminated, truncated, info = env.step(actor(observation))
    return total


def main() -> None:
    parser = argparse.ArgumentParser(description="Collision rates by importance sampling.")
    parser.add_argument("--policy", nargs="+", default=["mpc"])
    parser.add_argument("--filter", nargs="+", default=["robust"])
    parser.add_argument("--noise-var", nargs="+", type=float, default=[0.1])
    parser.add_argument("--episodes", type=int, default=200)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--jobs", type=int, default=1)
    options = parser.parse_args()
    seeds, rows = np.array(episode_seeds(options.seed, options.episodes)), []
    for policy, noise, preset in itertools.product(
        options.policy, options.noise_var, options.filter
    ):
        case = Case(policy, preset, env_keywords={"noise_var": noise})
        tasks = (joblib.delayed(episode_weight)(case, seed) for seed in seeds.tolist())
        weights = np.array(joblib.Parallel(options.jobs)(tasks)) / len(seeds)
        rows.append([f"`{policy}`", noise, f"`{preset}`", "None collided", "", ""])
        if weights.any():
            _, rate, low, high, worth = weighed(0.0, seeds, weights)
            rows[-1][3:] = f"{rate:.1e}", f"{low:.1e} to {high:.1e}", f"{worth:.0f}"
    print(markdown(["Policy", "Noise", "Filter", "Rate", "95% interval", "Worth, episodes"], rows))


if __name__ == "__main__":
    main()
