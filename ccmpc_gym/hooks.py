"""Calls between compiled code and Python that cost a fraction of a microsecond.

A hook is any Python callable that takes whole numbers, and returns one, a flag or None. Compiled
code runs it with `call`, and its errors pass through. So compiled code can drive a step while
knowing no constraint, robot or solver. `bound` makes a hook of a compiled function and its arrays.
"""

from collections.abc import Callable, Hashable
from functools import cached_property, partial
from typing import Any

import numba
import numpy as np
from numba import types
from numba.core import cgutils
from numba.extending import NativeValue, intrinsic, models, register_model, unbox

Hook = Callable[..., Any]

_entries: dict[Hashable, Hook] = {}


def bound(function: Any, *arguments: Any, numbers: int = 0) -> Hook:
    """A compiled `function` with its leading `arguments`; the hook takes `numbers` more.

    Numba otherwise works out the arguments' types at each call, which takes longer than most loops
    here. They may be arrays, numbers, hooks, lists of hooks, and tuples of those.
    """
    key = function, _kind(arguments), numbers
    if (entry := _entries.get(key)) is None:
        signature = (*map(_numba_type, arguments), *[types.int64] * numbers)
        entry = _entries[key] = function.compile(signature)
    return partial(entry, *arguments)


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


def _kind(value: Any) -> Hashable:
    """Equal for values of one Numba type, and far quicker to find."""
    if isinstance(value, np.ndarray):
        return value.dtype, value.ndim, value.flags.num
    if isinstance(value, tuple):
        return type(value), *map(_kind, value)
    return type(value)


def _numba_type(value: Any) -> Any:
    if isinstance(value, tuple):
        return types.BaseTuple.from_types([*map(_numba_type, value)], type(value))
    if isinstance(value, list):
        return _HOOKS
    return _HOOK if callable(value) else numba.typeof(value)


class _Object(types.Opaque):
    """A Python object that compiled code only hands on. Its caller keeps it alive."""


_HOOK, _HOOKS = _Object("hook"), _Object("hooks")
register_model(_Object)(models.OpaqueModel)
unbox(_Object)(lambda _, pointer, context: NativeValue(pointer))


@intrinsic
def call(typing: Any, hook: Any, *numbers: Any) -> Any:
    """In compiled code, `int(hook(*numbers) or 0)`."""

    def build(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        python, target = context.get_python_api(builder), values[0]
        given = zip(cgutils.unpack_tuple(builder, values[1]), signature.args[1], strict=True)
        boxed = [
            python.long_from_longlong(context.cast(builder, value, kind, types.int64))
            for value, kind in given
        ]
        result = python.call_function_objargs(target, boxed)
        for one in boxed:
            python.decref(one)
        with cgutils.if_unlikely(builder, cgutils.is_null(builder, result)):
            context.call_conv.return_exc(builder)
        number = cgutils.alloca_once_value(builder, context.get_constant(types.int64, 0))
        with builder.if_then(builder.icmp_unsigned("!=", result, python.borrow_none())):
            builder.store(python.to_native_value(types.int64, result).value, number)
        python.decref(result)
        with cgutils.if_unlikely(builder, python.c_api_error()):
            context.call_conv.return_exc(builder)
        return builder.load(number)

    return (types.int64(hook, types.StarArgTuple(numbers)), build) if hook == _HOOK else None


@intrinsic
def count(typing: Any, hooks: Any) -> Any:
    """In compiled code, `len(hooks)`."""

    def build(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return context.get_python_api(builder).list_size(values[0])

    return (types.intp(hooks), build) if hooks == _HOOKS else None


@intrinsic
def item(typing: Any, hooks: Any, index: Any) -> Any:
    """In compiled code, `hooks[index]`, for an index from 0 to their `count`."""

    def build(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return context.get_python_api(builder).list_getitem(*values)

    return (_HOOK(hooks, types.intp), build) if hooks == _HOOKS else None
