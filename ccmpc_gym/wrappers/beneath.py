"""What may lie between a filter and the environment, and checks that nothing else does."""

from collections import deque
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import gymnasium as gym
import numpy as np

from ccmpc_gym.wrappers.description import DISCRETE, Description
from ccmpc_gym.wrappers.layers import intercepted
from ccmpc_gym.wrappers.spaces import BoxActions, TableActions

_CHANGED_BENEATH = (
    "{culprit} changes the action after the filter has checked it. Put the filter inside it: "
    "{wrapper}({filter}(env)), not {filter}({wrapper}(env))"
)
_OR_DESCRIBE_THE_SKIP = ", or give it dynamics that describe the whole skip"
_ACTION_REPEATERS = ("MaxAndSkipObservation", "RepeatAction", "MaxAndSkipEnv")
_FILTERS = ("SafetyFilter", "VectorSafetyFilter")
_PASSIVE = gym.wrappers.TimeLimit, gym.wrappers.OrderEnforcing, gym.wrappers.PassiveEnvChecker
_ROUNDING = 1e-6

_OTHER_STEPS = {
    6: """\
the environment's step returns six values, with a cost as the third, as safety-gymnasium's does. \
Put this round it first, beneath any other wrapper:

    class CostInInfo(gym.Wrapper):
        def step(self, action):
            observation, reward, cost, terminated, truncated, info = self.env.step(action)
            return observation, reward, terminated, truncated, {**info, "cost": cost}

safety_gymnasium.wrappers.SafetyGymnasium2Gymnasium does the same.""",
    4: "the environment's step returns four values, as the old gym's did. Return (observation, "
    "reward, terminated, truncated, info), or convert it with the shimmy package",
}
# What Gymnasium's own wrappers say when they meet such a step first.
_SYMPTOMS = {
    "too many values to unpack (expected 5": 6,
    "actual number of elements returned: 6": 6,
    "not enough values to unpack (expected 5, got 4)": 4,
}


def checked_step(env: gym.Env, action: Any) -> tuple[Any, Any, bool, bool, dict[str, Any]]:
    """`env.step(action)`, with the fix if it does not return Gymnasium's five values."""
    try:
        result = env.step(action)
    except (ValueError, gym.error.Error) as error:
        counts = [count for symptom, count in _SYMPTOMS.items() if symptom in str(error)]
        if counts and error.__cause__ is None:
            raise ValueError(f"it seems that {_OTHER_STEPS[counts[0]]}") from error
        raise
    if len(result) != 5:
        raise ValueError(_OTHER_STEPS.get(len(result), f"step returns {len(result)} values, not 5"))
    return result


def refuse_wrappers(description: Description) -> None:
    """Those that are known to void the filter's check.

    Whichever layer gives the dynamics, or the table of actions, answers for all beneath it.
    """
    given, layers, answered = description.given, description.layers, False
    owners = [description.receiver] * (given.dynamics is None)
    owners += [description.owner("actions")] * (description.actions is not None)
    for layer in layers[:-1]:
        kinds = [kind.__name__ for kind in type(layer).__mro__]
        if set(kinds) & set(_FILTERS):
            raise ValueError(f"this environment already has a {kinds[0]}; use only one")
        if isinstance(layer, gym.wrappers.Autoreset):
            raise ValueError(
                "Autoreset hides resets from the filter: use Autoreset(SafetyFilter(env))"
            )
        answered = answered or any(layer is owner for owner in owners)
        if answered or not isinstance(layer, gym.Wrapper | gym.vector.VectorWrapper):
            continue
        changed = _changed_beneath(layers, kinds[0], kinds[0])
        if kinds[0] in _ACTION_REPEATERS:
            if given.dynamics is None:
                raise ValueError(changed + _OR_DESCRIBE_THE_SKIP)
        elif _changes_actions(layer):
            # A table of the user's own says what each action comes to, whatever maps it.
            by_table = given.actions is not None and isinstance(_space_of(layers[0]), DISCRETE)
            if not by_table or isinstance(layer, gym.wrappers.StickyAction):
                raise ValueError(changed)


def _changes_actions(wrapper: Any) -> bool:
    by_kind = isinstance(wrapper, gym.ActionWrapper | gym.vector.VectorActionWrapper)
    return by_kind or wrapper.action_space != wrapper.env.action_space


def _space_of(layer: Any) -> gym.Space:
    return getattr(layer, "single_action_space", layer.action_space)


def _changed_beneath(layers: list[Any], culprit: str, wrapper: str) -> str:
    name = _FILTERS[isinstance(layers[0], gym.vector.VectorEnv)]
    return _CHANGED_BENEATH.format(culprit=culprit, wrapper=wrapper, filter=name)


class Receipts:
    """Checks that each action reaches an environment that describes itself: once, and unchanged.

    `skip` is how many of its steps one action takes, which only the user's own dynamics allow.
    """

    def __init__(
        self, description: Description, actions: BoxActions | TableActions, delay: int
    ) -> None:
        self._description, self._actions, self._delay = description, actions, delay
        self.receiver = receiver = description.receiver
        layers = description.layers
        above = layers[: next((at for at, one in enumerate(layers) if one is receiver), 0)]
        self.needed = not all(type(one) in (*_PASSIVE, gym.vector.SyncVectorEnv) for one in above)
        self.skip = 1
        if self.needed and description.senser is not None:  # a guess, until the first step
            seconds = (
                one.step_seconds() for one in (description.dynamics, description.own_dynamics)
            )
            self.skip = max(round(next(seconds) / next(seconds)), 1)
        self.reset()

    def reset(self) -> None:
        self._sent = deque([np.zeros(1)] * self._delay, maxlen=self._delay + 1)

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
        """`applied` is what the environment should have got, as the filter's `info` has it."""
        self._count(len(self._received), ended)
        description, actions = self._description, self._actions
        received, space = self._received[-1].ravel(), _space_of(description.receiver)
        if isinstance(space, gym.spaces.Box):
            self._sent.append(actions.as_vectors(applied).ravel())
            received = received.reshape(-1, *space.shape).clip(space.low, space.high).ravel()
        elif (
            description.given.actions is None
            and description.owner("actions") is description.receiver
        ):
            self._sent.append(np.ravel(applied))
        else:
            return
        # The delay that the filter is told of may be a wrapper's.
        sent = self._sent[-1], self._sent[0]
        if any(np.abs(received - one).max() <= _ROUNDING * (1 + np.abs(one).max()) for one in sent):
            return
        if isinstance(actions, TableActions) and isinstance(space, gym.spaces.Box):
            inputs = [
                one.reshape(-1, len(actions.scale)) * actions.scale for one in (received, sent[0])
            ]
            row = np.abs(inputs[0] - inputs[1]).max(axis=1).argmax()
            raise ValueError(
                f"an action gave the robot the input {inputs[0][row]}, but its row of actions is "
                f"{inputs[1][row]}. The rows are in the units of the dynamics"
            )
        changed = _changed_beneath(description.layers, "A wrapper", "Wrapper")
        raise ValueError(f"{changed}. If it only delays the action, give the filter that delay")

    def _count(self, steps: int, ended: bool) -> None:
        dynamics = self._description.given.dynamics
        if steps == 0 or (steps > 1 and dynamics is None):
            raise ValueError(
                f"a wrapper beneath the filter made the environment take {steps} steps for one "
                f"action, and the filter has checked one. Put the filter inside that wrapper"
                f"{_OR_DESCRIBE_THE_SKIP * (steps > 1)}"
            )
        if steps > self.skip or (steps < self.skip and not ended):
            if steps > 1 and (dt := getattr(dynamics, "dt", None)):
                seconds = steps * self._description.own_dynamics.step_seconds()
                raise ValueError(
                    f"the environment took {steps} steps for one action, so the dynamics must "
                    f"describe {seconds:g} s; they have dt={dt:g}"
                )
            self.skip = steps
