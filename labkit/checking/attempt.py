"""One call of a student's function, and what went wrong in it."""

from __future__ import annotations

import itertools
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from labkit.checking.observer import TooMuchWork
from labkit.errors import Deadlock, LabError
from labkit.runtime.worker.failures import Failure


@dataclass
class Attempt:
    """What a call returned, or else the error that it raised."""

    value: Any = None
    error: BaseException | None = None

    @classmethod
    def of(cls, call: Callable[..., object], *arguments: object) -> Attempt:
        try:
            return cls(value=call(*arguments))
        except (Exception, SystemExit) as error:
            return cls(error=error)

    @property
    def cause(self) -> BaseException | None:
        """The error itself: on a rank, it comes wrapped in one of labkit's."""
        if isinstance(self.error, LabError):
            return self.error.__context__ or self.error
        return self.error


@dataclass
class Fault:
    """What is wrong with a function on one input."""

    text: str
    is_endless: bool = False  # it was stopped for doing too much work
    is_deadlock: bool = False  # its ranks got stuck

    @classmethod
    def of(cls, error: BaseException) -> Fault:
        return cls(
            explain(error),
            is_endless=isinstance(error, TooMuchWork),
            # One with no calls is a mismatch, in which no rank got stuck.
            is_deadlock=isinstance(error, Deadlock) and bool(error.calls),
        )


def explain(error: BaseException) -> str:
    """The error's message, with the student's lines that led to it."""
    if isinstance(error, LabError):
        return str(error)
    failure = Failure.of(error)
    # A parallel loop's body runs as a function of the same name, which is
    # called from the loop's last line. Leave out that call.
    pairs = itertools.zip_longest(failure.frames, failure.frames[1:])
    failure.frames = [
        frame
        for frame, following in pairs
        if not following or following.function != frame.function
    ]
    return str(failure.error("it"))
