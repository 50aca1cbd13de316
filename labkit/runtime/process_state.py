"""What a new process would have to itself: its output, its folder and its logging."""

import atexit
import contextlib
import logging
import os
import sys
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple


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
        logging.root.manager.loggerDict, logging.root.handlers = (
            self.loggers,
            self.log_handlers,
        )
        if logging.root.level != self.log_level:
            logging.root.setLevel(self.log_level)


@contextlib.contextmanager
def fresh_settings(stdout: Any, folder: str) -> Iterator[contextlib.ExitStack]:
    """The settings of a new process. Yield what the block has registered with `atexit`."""
    usual, at_exit = Settings.current(), contextlib.ExitStack()
    Settings(
        stdout,
        folder,
        at_exit.callback,
        dict(usual.loggers),
        [],
        logging.WARNING,
    ).apply()
    try:
        with contextlib.redirect_stdout(stdout):
            yield at_exit
    finally:
        usual.apply()
