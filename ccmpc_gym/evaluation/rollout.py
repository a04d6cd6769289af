"""One episode of one policy, fixed by its seed."""

import math
import random
import sys
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager, nullcontext
from typing import Any, NamedTuple

import gymnasium as gym
import numpy as np

from ccmpc_gym.evaluation.actor import Actor
from ccmpc_gym.evaluation.metrics import add_metrics
from ccmpc_gym.evaluation.report import Episode
from ccmpc_gym.planning.status import UNPROMISED
from ccmpc_gym.wrappers.beneath import checked_step
from ccmpc_gym.wrappers.layers import layers_of, owner_of
from ccmpc_gym.wrappers.penalty import find_filter

MAX_EPISODE_STEPS = 1_000_000
_PLAIN = nullcontext()

# (step, seed): once that many steps are taken, all further noise comes from that seed.
Branches = tuple[tuple[int, int], ...]
# The noise's shift toward a collision at each step, in standard deviations.
Lean = tuple[float, ...]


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


def leaner_of(env: gym.Env) -> Any:
    """The layer of `env` whose noise can be leaned toward a collision, or None."""
    return owner_of(layers_of(env), "noise_lean")


class Step(NamedTuple):
    observation: Any
    action: Any
    reward: float
    ended: bool
    info: dict[str, Any]


def play(
    actor: Actor, env: gym.Env, seed: int, branches: Branches = (), lean: Lean = ()
) -> Iterator[Step]:
    """The reset, with no action, and then each step. The noise leans from the last branch on."""
    actor.start(_seed_policy(actor, env, seed))
    observation, info = env.reset(seed=seed)
    yield Step(observation, None, 0.0, False, info)
    yield from play_on(actor, env, observation, 0, branches, lean)


def play_on(
    actor: Actor, env: gym.Env, observation: Any, steps: int, branches: Branches, lean: Lean
) -> Iterator[Step]:
    """`play`, for an episode that has had so many `steps`."""
    fresh_seeds, leaner = dict(branches), leaner_of(env) if lean else None
    if lean and leaner is None:
        raise ValueError("this episode has leaned noise, and the environment has no noise_lean")
    shifts = dict(enumerate(lean, max(fresh_seeds, default=0)))
    for step in range(steps, MAX_EPISODE_STEPS):
        if step in fresh_seeds:
            env.unwrapped.np_random = np.random.default_rng(fresh_seeds[step])
            actor.reseed(_seed_policy(actor, env, fresh_seeds[step]))
        action = actor(observation, env)
        with _leaning(leaner, shifts[step]) if step in shifts else _PLAIN:
            observation, reward, terminated, truncated, info = checked_step(env, action)
        yield Step(observation, action, float(reward), terminated or truncated, info)
        if terminated or truncated:
            return
    raise ValueError(f"an episode passed {MAX_EPISODE_STEPS:,} steps; add a TimeLimit wrapper")


@contextmanager
def _leaning(leaner: Any, lean: float) -> Iterator[None]:
    leaner.noise_lean = lean
    try:
        yield
    finally:
        leaner.noise_lean = 0.0


def require_collision(info: dict[str, Any]) -> None:
    if "collision" not in info:
        raise ValueError(
            "the environment must give info['collision'] at every step, true if the robot has "
            f"touched something. Add it in step(), or in a gym.Wrapper. Its keys are: "
            f"{', '.join(map(str, info)) or 'none':.300}"
        )


def run_episode(
    actor: Actor,
    env: gym.Env,
    seed: int,
    metrics: Sequence[str] = (),
    branches: Branches = (),
    lean: Lean = (),
) -> Episode:
    safety = find_filter(env)
    actions, filter_ms, squared_errors, statuses = [], [], [], []
    total_reward, clearance, interventions, model_error = 0.0, math.inf, 0, 0.0
    happened = dict.fromkeys(("collision", "out_of_bounds", "unfair_collision"), False)
    sums = dict.fromkeys(metrics, 0.0)
    steps = play(actor, env, seed, branches, lean)
    next(steps)
    for _, action, reward, _, info in steps:
        require_collision(info)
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
        relaxed=sum(status in UNPROMISED for status in statuses),
        fallbacks=statuses.count("fallback"),
        action_change=float(changes.mean()) if len(changes) else 0.0,
        filter_ms=np.array(filter_ms, dtype=np.float32),
        model_error=model_error if safety and safety.settings.watch_model else None,
        metrics=sums,
    )
