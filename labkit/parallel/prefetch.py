"""`prefetch(array, i)`: ask for an element now, so that it is in the cache when it is wanted.

Graph kernels spend most of their time waiting for memory, though they often know well ahead which
element they will need. A prefetch is only a hint: it never changes a result, and is harmless even
beyond the end of the array. In C: `__builtin_prefetch(&array[i])`.
"""

from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, overload

from labkit.compiling import Array, kernel

AHEAD = 48  # edges: far enough to hide a trip to memory
FAR_AHEAD = 480  # for the list of edges itself: a processor looks ahead only within one page


def prefetch(array: Array, i: Any) -> None:
    pass


@kernel
def ahead(neighbors: Array, e: Any) -> Any:
    """The neighbor that a loop over edges, now at e, will come to shortly."""
    prefetch(neighbors, np.uint64(e) + np.uint64(FAR_AHEAD))
    return neighbors[min(np.uint64(e) + np.uint64(AHEAD), np.uint64(len(neighbors) - 1))]


@kernel
def edges_of(offsets: Array, u: Any) -> range:
    """u's edges, as unsigned numbers: Numba tests every signed index for being negative."""
    return range(np.uint64(offsets[u]), np.uint64(offsets[u + 1]))


@intrinsic
def _prefetch(typing_context: Any, array: Any, i: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        data = context.make_array(array)(context, builder, args[0]).data
        element = builder.gep(data, [context.cast(builder, args[1], i, types.intp)])
        word = ir.IntType(32)
        kind = ir.FunctionType(ir.VoidType(), [cgutils.voidptr_t, word, word, word])
        hint = cgutils.get_or_insert_function(builder.module, kind, "llvm.prefetch.p0")
        reading, every_cache, data_cache = word(0), word(3), word(1)
        builder.call(
            hint, [builder.bitcast(element, cgutils.voidptr_t), reading, every_cache, data_cache]
        )
        return context.get_dummy_value()

    return types.none(array, i), emit


@overload(prefetch, strict=False)
def _compiled(array: Any, i: Any) -> Any:
    return lambda array, i: _prefetch(array, i)
