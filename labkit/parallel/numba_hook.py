"""The one change that labkit makes to Numba's compiler. It affects only code that uses atomics.

Before Numba fuses parallel loops, it reorders the statements around them, and assumes that no call
inside a loop writes to its arguments. So it may move a later `total[0]` to before the loop that
adds to it (numba issue 6920). We turn fusion off for a function that can reach an atomic.
"""

import copy
from collections.abc import Callable, Iterator
from typing import Any

from numba import types
from numba.core.compiler_lock import global_compiler_lock
from numba.core.registry import cpu_target
from numba.parfors.parfor import ParforFusionPass

from labkit.references import reachable


def install(*atomics: Callable[..., Any]) -> None:
    fuse = ParforFusionPass.run

    def run(self: Any) -> Any:
        if self.options.fusion:
            called = reachable(*_callees(self.typemap))
            if any(value is atomic for value in called for atomic in atomics):
                self.options = copy.copy(self.options)
                self.options.fusion = False
        return fuse(self)

    ParforFusionPass.run = run

    # labkit's names load on first use, and that may be `lk.atomic_add` in a function that is being
    # compiled right now. Numba looks for new functions only before it starts on one.
    if global_compiler_lock.is_locked():
        cpu_target.typing_context.refresh()


def _callees(typemap: dict[str, Any]) -> Iterator[Any]:
    """The functions that the variables of a function being compiled stand for."""
    for kind in typemap.values():
        if isinstance(kind, types.Dispatcher):
            yield kind.dispatcher
        elif isinstance(kind, types.Function):
            yield kind.typing_key
            yield from (getattr(template, "_overload_func", None) for template in kind.templates)
        elif isinstance(kind, types.ClassInstanceType):
            yield from kind.jit_methods.values()
