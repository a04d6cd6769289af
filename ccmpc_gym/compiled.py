"""The Numba decorator for every hot loop."""

from collections.abc import Callable
from typing import Any, TypeVar

import numba

Function = TypeVar("Function", bound=Callable[..., Any])


def compiled(function: Function) -> Function:
    """Compile on first call, and cache beside the source or else in the user's cache folder."""
    try:
        return numba.njit(cache=True, error_model="numpy")(function)
    except RuntimeError:  # no folder is writable: compile afresh in each process
        return numba.njit(error_model="numpy")(function)


def inlined(function: Function) -> Function:
    """A helper of compiled functions. A real call would count references to every array."""
    return numba.njit(inline="always", error_model="numpy")(function)
