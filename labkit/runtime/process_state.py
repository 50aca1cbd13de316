"""What a new process would have to itself: the user's modules, its folder, its logging."""

import atexit
import contextlib
import logging
import os
import sys
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

from labkit.runtime.worker.pickling import is_own_file, is_own_module


def _is_own(module: Any) -> bool:
    """A folder without `__init__.py` has no file, but it holds the modules imported from it."""
    names = getattr(module, "__dict__", {})
    if names.get("__file__", "") is None and "__path__" in names:
        return any(map(is_own_file, names["__path__"]))
    return is_own_module(module)


def take_own_modules(names: Any) -> dict[str, Any]:
    """Remove the user's modules from `sys.modules`, so that the next import reads the file again."""
    own = [name for name in names if _is_own(sys.modules.get(name))]
    return {name: sys.modules.pop(name) for name in own}


@contextlib.contextmanager
def fresh_modules() -> Iterator[None]:
    """The block imports the user's modules anew, and its own are forgotten afterwards."""
    main, usual = sys.modules["__main__"], take_own_modules(list(sys.modules))
    try:
        yield
    finally:
        take_own_modules(list(sys.modules))
        sys.modules.update(usual, __main__=main)


class Settings(NamedTuple):
    """What a program may change for its whole process."""

    first_stdout: Any
    folder: str
    register_at_exit: Callable[..., Any]
    loggers: dict[str, Any]
    log_handlers: list[logging.Handler]
    log_level: int

    @classmethod
    def current(cls) -> "Settings":
        root = logging.root
        logs = root.manager.loggerDict, root.handlers, root.level
        return cls(sys.__stdout__, os.getcwd(), atexit.register, *logs)

    def apply(self) -> None:
        vars(sys)["__stdout__"] = self.first_stdout
        vars(atexit)["register"] = self.register_at_exit
        os.chdir(self.folder)
        logging.root.manager.loggerDict, logging.root.handlers = self.loggers, self.log_handlers
        if logging.root.level != self.log_level:
            logging.root.setLevel(self.log_level)


@contextlib.contextmanager
def fresh_settings(stdout: Any, folder: str) -> Iterator[contextlib.ExitStack]:
    """The settings of a new process. Yield what the block has registered with `atexit`."""
    usual, at_exit = Settings.current(), contextlib.ExitStack()
    Settings(stdout, folder, at_exit.callback, dict(usual.loggers), [], logging.WARNING).apply()
    try:
        with contextlib.redirect_stdout(stdout):
            yield at_exit
    finally:
        usual.apply()
