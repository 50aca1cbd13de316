"""The one change that labkit makes to Numba's compiler. It affects only code that uses atomics.

Numba assumes that no call inside a parallel loop writes to its arguments. So it may move a read of
`total[0]` out of the loop that adds to it: from after the loop, before it fuses loops (numba issue
6920), or from inside it. We turn both off for a function that can reach an atomic.
"""

import copy
from collections.abc import Callable, Iterator
from typing import Any

from numba import types
from numba.core.compiler_lock import global_compiler_lock
from numba.core.registry import cpu_target
from numba.parfors import parfor_lowering
from numba.parfors.parfor import ParforFusionPass

from labkit.references import reachable


def install(*atomics: Callable[..., Any]) -> None:
    fuse, hoist = ParforFusionPass.run, parfor_lowering.hoist

    def uses_atomics(typemap: dict[str, Any]) -> bool:
        return any(value is atomic for value in reachable(*_callees(typemap)) for atomic in atomics)

    def fuse_safely(self: Any) -> Any:
        if self.options.fusion and uses_atomics(self.typemap):
            self.options = copy.copy(self.options)
            self.options.fusion = False
        return fuse(self)

    def hoist_safely(constants: list[str], body: Any, typemap: Any, *more: Any) -> Any:
        if uses_atomics(typemap):
            constants = [name for name in constants if not getattr(typemap[name], "mutable", False)]
        return hoist(constants, body, typemap, *more)

    ParforFusionPass.run, parfor_lowering.hoist = fuse_safely, hoist_safely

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
