"""The Numba decorators for numeric kernels, and their cache on disk.

A stale, damaged or unwritable cache only costs the time to compile again. Numba alone does not
ensure that: it trusts its cache files, and does not notice a change to a helper or to its own
switches. So each kernel gets a folder whose name is a hash of those, and the files in it are
checked against a checksum before they are read.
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
Signature = tuple[Any, ...]  # the Numba type of each argument

log = logging.getLogger("ccmpc_gym.compiled")  # says at the level INFO what is being compiled
_OPTIONS: dict[str, Any] = {"error_model": "numpy"}  # a division by zero gives infinity
# The settings in `numba.config` that change the machine code.
_SWITCHES = ("BOUNDSCHECK", "OPT", "DEBUGINFO_DEFAULT", "LOOP_VECTORIZE", "SLP_VECTORIZE")
_SCALAR_TYPES = {float: numba.float64, int: numba.int64}
_CACHE_FILES = "*/*.nb?"  # Numba's index and code files, within a kernel's folder
_PACKAGE_IMPORT = re.compile(r"^from (ccmpc_gym\.[\w.]+) import (\([^)]*\)|.+)", re.MULTILINE)
_compile_lock = threading.RLock()
_spent = threading.local()  # its `seconds` are those that this thread has spent in `compiling`


def helper(function: Function) -> Function:
    """Decorate a function that kernels call. It is inlined into each, and cached as part of it.

    A call from Python runs it uncompiled.
    """
    return register_jitable(forceinline=True, **_OPTIONS)(function)


def compiled(function: Function) -> Function:
    """Decorate a kernel, which is compiled when Python first calls it with arguments of new types.

    A kernel takes its arguments by position, and other kernels may call it. A scalar parameter must
    be annotated as `float` or `int`, because it is compiled as that type.
    """
    return _kernel(function, _OPTIONS)


def vectorised(function: Function) -> Function:
    """Decorate a kernel as `compiled` does, but let the compiler reorder its sums for speed.

    That changes the rounding, so it is not for the exact checks.
    """
    return _kernel(function, _OPTIONS | {"fastmath": {"reassoc", "nsz", "contract"}})


@contextmanager
def compiling() -> Iterator[None]:
    """Mark a block as work that is done only once, so that `running_time` leaves it out."""
    before = running_time()
    try:
        yield
    finally:
        _spent.seconds = time.perf_counter() - before


def running_time() -> float:
    """Return the seconds on a clock that stands still while this thread is `compiling`."""
    return time.perf_counter() - getattr(_spent, "seconds", 0.0)


def _kernel(function: Function, options: dict[str, Any]) -> Function:
    if numba.config.DISABLE_JIT:
        return np.errstate(all="ignore")(function)
    signatures: list[Signature] = []
    machine_code: Any = _not_compiled

    @functools.wraps(function)
    def kernel(*arguments: Any) -> Any:
        nonlocal machine_code
        try:
            return machine_code(*arguments)
        except TypeError:  # nothing has been compiled for these types yet
            pass
        with compiling(), _compile_lock, _garbage_collection_paused():
            signature = _signature(function, arguments)
            if signature not in signatures:
                machine_code = _load_or_compile(function, [*signatures, signature], options)
                signatures.append(signature)
        return machine_code(*arguments)

    # Other kernels may call it. If it inherited `forceinline`, it would be compiled once for each.
    register = overload(kernel, jit_options=options | {"forceinline": False}, strict=False)
    register(lambda *_: function)
    return cast(Function, kernel)


@contextmanager
def _garbage_collection_paused() -> Iterator[None]:
    # Numba makes so many objects that collecting them would take a tenth of its time.
    was_enabled = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if was_enabled:
            gc.enable()


def _not_compiled(*_: Any) -> None:
    """Refuse any arguments, as Numba's code refuses those that it was not compiled for."""
    raise TypeError


def _signature(function: Callable[..., Any], arguments: tuple[Any, ...]) -> Signature:
    """Return the Numba types to compile `function` for.

    A scalar's type comes from its annotation. If a `float` were first passed as a whole number,
    the code compiled for that would round the later ones.
    """
    parameters = inspect.signature(function).parameters.values()
    return tuple(
        _SCALAR_TYPES.get(parameter.annotation) or numba.typeof(argument)
        for parameter, argument in zip(parameters, arguments, strict=True)
    )


def _load_or_compile(function: Any, signatures: list[Signature], options: dict[str, Any]) -> Any:
    """Return the machine code, using the first cache folder that works, or else none."""
    for folder in _cache_folders(function):
        try:
            folder.mkdir(parents=True, exist_ok=True)
            with FileLock(folder / "lock"):
                return _compile_with_cache(folder, function, signatures, options)
        except (OSError, RuntimeError):
            log.debug("cannot keep a cache in %s", folder, exc_info=True)
    log.info("compiling %s, with no cache", function.__name__)
    return numba.njit(signatures, **options)(function)


def _compile_with_cache(
    folder: Path, function: Any, signatures: list[Signature], options: dict[str, Any]
) -> Any:
    checksum_file = folder / "checksum"
    is_intact = checksum_file.exists() and checksum_file.read_bytes() == _checksum(folder)
    if not is_intact:
        log.info("compiling %s", function.__name__)
        for file in folder.glob(_CACHE_FILES):
            file.unlink()
    users_folder = numba.config.CACHE_DIR
    numba.config.CACHE_DIR = str(folder)
    try:
        machine_code = numba.njit(signatures, cache=True, **options)(function)
    finally:
        numba.config.CACHE_DIR = users_folder
    checksum_file.write_bytes(_checksum(folder))
    return machine_code


def _cache_folders(function: Callable[..., Any]) -> list[Path]:
    """Return the folders in which to try to cache a kernel, the best first.

    That is one in `NUMBA_CACHE_DIR`, if it is set. Otherwise it is one beside the source, and then
    one in the user's cache folder.
    """
    source = Path(inspect.getfile(function))
    switches = [getattr(numba.config, name) for name in _SWITCHES]
    version = (_source_digest(function.__module__), numba.__version__, sys.version, switches)
    name = f"{source.stem}.{function.__name__}-{_digest(repr(version))}"
    if numba.config.CACHE_DIR:
        return [Path(numba.config.CACHE_DIR, "ccmpc_gym", name)]
    return [source.parent / "__pycache__" / name, user_cache_path("ccmpc_gym") / name]


def _checksum(folder: Path) -> bytes:
    total = hashlib.sha256()
    for file in sorted(folder.glob(_CACHE_FILES)):
        total.update(os.fsencode(file.name) + file.read_bytes())
    return total.digest()


@functools.cache
def _source_digest(module: str) -> str:
    """Return a hash of a module's source, and of each of the package's modules that it imports.

    Numba compiles imported helpers and constants into a kernel, so a change to those counts too.
    """
    text = Path(str(sys.modules[module].__file__)).read_text("utf-8")
    imported = []
    for parent, names in _PACKAGE_IMPORT.findall(text):
        imported.append(parent)
        children = (f"{parent}.{name}" for name in re.findall(r"\w+", names))
        imported.extend(child for child in children if child in sys.modules)
    return _digest(text + "".join(map(_source_digest, imported)))


def _digest(text: str) -> str:
    return hashlib.sha256(text.encode()).hexdigest()[:12]
