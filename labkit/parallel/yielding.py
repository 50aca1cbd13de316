"""`give_way()`: a point at which virtual threads change turns.

On real threads it does nothing. Virtual threads run one at a time. Without such
a point before each chunk of a dynamic schedule, the first thread would take
them all.
"""

import ctypes
from typing import Any

from llvmlite import binding
from numba import types
from numba.extending import overload

# The process that has virtual threads points this symbol at its scheduler.
SYMBOL = "labkit_give_way"
_HARMLESS = ctypes.cast(ctypes.pythonapi.Py_IsInitialized, ctypes.c_void_p)
_external = types.ExternalFunction(SYMBOL, types.void())
binding.add_symbol(SYMBOL, _HARMLESS.value)


def give_way() -> None:
    pass


@overload(give_way, strict=False)
def _compiled() -> Any:
    return lambda: _external()
