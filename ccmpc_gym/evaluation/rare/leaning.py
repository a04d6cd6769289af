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
from ccmpc_gym.evaluation.rollout import Lean, leaner_of, play_on, preserved_global_randomness

# Each is 7 or 8 standard deviations in all. Where old noise fades, or a controller makes up for
# it, the likeliest way to a collision is a lean that grows.
LEANS: tuple[Lean, ...] = (
    (0.7,) * 100,
    (1.4,) * 25,
    (2.4,) * 9,
    (4.0,) * 4,
    (0.7, 0.8, 0.9, 1.0, 1.1, 1.2, 1.3, 1.4, 1.5, 1.7, 1.8, 2.0, 2.2, 2.4, 2.7, 2.9, 3.2),
    (0.7, 0.9, 1.2, 1.5, 2.0, 2.6, 3.4, 4.4),
    (0.7, 1.1, 1.8, 2.9, 4.6, 4.6),
    (1.0, 2.1, 4.4, 4.4),
)
_EFFORT, _COPYING = 0.1, 5  # steps with each lean for a plain one; and what making a copy costs
_CHANCES = {lean: _EFFORT / (len(lean) + _COPYING) for lean in LEANS}  # that a step starts it


class Leaned(NamedTuple):
    """A collision that leaves its plain episode after `start` steps, with noise from `seed`."""

    weight: float
    start: int
    seed: int
    lean: Lean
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
    # For each way to those draws: its chance, and the logarithm of how much likelier it makes them.
    chances, ratios = [1.0], [0.0]
    for lean, chance in _CHANCES.items():
        shifts = np.array(lean[: len(draws)])
        for played in range(1, len(shifts) + 1):
            chances.append(chance)
            ratios.append(shifts[:played] @ (draws[-played:] - shifts[:played] / 2))
    return math.exp(-logsumexp(ratios, b=chances))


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
        for lean, chance in _CHANCES.items():
            if self._generator.random() >= chance:
                continue
            start, seed = len(self.draws), int(self._generator.integers(2**32))
            actor, env, seen = copy.deepcopy((self._actor, self._env, observation))
            draws, leaner = self.draws.copy(), leaner_of(env)
            with preserved_global_randomness():
                steps = play_on(actor, env, seen, start, ((start, seed),), lean)
                for step in islice(steps, len(lean)):
                    draws.append(drawn(leaner))
                    if step.info["collision"]:
                        status = status_of(actor, step.info)
                        played = lean[: len(draws) - start]
                        yield Leaned(weight(draws), start, seed, played, len(draws), status)
                        break
