"""Checks that episodes play the same twice, which `stress` cannot do without."""

import copy
import math
from collections.abc import Callable, Iterable, Sequence
from contextlib import closing
from itertools import islice, zip_longest
from typing import Any, NamedTuple

import gymnasium as gym
import numpy as np
from gymnasium.utils.env_checker import data_equivalence

from ccmpc_gym import checks
from ccmpc_gym.evaluation.actor import Actor
from ccmpc_gym.evaluation.metrics import add_metrics
from ccmpc_gym.evaluation.rare.leaning import read_noise_drawn
from ccmpc_gym.evaluation.rare.trial import Approach, Trial, read_clearance, same_clearance
from ccmpc_gym.evaluation.rollout import (
    Step,
    first_step,
    leaning_layer_of,
    play,
    play_on,
    preserved_global_randomness,
    without_reset,
)

CHECK_EPISODES = 3  # the episodes that `check_replay` plays
_COMPARED_STEPS = 10  # of a copy and of its original
_PROBE_LEAN = 20.0  # standard deviations: a shift that no draw could hide
_MAX_DRAW = 7.0  # standard deviations: a standard normal draw is practically never larger

_ENVIRONMENT_ADVICE = (
    "The environment must call super().reset(seed=seed), draw all its noise from self.np_random, "
    "and keep nothing from one episode to the next"
)
_POLICY_ADVICE = (
    "The policy must clear its memory in reset(), and draw its noise from the global generators "
    "or from one that reset(seed) makes"
)


def check_replay(
    actor: Actor, make_env: Callable[[], gym.Env], seed: int, metrics: Sequence[str]
) -> None:
    """Play the episode of `seed`, another, and the first again. Raise if the two differ.

    The error says where the difference began. A wrong key among the `metrics` is refused too.
    """
    with closing(_Recorder(make_env())) as env:
        first_clearances = _play_clearances(actor, env, seed, metrics)
        first_events = env.events
        _play_clearances(actor, env, seed + 1, metrics)
        second_clearances = _play_clearances(actor, env, seed, metrics)
        second_events = env.events

    step = _first_differing_step(first_clearances, second_clearances)
    if step is None:
        return
    # An action or an observation that differed by then shows whose fault it is.
    kind = "clearance"
    for first, second in zip(first_events, second_events, strict=False):
        if first.step <= step and not data_equivalence(first.value, second.value, exact=True):
            step = first.step
            kind = first.kind
            break
    when = f"at step {step}" if step > 0 else "at the reset"
    advice = _POLICY_ADVICE if kind == "action" else _ENVIRONMENT_ADVICE
    raise ValueError(
        f"episodes do not replay: played twice, seed {seed} gave another {kind} {when}. "
        f"{advice}. `evaluate` needs no replays"
    )


def check_branch(branch: Trial, start: Approach) -> None:
    """Raise unless a branch passed through `start`, the point at which it left its parent."""
    if branch.lows:
        first = branch.lows[0]
        if first.step == start.step and same_clearance(first.clearance, start.clearance):
            return
    raise ValueError(
        f"episodes do not replay: played again, seed {branch.seed} did not have the clearance "
        f"{start.clearance:.6g} at step {start.step}. {_ENVIRONMENT_ADVICE}. {_POLICY_ADVICE}"
    )


def can_lean(actor: Actor, make_env: Callable[[], gym.Env], seed: int) -> bool:
    """Return whether the environment can lean its noise, and an episode can be copied midway.

    It tries both on the episode of `seed`, and warns if only the copying fails.
    """
    with closing(make_env()) as env:
        if leaning_layer_of(env) is None:
            return False
        _check_noise_drawn(actor, env, seed)
        try:
            if _copy_plays_on(actor, env, seed):
                return True
            problem = "a copy plays differently"
        except (TypeError, RuntimeError, RecursionError, copy.Error) as error:
            problem = f"{type(error).__name__}: {error}"
    checks.warn(
        f"the noise is not leaned, since copy.deepcopy of the policy and the environment does "
        f"not carry an episode on ({problem}). Keep all their memory in attributes"
    )
    return False


class _Event(NamedTuple):
    step: int  # 0 for the reset
    kind: str  # "action" or "observation"
    value: Any


class _Recorder(gym.Wrapper):
    """Keeps the actions and observations of the latest episode in `events`, in order."""

    def reset(self, **keywords: Any) -> Any:
        observation, info = self.env.reset(**keywords)
        self.events = [_Event(0, "observation", _snapshot(observation))]
        return observation, info

    def step(self, action: Any) -> Any:
        step = self.events[-1].step + 1
        self.events.append(_Event(step, "action", _snapshot(action)))
        result = self.env.step(action)
        observation = result[0]
        self.events.append(_Event(step, "observation", _snapshot(observation)))
        return result


def _snapshot(value: Any) -> Any:
    """Return a copy of an action or observation, which its owner may change in place."""
    if isinstance(value, dict):
        return {key: _snapshot(item) for key, item in value.items()}
    if isinstance(value, tuple | list):
        return tuple(map(_snapshot, value))
    return np.array(value)


def _play_clearances(actor: Actor, env: gym.Env, seed: int, metrics: Sequence[str]) -> list[float]:
    clearances = []
    metric_sums = dict.fromkeys(metrics, 0.0)
    for step in without_reset(play(actor, env, seed)):
        clearances.append(read_clearance(step.info))
        add_metrics(metric_sums, step.info)  # so that a wrong key is refused at the first step
    return clearances


def _first_differing_step(first: list[float], second: list[float]) -> int | None:
    """Return the first step, from 1, whose clearances differ or that one episode lacks."""
    for step, pair in enumerate(zip_longest(first, second, fillvalue=math.nan), 1):
        if not same_clearance(*pair):
            return step
    return None


def _check_noise_drawn(actor: Actor, env: gym.Env, seed: int) -> None:
    """Raise unless `noise_drawn` looks like a standard normal draw plus `noise_lean`."""
    layer = leaning_layer_of(env)
    for shift in (0.0, _PROBE_LEAN):
        first_step(actor, env, seed, lean=(shift,))
        drawn = read_noise_drawn(layer)
        if abs(drawn - shift) > _MAX_DRAW:
            raise ValueError(
                f"with noise_lean = {shift:g}, a step set noise_drawn to {drawn:.3g}. "
                f"It must be a standard normal draw plus noise_lean"
            )


def _copy_plays_on(actor: Actor, env: gym.Env, seed: int) -> bool:
    """Return whether a copy that is made midway, and its original, both go on as replays do."""

    def clearances(steps: Iterable[Step]) -> list[float]:
        return [read_clearance(step.info) for step in islice(steps, _COMPARED_STEPS)]

    # The copy is made after a few steps, and at most halfway through a short episode.
    opening = list(islice(play(actor, env, seed), 2 * _COMPARED_STEPS))
    start = (len(opening) - 1) // 2
    branches = ((start, seed),)
    lean = (1.0,) * _COMPARED_STEPS

    original = play(actor, env, seed)
    *_, last_step = islice(original, start + 1)
    with preserved_global_randomness():
        actor_copy, env_copy, observation = copy.deepcopy((actor, env, last_step.observation))
        continued = clearances(play_on(actor_copy, env_copy, observation, start, branches, lean))
    continued += clearances(original)

    replayed = clearances(islice(play(actor, env, seed, branches, lean), start + 1, None))
    replayed += clearances(islice(play(actor, env, seed), start + 1, None))
    return _first_differing_step(continued, replayed) is None
