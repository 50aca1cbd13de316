"""`@kernel` and `@parallel_kernel`: Numba's `@njit`, with a reliable cache.

Numba's own cache sits beside the source, which may be read-only; misses an edit
to a helper in another file; and can be written by many ranks at once. These two
decorators fix all three. In a notebook, plain `@njit` and
`@njit(parallel=True)` do the same job.
"""

import contextlib
import fcntl
import hashlib
import os
import re
from collections.abc import Callable, Iterator
from enum import Enum
from pathlib import Path
from types import CodeType, ModuleType
from typing import Any, TypeVar

import numba
import numpy as np
import numpy.typing as npt

from labkit.compat import numba as numba_compat
from labkit.files import cache_folder
from labkit.references import reachable

Array = npt.NDArray[Any]
Vertex = Any  # a 32-bit unsigned integer, once compiled
Function = TypeVar("Function", bound=Callable[..., Any])

if "NUMBA_THREADING_LAYER_PRIORITY" not in os.environ:
    # OpenMP comes first, since it is what the labs teach.
    numba.config.THREADING_LAYER_PRIORITY = ["omp", "tbb", "workqueue"]


def kernel(function: Function) -> Function:
    """Compile a serial function to machine code on its first call."""
    return _cached(function, parallel=False)


def parallel_kernel(function: Function) -> Function:
    """Compile a function whose `prange` loops run on threads.

    Never decorate one function both ways: Numba's cache cannot tell the two
    apart.
    """
    # Only `prange` is parallel. Numba would also spread calls like `np.zeros`
    # over the threads, which hides parallel regions from the reader and is slow
    # to compile.
    return _cached(function, parallel=numba_compat.only_prange())


def _cached(function: Function, **options: object) -> Function:
    if numba.config.DISABLE_JIT:
        return function
    source = Path(function.__code__.co_filename)
    if not source.is_file():  # a notebook cell
        return numba.njit(nogil=True, **options)(function)
    options |= {"nogil": True, "error_model": "numpy"}
    if not numba_compat.can_cache_safely():
        return numba.njit(**options)(function)

    digest = hashlib.sha256(bytes(source) + source.read_bytes()).hexdigest()
    folder = cache_folder(f"kernels/{source.stem}-{digest[:12]}")
    usual_folder = numba.config.CACHE_DIR
    numba.config.CACHE_DIR = str(folder)
    try:
        compiled = numba.njit(cache=True, **options)(function)
    finally:
        numba.config.CACHE_DIR = usual_folder
    numba_compat.extend_cache_key(compiled, lambda: _fingerprint(function))
    # The first rank to get there compiles. The others wait, and load its work.
    lock_file = folder / f"{function.__name__}.lock"
    numba_compat.compile_inside(compiled, lambda: _locked(lock_file))
    return compiled


@contextlib.contextmanager
def _locked(file: Path) -> Iterator[None]:
    file.parent.mkdir(parents=True, exist_ok=True)
    with file.open("w") as lock:
        fcntl.flock(lock, fcntl.LOCK_EX)
        yield


def _fingerprint(function: Callable[..., object]) -> str:
    """A digest of the helpers and constants that a function would compile."""
    digest = hashlib.sha256()
    files = set()
    for value in reachable(function):
        digest.update(_contents(value))
        if isinstance(value, CodeType):
            files.add(value.co_filename)
    # A helper's file also holds its decorator's options, or the `overload` that
    # stands for it.
    for file in sorted(files):
        if os.path.isfile(file):
            digest.update(Path(file).read_bytes())
    return digest.hexdigest()


def _contents(value: object) -> bytes:
    """What a value holds, in a form that is the same in every process."""
    if isinstance(value, CodeType):
        return value.co_code + repr(value.co_names).encode()
    if isinstance(value, np.ndarray):
        return f"{value.dtype}{value.shape}".encode() + value.tobytes()
    if isinstance(value, ModuleType):
        return value.__name__.encode()
    if isinstance(value, frozenset):
        value = sorted(map(repr, value))
    elif isinstance(value, type) and issubclass(value, Enum):
        value = (value, list(value))
    elif isinstance(value, type):  # perhaps a named tuple
        value = (value, getattr(value, "_fields", ()))
    without_addresses = re.sub(r" at 0x\w+", "", repr(value))
    return without_addresses.encode()
