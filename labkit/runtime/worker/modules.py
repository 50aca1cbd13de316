"""Forgetting the user's modules, so that `import` reads their files again."""

import contextlib
import importlib
import itertools
import linecache
import os
import sys
from collections.abc import Iterable, Iterator
from types import ModuleType

from labkit.user_code import is_own_file, is_own_module

_seen: set[str] = set()  # the modules that `forget_if_edited` has looked at
_edit_times: dict[str, float] = {}  # of those that are the user's


def own_modules(names: Iterable[str]) -> dict[str, ModuleType]:
    """Those of the named, imported modules that are the user's."""
    return {
        name: sys.modules[name]
        for name in names
        if _is_own(sys.modules.get(name))
    }


def _is_own(module: object) -> bool:
    names = getattr(module, "__dict__", {})
    # A folder without `__init__.py` has no file, but it holds the modules
    # that were imported from it.
    if names.get("__file__", "") is None and "__path__" in names:
        return any(is_own_file(folder) for folder in names["__path__"])
    return is_own_module(module)


def imported_since(count: int) -> list[str]:
    """The names that have joined `sys.modules` since it had that many."""
    newest_first = reversed(sys.modules)
    new = max(len(sys.modules) - count, 0)
    return list(itertools.islice(newest_first, new))


def forget(names: Iterable[str]) -> dict[str, ModuleType]:
    """Take the user's among these out of `sys.modules`, and return them."""
    forgotten = own_modules(names)
    for name in forgotten:
        del sys.modules[name]
    return forgotten


@contextlib.contextmanager
def fresh_modules() -> Iterator[None]:
    """Let the block import the user's modules anew, and forget them after."""
    main = sys.modules["__main__"]
    usual = forget(list(sys.modules))
    try:
        yield
    finally:
        forget(list(sys.modules))
        sys.modules.update(usual, __main__=main)


def forget_if_edited() -> None:
    """Forget all the user's modules if one was edited since the last call."""
    new = sys.modules.keys() - _seen
    _seen.update(new)
    for name in own_modules(new):
        _edit_times[name] = _edit_time(name)
    if any(then != _edit_time(name) for name, then in _edit_times.items()):
        forget(_edit_times)
        _seen.difference_update(_edit_times)
        _edit_times.clear()
        linecache.checkcache()
    importlib.invalidate_caches()


def _edit_time(name: str) -> float:
    """-1 for a module that is gone, or has no file."""
    try:
        return os.stat(str(sys.modules[name].__file__)).st_mtime
    except (KeyError, OSError):
        return -1
