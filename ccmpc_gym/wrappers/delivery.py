"""A check, at each step, that the filter's action reached the environment once and unchanged."""

from collections import deque
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import gymnasium as gym
import numpy as np

from ccmpc_gym.checks import Array, Integers
from ccmpc_gym.wrappers.beneath import OR_DESCRIBE_THE_SKIP, changed_action_message
from ccmpc_gym.wrappers.description import Description
from ccmpc_gym.wrappers.layers import action_space_of, intercepted
from ccmpc_gym.wrappers.spaces import ActionBatch, ActionMap, TableActions

# The layers that are known to pass each action on once, unchanged.
_PASSIVE_LAYERS = (
    gym.wrappers.TimeLimit,
    gym.wrappers.OrderEnforcing,
    gym.wrappers.PassiveEnvChecker,
    gym.vector.SyncVectorEnv,
)
_ROUNDING = 1e-6  # both absolute and relative


class DeliveryCheck:
    """Catches a wrapper beneath the filter that changes, drops or repeats the filter's action.

    Step the environment inside `recording()`, and then call `check`.

    Args:
        description: the environment, whose `receiver` is the layer that must get the action.
        action_map: converts between actions and inputs.
        delay: the steps by which the filter has been told that an action arrives late.

    Attributes:
        needed: false if only layers that are known to be harmless lie above the receiver.
        frame_skip: how many of the receiver's steps one action takes. More than one is allowed
            only if the user has passed dynamics that describe them all.
    """

    def __init__(self, description: Description, action_map: ActionMap, delay: int) -> None:
        self._description = description
        self._action_map = action_map
        self._delay = delay
        self._sent: deque[Array] = deque(maxlen=delay + 1)  # at the latest steps, the oldest first
        self._received: list[np.ndarray] = []  # at this step

        self.receiver = description.receiver
        above = _layers_above(self.receiver, description.layers)
        self.needed = any(type(layer) not in _PASSIVE_LAYERS for layer in above)
        self.frame_skip = 1
        if self.needed and description.sensing_layer is not None:  # a guess, until the first step
            ratio = description.dynamics.step_seconds() / description.env_dynamics.step_seconds()
            self.frame_skip = max(round(ratio), 1)

    def reset(self, robots: Integers) -> None:
        """Forget the actions that were sent to the receiver's robots with these indices."""
        for sent in self._sent:
            sent[robots] = 0

    @contextmanager
    def recording(self) -> Iterator[None]:
        """Record every action that the receiver's `step` gets within the block."""
        self._received = []
        step = self.receiver.step

        def recorded_step(action: Any) -> Any:
            self._received.append(np.array(action))
            return step(action)

        with intercepted(self.receiver, "step", recorded_step):
            yield

    def check(self, applied: ActionBatch, ended: bool) -> None:
        """Raise unless the receiver got the filter's actions in the step that was just recorded.

        Args:
            applied: the actions of the receiver's robots, as the filter's `info` gives them.
            ended: whether an episode ended in that step, which may cut a frame skip short.
        """
        self._check_step_count(len(self._received), ended)
        count = len(applied)
        space = action_space_of(self.receiver)
        received = self._received[-1].reshape(count, *(space.shape or ()))
        if isinstance(space, gym.spaces.Box):
            sent = self._action_map.as_vectors(applied)
            received = received.clip(space.low, space.high)
        elif self._receiver_gives_the_table():
            sent = applied
        else:  # there is no telling what a wrapper's own discrete actions stand for
            return
        sent = sent.reshape(count, -1).astype(float)
        received = received.reshape(count, -1).astype(float)
        self._sent.append(sent)
        # The delay that the filter has been told of may be a wrapper's.
        if not (_is_close(received, sent) or _is_close(received, self._delayed_actions())):
            raise ValueError(self._mismatch_message(received, sent, space))

    def _receiver_gives_the_table(self) -> bool:
        is_argument = self._description.arguments.actions is not None
        return not is_argument and self._description.owner("actions") is self.receiver

    def _delayed_actions(self) -> Array:
        """Return the actions that were sent `delay` steps ago, or zeros before there were any."""
        oldest = self._sent[0]
        return oldest if len(self._sent) > self._delay else np.zeros_like(oldest)

    def _mismatch_message(self, received: Array, sent: Array, space: gym.Space) -> str:
        if isinstance(self._action_map, TableActions) and isinstance(space, gym.spaces.Box):
            worst = np.abs(received - sent).max(axis=1).argmax()
            scale = self._action_map.scale
            return (
                f"an action gave the robot the input {received[worst] * scale}, but its row of "
                f"actions is {sent[worst] * scale}. The rows are in the units of the dynamics"
            )
        message = changed_action_message(self._description.layers)
        return f"{message}. If it only delays the action, give the filter that delay"

    def _check_step_count(self, steps: int, ended: bool) -> None:
        """Raise if the dynamics cannot describe that many steps. Otherwise, update `frame_skip`."""
        user_dynamics = self._description.arguments.dynamics
        if steps == 0 or (steps > 1 and user_dynamics is None):
            other_fix = OR_DESCRIBE_THE_SKIP if steps > 1 else ""
            raise ValueError(
                f"a wrapper beneath the filter made the environment take {steps} steps for one "
                f"action, and the filter has checked one. Put the filter inside that wrapper"
                f"{other_fix}"
            )
        if steps == self.frame_skip or (steps < self.frame_skip and ended):
            return
        if steps > 1 and (dt := getattr(user_dynamics, "dt", None)):
            seconds = steps * self._description.env_dynamics.step_seconds()
            raise ValueError(
                f"the environment took {steps} steps for one action, so the dynamics must "
                f"describe {seconds:g} s; they have dt={dt:g}"
            )
        self.frame_skip = steps


def _layers_above(receiver: Any, layers: list[Any]) -> list[Any]:
    for depth, layer in enumerate(layers):
        if layer is receiver:
            return layers[:depth]
    return []


def _is_close(received: Array, expected: Array) -> bool:
    return bool((np.abs(received - expected) <= _ROUNDING * (1 + np.abs(expected))).all())
