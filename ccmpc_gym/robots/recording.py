"""Recorded episodes of a robot, checked and laid end to end."""

from collections.abc import Iterable
from itertools import starmap
from typing import Any

import numpy as np

from ccmpc_gym import checks
from ccmpc_gym.checks import Array
from ccmpc_gym.robots.rate_limiter import RateLimiter

MAX_NUMBERS = 20_000_000  # steps times states and inputs
_FORM = "episodes must be a list of pairs (states (T + 1, n), inputs (T, m))"


class Recording:
    """One row for each step: `states` and `inputs` lead to `following`.

    `age` is how many steps its episode had before it, and `left` how many it has from it on.
    """

    def __init__(self, episodes: Any) -> None:
        if not isinstance(episodes, Iterable):
            raise ValueError(f"{_FORM}, got {episodes!r:.80}")
        pairs = [pair for pair in starmap(_checked, enumerate(episodes)) if pair is not None]
        if not pairs:
            raise ValueError(f"{_FORM}, but there is no step in it")
        if len(widths := {(states.shape[1], inputs.shape[1]) for states, inputs in pairs}) > 1:
            raise ValueError(f"the episodes differ in their numbers of states and inputs: {widths}")
        if (total := sum(states.size + inputs.size for states, inputs in pairs)) > MAX_NUMBERS:
            raise ValueError(f"episodes may hold {MAX_NUMBERS:,} numbers in all, got {total:,}")
        self.states = np.concatenate([states[:-1] for states, _ in pairs])
        self.following = np.concatenate([states[1:] for states, _ in pairs])
        self.inputs = np.concatenate([inputs for _, inputs in pairs])
        self.age = np.concatenate([np.arange(len(inputs)) for _, inputs in pairs])
        self.left = np.concatenate([np.arange(len(inputs), 0, -1) for _, inputs in pairs])

    def smooth(self, rest: Array, changes: Array) -> None:
        """Replace the inputs by those that each episode reaches from `rest`."""
        smoother = RateLimiter(rest[None].copy(), changes[None])
        episodes = np.split(self.inputs, np.flatnonzero(self.age == 0)[1:])
        self.inputs = np.concatenate([smoother.follow(one[None])[0] for one in episodes])

    def columns(self, delay: int) -> Array:
        """Each step's state, and the input from `delay` steps before. Valid from that age on."""
        return np.hstack([self.states, np.roll(self.inputs, delay, axis=0)])


def _checked(index: int, episode: Any) -> tuple[Array, Array] | None:
    """None for an episode that ended before its first step."""
    try:
        states, inputs = episode
    except (TypeError, ValueError):
        raise ValueError(f"{_FORM}, but episode {index} is not a pair") from None
    states = checks.finite(f"the states of episode {index}", states)
    inputs = checks.finite(f"the inputs of episode {index}", inputs)
    if states.ndim == 2 and len(states) == 1 and inputs.size == 0:
        return None
    if states.ndim != 2 or inputs.ndim != 2 or len(states) != len(inputs) + 1:
        raise ValueError(
            f"{_FORM}, with one state more than inputs; episode {index} has shapes "
            f"{states.shape} and {inputs.shape}"
        )
    if max(np.abs(states).max(), np.abs(inputs).max(initial=0)) > checks.LARGEST:
        raise ValueError(f"episode {index} holds a number beyond {checks.LARGEST:g}")
    return states, inputs
