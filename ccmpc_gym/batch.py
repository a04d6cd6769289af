"""Tools to work on some members of a batch.

A batched value is an array whose first axis is the batch, or a tuple of batched values. Any
other field of such a tuple is shared by the whole batch. An `if` on a batch then reads

    if failed := where(~found):
        plans = failed.put(plans, try_again(*failed.take(problem, plans)))

or, for short, `plans = update(~found, plans, try_again, problem, plans)`.
"""

from collections.abc import Callable
from typing import Any, TypeVar, TypeVarTuple

import numpy as np

from ccmpc_gym.checks import Array, Integers, Mask

Value = TypeVar("Value")
Values = TypeVarTuple("Values")
_BATCHED = np.ndarray, tuple


class Subset:
    """Selects some members of a batch. Only `fill` changes an argument.

    Args:
        indices: (K,) the members' places in the batch, which may repeat.
        whole: true if they are the whole batch in order, so that nothing needs to be copied.
    """

    __slots__ = ("_whole", "indices")

    def __init__(self, indices: Integers, whole: bool = False) -> None:
        self.indices = indices
        self._whole = whole

    def take(self, *values: *Values) -> tuple[*Values]:
        """Return these members of each of several batched values."""
        if self._whole:
            return values
        return tuple([_take(value, self.indices) for value in values])  # type: ignore[return-value]

    def of(self, value: Value) -> Value:
        """Return these members of one batched value."""
        return value if self._whole else _take(value, self.indices)

    def put(self, value: Value, part: Value) -> Value:
        """Return a copy of the batched `value` in which `part` has replaced these members."""
        return part if self._whole else _put(value, self.indices, part)

    def fill(self, value: Value, part: Value) -> Value:
        """Do as `put` does but with no copy, for a `value` that nothing else holds."""
        return part if self._whole else _put(value, self.indices, part, copy=False)

    def then(self, inner: "Subset") -> "Subset":
        """Return the members of the batch that `inner` selects from this subset."""
        return inner if self._whole else Subset(self.indices[inner.indices])


ALONE = Subset(np.arange(1), whole=True)  # all of a batch of one


def where(mask: Mask) -> Subset | None:
    """Return the members for which `mask` (B,) is true, or None if there are none."""
    if len(mask) == 1:  # a lone robot meets dozens of these in a step
        return ALONE if mask.item() else None
    (indices,) = mask.nonzero()
    return Subset(indices, len(indices) == len(mask)) if len(indices) else None


def update(mask: Mask, old: Value, function: Callable[..., Value], *arguments: Any) -> Value:
    """Return `old`, with the members where `mask` (B,) is true replaced by `function`'s result.

    The function is called with those members of the batched `arguments`, if there are any.
    """
    if len(mask) == 1:
        return function(*arguments) if mask.item() else old
    chosen = where(mask)
    return chosen.put(old, function(*chosen.take(*arguments))) if chosen else old


def only(index: int) -> Subset:
    """Select one member, as a batch of one."""
    return Subset(np.array([index]))


def repeated(count: int, times: int) -> Subset:
    """Select each of `count` members `times` in a row, to try as many candidates for each."""
    return Subset(np.arange(count).repeat(times))


def cheapest(costs: Array, count: int, keep: int = 1) -> Subset:
    """Select, for each of `count` members, the `keep` of its `repeated` candidates that cost least.

    Args:
        costs: (count * times,) the cost of each candidate. The first of equals wins.
    """
    table = costs.reshape(count, -1)
    best = table.argsort(axis=1, kind="stable")[:, :keep]
    return Subset((best + table.shape[1] * np.arange(count)[:, None]).ravel())


def _take(value: Any, indices: Integers) -> Any:
    if isinstance(value, np.ndarray):
        return value.take(indices, axis=0)
    if isinstance(value, tuple):
        fields = [_take(one, indices) if isinstance(one, _BATCHED) else one for one in value]
        return tuple.__new__(type(value), fields)
    return value


def _put(value: Any, indices: Integers, part: Any, copy: bool = True) -> Any:
    if isinstance(value, np.ndarray):
        value = value.copy() if copy else value
        value[indices] = part
    elif isinstance(value, tuple):
        fields = [_put(old, indices, new, copy) for old, new in zip(value, part, strict=True)]
        return tuple.__new__(type(value), fields)
    return value
