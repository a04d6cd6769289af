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
from typing import Any, NamedTuple

import gymnasium as gym
import numpy as np
import torch
from gymnasium.vector.utils import iterate
from stable_baselines3 import PPO

from ccmpc_gym import VectorSafetyFilter
from ccmpc_gym.sb3 import NativeVecEnv

NETWORK = {
    "net_arch": {"pi": [256, 256], "vf": []},  # the value function is not trained
    "activation_fn": torch.nn.SiLU,
    # The student's box actions have this fixed noise while it drives, so that it errs and learns.
    "log_std_init": -1.5,
}
LEARNING_RATE = 3e-3  # at the start; it falls to zero
UPDATES_PER_STEP = 25  # of the network, for each step of the batch

Teacher = Callable[[Any], Any]  # gives a batch of actions for a batch of observations


class LabelledStep(NamedTuple):
    """Holds the training data from one step of all B robots."""

    observations: Any  # a tensor, or a dict of tensors
    labels: torch.Tensor  # the teacher's actions, after the filter
    has_label: torch.Tensor  # (B,) false where the step only reset the robot


def load_teacher(name: str, envs: gym.vector.VectorEnv) -> Teacher:
    """Return the teacher, as a function of a batch of observations.

    Args:
        name: the path of a PPO model's .zip file, or `module:name` of a function that takes one
            observation and returns an action.
        envs: the environments whose observations the teacher will get.
    """
    if name.endswith(".zip"):
        # The stored schedule is pickled code, which a prediction does not need.
        model = PPO.load(name, device="cpu", custom_objects={"lr_schedule": 0.0})
        if model.observation_space != envs.single_observation_space:
            raise ValueError(f"{name} was trained on other observations; give your own --teacher")
        return lambda observations: model.predict(observations, deterministic=True)[0]

    policy = pkgutil.resolve_name(name)

    def teacher(observations: Any) -> np.ndarray:
        singles = iterate(envs.observation_space, observations)
        return np.array([policy(observation) for observation in singles])

    return teacher


def new_student(envs: VectorSafetyFilter) -> PPO:
    """Return an untrained student. PPO only holds its network, so that `evaluate` can load it."""
    if np.any(getattr(envs.single_action_space, "start", 0)):
        raise ValueError("Stable-Baselines3 needs discrete actions that start at 0")
    is_dict = isinstance(envs.single_observation_space, gym.spaces.Dict)
    policy_class = "MultiInputPolicy" if is_dict else "MlpPolicy"
    return PPO(policy_class, NativeVecEnv(envs), policy_kwargs=NETWORK.copy(), device="cpu")


def imitation_loss(student: Any, data: LabelledStep) -> torch.Tensor:
    """Return the mean negative log-likelihood of the labels, under the `student` policy."""
    log_likelihoods = student.get_distribution(data.observations).log_prob(data.labels)
    return -(log_likelihoods * data.has_label).mean()


def distill(envs: VectorSafetyFilter, teacher: Teacher, steps: int, seed: int) -> PPO:
    """Train a student by DAgger, and return it.

    Args:
        envs: has `enforce=False`, so that the filter judges actions but does not replace them.
        teacher: proposes the actions that the filter turns into labels.
        steps: how many steps of the whole batch to take.
        seed: seeds the episodes, and the order in which the data are replayed.
    """
    model = new_student(envs)
    student = model.policy
    weights = [weight for name, weight in student.named_parameters() if name != "log_std"]
    optimiser = torch.optim.Adam(weights, LEARNING_RATE, fused=True)
    schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimiser, steps)
    is_discrete = isinstance(model.action_space, gym.spaces.Discrete)
    label_shape = (envs.num_envs,) if is_discrete else (envs.num_envs, -1)  # as `log_prob` needs
    report_every = max(steps // 10, 1)

    generator = np.random.default_rng(seed)
    dataset: list[LabelledStep] = []
    observations, _ = envs.reset(seed=int(generator.integers(2**30)))
    for step in range(1, steps + 1):
        # The student's actions move the robots, while the filter corrects the teacher's.
        tensors, _ = student.obs_to_tensor(observations)
        actions, _ = student.predict(observations)
        observations, *_, info = envs.step(actions, proposed=teacher(observations))
        labels = torch.as_tensor(info["safe_action"].reshape(label_shape))
        has_label = torch.as_tensor(info["_safe_action"])  # Gymnasium's mask for that key
        dataset.append(LabelledStep(tensors, labels, has_label))

        for index in generator.integers(len(dataset), size=UPDATES_PER_STEP):
            loss = imitation_loss(student, dataset[index])
            optimiser.zero_grad()
            loss.backward()
            optimiser.step()
        schedule.step()
        if step % report_every == 0:
            print(f"{step * envs.num_envs:,} labels, loss {loss.item():.3f}", flush=True)
    return model


def parse_options() -> argparse.Namespace:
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
    return parser.parse_args()


def main() -> None:
    options = parse_options()
    torch.set_num_threads(1)  # more only slows networks this small
    torch.manual_seed(options.seed)
    sys.path.append(".")  # so that --task and --teacher can name modules in the working directory
    try:
        if options.output.suffix != ".zip" or min(options.envs, options.steps) < 1:
            raise ValueError("the output must end in .zip, and --envs and --steps be at least 1")
        options.output.parent.mkdir(parents=True, exist_ok=True)
        bare = gym.make_vec(options.task, options.envs)
        envs = VectorSafetyFilter(
            bare, options.filter, solver="daqp", enforce=False, margin=options.margin
        )
        teacher = load_teacher(options.teacher, envs)
        model = distill(envs, teacher, options.steps, options.seed)
    except (ValueError, OSError, ImportError, AttributeError, gym.error.Error) as error:
        sys.exit(f"error: {error}")
    model.save(options.output)
    print(f"Wrote {options.output}")


if __name__ == "__main__":
    main()
