"""Settings that cannot change, so that assigning one raises where it would do nothing."""

from collections.abc import Iterable
from typing import Any

import numpy as np


def frozen(array: np.ndarray) -> np.ndarray:
    """A copy that cannot be edited, nor be made writable."""
    return np.frombuffer(array.tobytes(), array.dtype).reshape(array.shape)


class FixedSettings:
    """Refuses to assign the names given to `fix`, also on a copy or after unpickling."""

    _fixed_names: frozenset[str] = frozenset()

    def __setattr__(self, name: str, value: Any) -> None:
        if name not in self._fixed_names:
            object.__setattr__(self, name, value)
        elif not (name in vars(self) and np.array_equal(vars(self)[name], value)):
            raise AttributeError(_refusal(self, name))

    def __delattr__(self, name: str) -> None:
        if name in self._fixed_names:
            raise AttributeError(_refusal(self, name))
        object.__delattr__(self, name)

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
        fix(self, **{name: state[name] for name in self._fixed_names if name in state})


def fix(owner: FixedSettings, names: Iterable[str] = (), /, **values: Any) -> None:
    """Store `values` on `owner` for good, arrays frozen, and refuse `names` too.

    A user's subclass may have its own use for those `names`, so there they stay free.
    """
    names = names if type(owner).__module__.startswith("ccmpc_gym.") else ()
    stored = {k: frozen(v) if isinstance(v, np.ndarray) else v for k, v in values.items()}
    vars(owner).update(stored, _fixed_names=fixed_names(owner).union(names, values))


def fixed_names(owner: object) -> frozenset[str]:
    return vars(owner).get("_fixed_names", frozenset())


def _refusal(owner: FixedSettings, name: str) -> str:
    if name == "noise_var":
        return "noise_var belongs to the environment: assign env.unwrapped.noise_var"
    kind = type(owner).__name__
    return f"{name} cannot be changed on a {kind}; build a new one with the value that you want"
