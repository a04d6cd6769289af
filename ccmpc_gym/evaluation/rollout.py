"""One episode of one policy, fixed by its seed."""

import math
import random
import sys
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager
from typing import Any

import gymnasium as gym
import numpy as np

from ccmpc_gym.evaluation.actor import Actor
from ccmpc_gym.evaluation.metrics import add_metrics
from ccmpc_gym.evaluation.report import Episode
from ccmpc_gym.wrappers.beneath import checked_step
from ccmpc_gym.wrappers.penalty import find_filter

MAX_EPISODE_STEPS = 1_000_000

# (step, seed): once that many steps are taken, all further noise comes from that seed.
Branches = tuple[tuple[int, int], ...]


def episode_seeds(seed: int, episodes: int) -> list[int]:
    """Distinct seeds. Unlike with `seed + i`, neighbouring runs do not share episodes."""
    first = int(np.random.SeedSequence(seed).generate_state(1)[0])
    return [(first + index) % 2**31 for index in range(episodes)]


@contextmanager
def preserved_global_randomness() -> Iterator[None]:
    """Undo the seeding in `play`, so that evaluating does not disturb a training run."""
    with ExitStack() as restore:
        restore.callback(random.setstate, random.getstate())
        restore.callback(np.random.set_state, np.random.get_state())
        if torch := sys.modules.get("torch"):
            restore.callback(torch.set_rng_state, torch.get_rng_state())
        yield


def _seed_policy(actor: Actor, env: gym.Env, seed: int) -> int:
    """Seed all that a policy may draw from."""
    # Another stream than the environment's, or a random policy would echo the obstacles.
    policy_seed = int(np.random.SeedSequence([seed, 1]).generate_state(1)[0])
    random.seed(policy_seed)
    np.random.seed(policy_seed)
    if torch := sys.modules.get("torch"):
        torch.default_generator.manual_seed(policy_seed)
    env.action_space.seed(policy_seed)
    return policy_seed


def play(
    actor: Actor, env: gym.Env, seed: int, branches: Branches = ()
) -> Iterator[tuple[Any, float, dict[str, Any]]]:
    """The action, reward and info of each step; first (None, 0, info) for the reset."""
    actor.start(_seed_policy(actor, env, seed))
    observation, info = env.reset(seed=seed)
    yield None, 0.0, info
    fresh_seeds = dict(branches)
    for step in range(MAX_EPISODE_STEPS):
        if step in fresh_seeds:
            env.unwrapped.np_random = np.random.default_rng(fresh_seeds[step])
            actor.reseed(_seed_policy(actor, env, fresh_seeds[step]))
        action = actor(observation, env)
        observation, reward, terminated, truncated, info = checked_step(env, action)
        yield action, float(reward), info
        if terminated or truncated:
            return
    raise ValueError(f"an episode passed {MAX_EPISODE_STEPS:,} steps; add a TimeLimit wrapper")


def run_episode(
    actor: Actor, env: gym.Env, seed: int, metrics: Sequence[str] = (), branches: Branches = ()
) -> Episode:
    safety = find_filter(env)
    actions, filter_ms, squared_errors, statuses = [], [], [], []
    total_reward, clearance, interventions, model_error = 0.0, math.inf, 0, 0.0
    happened = dict.fromkeys(("collision", "out_of_bounds", "unfair_collision"), False)
    sums = dict.fromkeys(metrics, 0.0)
    steps = play(actor, env, seed, branches)
    next(steps)
    for action, reward, info in steps:
        if "collision" not in info:
            raise ValueError("evaluate needs info['collision'] from the environment at every step")
        for name in happened:
            happened[name] |= bool(info.get(name))
        add_metrics(sums, info)
        total_reward += reward
        clearance = min(clearance, info.get("clearance", math.inf))
        if "tracking_error" in info:
            squared_errors.append(info["tracking_error"] ** 2)
        if safety is None:
            actions.append(np.array(action, dtype=np.float64))
            statuses.append(getattr(actor.policy, "status", None))  # a controller's own verdict
        else:
            actions.append(info["applied_action"])
            statuses.append(info["filter_status"])
            filter_ms.append(1e3 * safety.filter_seconds)
            interventions += info["intervened"]
            model_error = max(model_error, safety.predictive.model_error)
    applied = np.array(actions, dtype=np.float64)
    if safety is None and isinstance(env.action_space, gym.spaces.Box):
        applied = applied.clip(env.action_space.low, env.action_space.high)
    changes = np.linalg.norm(np.diff(applied.reshape(len(applied), -1), axis=0), axis=1)
    return Episode(
        seed=seed,
        steps=len(actions),
        **happened,
        success=bool(info.get("is_success")) and not happened["collision"],
        total_reward=total_reward,
        min_clearance=float(clearance) if math.isfinite(clearance) else None,
        tracking_rms=math.sqrt(np.mean(squared_errors)) if squared_errors else None,
        interventions=interventions,
        relaxed=statuses.count("relaxed") + statuses.count("fallback"),
        fallbacks=statuses.count("fallback"),
        action_change=float(changes.mean()) if len(changes) else 0.0,
        filter_ms=np.array(filter_ms, dtype=np.float32),
        model_error=model_error if safety and safety.settings.watch_model else None,
        metrics=sums,
    )
