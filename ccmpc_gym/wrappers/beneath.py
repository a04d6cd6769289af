"""What may lie between a filter and the environment, and checks that nothing else does."""

from typing import Any

import gymnasium as gym

from ccmpc_gym.wrappers.description import DISCRETE, Description

_CHANGED_BENEATH = (
    "{culprit} changes the action after the filter has checked it. Put the filter inside it: "
    "{wrapper}({filter}(env)), not {filter}({wrapper}(env))"
)
OR_DESCRIBE_THE_SKIP = ", or give it dynamics that describe the whole skip"
_ACTION_REPEATERS = ("MaxAndSkipObservation", "RepeatAction", "MaxAndSkipEnv")
_FILTERS = ("SafetyFilter", "VectorSafetyFilter")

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
        changed = changed_beneath(layers, kinds[0], kinds[0])
        if kinds[0] in _ACTION_REPEATERS:
            if given.dynamics is None:
                raise ValueError(changed + OR_DESCRIBE_THE_SKIP)
        elif _changes_actions(layer):
            # A table of the user's own says what each action comes to, whatever maps it.
            by_table = given.actions is not None and isinstance(space_of(layers[0]), DISCRETE)
            if not by_table or isinstance(layer, gym.wrappers.StickyAction):
                raise ValueError(changed)


def _changes_actions(wrapper: Any) -> bool:
    by_kind = isinstance(wrapper, gym.ActionWrapper | gym.vector.VectorActionWrapper)
    return by_kind or wrapper.action_space != wrapper.env.action_space


def space_of(layer: Any) -> gym.Space:
    return getattr(layer, "single_action_space", layer.action_space)


def changed_beneath(layers: list[Any], culprit: str, wrapper: str) -> str:
    name = _FILTERS[isinstance(layers[0], gym.vector.VectorEnv)]
    return _CHANGED_BENEATH.format(culprit=culprit, wrapper=wrapper, filter=name)
