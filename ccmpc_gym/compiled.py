"""The Numba decorators for every hot loop."""

import hashlib
import logging
import re
import sys
from collections.abc import Callable
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any, TypeVar

import numba
from numba.core.caching import FunctionCache, IndexDataCacheFile
from numba.extending import register_jitable

Function = TypeVar("Function", bound=Callable[..., Any])

_log = logging.getLogger("ccmpc_gym")
_OPTIONS = {"error_model": "numpy", "_nrt": False, "no_cfunc_wrapper": True}


def compiled(function: Function) -> Function:
    """Compile on first call, and cache beside the source or else in the user's cache folder.

    The function cannot make arrays. In return Numba counts no references to those that it gets,
    which in short loops costs more than their work.
    """
    return _cached(function)


def vectorised(function: Function) -> Function:
    """`compiled`, with sums and products taken in the quickest way. Not for the exact tests."""
    return _cached(function, fastmath={"reassoc", "nsz", "contract", "arcp"})


def helper(function: Function) -> Function:
    """A function that only compiled ones call. It compiles sooner, and is cached with them."""
    return register_jitable(**_OPTIONS)(function)


def inlined(function: Function) -> Function:
    """A helper of compiled functions that is too short to be worth a call."""
    return numba.njit(inline="always", **_OPTIONS)(function)


def _cached(function: Function, **options: Any) -> Function:
    dispatcher = numba.njit(**_OPTIONS, **options)(function)
    try:
        dispatcher._cache = _OptionalCache(function)  # noqa: SLF001 (Numba has no public hook)
    except Exception:
        _log.debug("no folder can cache %s", function.__name__, exc_info=True)
    return dispatcher


class _OptionalCache(FunctionCache):
    """A cache that is full, unreadable or damaged costs a compilation, and nothing else."""

    def __init__(self, function: Callable[..., Any]) -> None:
        super().__init__(function)
        # Numba watches the function's own file only, and writes its index before the code. With
        # all sources in the name, neither an edited helper nor a failed write leaves old code.
        self._stem = f"{self._impl.filename_base}.{_source_digest(function.__module__)}"

    def _turn_to(self, signature: Any) -> None:
        """Two processes that added to one index at once could swap their code."""
        name = f"{self._stem}.{_digest(str(signature))}"
        stamp = self._impl.locator.get_source_stamp()
        self._cache_file = IndexDataCacheFile(self.cache_path, name, stamp)

    def load_overload(self, signature: Any, context: Any) -> Any:
        try:
            self._turn_to(signature)
            return super().load_overload(signature, context)
        except Exception:
            _log.debug("cannot read the cache of %s", self._name, exc_info=True)
            with suppress(OSError):
                self.flush()
            return None

    def save_overload(self, signature: Any, result: Any) -> None:
        try:
            self._turn_to(signature)
            super().save_overload(signature, result)
        except Exception:
            _log.debug("cannot write the cache of %s", self._name, exc_info=True)


@cache
def _source_digest(name: str) -> str:
    """Of a module, and of all that it takes from the package, constants included."""
    text, imported = Path(str(sys.modules[name].__file__)).read_text("utf-8"), []
    for source, names in re.findall(r"^from (ccmpc_gym\.[\w.]+) import (.+)", text, re.MULTILINE):
        modules = (f"{source}.{one}" for one in names.split(", "))
        imported += [source, *(module for module in modules if module in sys.modules)]
    return _digest(text + "".join(map(_source_digest, imported)))


def _digest(text: str) -> str:
    return hashlib.sha256(text.encode()).hexdigest()[:12]
