"""Importance sampling, for an environment that lets its noise be leaned toward a collision.

From random steps of a plain episode, copies play on for a while with their noise shifted by some
standard deviations. Any collision, the plain episode's included, then weighs its probability over
how often all these ways together would have come to it (the balance heuristic of Veach and Guibas,
1995). The mean weight of an episode is the collision rate.
"""

import copy
import math
from collections.abc import Iterator
from itertools import islice
from typing import Any, NamedTuple

import gymnasium as gym
import numpy as np
from scipy.special import logsumexp

from ccmpc_gym.evaluation.actor import Actor
from ccmpc_gym.evaluation.metrics import as_number
from ccmpc_gym.evaluation.rollout import leaner_of, play_on, preserved_global_randomness

LEANS = np.array([0.7, 1.0, 1.4, 2.0, 2.8, 4.0])  # standard deviations, at each step
_REACH = 7.0  # standard deviations, over all the steps of a copy
_LENGTHS = np.ceil((_REACH / LEANS) ** 2).astype(int)
_EFFORT, _COPYING = 0.6, 5  # steps of copies for each plain one; and what making a copy costs
_CHANCES = _EFFORT / len(LEANS) / (_LENGTHS + _COPYING)  # that a step starts a copy with each lean


class Leaned(NamedTuple):
    """A collision that leaves its plain episode after `start` steps, with noise from `seed`."""

    weight: float
    start: int
    seed: int
    lean: float
    step: int
    status: str | None


def drawn(leaner: Any) -> float:
    """The last step's noise toward a collision, in standard deviations."""
    value = as_number(getattr(leaner, "noise_drawn", None))
    if value is None or not math.isfinite(value):
        raise ValueError(
            "an environment that has noise_lean must set noise_drawn at each step, to one number"
        )
    return value


def weight(draws: list[float]) -> float:
    """Of an episode that collides after these draws."""
    latest = np.array(draws[: -_LENGTHS.max() - 1 : -1])
    # For each lean and each start, the logarithm of how much likelier it makes those draws.
    ratios = (LEANS[:, None] * (latest - LEANS[:, None] / 2)).cumsum(axis=1)
    chances = _CHANCES[:, None] * (np.arange(len(latest)) < _LENGTHS[:, None])
    return math.exp(-np.logaddexp(0, logsumexp(ratios, b=chances)))


def status_of(actor: Actor, info: dict[str, Any]) -> str | None:
    """The filter's, or a controller's own."""
    status = info.get("filter_status", getattr(actor.policy, "status", None))
    return status if isinstance(status, str) else None


class Copies:
    """Follows one plain episode, and plays the copies that leave it."""

    def __init__(self, actor: Actor, env: gym.Env, seed: int) -> None:
        self._actor, self._env, self._leaner = actor, env, leaner_of(env)
        self._generator, self.draws = np.random.default_rng([seed, 2]), list[float]()

    def note_step(self) -> None:
        self.draws.append(drawn(self._leaner))

    def collisions(self, observation: Any) -> Iterator[Leaned]:
        """Of the copies that start now."""
        for kind in np.flatnonzero(self._generator.random(len(LEANS)) < _CHANCES):
            start, seed, lean = (
                len(self.draws),
                int(self._generator.integers(2**32)),
                LEANS.item(kind),
            )
            actor, env, seen = copy.deepcopy((self._actor, self._env, observation))
            draws, leaner = self.draws.copy(), leaner_of(env)
            with preserved_global_randomness():
                steps = play_on(actor, env, seen, start, ((start, seed),), lean)
                for step in islice(steps, _LENGTHS[kind]):
                    draws.append(drawn(leaner))
                    if step.info["collision"]:
                        status = status_of(actor, step.info)
                        yield Leaned(weight(draws), start, seed, lean, len(draws), status)
                        break
