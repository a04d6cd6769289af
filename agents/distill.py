"""Teach a network to do what a teacher does behind the filter, by DAgger. Copy it as a template.

    python agents/distill.py runs/distilled.zip
    ccmpc-gym evaluate --policy runs/distilled.zip --filter none

The student drives with no filter. Each state that it reaches is labelled with what the filter makes
of the teacher's action there. The result carries no promise: measure it before you rely on it.
"""

import argparse
import pkgutil
import sys
from collections.abc import Callable
from pathlib import Path
from typing import Any

import gymnasium as gym
import numpy as np
import torch
from gymnasium.vector.utils import iterate
from stable_baselines3 import PPO

from ccmpc_gym import VectorSafetyFilter
from ccmpc_gym.sb3 import NativeVecEnv

NETWORK = {"net_arch": {"pi": [256, 256], "vf": []}, "activation_fn": torch.nn.SiLU}
LEARNING_RATE = 3e-3  # at the start; it falls to zero
UPDATES = 25  # for each step of the batch
NOISE = -1.5  # the logarithm of the spread of the student's box actions, so that it errs and learns


def load_teacher(name: str, envs: gym.vector.VectorEnv) -> Callable[[Any], Any]:
    """For a batch: a PPO model, or the function of one observation that `module:name` gives."""
    if name.endswith(".zip"):
        model = PPO.load(name, device="cpu", custom_objects={"lr_schedule": 0.0})
        if model.observation_space != envs.single_observation_space:
            raise ValueError(f"{name} was trained on other observations; give your own --teacher")
        return lambda observations: model.predict(observations, deterministic=True)[0]
    teacher, space = pkgutil.resolve_name(name), envs.observation_space
    return lambda observations: np.array([teacher(one) for one in iterate(space, observations)])


def distill(envs: VectorSafetyFilter, teacher: Callable[[Any], Any], steps: int, seed: int) -> PPO:
    """`envs` has `enforce=False`. PPO only holds the network, so that `evaluate` can load it."""
    if np.any(getattr(envs.single_action_space, "start", 0)):
        raise ValueError("Stable-Baselines3 needs discrete actions that start at 0")
    kind = "MultiInput" if isinstance(envs.single_observation_space, gym.spaces.Dict) else "Mlp"
    network = NETWORK | {"log_std_init": NOISE}
    model = PPO(f"{kind}Policy", NativeVecEnv(envs), policy_kwargs=network, device="cpu")
    student, generator = model.policy, np.random.default_rng(seed)
    weights = [one for name, one in student.named_parameters() if name != "log_std"]
    optimiser = torch.optim.Adam(weights, LEARNING_RATE, fused=True)
    schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimiser, steps)
    flat = () if isinstance(model.action_space, gym.spaces.Discrete) else (-1,)
    lessons = []  # each is one step of all the robots
    observations, _ = envs.reset(seed=int(generator.integers(2**30)))
    for step in range(1, steps + 1):
        seen, actions = student.obs_to_tensor(observations)[0], student.predict(observations)[0]
        observations, *_, info = envs.step(actions, proposed=teacher(observations))
        labels = info["safe_action"].reshape(envs.num_envs, *flat)
        # A step that only resets a robot has no label for it.
        lessons.append((seen, torch.as_tensor(labels), torch.as_tensor(info["_safe_action"])))
        for lesson in generator.integers(step, size=UPDATES):
            seen, label, counts = lessons[lesson]
            loss = -(student.get_distribution(seen).log_prob(label) * counts).mean()
            optimiser.zero_grad()
            loss.backward()
            optimiser.step()
        schedule.step()
        if step % max(steps // 10, 1) == 0:
            print(f"{step * envs.num_envs:,} labels, loss {loss.item():.3f}", flush=True)
    return model


def main() -> None:
    parser = argparse.ArgumentParser(description="Distil a filtered teacher into a network.")
    add = parser.add_argument
    add("output", type=Path, help="the .zip file to write")
    add("--task", default="MovingObstacles-v0", help="an id, such as package:Name-v0")
    add("--teacher", default=str(Path(__file__).parent / "trained/ppo.zip"), help="or module:name")
    add("--filter", default="robust", help="the preset that makes the labels")
    add("--margin", type=float, default=0.15, help="metres, to allow for the student's errors")
    add("--envs", type=int, default=256, help="robots in the batch")
    add("--steps", type=int, default=4000, help="of the batch")
    add("--seed", type=int, default=0)
    options = parser.parse_args()
    torch.set_num_threads(1)  # more only slows networks this small
    torch.manual_seed(options.seed)
    sys.path.append(".")
    try:
        if options.output.suffix != ".zip" or min(options.envs, options.steps) < 1:
            raise ValueError("the output must end in .zip, and --envs and --steps be at least 1")
        options.output.parent.mkdir(parents=True, exist_ok=True)
        bare = gym.make_vec(options.task, options.envs)
        envs = VectorSafetyFilter(
            bare, options.filter, "daqp", enforce=False, margin=options.margin
        )
        model = distill(envs, load_teacher(options.teacher, envs), options.steps, options.seed)
    except (ValueError, OSError, ImportError, AttributeError, gym.error.Error) as error:
        sys.exit(f"error: {error}")
    model.save(options.output)
    print(f"Wrote {options.output}")


if __name__ == "__main__":
    main()
