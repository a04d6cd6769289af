"""Importance sampling, for an environment that lets its noise be leaned toward a collision.

From random steps of a plain episode, copies play on for a while with their noise shifted by some
standard deviations. Each way to do so, a lean and a starting step, is a proposal, and so is the
plain episode. A collision's weight is its probability, divided by the probability that all the
proposals together give it (the balance heuristic of Veach and Guibas, 1995). The mean weight of an
episode is the collision rate.
"""

import copy
import math
from dataclasses import dataclass, field
from itertools import islice
from typing import Any, NamedTuple

import gymnasium as gym
import numpy as np
from scipy.special import logsumexp

from ccmpc_gym.evaluation.actor import Actor
from ccmpc_gym.evaluation.metrics import as_number
from ccmpc_gym.evaluation.rollout import (
    Lean,
    leaning_layer_of,
    play_on,
    preserved_global_randomness,
)
from ccmpc_gym.planning.status import UNPROMISED

# Each has a Euclidean length of 7 or 8 standard deviations. Where old noise fades, or a controller
# makes up for it, the likeliest way to a collision is a lean that grows.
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
_EFFORT = 0.1  # the steps spent on each lean, for each plain step
_COPY_COST = 5  # the time that it takes to make a copy, in steps
# Steps without a promise of safety can be rare yet hold much of the risk, so this many times more
# copies start at the first few of them.
_BOOST = 30
_BOOSTED_STEPS = 4


class LeanedCollision(NamedTuple):
    """Holds a copy that collided. They sort by weight, and a journal stores the fields in order."""

    weight: float
    start: int  # the steps of the plain episode after which the copy left it
    seed: int  # of the copy's noise
    lean: Lean  # up to the collision
    step: int  # of the collision, counted from the reset
    status: str | None  # the filter's, or a controller's own, at that step


def read_noise_drawn(layer: Any) -> float:
    """Return the last step's noise toward a collision, in standard deviations.

    Args:
        layer: the layer of an environment that `leaning_layer_of` returns.
    """
    value = as_number(getattr(layer, "noise_drawn", None))
    if value is None or not math.isfinite(value):
        raise ValueError(
            "an environment that has noise_lean must set noise_drawn at each step, to one number"
        )
    return value


def status_of(actor: Actor, info: dict[str, Any]) -> str | None:
    """Return the filter's status in a step's `info`, or else a controller's own, or None."""
    status = info.get("filter_status", getattr(actor.policy, "status", None))
    return status if isinstance(status, str) else None


class ImportanceSampler:
    """Follows one plain episode, and plays the copies with leaned noise that leave it.

    Args:
        actor: the policy that plays the plain episode.
        env: the environment in which it does.
        seed: the plain episode's seed.
    """

    def __init__(self, actor: Actor, env: gym.Env, seed: int) -> None:
        self._actor = actor
        self._env = env
        self._leaning_layer = leaning_layer_of(env)
        self._generator = np.random.default_rng([seed, 2])  # the policy has the stream [seed, 1]
        self._history = _NoiseHistory()
        self._plain_weight = 0.0  # of the plain episode's own collision
        self._collisions: list[LeanedCollision] = []

    def record_step(self, info: dict[str, Any]) -> None:
        """Take in a step of the plain episode. Call it for each step up to the first collision."""
        self._history.add(read_noise_drawn(self._leaning_layer), status_of(self._actor, info))
        if info["collision"]:
            self._plain_weight = self._history.collision_weight()

    def play_copies(self, observation: Any) -> None:
        """Draw the copies that leave the plain episode at this observation, and play them."""
        start = len(self._history.draws)
        for lean in LEANS:
            if self._generator.random() < self._history.start_probability(lean, start):
                with preserved_global_randomness():
                    collision = self._play_copy(observation, start, lean)
                if collision is not None:
                    self._collisions.append(collision)

    def total_weight(self) -> float:
        """Return the weight of all collisions so far, the plain episode's included."""
        return self._plain_weight + sum(collision.weight for collision in self._collisions)

    def heaviest_collision(self) -> LeanedCollision | None:
        """Return the copies' collision that weighs most, or None if no copy has collided."""
        return max(self._collisions, default=None)

    def _play_copy(self, observation: Any, start: int, lean: Lean) -> LeanedCollision | None:
        # They are copied together, as the policy may refer to the environment.
        actor, env, observation = copy.deepcopy((self._actor, self._env, observation))
        history = self._history.copy()
        seed = int(self._generator.integers(2**32))
        leaning_layer = leaning_layer_of(env)
        steps = play_on(actor, env, observation, start, branches=((start, seed),), lean=lean)
        for leaned_steps, step in enumerate(islice(steps, len(lean)), 1):
            status = status_of(actor, step.info)
            history.add(read_noise_drawn(leaning_layer), status)
            if step.info["collision"]:
                return LeanedCollision(
                    weight=history.collision_weight(),
                    start=start,
                    seed=seed,
                    lean=lean[:leaned_steps],
                    step=start + leaned_steps,
                    status=status,
                )
        return None


@dataclass
class _NoiseHistory:
    """Holds what the weight of a collision depends on, for an episode so far."""

    draws: list[float] = field(default_factory=list)  # each step's `noise_drawn`
    boosted_steps: list[int] = field(default_factory=list)  # the first ones without a promise

    def add(self, draw: float, status: str | None) -> None:
        self.draws.append(draw)
        if status in UNPROMISED and len(self.boosted_steps) < _BOOSTED_STEPS:
            self.boosted_steps.append(len(self.draws))

    def copy(self) -> "_NoiseHistory":
        return _NoiseHistory(self.draws.copy(), self.boosted_steps.copy())

    def start_probability(self, lean: Lean, start: int) -> float:
        """Return the probability that a copy with this lean leaves after `start` steps."""
        probability = _EFFORT / (len(lean) + _COPY_COST)
        return probability * _BOOST if start in self.boosted_steps else probability

    def collision_weight(self) -> float:
        """Return the weight of a collision at the last step."""
        # For each proposal that could have made these draws: the probability that it is played,
        # and the log of how much likelier it makes them. The first is the plain episode.
        probabilities = [1.0]
        log_likelihood_ratios = [0.0]
        steps = len(self.draws)
        for lean in LEANS:
            all_shifts = np.array(lean[:steps])
            for leaned_steps in range(1, len(all_shifts) + 1):
                shifts = all_shifts[:leaned_steps]
                draws = self.draws[-leaned_steps:]
                probabilities.append(self.start_probability(lean, steps - leaned_steps))
                log_likelihood_ratios.append(shifts @ (draws - shifts / 2))
        return math.exp(-logsumexp(log_likelihood_ratios, b=probabilities))
