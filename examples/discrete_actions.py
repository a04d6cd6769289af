"""DQN and MaskablePPO learn to follow the reference with 27 pushes, and never collide.

python examples/discrete_actions.py    # needs the rl extra, and sb3-contrib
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

PUSHES = 4.0 * np.array(list(itertools.product((-1, 0, 1), repeat=3)))  # in m/s^2
# DQN's unsafe actions are replaced. MaskablePPO asks for the mask, and so proposes none.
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
    envs = VectorSafetyFilter(gym.make_vec("MovingObstacles-v0", 8), solver="daqp", actions=PUSHES)
    env = VecMonitor(NativeVecEnv(envs))
    model = algorithm(
        "MlpPolicy", env, gamma=0.95, seed=seed, device="cpu", **ALGORITHMS[algorithm]
    )
    return model.learn(steps, SafetyCallback())


def main() -> None:
    parser = argparse.ArgumentParser(description="Train with discrete actions through the filter.")
    parser.add_argument("--steps", type=int, default=160_000)
    parser.add_argument("--seed", type=int, default=0)
    options = parser.parse_args()
    torch.set_num_threads(1)
    for algorithm in ALGORITHMS:
        model = train(algorithm, options.steps, options.seed)
        returns = np.mean([episode["r"] for episode in model.ep_info_buffer] or [np.nan])
        print(f"{algorithm.__name__}: {model.safety_totals}, last mean return {returns:.0f}")


if __name__ == "__main__":
    main()
