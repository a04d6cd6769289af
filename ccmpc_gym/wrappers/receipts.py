"""A check, at each step, that the filter's action reached the environment once and unchanged."""

from collections import deque
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import gymnasium as gym
import numpy as np

from ccmpc_gym.wrappers.beneath import OR_DESCRIBE_THE_SKIP, changed_beneath, space_of
from ccmpc_gym.wrappers.description import Description
from ccmpc_gym.wrappers.layers import intercepted
from ccmpc_gym.wrappers.spaces import BoxActions, TableActions

_PASSIVE = (
    gym.wrappers.TimeLimit, gym.wrappers.OrderEnforcing, gym.wrappers.PassiveEnvChecker,
    gym.vector.SyncVectorEnv,
)  # fmt: skip
_ROUNDING = 1e-6


class Receipts:
    """For the `receiver`, the layer that describes the robot. It is `needed` only under a wrapper
    that may do anything.

    `skip` is how many of its steps one action takes. Only a user's own dynamics allow several.
    """

    def __init__(
        self, description: Description, actions: BoxActions | TableActions, delay: int
    ) -> None:
        self._description, self._actions = description, actions
        self.receiver, layers = description.receiver, description.layers
        above = layers[: next((at for at, one in enumerate(layers) if one is self.receiver), 0)]
        self.needed, self.skip = not all(type(one) in _PASSIVE for one in above), 1
        if self.needed and description.sensing is not None:  # a guess, until the first step
            ratio = description.dynamics.step_seconds() / description.own_dynamics.step_seconds()
            self.skip = max(round(ratio), 1)
        self._sent, self._delay = deque[np.ndarray](maxlen=delay + 1), delay

    def reset(self, robots: np.ndarray) -> None:
        for sent in self._sent:
            sent[robots] = 0

    @contextmanager
    def noting(self) -> Iterator[None]:
        """Step the environment within this block, and then `check`."""
        self._received, step = list[Any](), self.receiver.step

        def noted(action: Any) -> Any:
            self._received.append(np.array(action))
            return step(action)

        with intercepted(self.receiver, "step", noted):
            yield

    def check(self, applied: np.ndarray, ended: bool) -> None:
        """`applied` is the batch of actions in the filter's `info`."""
        self._count(len(self._received), ended)
        description, space = self._description, space_of(self.receiver)
        received = self._received[-1].reshape(len(applied), *space.shape or ())
        if isinstance(space, gym.spaces.Box):
            sent, received = self._actions.as_vectors(applied), received.clip(space.low, space.high)
        elif description.given.actions is None and description.owner("actions") is self.receiver:
            sent = applied
        else:  # there is no telling what a wrapper's own numbers stand for
            return
        sent, received = (one.reshape(len(applied), -1).astype(float) for one in (sent, received))
        self._sent.append(sent)
        # The delay that the filter is told of may be a wrapper's.
        late = self._sent[0] * (len(self._sent) > self._delay)
        if not (_same(received, sent) or _same(received, late)):
            raise ValueError(self._complaint(received, sent, space))

    def _complaint(self, received: np.ndarray, sent: np.ndarray, space: gym.Space) -> str:
        if isinstance(self._actions, TableActions) and isinstance(space, gym.spaces.Box):
            row, scale = np.abs(received - sent).max(axis=1).argmax(), self._actions.scale
            return (
                f"an action gave the robot the input {received[row] * scale}, but its row of "
                f"actions is {sent[row] * scale}. The rows are in the units of the dynamics"
            )
        changed = changed_beneath(self._description.layers, "A wrapper", "Wrapper")
        return f"{changed}. If it only delays the action, give the filter that delay"

    def _count(self, steps: int, ended: bool) -> None:
        dynamics = self._description.given.dynamics
        if steps == 0 or (steps > 1 and dynamics is None):
            raise ValueError(
                f"a wrapper beneath the filter made the environment take {steps} steps for one "
                f"action, and the filter has checked one. Put the filter inside that wrapper"
                f"{OR_DESCRIBE_THE_SKIP * (steps > 1)}"
            )
        if steps > self.skip or (steps < self.skip and not ended):
            if steps > 1 and (dt := getattr(dynamics, "dt", None)):
                seconds = steps * self._description.own_dynamics.step_seconds()
                raise ValueError(
                    f"the environment took {steps} steps for one action, so the dynamics must "
                    f"describe {seconds:g} s; they have dt={dt:g}"
                )
            self.skip = steps


def _same(one: np.ndarray, other: np.ndarray) -> bool:
    return bool((np.abs(one - other) <= _ROUNDING * (1 + np.abs(other))).all())
