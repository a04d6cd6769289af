"""What `hooks.py` needs from Numba's low-level extension interface. No other module uses that."""

from functools import partial
from typing import Any

import numba
import numpy as np
from numba import types
from numba.core import cgutils
from numba.extending import NativeValue, intrinsic, models, register_model, unbox

from ccmpc_gym.compiled import compiled

_HEADER = 16  # bytes before the packed arguments, which hold the function's address


class _Object(types.Opaque):
    """A Python object that compiled code only hands on. Its caller keeps it alive."""


class _Packed(_Object):
    """The tuple that was packed. Its type tells what the memory holds, and what to call."""

    def __init__(self, given: Any, signature: Any) -> None:
        super().__init__(f"{len(given)} packed for {signature}")
        self.given, self.signature = given, signature


register_model(_Object)(models.OpaqueModel)
register_model(_Packed)(models.OpaqueModel)
unbox(_Object)(lambda _, pointer, context: NativeValue(pointer))
_HOOK, _HOOKS = _Object("hook"), _Object("hooks")


class Packing:
    """For a compiled `function`, with `arguments` of these types and so many `numbers` after them.

    `pack(memory, arguments)` writes them in Numba's own form, into a copy of `blank`. Then
    `run(memory, arguments, first, second)` calls the function with them and the last `numbers`.
    """

    def __init__(self, function: Any, arguments: tuple[Any, ...], numbers: int) -> None:
        given = _numba_type(arguments)
        function.compile(taken := (*given, *[types.int64] * numbers))
        made = function.overloads[taken]
        size = made.target_context.get_abi_sizeof(made.target_context.get_value_type(given))
        self.blank = np.zeros(_HEADER + size, np.uint8)
        address = made.library.get_pointer_to_function(made.fndesc.llvm_func_name)
        self.blank[:_HEADER].view(np.uintp)[0] = address
        memory, packed = numba.typeof(self.blank), _Packed(given, made.signature)
        self.pack = _pack.compile((memory, given))  # type: ignore[attr-defined]
        self.run = _run.compile((memory, packed, types.int64, types.int64))  # type: ignore[attr-defined]


def _numba_type(value: Any) -> Any:
    if isinstance(value, tuple):
        return types.BaseTuple.from_types([*map(_numba_type, value)], type(value))
    if isinstance(value, list):
        return _HOOKS
    return _HOOK if callable(value) else numba.typeof(value)


@compiled
def _pack(memory: np.ndarray, arguments: Any) -> None:
    _store(memory, arguments)


@compiled
def _run(memory: np.ndarray, packed: Any, first: int, second: int) -> Any:
    return _jump(memory, packed, first, second)


def _pointer(context: Any, builder: Any, signature: Any, values: Any, at: int, to: Any) -> Any:
    """Into the memory that is an intrinsic's first argument."""
    memory = context.make_array(signature.args[0])(context, builder, values[0])
    return cgutils.pointer_add(builder, memory.data, at, to.as_pointer())


@intrinsic
def _store(typing: Any, memory: Any, arguments: Any) -> Any:
    def build(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        place = _pointer(context, builder, signature, values, _HEADER, values[1].type)
        builder.store(values[1], place)
        return context.get_dummy_value()

    return types.none(memory, arguments), build


@intrinsic
def _jump(typing: Any, memory: Any, packed: Any, first: Any, second: Any) -> Any:
    returned, taken = packed.signature.return_type, packed.signature.args

    def build(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        pointer, calls = partial(_pointer, context, builder, signature, values), context.call_conv
        function = builder.load(pointer(0, calls.get_function_type(returned, taken).as_pointer()))
        stored = builder.load(pointer(_HEADER, context.get_value_type(packed.given)))
        given = cgutils.unpack_tuple(builder, stored)
        given += values[len(values) + len(given) - len(taken) :]
        status, result = calls.call_function(builder, function, returned, taken, given)
        with cgutils.if_unlikely(builder, status.is_error):
            calls.return_status_propagate(builder, status)
        return result

    return returned(memory, packed, first, second), build


@intrinsic
def call(typing: Any, hook: Any, *numbers: Any) -> Any:
    """In compiled code, `int(hook(*numbers) or 0)`."""

    def build(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        python = context.get_python_api(builder)
        given = zip(cgutils.unpack_tuple(builder, values[1]), signature.args[1], strict=True)
        boxed = [
            python.long_from_longlong(context.cast(builder, value, kind, types.int64))
            for value, kind in given
        ]
        result = python.call_function_objargs(values[0], boxed)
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
