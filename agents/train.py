"""Train PPO or SAC through the safety filter. Copy this file as a template.

    python agents/train.py runs/ppo --seeds 0 1 2
    ccmpc-gym evaluate --policy runs/ppo/seed-0/model.zip

After an interruption, the same command carries on from the last checkpoint.
"""

import argparse
import json
import sys
from functools import partial
from pathlib import Path
from typing import Any

import gymnasium as gym
import torch
from stable_baselines3 import PPO, SAC
from stable_baselines3.common.callbacks import BaseCallback
from stable_baselines3.common.env_util import make_vec_env
from stable_baselines3.common.logger import configure
from stable_baselines3.common.utils import LinearSchedule
from stable_baselines3.common.vec_env import (
    DummyVecEnv,
    SubprocVecEnv,
    VecEnv,
    VecMonitor,
    VecNormalize,
)

from ccmpc_gym import InterventionPenalty, SafetyFilter, VectorSafetyFilter
from ccmpc_gym.sb3 import NativeVecEnv, SafetyCallback

ALGORITHMS: dict[str, Any] = {"ppo": PPO, "sac": SAC}
HYPERPARAMETERS: dict[str, dict[str, Any]] = {
    "ppo": {
        "n_steps": 256,
        "batch_size": 256,
        "gamma": 0.97,
        "learning_rate": LinearSchedule(1e-3, 1e-4, 1.0),
        "policy_kwargs": {"log_std_init": -1},
    },
    "sac": {
        "gamma": 0.97,
        "learning_rate": 1e-3,
        "buffer_size": 300_000,
        "learning_starts": 1000,
        "gradient_steps": 2,
        "policy_kwargs": {"net_arch": [64, 64]},
    },
}


def make_env(
    preset: str, penalty: float, noise_var: float, task: str = "orbits", margin: float = 0.0
) -> gym.Env:
    if task == "crowd":
        env = gym.make("ccmpc_gym:CrowdCrossing-v0")
    else:
        env = gym.make("ccmpc_gym:MovingObstacles-v0", noise_var=noise_var)
    if preset == "none":
        return env
    return InterventionPenalty(SafetyFilter(env, preset, solver="daqp", margin=margin), penalty)


def make_envs(options: argparse.Namespace) -> VecEnv:
    """The orbits run as one batch. Any other task has an environment for each robot."""
    preset, penalty, margin = options.filter, options.penalty, options.margin
    if options.task == "orbits" and not options.subprocess:
        envs = gym.make_vec("MovingObstacles-v0", options.envs, noise_var=options.noise_var)
        if preset == "none":
            return VecMonitor(NativeVecEnv(envs))
        envs = VectorSafetyFilter(envs, preset, solver="daqp", margin=margin)
        return VecMonitor(NativeVecEnv(envs, penalty))
    factory = partial(make_env, preset, penalty, options.noise_var, options.task, margin)
    vector = SubprocVecEnv if options.subprocess else DummyVecEnv
    return make_vec_env(factory, options.envs, vec_env_cls=vector)


def save(model: Any, folder: Path) -> None:
    """Each file is renamed into place, so an interruption never leaves half of one."""
    writers = {}
    if normaliser := model.get_vec_normalize_env():
        writers["vecnormalize.pkl"] = normaliser.save
    if isinstance(model, SAC):
        writers["replay_buffer.pkl"] = model.save_replay_buffer
    for name, write in {**writers, "model.zip": model.save}.items():
        write(folder / f"draft-{name}")
        (folder / f"draft-{name}").replace(folder / name)


class Checkpoints(BaseCallback):
    def __init__(self, folder: Path, every: int) -> None:
        super().__init__()
        self.folder, self.every = folder, every

    def _on_step(self) -> bool:
        if self.num_timesteps % self.every < self.training_env.num_envs:
            save(self.model, self.folder)
        return True


def claim(folder: Path, options: argparse.Namespace) -> None:
    """Record the run's settings, and refuse to resume a run that had others."""
    names = ("algo", "filter", "penalty", "noise_var", "envs", "normalize")
    settings = {"format": 1, **{name: getattr(options, name) for name in names}}
    for name, default in (("task", "orbits"), ("margin", 0.0)):
        if getattr(options, name) != default:  # folders from before these options still match
            settings[name] = getattr(options, name)
    path = folder / "settings.json"
    if path.exists() and json.loads(path.read_bytes()) != settings:
        raise ValueError(f"{path} holds other settings; repeat them, or use a new folder")
    folder.mkdir(parents=True, exist_ok=True)
    path.write_text(json.dumps(settings, indent=1))


def train(options: argparse.Namespace, seed: int) -> None:
    folder = options.folder / f"seed-{seed}"
    settings = options.filter, options.penalty, options.noise_var, options.task, options.margin
    make_env(*settings).close()  # refuses bad ones before anything is written
    claim(folder, options)
    env, algorithm = make_envs(options), ALGORITHMS[options.algo]
    if (folder / "model.zip").exists():
        if options.normalize:
            env = VecNormalize.load(str(folder / "vecnormalize.pkl"), env)
        model = algorithm.load(folder / "model.zip", env, device="cpu")
        if isinstance(model, SAC):
            model.load_replay_buffer(folder / "replay_buffer.pkl")
    else:
        if options.normalize:
            env = VecNormalize(env, norm_reward=False)
        model = algorithm(
            "MlpPolicy", env, seed=seed, device="cpu", **HYPERPARAMETERS[options.algo]
        )
    # Each seed, sub-environment and restart gets episodes of its own.
    model.set_random_seed(hash((seed, model.num_timesteps)) % 2**31)

    start = model.num_timesteps
    try:
        if start < options.steps:
            model.set_logger(configure(str(folder / f"log-{start}"), ["csv", "tensorboard"]))
            callbacks = [SafetyCallback(), Checkpoints(folder, options.checkpoint_every)]
            model.learn(
                options.steps - start, callbacks, reset_num_timesteps=False, progress_bar=True
            )
            save(model, folder)
    finally:
        env.close()
    print(f"{folder / 'model.zip'}: {model.num_timesteps} steps, {model.safety_totals}")


def positive(text: str) -> int:
    if int(text) < 1:
        raise argparse.ArgumentTypeError(f"must be at least 1, got {text}")
    return int(text)


def main() -> None:
    parser = argparse.ArgumentParser(description="Train PPO or SAC through the safety filter.")
    add = parser.add_argument
    add("folder", type=Path, nargs="?", default=Path("runs/default"), help="where the run goes")
    add("--task", choices=["orbits", "crowd"], default="orbits")
    add("--algo", choices=ALGORITHMS, default="ppo")
    add("--filter", default="robust", help="a preset, or none")
    add("--margin", type=float, default=0.0, help="metres that the filter keeps from obstacles")
    add("--penalty", type=float, default=0.1, help="the weight of the squared correction")
    add("--noise-var", type=float, default=0.1, help="of the orbits")
    add("--seeds", type=int, nargs="+", default=[0], help="one run for each")
    add("--steps", type=positive, default=499_712, help="PPO rounds up to whole rollouts")
    add("--envs", type=positive, default=8, help="parallel environments")
    add("--subprocess", action="store_true", help="one process for each environment")
    add("--normalize", action="store_true", help="normalise observations")
    add("--checkpoint-every", type=positive, default=20_000, metavar="STEPS")
    options = parser.parse_args()
    torch.set_num_threads(1)  # more only slows networks this small
    try:
        for seed in options.seeds:
            train(options, seed)
    except KeyboardInterrupt:
        sys.exit("Interrupted. The same command carries on from the last checkpoint.")
    except (ValueError, OSError, ImportError) as error:
        sys.exit(f"error: {error}")


if __name__ == "__main__":
    main()
