"""What a new process would have to itself: its output, folder and logging."""

import atexit
import contextlib
import logging
import os
import sys
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple, TextIO


class Settings(NamedTuple):
    """What a program may change for its whole process."""

    first_stdout: TextIO | None
    folder: str
    register_at_exit: Callable[..., object]
    loggers: dict[str, Any]
    log_handlers: list[logging.Handler]
    log_level: int

    @classmethod
    def current(cls) -> "Settings":
        return cls(
            sys.__stdout__,
            os.getcwd(),
            atexit.register,
            logging.root.manager.loggerDict,
            logging.root.handlers,
            logging.root.level,
        )

    def apply(self) -> None:
        vars(sys)["__stdout__"] = self.first_stdout
        vars(atexit)["register"] = self.register_at_exit
        os.chdir(self.folder)
        logging.root.manager.loggerDict = self.loggers
        logging.root.handlers = self.log_handlers
        if logging.root.level != self.log_level:
            logging.root.setLevel(self.log_level)


@contextlib.contextmanager
def fresh_settings(
    stdout: TextIO, folder: str
) -> Iterator[contextlib.ExitStack]:
    """Give a block the settings of a new process.

    Yield a stack of what the block registers with `atexit`.
    """
    usual = Settings.current()
    at_exit = contextlib.ExitStack()
    fresh = Settings(
        first_stdout=stdout,
        folder=folder,
        register_at_exit=at_exit.callback,
        loggers=dict(usual.loggers),
        log_handlers=[],
        log_level=logging.WARNING,
    )
    fresh.apply()
    try:
        with contextlib.redirect_stdout(stdout):
            yield at_exit
    finally:
        usual.apply()
