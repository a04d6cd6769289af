"""Importance sampling, for an environment that lets its noise be leaned toward a collision.

From random steps of a plain episode, copies play on for a while with their noise shifted by some
standard deviations. Any collision, the plain episode's included, then weighs its probability over
how often all these ways together would have come to it (the balance heuristic of Veach and Guibas,
1995). The mean weight of an episode is the collision rate.
"""

import copy
import math
from collections.abc import Iterator
from dataclasses import dataclass, field
from itertools import islice
from typing import Any, NamedTuple

import gymnasium as gym
import numpy as np
from scipy.special import logsumexp

from ccmpc_gym.evaluation.actor import Actor
from ccmpc_gym.evaluation.metrics import as_number
from ccmpc_gym.evaluation.rollout import Lean, leaner_of, play_on, preserved_global_randomness
from ccmpc_gym.planning.status import UNPROMISED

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
# Steps that promise nothing can be rare yet hold much of the risk, so more copies start there.
_BOOST, _BOOSTED_STEPS = 30, 4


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


def status_of(actor: Actor, info: dict[str, Any]) -> str | None:
    """The filter's, or a controller's own."""
    status = info.get("filter_status", getattr(actor.policy, "status", None))
    return status if isinstance(status, str) else None


@dataclass
class History:
    """Of an episode so far: each step's noise, and the first steps that promised nothing."""

    draws: list[float] = field(default_factory=list)
    unpromised: list[int] = field(default_factory=list)

    def add(self, draw: float, status: str | None) -> None:
        self.draws.append(draw)
        if status in UNPROMISED and len(self.unpromised) < _BOOSTED_STEPS:
            self.unpromised.append(len(self.draws))

    def chance(self, lean: Lean, start: int) -> float:
        """That a copy with this lean leaves after `start` steps."""
        return _EFFORT / (len(lean) + _COPYING) * (_BOOST if start in self.unpromised else 1)

    def weight(self) -> float:
        """If the last step collided."""
        # For each way to these draws: its chance, and the log of how much likelier it makes them.
        chances, ratios = [1.0], [0.0]
        for lean in LEANS:
            shifts = np.array(lean[: len(self.draws)])
            for played in range(1, len(shifts) + 1):
                chances.append(self.chance(lean, len(self.draws) - played))
                ratios.append(shifts[:played] @ (self.draws[-played:] - shifts[:played] / 2))
        return math.exp(-logsumexp(ratios, b=chances))


class Copies:
    """Follows one plain episode, and plays the copies that leave it."""

    def __init__(self, actor: Actor, env: gym.Env, seed: int) -> None:
        self._actor, self._env, self._leaner = actor, env, leaner_of(env)
        self._generator, self.history = np.random.default_rng([seed, 2]), History()

    def note_step(self, info: dict[str, Any]) -> None:
        self.history.add(drawn(self._leaner), status_of(self._actor, info))

    def collisions(self, observation: Any) -> Iterator[Leaned]:
        """Of the copies that start now."""
        start = len(self.history.draws)
        for lean in LEANS:
            if self._generator.random() < self.history.chance(lean, start):
                with preserved_global_randomness():
                    found = self._play(observation, start, lean)
                if found:
                    yield found

    def _play(self, observation: Any, start: int, lean: Lean) -> Leaned | None:
        actor, env, seen = copy.deepcopy((self._actor, self._env, observation))
        history = History(self.history.draws.copy(), self.history.unpromised.copy())
        seed, leaner = int(self._generator.integers(2**32)), leaner_of(env)
        steps = play_on(actor, env, seen, start, ((start, seed),), lean)
        for played, step in enumerate(islice(steps, len(lean)), 1):
            status = status_of(actor, step.info)
            history.add(drawn(leaner), status)
            if step.info["collision"]:
                return Leaned(history.weight(), start, seed, lean[:played], start + played, status)
        return None
