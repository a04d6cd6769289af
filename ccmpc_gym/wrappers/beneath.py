"""Checks on what lies beneath a filter: the wrappers, and what the environment's step returns."""

from typing import Any

import gymnasium as gym

from ccmpc_gym.wrappers.description import DISCRETE_SPACES, Description
from ccmpc_gym.wrappers.layers import action_space_of

OR_DESCRIBE_THE_SKIP = ", or give it dynamics that describe the whole skip"

# These are matched by name, since some are another library's and the filters import this module.
_ACTION_REPEATERS = ("MaxAndSkipObservation", "RepeatAction", "MaxAndSkipEnv")
_FILTERS = ("SafetyFilter", "VectorSafetyFilter")

# What to do about a step that does not return Gymnasium's five values, by how many it returns.
_ADVICE_BY_LENGTH = {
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
# The errors that Gymnasium's own wrappers raise when they meet such a step before we do.
_LENGTH_BY_ERROR = {
    "too many values to unpack (expected 5": 6,
    "actual number of elements returned: 6": 6,
    "not enough values to unpack (expected 5, got 4)": 4,
}


def checked_step(env: gym.Env, action: Any) -> tuple[Any, Any, bool, bool, dict[str, Any]]:
    """Return `env.step(action)`. If that is not five values, raise an error that names the fix."""
    try:
        result = env.step(action)
    except (ValueError, gym.error.Error) as error:
        for text, length in _LENGTH_BY_ERROR.items():
            if text in str(error) and error.__cause__ is None:
                raise ValueError(f"it seems that {_ADVICE_BY_LENGTH[length]}") from error
        raise
    if len(result) != 5:
        plain_message = f"step returns {len(result)} values, not 5"
        raise ValueError(_ADVICE_BY_LENGTH.get(len(result), plain_message))
    return result


def refuse_wrappers(description: Description) -> None:
    """Raise if the environment has a wrapper that is known to void the filter's check.

    A layer that gives the dynamics, or the table of actions, describes all that lies beneath it.
    Wrappers from there down may therefore change the action.
    """
    describing_layers = []
    if description.arguments.dynamics is None:
        describing_layers.append(description.receiver)
    if description.actions is not None:
        describing_layers.append(description.owner("actions"))

    is_described = False
    for layer in description.layers[:-1]:
        _refuse_filter_or_autoreset(layer)
        if any(layer is describing for describing in describing_layers):
            is_described = True
        if not is_described and isinstance(layer, gym.Wrapper | gym.vector.VectorWrapper):
            _refuse_change_of_action(layer, description)


def changed_action_message(layers: list[Any], wrapper_name: str | None = None) -> str:
    """Return the error for a wrapper among `layers` that changes the filter's action.

    Args:
        layers: the layers beneath the filter, the outermost first.
        wrapper_name: the name of the wrapper's class, or None if it is not known which it is.
    """
    is_vector = isinstance(layers[0], gym.vector.VectorEnv)
    filter_name = "VectorSafetyFilter" if is_vector else "SafetyFilter"
    subject = wrapper_name or "A wrapper"
    wrapper = wrapper_name or "Wrapper"
    return (
        f"{subject} changes the action after the filter has checked it. Put the filter inside it: "
        f"{wrapper}({filter_name}(env)), not {filter_name}({wrapper}(env))"
    )


def _refuse_filter_or_autoreset(layer: Any) -> None:
    if any(base.__name__ in _FILTERS for base in type(layer).__mro__):
        raise ValueError(f"this environment already has a {type(layer).__name__}; use only one")
    if isinstance(layer, gym.wrappers.Autoreset):
        raise ValueError("Autoreset hides resets from the filter: use Autoreset(SafetyFilter(env))")


def _refuse_change_of_action(wrapper: Any, description: Description) -> None:
    arguments = description.arguments
    name = type(wrapper).__name__
    message = changed_action_message(description.layers, name)
    if name in _ACTION_REPEATERS:
        if arguments.dynamics is None:
            raise ValueError(message + OR_DESCRIBE_THE_SKIP)
    elif _changes_actions(wrapper):
        # The user's own table gives the input of each action, whichever wrappers map it on the way.
        is_discrete = isinstance(action_space_of(description.layers[0]), DISCRETE_SPACES)
        has_own_table = is_discrete and arguments.actions is not None
        if not has_own_table or isinstance(wrapper, gym.wrappers.StickyAction):
            raise ValueError(message)


def _changes_actions(wrapper: Any) -> bool:
    is_action_wrapper = isinstance(wrapper, gym.ActionWrapper | gym.vector.VectorActionWrapper)
    return is_action_wrapper or wrapper.action_space != wrapper.env.action_space
