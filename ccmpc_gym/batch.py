"""Working on some rows of a batch.

A batched value is an array whose first axis is the batch, or a tuple of batched values. Any
other member of such a tuple is shared by all rows. An `if` on a batch then reads

    if failed := where(~found):
        plans = failed.put(plans, try_again(*failed.take(problem, plans)))

or, for short, `plans = update(~found, plans, try_again, problem, plans)`.
"""

from collections.abc import Callable
from typing import Any, TypeVar, TypeVarTuple

import numpy as np

Value = TypeVar("Value")
Values = TypeVarTuple("Values")


class Subset:
    """The `rows` of a batch, which may repeat. Only `fill` changes an argument."""

    __slots__ = ("_whole", "rows")

    def __init__(self, rows: np.ndarray, whole: bool = False) -> None:
        self.rows, self._whole = rows, whole  # the whole batch, in order, needs no copies

    def take(self, *values: *Values) -> tuple[*Values]:
        """These rows of each value."""
        return values if self._whole else tuple([_take(value, self.rows) for value in values])  # type: ignore[return-value]

    def of(self, value: Value) -> Value:
        """These rows of one value."""
        return value if self._whole else _take(value, self.rows)

    def put(self, value: Value, part: Value) -> Value:
        """`value`, with `part` in these rows."""
        return part if self._whole else _put(value, self.rows, part)

    def fill(self, value: Value, part: Value) -> Value:
        """`put` with no copy, for a `value` that nothing else holds."""
        return part if self._whole else _put(value, self.rows, part, copy=False)

    def then(self, inner: "Subset") -> "Subset":
        """The rows of the batch that are the `inner` rows of this subset."""
        return inner if self._whole else Subset(self.rows[inner.rows])


ALONE = Subset(np.arange(1), whole=True)  # all of a batch of one


def where(mask: np.ndarray) -> Subset | None:
    """The rows in which `mask` (B,) is true, or None if there are none."""
    (rows,) = mask.nonzero()
    return Subset(rows, len(rows) == len(mask)) if len(rows) else None


def update(mask: np.ndarray, old: Value, function: Callable[..., Value], *arguments: Any) -> Value:
    """`old`, but where `mask` (B,) is true, `function` of those rows of the `arguments`."""
    rows = where(mask)
    return rows.put(old, function(*rows.take(*arguments))) if rows else old


def repeated(count: int, times: int) -> Subset:
    """Each row of a batch so many times: for as many candidates."""
    return Subset(np.arange(count).repeat(times))


def cheapest(costs: np.ndarray, count: int, keep: int = 1) -> Subset:
    """For each of `count` rows, the `keep` of its `repeated` candidates that cost least."""
    table = costs.reshape(count, -1)
    best = table.argsort(axis=1, kind="stable")[:, :keep]
    return Subset((best + table.shape[1] * np.arange(count)[:, None]).ravel())


def _take(value: Any, rows: np.ndarray) -> Any:
    if isinstance(value, np.ndarray):
        return value.take(rows, axis=0)
    if isinstance(value, tuple):
        return tuple.__new__(type(value), [_take(member, rows) for member in value])
    return value


def _put(value: Any, rows: np.ndarray, part: Any, copy: bool = True) -> Any:
    if isinstance(value, np.ndarray):
        value = value.copy() if copy else value
        value[rows] = part
    elif isinstance(value, tuple):
        members = [_put(old, rows, new, copy) for old, new in zip(value, part, strict=True)]
        return tuple.__new__(type(value), members)
    return value
