"""DQN and MaskablePPO learn to follow the reference with 27 discrete actions, and never collide.

    python examples/discrete_actions.py

The filter replaces DQN's unsafe actions. MaskablePPO asks the filter for a mask of the safe ones,
and so proposes no other. This needs the rl extra, and sb3-contrib.
"""

import argparse
import itertools
from typing import Any

import gymnasium as gym
import numpy as np
import torch
from sb3_contrib import MaskablePPO
from stable_baselines3 import DQN
from stable_baselines3.common.vec_env import VecMonitor

from ccmpc_gym import VectorSafetyFilter
from ccmpc_gym.sb3 import NativeVecEnv, SafetyCallback

# The acceleration (27, 3) of each action, in m/s^2: backward, none or forward on each axis.
PUSHES = 4.0 * np.array(list(itertools.product((-1, 0, 1), repeat=3)))
# The hyperparameters of each algorithm.
ALGORITHMS: dict[Any, dict[str, Any]] = {
    DQN: {
        "learning_rate": 1e-3,
        "train_freq": 1,
        "gradient_steps": 2,
        "target_update_interval": 1000,
    },
    MaskablePPO: {"learning_rate": 1e-3, "n_steps": 200, "batch_size": 200},
}


def train(algorithm: Any, steps: int, seed: int) -> Any:
    """Return a model of one of the `ALGORITHMS`, trained through the filter for so many `steps`."""
    bare = gym.make_vec("MovingObstacles-v0", num_envs=8)
    filtered = VectorSafetyFilter(bare, solver="daqp", actions=PUSHES)  # its actions are Discrete
    env = VecMonitor(NativeVecEnv(filtered), info_keywords=("episode_relaxed",))
    hyperparameters = ALGORITHMS[algorithm]
    model = algorithm("MlpPolicy", env, gamma=0.95, seed=seed, device="cpu", **hyperparameters)
    return model.learn(steps, callback=SafetyCallback())


def main() -> None:
    parser = argparse.ArgumentParser(description="Train with discrete actions through the filter.")
    parser.add_argument("--steps", type=int, default=160_000)
    parser.add_argument("--seed", type=int, default=0)
    options = parser.parse_args()

    torch.set_num_threads(1)  # more only slows networks this small
    for algorithm in ALGORITHMS:
        model = train(algorithm, options.steps, options.seed)
        latest = model.ep_info_buffer  # up to 100 episodes
        mean_return = np.mean([episode["r"] for episode in latest] or [np.nan])
        relaxed = np.mean([one["episode_relaxed"] / one["l"] for one in latest] or [np.nan])
        print(
            f"{algorithm.__name__}: {model.safety_totals}, last mean return {mean_return:.0f}, "
            f"with {relaxed:.2%} of steps relaxed"
        )


if __name__ == "__main__":
    main()
