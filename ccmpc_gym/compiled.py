"""The Numba decorators for numeric kernels, and a cache on disk that can only ever cost time.

Numba trusts its cache files, and does not notice a change to a helper or to its own switches. So
each kernel gets a folder whose name covers those, and whose files are checked before they are read.
"""

import functools
import gc
import hashlib
import inspect
import logging
import os
import re
import sys
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any, TypeVar, cast

import numba
import numpy as np
from filelock import FileLock
from numba.extending import overload, register_jitable
from platformdirs import user_cache_path

Function = TypeVar("Function", bound=Callable[..., Any])

log = logging.getLogger("ccmpc_gym.compiled")  # says at the level INFO what is being compiled
_OPTIONS: dict[str, Any] = {"error_model": "numpy"}  # a division by zero gives infinity
_SWITCHES = ("BOUNDSCHECK", "OPT", "DEBUGINFO_DEFAULT", "LOOP_VECTORIZE", "SLP_VECTORIZE")
_SCALARS = {float: numba.float64, int: numba.int64}
_one_at_a_time = threading.RLock()
_spent = threading.local()


def helper(function: Function) -> Function:
    """A function that kernels call. It is compiled and cached as a part of each."""
    return register_jitable(forceinline=True, **_OPTIONS)(function)


def compiled(function: Function) -> Function:
    """A kernel: compiled when Python first calls it with arguments of new types."""
    return _kernel(function, _OPTIONS)


def vectorised(function: Function) -> Function:
    """`compiled`, with sums taken in the quickest order. Not for the exact checks."""
    return _kernel(function, _OPTIONS | {"fastmath": {"reassoc", "nsz", "contract"}})


def _kernel(function: Function, options: dict[str, Any]) -> Function:
    if numba.config.DISABLE_JIT:
        return np.errstate(all="ignore")(function)
    signatures: list[tuple[Any, ...]] = []
    machine_code: Any = _not_compiled

    @functools.wraps(function)
    def kernel(*arguments: Any) -> Any:
        nonlocal machine_code
        try:
            return machine_code(*arguments)
        except TypeError:
            pass
        with compiling(), _one_at_a_time, _garbage_left():
            if (signature := _signature(function, arguments)) not in signatures:
                machine_code = _load_or_compile(function, [*signatures, signature], options)
                signatures.append(signature)
        return machine_code(*arguments)

    # Other kernels may call it. If it inherited `forceinline`, it would be compiled once for each.
    overload(kernel, jit_options=options | {"forceinline": False}, strict=False)(
        lambda *_: function
    )
    return cast(Function, kernel)


@contextmanager
def compiling() -> Iterator[None]:
    """Marks work that is done once, so that `running_time` leaves it out."""
    before = running_time()
    try:
        yield
    finally:
        _spent.seconds = time.perf_counter() - before


def running_time() -> float:
    """A clock in seconds that stands still while this thread is `compiling`."""
    return time.perf_counter() - getattr(_spent, "seconds", 0.0)


@contextmanager
def _garbage_left() -> Iterator[None]:
    """Numba makes so many objects that collecting them would take a tenth of its time."""
    collects = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if collects:
            gc.enable()


def _not_compiled(*_: Any) -> None:
    raise TypeError


def _signature(function: Callable[..., Any], arguments: tuple[Any, ...]) -> tuple[Any, ...]:
    """Scalars go by their annotation: code compiled for a whole number would round a later one."""
    parameters = inspect.signature(function).parameters.values()
    return tuple(
        _SCALARS.get(parameter.annotation) or numba.typeof(argument)
        for parameter, argument in zip(parameters, arguments, strict=True)
    )


def _load_or_compile(function: Any, signatures: list[Any], options: dict[str, Any]) -> Any:
    for folder in _cache_folders(function):
        try:
            folder.mkdir(parents=True, exist_ok=True)
            with FileLock(folder / "lock"):
                return _through_cache(folder, function, signatures, options)
        except (OSError, RuntimeError):
            log.debug("cannot keep a cache in %s", folder, exc_info=True)
    log.info("compiling %s, with no cache", function.__name__)
    return numba.njit(signatures, **options)(function)


def _through_cache(
    folder: Path, function: Any, signatures: list[Any], options: dict[str, Any]
) -> Any:
    seal, users_folder = folder / "checksum", numba.config.CACHE_DIR
    if not (seal.exists() and seal.read_bytes() == _checksum(folder)):
        log.info("compiling %s", function.__name__)
        for file in folder.glob("*/*.nb?"):
            file.unlink()
    numba.config.CACHE_DIR = str(folder)
    try:
        machine_code = numba.njit(signatures, cache=True, **options)(function)
    finally:
        numba.config.CACHE_DIR = users_folder
    seal.write_bytes(_checksum(folder))
    return machine_code


def _cache_folders(function: Callable[..., Any]) -> list[Path]:
    """In `NUMBA_CACHE_DIR`, or else beside the source or in the user's cache folder."""
    source = Path(inspect.getfile(function))
    switches = [getattr(numba.config, name) for name in _SWITCHES]
    version = _source_digest(function.__module__), numba.__version__, sys.version, switches
    name = f"{source.stem}.{function.__name__}-{_digest(repr(version))}"
    if numba.config.CACHE_DIR:
        return [Path(numba.config.CACHE_DIR, "ccmpc_gym", name)]
    return [source.parent / "__pycache__" / name, user_cache_path("ccmpc_gym") / name]


def _checksum(folder: Path) -> bytes:
    total = hashlib.sha256()
    for file in sorted(folder.glob("*/*.nb?")):
        total.update(os.fsencode(file.name) + file.read_bytes())
    return total.digest()


@functools.cache
def _source_digest(name: str) -> str:
    """Of a module, and of all that it takes from the package, constants included."""
    text, imported = Path(str(sys.modules[name].__file__)).read_text("utf-8"), []
    for source, names in re.findall(r"^from (ccmpc_gym\.[\w.]+) import (.+)", text, re.MULTILINE):
        modules = (f"{source}.{one}" for one in names.split(", "))
        imported += [source, *(module for module in modules if module in sys.modules)]
    return _digest(text + "".join(map(_source_digest, imported)))


def _digest(text: str) -> str:
    return hashlib.sha256(text.encode()).hexdigest()[:12]
