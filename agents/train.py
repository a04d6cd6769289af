"""Train PPO or SAC through the safety filter. Copy this file as a template.

    python agents/train.py runs/ppo --seeds 0 1 2
    ccmpc-gym evaluate --policy runs/ppo/seed-0/model.zip

After an interruption, the same command carries on from the last checkpoint.
"""

import argparse
import json
import sys
from collections.abc import Callable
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
    preset: str, penalty: float, noise_var: float, task: str = "orbits", margin: float | None = None
) -> gym.Env:
    """Return one environment behind the filter. Put your own environment here.

    Args:
        preset: the filter's preset, or "none" for no filter.
        penalty: the weight of the squared correction, which is taken off the reward.
        noise_var: the variance of the obstacles' velocity noise in the orbits, in (m/s)^2.
        task: "orbits" or "crowd".
        margin: the metres that the filter keeps from obstacles, or None for its default.
    """
    if task == "crowd":
        env = gym.make("ccmpc_gym:CrowdCrossing-v0")
    else:
        env = gym.make("ccmpc_gym:MovingObstacles-v0", noise_var=noise_var)
    if preset == "none":
        return env
    return InterventionPenalty(SafetyFilter(env, preset, **filter_settings(margin)), penalty)


def filter_settings(margin: float | None) -> dict[str, Any]:
    """Return the keywords of the filter."""
    return {"solver": "daqp"} if margin is None else {"solver": "daqp", "margin": margin}


def env_factory(options: argparse.Namespace) -> Callable[[], gym.Env]:
    """Return `make_env` with the command line's options filled in."""
    return partial(
        make_env,
        preset=options.filter,
        penalty=options.penalty,
        noise_var=options.noise_var,
        task=options.task,
        margin=options.margin,
    )


def make_envs(options: argparse.Namespace) -> VecEnv:
    """Return the parallel environments to train on."""
    if options.task != "orbits" or options.subprocess:
        vec_env_class = SubprocVecEnv if options.subprocess else DummyVecEnv
        return make_vec_env(env_factory(options), options.envs, vec_env_cls=vec_env_class)

    # The orbits can be stepped and filtered as one batch, which is faster.
    envs = gym.make_vec("MovingObstacles-v0", options.envs, noise_var=options.noise_var)
    if options.filter == "none":
        return VecMonitor(NativeVecEnv(envs))
    envs = VectorSafetyFilter(envs, options.filter, **filter_settings(options.margin))
    return VecMonitor(NativeVecEnv(envs, options.penalty))


def new_model(env: VecEnv, options: argparse.Namespace, seed: int) -> Any:
    """Return an untrained model for `env`."""
    if options.normalize:
        env = VecNormalize(env, norm_reward=False)
    algorithm = ALGORITHMS[options.algo]
    return algorithm("MlpPolicy", env, seed=seed, device="cpu", **HYPERPARAMETERS[options.algo])


def load_checkpoint(folder: Path, env: VecEnv, options: argparse.Namespace) -> Any:
    """Return the model that `save_checkpoint` left in `folder`, ready to train on in `env`."""
    if options.normalize:
        env = VecNormalize.load(str(folder / "vecnormalize.pkl"), env)
    model = ALGORITHMS[options.algo].load(folder / "model.zip", env, device="cpu")
    if isinstance(model, SAC):
        model.load_replay_buffer(folder / "replay_buffer.pkl")
    return model


def save_checkpoint(model: Any, folder: Path) -> None:
    """Save all that is needed to carry on. The model goes last, as it marks a run to resume."""
    if normaliser := model.get_vec_normalize_env():
        write_atomically(folder / "vecnormalize.pkl", normaliser.save)
    if isinstance(model, SAC):
        write_atomically(folder / "replay_buffer.pkl", model.save_replay_buffer)
    write_atomically(folder / "model.zip", model.save)


def write_atomically(path: Path, write: Callable[[Path], Any]) -> None:
    """Write a draft and rename it to `path`, so that an interruption never leaves half a file."""
    draft = path.with_name(f"draft-{path.name}")
    write(draft)
    draft.replace(path)


class Checkpoints(BaseCallback):
    """Saves a checkpoint in `folder` after `every` so many steps, counted over all environments."""

    def __init__(self, folder: Path, every: int) -> None:
        super().__init__()
        self.folder = folder
        self.every = every

    def _on_step(self) -> bool:
        # The count rises by `num_envs` at a time, so it may pass a multiple and not hit it.
        if self.num_timesteps % self.every < self.training_env.num_envs:
            save_checkpoint(self.model, self.folder)
        return True


def record_settings(folder: Path, options: argparse.Namespace) -> None:
    """Record the run's settings, or raise `ValueError` if `folder` holds a run that had others."""
    settings = {
        "format": 1,
        "algo": options.algo,
        "filter": options.filter,
        "penalty": options.penalty,
        "noise_var": options.noise_var,
        "envs": options.envs,
        "normalize": options.normalize,
    }
    # Older runs did not record these two, so their defaults are left out and those still match.
    if options.task != "orbits":
        settings["task"] = options.task
    if options.margin:
        settings["margin"] = options.margin

    path = folder / "settings.json"
    if path.exists() and json.loads(path.read_bytes()) != settings:
        raise ValueError(f"{path} holds other settings; repeat them, or use a new folder")
    folder.mkdir(parents=True, exist_ok=True)
    path.write_text(json.dumps(settings, indent=1))


def train(options: argparse.Namespace, seed: int) -> None:
    """Train the run of one seed until it has had `options.steps`, from its checkpoint if any."""
    folder = options.folder / f"seed-{seed}"
    trial_env = env_factory(options)()  # this refuses bad settings before anything is written
    trial_env.close()
    record_settings(folder, options)

    env = make_envs(options)
    if (folder / "model.zip").exists():
        model = load_checkpoint(folder, env, options)
    else:
        model = new_model(env, options, seed)
    steps_done = model.num_timesteps
    # Each seed, sub-environment and restart gets episodes of its own.
    model.set_random_seed(hash((seed, steps_done)) % 2**31)

    try:
        if steps_done < options.steps:
            model.set_logger(configure(str(folder / f"log-{steps_done}"), ["csv", "tensorboard"]))
            model.learn(
                options.steps - steps_done,
                # SafetyCallback logs collisions and interventions, and keeps `safety_totals`.
                callback=[SafetyCallback(), Checkpoints(folder, options.checkpoint_every)],
                reset_num_timesteps=False,
                progress_bar=True,
            )
            save_checkpoint(model, folder)
    finally:
        env.close()
    print(f"{folder / 'model.zip'}: {model.num_timesteps} steps, {model.safety_totals}")


def positive(text: str) -> int:
    """Read a whole number of at least 1 from the command line."""
    if int(text) < 1:
        raise argparse.ArgumentTypeError(f"must be at least 1, got {text}")
    return int(text)


def parse_options() -> argparse.Namespace:
    parser = argparse.ArgumentParser(description="Train PPO or SAC through the safety filter.")
    add = parser.add_argument
    add("folder", type=Path, nargs="?", default=Path("runs/default"), help="where the run goes")
    add("--task", choices=["orbits", "crowd"], default="orbits")
    add("--algo", choices=ALGORITHMS, default="ppo")
    add("--filter", default="robust", help="a preset, or none")
    add("--margin", type=float, help="metres to keep from obstacles, in place of the default")
    add("--penalty", type=float, default=0.1, help="the weight of the squared correction")
    add("--noise-var", type=float, default=0.1, help="of the orbits")
    add("--seeds", type=int, nargs="+", default=[0], help="one run for each")
    add("--steps", type=positive, default=499_712, help="PPO rounds up to whole rollouts")
    add("--envs", type=positive, default=8, help="parallel environments")
    add("--subprocess", action="store_true", help="one process for each environment")
    add("--normalize", action="store_true", help="normalise observations")
    add("--checkpoint-every", type=positive, default=20_000, metavar="STEPS")
    return parser.parse_args()


def main() -> None:
    options = parse_options()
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
