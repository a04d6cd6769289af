"""Calls between compiled code and Python that cost a tenth of a microsecond.

A hook is any Python callable that takes whole numbers, and returns one, a flag or None. Compiled
code runs it with `call`, and its errors pass through. So compiled code can drive a step while
knowing no constraint, robot or solver. `bound` makes a hook of a compiled function and its arrays.
"""

from collections.abc import Callable, Hashable
from functools import cached_property, partial
from typing import Any

import numpy as np

from ccmpc_gym.native import Packing, call, count, item

__all__ = ["Hook", "Rebound", "bound", "call", "count", "item", "nothing"]

Hook = Callable[..., Any]

_packings: dict[Hashable, Packing] = {}


def bound(function: Any, *arguments: Any, numbers: int = 0) -> Hook:
    """A compiled `function` with its leading `arguments`; the hook takes up to two `numbers` more.

    Numba would else check and unpack the arguments at each call, which takes longer than most loops
    here. They may be arrays, numbers, hooks, lists of hooks, and tuples of those. The hook reads
    what the arrays hold when it is called, and keeps them alive.

    A named tuple is known by its class, so its fields must always be of the same types.
    """
    key = function, _kind(arguments), numbers
    if (packing := _packings.get(key)) is None:
        packing = _packings[key] = Packing(function, arguments, numbers)
    packing.pack(memory := packing.blank.copy(), arguments)
    return partial(packing.run, memory, arguments, *(0,) * (2 - numbers))


def nothing(*_: int) -> None:
    """The hook for where there is nothing to do."""


class Rebound:
    """Keeps its hooks in cached properties. A copy leaves those out, and binds its own."""

    def __getstate__(self) -> dict[str, Any]:
        return {
            name: value
            for name, value in vars(self).items()
            if not isinstance(getattr(type(self), name, None), cached_property)
        }


def _kind(values: tuple[Any, ...]) -> Hashable:
    """Equal for tuples of one Numba type, and far quicker to find."""
    kinds: list[Any] = []
    for value in values:
        if isinstance(value, np.ndarray):
            kinds += value.dtype, value.ndim, value.flags.num
        else:
            kinds.append(_kind(value) if type(value) is tuple else type(value))
    return tuple(kinds)
