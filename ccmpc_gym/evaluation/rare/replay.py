"""Whether episodes replay, which `stress` cannot do without."""

import copy
import math
from collections.abc import Callable, Iterable, Sequence
from contextlib import closing
from itertools import islice, zip_longest
from typing import Any

import gymnasium as gym
import numpy as np
from gymnasium.utils.env_checker import data_equivalence

from ccmpc_gym import checks
from ccmpc_gym.evaluation.actor import Actor
from ccmpc_gym.evaluation.metrics import add_metrics
from ccmpc_gym.evaluation.rare.leaning import drawn
from ccmpc_gym.evaluation.rare.trial import Trial, read_clearance, same_clearance
from ccmpc_gym.evaluation.rollout import Step, leaner_of, play, play_on, preserved_global_randomness

CHECK_EPISODES = 3
_TRIED_STEPS, _TRIED_LEAN, _MOST_NOISE = 10, 20.0, 7.0  # the last two in standard deviations

_ENVIRONMENT = (
    "The environment must call super().reset(seed=seed), draw all its noise from self.np_random, "
    "and keep nothing from one episode to the next"
)
_POLICY = (
    "The policy must clear its memory in reset(), and draw its noise from the global generators "
    "or from one that reset(seed) makes"
)


class _Witness(gym.Wrapper):
    """Keeps what passes between the policy and the environment, in order."""

    def reset(self, **keywords: Any) -> Any:
        observation, info = self.env.reset(**keywords)
        self.events = [(0, "observation", _copied(observation))]
        return observation, info

    def step(self, action: Any) -> Any:
        step = self.events[-1][0] + 1
        self.events.append((step, "action", _copied(action)))
        result = self.env.step(action)
        self.events.append((step, "observation", _copied(result[0])))
        return result


def _copied(value: Any) -> Any:
    if isinstance(value, dict):
        return {key: _copied(one) for key, one in value.items()}
    return tuple(map(_copied, value)) if isinstance(value, tuple | list) else np.array(value)


def check_replay(
    actor: Actor, make_env: Callable[[], gym.Env], seed: int, metrics: Sequence[str]
) -> None:
    """Play an episode, another, and the first again. If it differs, say where that began."""
    with closing(_Witness(make_env())) as env:

        def clearances(seed: int) -> list[float]:
            steps = play(actor, env, seed)
            next(steps)
            found, sums = [], dict.fromkeys(metrics, 0.0)
            for *_, info in steps:
                found.append(read_clearance(info))
                add_metrics(sums, info)  # so that a wrong key is refused at the first step
            return found

        first, events = clearances(seed), env.events
        clearances(seed + 1)
        again = clearances(seed)
    pairs = enumerate(zip_longest(first, again, fillvalue=math.nan), 1)
    parted = next((step for step, pair in pairs if not same_clearance(*pair)), None)
    if parted is None:
        return
    differences = (
        (step, kind)
        for (step, kind, one), (_, _, other) in zip(events, env.events, strict=False)
        if step <= parted and not data_equivalence(one, other, exact=True)
    )
    step, kind = next(differences, (parted, "clearance"))
    raise ValueError(
        f"episodes do not replay: played twice, seed {seed} gave another {kind} "
        f"{f'at step {step}' if step else 'at the reset'}. "
        f"{_POLICY if kind == 'action' else _ENVIRONMENT}. `evaluate` needs no replays"
    )


def can_lean(actor: Actor, make_env: Callable[[], gym.Env], seed: int) -> bool:
    """Whether the environment offers to lean its noise, and an episode can be copied midway."""
    with closing(make_env()) as env:
        if (leaner := leaner_of(env)) is None:
            return False
        for lean in (0.0, _TRIED_LEAN):
            list(islice(play(actor, env, seed, (), (lean,)), 2))
            if abs(drawn(leaner) - lean) > _MOST_NOISE:
                raise ValueError(
                    f"with noise_lean = {lean:g}, a step set noise_drawn to {drawn(leaner):.3g}. "
                    f"It must be a standard normal draw plus noise_lean"
                )
        try:
            problem = "" if _copies_replay(actor, env, seed) else "a copy plays differently"
        except (TypeError, RuntimeError, RecursionError, copy.Error) as error:
            problem = f"{type(error).__name__}: {error}"
    if problem:
        checks.warn(
            f"the noise is not leaned, since copy.deepcopy of the policy and the environment does "
            f"not carry an episode on ({problem}). Keep all their memory in attributes"
        )
    return not problem


def _copies_replay(actor: Actor, env: gym.Env, seed: int) -> bool:
    def clearances(steps: Iterable[Step]) -> list[float]:
        return [read_clearance(step.info) for step in islice(steps, _TRIED_STEPS)]

    start = (len(list(islice(play(actor, env, seed), 2 * _TRIED_STEPS))) - 1) // 2
    branches, lean, steps = ((start, seed),), (1.0,) * _TRIED_STEPS, play(actor, env, seed)
    *_, last = islice(steps, start + 1)
    with preserved_global_randomness():
        twins = copy.deepcopy((actor, env, last.observation))
        found = clearances(play_on(*twins, start, branches, lean))
    found += clearances(steps)
    replayed = clearances(islice(play(actor, env, seed, branches, lean), start + 1, None))
    replayed += clearances(islice(play(actor, env, seed), start + 1, None))
    return len(found) == len(replayed) and all(map(same_clearance, found, replayed))


def check_branch(child: Trial, step: int, clearance: float) -> None:
    """Each branch must pass the point at which it leaves its parent."""
    if not (
        child.lows and child.lows[0][0] == step and same_clearance(child.lows[0][1], clearance)
    ):
        raise ValueError(
            f"episodes do not replay: played again, seed {child.seed} did not have the clearance "
            f"{clearance:.6g} at step {step}. {_ENVIRONMENT}. {_POLICY}"
        )
