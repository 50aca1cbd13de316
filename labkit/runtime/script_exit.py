"""Ending a script as Python ends a process, although the process lives on.

Python waits for threads, calls what `atexit` was given, and drops all objects,
which closes files.
"""

import atexit
import contextlib
import gc
import gzip
import io
import logging
import sys
import threading
import traceback
from collections.abc import Callable, Iterator
from concurrent.futures import Executor
from contextvars import ContextVar
from functools import partial
from types import ModuleType
from typing import Any

from labkit.compat import cpython
from labkit.runtime.tracing.patching import replaced
from labkit.runtime.worker import modules
from labkit.user_code import is_own_file


class Process:
    """What one rank of a script has started, and has to end."""

    def __init__(self) -> None:
        self.modules_before = len(sys.modules)
        self.modules: list[ModuleType] = []  # the user's, once it has ended
        self.files: list[io.IOBase] = []
        self.threads: list[threading.Thread] = []
        self.pools: set[Executor] = set()
        self.at_exit: list[partial[object]] = []
        _processes.append(self)
        _current.set(self)

    def exit(self) -> None:
        """The end of a program that has not failed."""
        self._wait_for_threads()
        while self.at_exit:
            try:
                self.at_exit.pop()()
            except Exception:
                traceback.print_exc()
        for handler in _log_handlers():
            with contextlib.suppress(OSError, ValueError):  # its file is closed
                handler.flush()
        self.keep_modules()
        # Collecting is slow, so all virtual ranks share one collection, unless
        # it would run code of theirs, which may print or call MPI.
        if any(map(_defines_del, self.modules)):
            self.files = _open_files()
            modules.forget(self._module_names())
            sys.modules["__main__"] = ModuleType("__main__")
            self.drop_modules()
            gc.collect()

    def _wait_for_threads(self) -> None:
        while self.pools:
            self.pools.pop().shutdown()
        for thread in self.threads:  # the list grows if one starts another
            if not thread.daemon:
                thread.join()

    def _module_names(self) -> list[str]:
        return ["__main__", *modules.imported_since(self.modules_before)]

    def keep_modules(self) -> None:
        """Until their files are found, the collector must leave them alone."""
        self.modules = list(modules.own_modules(self._module_names()).values())

    def drop_modules(self) -> None:
        """Numba may keep a module's variables, so take out what must end."""
        for module in self.modules:
            variables = vars(module)
            for name in list(variables):
                kind = type(variables.get(name))
                if hasattr(kind, "__del__") and not issubclass(kind, io.IOBase):
                    variables[name] = None
        self.modules = []


_processes: list[Process] = []  # of this run: one, or one per virtual rank
# Each virtual rank has a context of its own.
_current: ContextVar[Process | None] = ContextVar("process", default=None)


@contextlib.contextmanager
def ending_processes() -> Iterator[None]:
    """Note what each Process in this block starts, and leave none of it."""
    start_thread = threading.Thread.start

    def start_and_note(thread: threading.Thread) -> None:
        start_thread(thread)
        process = _calling_process()
        if process:
            process.threads.append(thread)
            process.pools.update(_calling_pools())

    register = partial(_register, atexit.register)
    unregister = partial(_unregister, atexit.unregister)
    gc.freeze()  # from here on, the collector sees only new objects
    threading.Thread.start = start_and_note  # type: ignore[assignment, method-assign]
    try:
        with replaced(atexit, register=register, unregister=unregister):
            yield
    finally:
        threading.Thread.start = start_thread  # type: ignore[method-assign]
        _current.set(None)
        try:
            _clear_away()
        finally:
            gc.unfreeze()


def _clear_away() -> None:
    # The collector might close a file before the text or gzip layer above it.
    # Held until this function returns, they close from the top layer down.
    files = _open_files()
    while _processes:
        process = _processes.pop()
        for thread in filter(_runs_users_code, process.threads):
            cpython.stop_thread(thread)
        process.drop_modules()
    gc.collect()
    for file in files:  # a library or a traceback may keep it open
        with contextlib.suppress(Exception):
            file.flush()
    for file in files:
        if type(file) is gzip.GzipFile:  # only closing writes its end
            with contextlib.suppress(Exception):
                file.close()


def _open_files() -> list[io.IOBase]:
    objects = gc.get_objects()
    kinds = set(map(type, objects))
    file_kinds = {kind for kind in kinds if issubclass(kind, io.IOBase)}
    return [each for each in objects if type(each) in file_kinds]


def _defines_del(module: ModuleType) -> bool:
    return any(
        "__del__" in vars(value)
        for value in vars(module).values()
        if isinstance(value, type) and value.__module__ == module.__name__
    )


def _log_handlers() -> Iterator[logging.Handler]:
    for logger in [logging.root, *logging.root.manager.loggerDict.values()]:
        yield from getattr(logger, "handlers", [])


def _runs_users_code(thread: threading.Thread) -> bool:
    frame = sys._current_frames().get(thread.ident or 0)
    if frame is None or not thread.is_alive():
        return False
    stack = traceback.walk_stack(frame)
    return any(is_own_file(each.f_code.co_filename) for each, _ in stack)


def _calling_process() -> Process | None:
    if _current.get():
        return _current.get()
    for process in _processes:
        if threading.current_thread() in process.threads:
            return process
    return None


def _calling_pools() -> Iterator[Executor]:
    """The pool that is starting a thread. It keeps that until `shutdown`."""
    for frame, _ in traceback.walk_stack(sys._getframe()):
        if frame.f_code.co_name == "submit":
            owner = frame.f_locals.get("self")
            if isinstance(owner, Executor):
                yield owner


def _register(
    usual: Callable[..., Any], function: Any, /, *args: Any, **kwargs: Any
) -> Any:
    process = _calling_process()
    caller = sys._getframe(1).f_code.co_filename
    if process is None or not is_own_file(caller):
        # A library stays in use after the script.
        return usual(function, *args, **kwargs)
    process.at_exit.append(partial(function, *args, **kwargs))
    return function


def _unregister(usual: Callable[[Any], None], function: Any) -> None:
    usual(function)
    process = _calling_process()
    if process:
        calls = process.at_exit
        process.at_exit = [call for call in calls if call.func != function]
