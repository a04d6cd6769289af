"""What may lie between a filter and the environment, and checks that nothing else does."""

from collections import deque
from typing import Any

import gymnasium as gym
import numpy as np

from ccmpc_gym.envs.base import RobotEnv
from ccmpc_gym.robots.dynamics import Dynamics

CHANGED_BENEATH = (
    "{culprit} changes the action after the filter has checked it. Put the filter inside it: "
    "{wrapper}(SafetyFilter(env)), not SafetyFilter({wrapper}(env))"
)
_OR_DESCRIBE_THE_SKIP = ", or give it dynamics that describe the whole skip"
_ACTION_REPEATERS = ("MaxAndSkipObservation", "RepeatAction", "MaxAndSkipEnv")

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


def refuse_action_wrapper(wrapper: gym.Wrapper, may_skip: bool) -> None:
    name = type(wrapper).__name__
    if isinstance(wrapper, gym.wrappers.Autoreset):
        raise ValueError("Autoreset hides resets from the filter: use Autoreset(SafetyFilter(env))")
    changed = CHANGED_BENEATH.format(culprit=name, wrapper=name)
    if name in _ACTION_REPEATERS:
        if not may_skip:
            raise ValueError(changed + _OR_DESCRIBE_THE_SKIP)
    elif isinstance(wrapper, gym.ActionWrapper) or wrapper.action_space != wrapper.env.action_space:
        raise ValueError(changed)


def require_one_step(steps: int, otherwise: str = "") -> None:
    """`steps` is how often the innermost environment moved for one filtered action."""
    if steps != 1:
        raise ValueError(
            f"a wrapper beneath the filter made the environment take {steps} steps for one action, "
            f"and the filter has checked one. Put the filter inside that wrapper{otherwise}"
        )


class Receipts:
    """Checks what a built-in environment did with each action.

    `dynamics` are the user's own, if any. They may cover a `skip` of several steps, which
    is only counted if the filter `reads` its forecasts from the environment.
    """

    def __init__(self, base: RobotEnv, dynamics: Dynamics | None, delay: int, reads: bool) -> None:
        self._base, self._dynamics, self._delay, self._reads = base, dynamics, delay, reads
        seconds = base.task.dt if dynamics is None else dynamics.step_seconds()
        self.skip = max(round(seconds / base.task.dt), 1)  # a guess, until the first step
        self.reset()

    def reset(self) -> None:
        resting = [0.0] * len(self._base.last_action)
        self._sent = deque([resting] * self._delay, maxlen=self._delay + 1)

    def check(self, action: np.ndarray, steps: int, ended: bool) -> None:
        if self._dynamics is None or self._reads:
            self._count(steps, ended)
        self._sent.append(action.tolist())
        # The delay that the filter is told of may be a wrapper's.
        if self._base.last_action.tolist() not in (self._sent[-1], self._sent[0]):
            changed = CHANGED_BENEATH.format(culprit="A wrapper", wrapper="Wrapper")
            raise ValueError(f"{changed}. If it only delays the action, give the filter that delay")

    def _count(self, steps: int, ended: bool) -> None:
        if self._dynamics is None or steps == 0:
            require_one_step(steps, _OR_DESCRIBE_THE_SKIP * (steps > 1))
        elif steps > self.skip or (steps < self.skip and not ended):
            if steps > 1 and (dt := getattr(self._dynamics, "dt", None)):
                raise ValueError(
                    f"the environment took {steps} steps for one action, so the dynamics must "
                    f"describe {steps * self._base.task.dt:g} s; they have dt={dt:g}"
                )
            self.skip = steps
