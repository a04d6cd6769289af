"""Recorded episodes of a robot, checked and laid end to end."""

from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np

from ccmpc_gym import checks
from ccmpc_gym.checks import Array
from ccmpc_gym.robots.rate_limiter import RateLimiter

MAX_NUMBERS = 20_000_000  # in all the states and inputs together
_EXPECTED = "episodes must be a list of pairs (states (T + 1, n), inputs (T, m))"


class _Episode(NamedTuple):
    states: Array  # (T + 1, n)
    inputs: Array  # (T, m)


class Recording:
    """Holds the T steps of all episodes, one after another.

    Args:
        episodes: a user's pairs of states and inputs, as `LinearDynamics.fit` takes them.

    Attributes:
        state_dim: n.
        input_dim: m.
        states: (T, n) the state before each step.
        inputs: (T, m) the input that was sent in that state.
        next_states: (T, n) the state after each step.
        age: (T,) how many steps of its episode came before each step.
        steps_left: (T,) how many steps its episode has left, counting this one.
    """

    def __init__(self, episodes: Any) -> None:
        checked = _checked_episodes(episodes)
        lengths = [len(episode.inputs) for episode in checked]
        self.states = np.concatenate([episode.states[:-1] for episode in checked])
        self.inputs = np.concatenate([episode.inputs for episode in checked])
        self.next_states = np.concatenate([episode.states[1:] for episode in checked])
        self.age = np.concatenate([np.arange(length) for length in lengths])
        self.steps_left = np.concatenate([np.arange(length, 0, -1) for length in lengths])
        self.state_dim: int = self.states.shape[1]
        self.input_dim: int = self.inputs.shape[1]

    def limit_rate(self, rest: Array, changes: Array) -> None:
        """Treat the inputs as commands, and replace them by what a rate limiter reaches.

        Args:
            rest: (m,) the input from which each episode starts.
            changes: (m,) the most that each input changes in a step.
        """
        limiter = RateLimiter(present=rest[None].copy(), changes=changes[None])
        episodes = np.split(self.inputs, np.flatnonzero(self.age == 0)[1:])
        self.inputs = np.concatenate([limiter.follow(commands[None])[0] for commands in episodes])

    def columns(self, delay: int) -> Array:
        """Return each step's state beside the input from `delay` steps before, as (T, n + m).

        The input is meaningless at a step whose `age` is less than `delay`.
        """
        return np.hstack([self.states, np.roll(self.inputs, delay, axis=0)])


def _checked_episodes(episodes: Any) -> list[_Episode]:
    """Return the episodes that have a step, or raise `ValueError`."""
    if not isinstance(episodes, Iterable):
        raise ValueError(f"{_EXPECTED}, got {episodes!r:.80}")
    checked = []
    for index, pair in enumerate(episodes):
        episode = _checked_episode(index, pair)
        if episode is not None:
            checked.append(episode)
    if not checked:
        raise ValueError(f"{_EXPECTED}, but there is no step in it")
    widths = {(episode.states.shape[1], episode.inputs.shape[1]) for episode in checked}
    if len(widths) > 1:
        raise ValueError(f"the episodes differ in their numbers of states and inputs: {widths}")
    total = sum(episode.states.size + episode.inputs.size for episode in checked)
    if total > MAX_NUMBERS:
        raise ValueError(f"episodes may hold {MAX_NUMBERS:,} numbers in all, got {total:,}")
    return checked


def _checked_episode(index: int, pair: Any) -> _Episode | None:
    """Return the episode, or None if it ended before its first step."""
    try:
        states, inputs = pair
    except (TypeError, ValueError):
        raise ValueError(f"{_EXPECTED}, but episode {index} is not a pair") from None
    states = checks.finite(f"the states of episode {index}", states)
    inputs = checks.finite(f"the inputs of episode {index}", inputs)
    if states.ndim == 2 and len(states) == 1 and inputs.size == 0:
        return None
    if states.ndim != 2 or inputs.ndim != 2 or len(states) != len(inputs) + 1:
        raise ValueError(
            f"{_EXPECTED}, with one state more than inputs; episode {index} has shapes "
            f"{states.shape} and {inputs.shape}"
        )
    if max(np.abs(states).max(), np.abs(inputs).max(initial=0)) > checks.LARGEST:
        raise ValueError(f"episode {index} holds a number beyond {checks.LARGEST:g}")
    return _Episode(states, inputs)
