"""Plays one episode of one policy, which its seed fixes."""

import math
import random
import sys
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager
from itertools import islice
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
# An episode that is played again may differ by this much, as machines round differently.
REPLAY_RTOL = 1e-4
REPLAY_ATOL = 1e-6

# Pairs (step, seed): once that many steps are taken, all further noise comes from that seed.
Branches = tuple[tuple[int, int], ...]
# The noise's shift toward a collision at each step, in standard deviations.
Lean = tuple[float, ...]


class Step(NamedTuple):
    """Holds an action and what the environment returned for it. The reset has no action."""

    observation: Any
    action: Any
    reward: float
    ended: bool  # terminated or truncated
    info: dict[str, Any]


def episode_seeds(seed: int, episodes: int) -> list[int]:
    """Return a distinct seed for each episode of the run that has this `seed`.

    Unlike with `seed + i`, runs with neighbouring seeds share no episodes.
    """
    first = int(np.random.SeedSequence(seed).generate_state(1)[0])
    return [(first + index) % 2**31 for index in range(episodes)]


def run_episode(
    actor: Actor,
    env: gym.Env,
    seed: int,
    metrics: Sequence[str] = (),
    branches: Branches = (),
    lean: Lean = (),
) -> Episode:
    """Play an episode to its end, and return its result.

    `metrics` are the keys of `info` to sum. The other arguments are those of `play`.
    """
    totals = _EpisodeTotals(actor, env, metrics)
    for step in without_reset(play(actor, env, seed, branches, lean)):
        totals.add(step)
    return totals.as_episode(seed)


def play(
    actor: Actor, env: gym.Env, seed: int, branches: Branches = (), lean: Lean = ()
) -> Iterator[Step]:
    """Yield the reset, and then each step of an episode as it is taken.

    This seeds the global random generators; `preserved_global_randomness` undoes that.

    Args:
        actor: the policy.
        env: the environment, with any filter.
        seed: fixes the noise of the environment and of the policy.
        branches: the steps after which that noise gets a new seed, each with the seed.
        lean: the shift of the noise toward a collision, for each step from the last branch on.
    """
    actor.start(_seed_policy_generators(env, seed))
    observation, info = env.reset(seed=seed)
    yield Step(observation, action=None, reward=0.0, ended=False, info=info)
    yield from play_on(actor, env, observation, steps_taken=0, branches=branches, lean=lean)


def play_on(
    actor: Actor, env: gym.Env, observation: Any, steps_taken: int, branches: Branches, lean: Lean
) -> Iterator[Step]:
    """Yield the rest of an episode that has reached `observation` after `steps_taken` steps.

    The other arguments are those of `play`.
    """
    leaning_layer = leaning_layer_of(env) if lean else None
    if lean and leaning_layer is None:
        raise ValueError("this episode has leaned noise, and the environment has no noise_lean")
    seed_at = dict(branches)
    last_branch_step = max(seed_at, default=0)
    shift_at = dict(enumerate(lean, last_branch_step))

    for step in range(steps_taken, MAX_EPISODE_STEPS):
        if step in seed_at:
            env.unwrapped.np_random = np.random.default_rng(seed_at[step])
            actor.reseed(_seed_policy_generators(env, seed_at[step]))
        action = actor(observation, env)
        if step in shift_at:
            with _leaned_noise(leaning_layer, shift_at[step]):
                result = checked_step(env, action)
        else:
            result = checked_step(env, action)
        observation, reward, terminated, truncated, info = result
        ended = terminated or truncated
        yield Step(observation, action, float(reward), ended, info)
        if ended:
            return
    raise ValueError(f"an episode passed {MAX_EPISODE_STEPS:,} steps; add a TimeLimit wrapper")


def without_reset(steps: Iterator[Step]) -> Iterator[Step]:
    """Return the steps that `play` yields after the reset."""
    return islice(steps, 1, None)


def first_step(actor: Actor, env: gym.Env, seed: int, lean: Lean = ()) -> Step:
    """Reset the environment, take one step, and return it. The arguments are those of `play`."""
    return next(without_reset(play(actor, env, seed, lean=lean)))


def leaning_layer_of(env: gym.Env) -> Any:
    """Return the layer of `env` that has `noise_lean`, to shift its noise with, or None."""
    return owner_of(layers_of(env), "noise_lean")


def require_collision(info: dict[str, Any]) -> None:
    """Refuse a step's `info` if it does not say whether the robot has collided."""
    if "collision" not in info:
        raise ValueError(
            "the environment must give info['collision'] at every step, true if the robot has "
            f"touched something. Add it in step(), or in a gym.Wrapper. Its keys are: "
            f"{', '.join(map(str, info)) or 'none':.300}"
        )


@contextmanager
def preserved_global_randomness() -> Iterator[None]:
    """Undo the seeding in `play` after the block, so that it does not disturb a training run."""
    with ExitStack() as restore:
        restore.callback(random.setstate, random.getstate())
        restore.callback(np.random.set_state, np.random.get_state())
        if torch := sys.modules.get("torch"):
            restore.callback(torch.set_rng_state, torch.get_rng_state())
        yield


def _seed_policy_generators(env: gym.Env, seed: int) -> int:
    """Seed the shared generators that a policy may draw from, and return the seed for its own."""
    # Another stream than the environment's, or a random policy would echo the obstacles.
    policy_seed = int(np.random.SeedSequence([seed, 1]).generate_state(1)[0])
    random.seed(policy_seed)
    np.random.seed(policy_seed)
    if torch := sys.modules.get("torch"):
        torch.default_generator.manual_seed(policy_seed)
    env.action_space.seed(policy_seed)
    return policy_seed


@contextmanager
def _leaned_noise(layer: Any, shift: float) -> Iterator[None]:
    layer.noise_lean = shift
    try:
        yield
    finally:
        layer.noise_lean = 0.0


class _EpisodeTotals:
    """Adds an episode's steps up into an `Episode`."""

    def __init__(self, actor: Actor, env: gym.Env, metrics: Sequence[str]) -> None:
        self._actor = actor
        self._env = env
        self._filter = find_filter(env)

        self._collision = False
        self._out_of_bounds = False
        self._unfair_collision = False
        self._total_reward = 0.0
        self._min_clearance = math.inf
        self._interventions = 0
        self._model_error = 0.0
        self._metric_sums = dict.fromkeys(metrics, 0.0)
        self._last_info: dict[str, Any] = {}
        # These get an entry for each step.
        self._actions: list[Any] = []
        self._statuses: list[str | None] = []
        self._squared_errors: list[float] = []
        self._filter_ms: list[float] = []

    def add(self, step: Step) -> None:
        info = step.info
        require_collision(info)
        self._last_info = info
        self._collision |= bool(info.get("collision"))
        self._out_of_bounds |= bool(info.get("out_of_bounds"))
        self._unfair_collision |= bool(info.get("unfair_collision"))
        add_metrics(self._metric_sums, info)
        self._total_reward += step.reward
        self._min_clearance = min(self._min_clearance, info.get("clearance", math.inf))
        if "tracking_error" in info:
            self._squared_errors.append(info["tracking_error"] ** 2)

        if self._filter is None:
            self._actions.append(np.array(step.action, dtype=np.float64))
            # An MPC controller has a status of its own.
            self._statuses.append(getattr(self._actor.policy, "status", None))
        else:
            self._actions.append(info["applied_action"])
            self._statuses.append(info["filter_status"])
            self._filter_ms.append(1e3 * self._filter.filter_seconds)
            self._interventions += info["intervened"]
            self._model_error = max(self._model_error, self._filter.predictive.model_error)

    def as_episode(self, seed: int) -> Episode:
        watches_model = self._filter is not None and self._filter.settings.watch_model
        squared_errors = self._squared_errors
        clearance = self._min_clearance
        return Episode(
            seed=seed,
            steps=len(self._actions),
            collision=self._collision,
            out_of_bounds=self._out_of_bounds,
            success=bool(self._last_info.get("is_success")) and not self._collision,
            unfair_collision=self._unfair_collision,
            total_reward=self._total_reward,
            min_clearance=float(clearance) if math.isfinite(clearance) else None,
            tracking_rms=math.sqrt(np.mean(squared_errors)) if squared_errors else None,
            interventions=self._interventions,
            relaxed=sum(status in UNPROMISED for status in self._statuses),
            fallbacks=self._statuses.count("fallback"),
            action_change=self._mean_action_change(),
            filter_ms=np.array(self._filter_ms, dtype=np.float32),
            model_error=self._model_error if watches_model else None,
            metrics=self._metric_sums,
        )

    def _mean_action_change(self) -> float:
        applied = np.array(self._actions, dtype=np.float64)
        space = self._env.action_space
        if self._filter is None and isinstance(space, gym.spaces.Box):
            applied = applied.clip(space.low, space.high)
        changes = np.linalg.norm(np.diff(applied.reshape(len(applied), -1), axis=0), axis=1)
        return float(changes.mean()) if len(changes) else 0.0
