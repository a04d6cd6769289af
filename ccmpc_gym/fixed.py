"""Read-only settings: to assign one raises an error, where it would otherwise have no effect."""

from collections.abc import Iterable
from typing import Any

import numpy as np


def frozen(array: np.ndarray) -> np.ndarray:
    """Return a read-only copy of `array`, of any dtype, that cannot be made writable again."""
    return np.frombuffer(array.tobytes(), array.dtype).reshape(array.shape)


class FixedSettings:
    """Refuses to change the attributes that were given to `fix`, on a copy or a pickle too.

    To assign the value that such an attribute already has is allowed, and does nothing.
    """

    _fixed_names: frozenset[str] = frozenset()

    def __setattr__(self, name: str, value: Any) -> None:
        if name not in self._fixed_names:
            object.__setattr__(self, name, value)
        elif not (name in vars(self) and np.array_equal(vars(self)[name], value)):
            raise AttributeError(_refusal_message(self, name))

    def __delattr__(self, name: str) -> None:
        if name in self._fixed_names:
            raise AttributeError(_refusal_message(self, name))
        object.__delattr__(self, name)

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
        # A copied or unpickled array is writable, so it is frozen again.
        fix(self, **{name: state[name] for name in self._fixed_names if name in state})


def fix(owner: FixedSettings, names: Iterable[str] = (), /, **values: Any) -> None:
    """Store attributes on `owner` and make them read-only.

    Args:
        owner: the object to store them on.
        names: further names that cannot be assigned, though nothing is stored under them here. A
            user's subclass may have its own use for these, so there they stay free.
        **values: the attributes. An array is stored as a `frozen` copy.
    """
    is_users_subclass = not type(owner).__module__.startswith("ccmpc_gym.")
    if is_users_subclass:
        names = ()
    attributes = vars(owner)
    for name, value in values.items():
        attributes[name] = frozen(value) if isinstance(value, np.ndarray) else value
    attributes["_fixed_names"] = fixed_names(owner).union(names, values)


def fixed_names(owner: object) -> frozenset[str]:
    """Return the names that `fix` has made read-only on `owner`, which may be any object."""
    return vars(owner).get("_fixed_names", frozenset())


def _refusal_message(owner: FixedSettings, name: str) -> str:
    if name == "noise_var":
        return "noise_var belongs to the environment: assign env.unwrapped.noise_var"
    kind = type(owner).__name__
    return f"{name} cannot be changed on a {kind}; build a new one with the value that you want"
