"""`@kernel` and `@parallel_kernel`: Numba's `@njit`, with a cache that can be trusted.

Numba's own cache sits beside the source, which may be read-only; misses an edit to a helper in
another file; and can be written by many ranks at once. These two decorators mend all three.
In a notebook, plain `@njit` and `@njit(parallel=True)` do the same job.
"""

import fcntl
import functools
import hashlib
import os
import re
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar

import numba
import numpy.typing as npt
from numba.core.cpu_options import ParallelOptions

from labkit.files import PACKAGE, cache_folder

Array = npt.NDArray[Any]
Vertex = Any  # a 32-bit unsigned integer, once compiled
Function = TypeVar("Function", bound=Callable[..., Any])

if "NUMBA_THREADING_LAYER_PRIORITY" not in os.environ:
    numba.config.THREADING_LAYER_PRIORITY = ["omp", "tbb", "workqueue"]  # the course is OpenMP


def kernel(function: Function) -> Function:
    """Compile a serial function to machine code on its first call."""
    return _cached(function, parallel=False)


def parallel_kernel(function: Function) -> Function:
    """Compile a function whose `prange` loops run on threads.

    Never decorate one function both ways: Numba's cache cannot tell the two apart.
    """
    # Only `prange` is parallel. Numba would also spread calls like `np.zeros` over the threads,
    # which hides parallel regions from the reader and is slow to compile.
    hidden = "comprehension reduction inplace_binop setitem numpy stencil fusion".split()
    return _cached(function, parallel=ParallelOptions(dict.fromkeys(hidden, False)))


def _cached(function: Callable[..., Any], **options: Any) -> Any:
    source = Path(function.__code__.co_filename)
    if not source.is_file():  # a notebook cell
        return numba.njit(nogil=True, **options)(function)
    folder = cache_folder(f"kernels/{source.stem}-{_fingerprint(source)}")
    usual, numba.config.CACHE_DIR = numba.config.CACHE_DIR, str(folder)
    try:
        compiled = numba.njit(cache=True, nogil=True, error_model="numpy", **options)(function)
    finally:
        numba.config.CACHE_DIR = usual
    compile_now = compiled.compile

    def compile_in_turn(signature: Any) -> Any:
        # The first rank to get here compiles; the others wait, and then load its work.
        folder.mkdir(parents=True, exist_ok=True)
        with (folder / f"{function.__name__}.lock").open("w") as lock:
            fcntl.flock(lock, fcntl.LOCK_EX)
            return compile_now(signature)

    compiled.compile = compile_in_turn
    return compiled


@functools.cache
def _fingerprint(source: Path) -> str:
    """A digest of a file, and of every file of compiled code that it imports from labkit."""
    text = source.read_text(encoding="utf-8")
    for module in re.findall(r"^from labkit\.([\w.]+) import", text, re.MULTILINE):
        other = PACKAGE.joinpath(*module.split(".")).with_suffix(".py")
        if other.is_file() and re.search("numba|@kernel", other.read_text(encoding="utf-8")):
            text += _fingerprint(other)
    return hashlib.sha256(text.encode()).hexdigest()[:12]
