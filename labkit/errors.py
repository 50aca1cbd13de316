"""The errors that labkit raises.

Each message names the cause, and says how to fix it.
"""

import numbers
from collections.abc import Collection
from difflib import get_close_matches
from typing import Any

# The grader has only the text that a notebook printed. It finds a deadlock
# there by these words.
DEADLOCK_WORDS = "The ranks wait for each other, and none can go on"
# How each refusal by virtual ranks ends. It fits a notebook and a command.
USE_REAL_RANKS = (
    "To use real ranks, call lk.run in place of lk.project, or leave out "
    "--project."
)

Step = Any  # a `runtime.tracing.calls.Step`, which this file may not import


class LabError(Exception):
    """Anything that labkit can explain."""

    def _render_traceback_(self) -> list[str]:
        # IPython shows this in place of a traceback through labkit's own code.
        message = f"\x1b[1;31m{type(self).__name__}\x1b[0m: {self}"
        return [message, *getattr(self, "__notes__", [])]


class InputError(LabError, ValueError):
    """An argument or a file that cannot be used as it is."""


class MissingFile(InputError, FileNotFoundError):
    """A file or a catalogue name that is not there."""


class WouldOverwrite(LabError, FileExistsError):
    """Writing would replace somebody's file."""


class WrongAnswer(LabError, AssertionError):
    """A value failed its verifier."""


class RunError(LabError, RuntimeError):
    """A run could not start, or a worker raised or died."""


class RunTimeout(RunError, TimeoutError):
    """A run passed its `timeout=`."""


class Deadlock(RunError):
    """Ranks wait for something that will never come.
    `lk.plots.messages` can draw it.
    """

    # Both are empty if no rank got stuck, but the ranks' calls did not match,
    # so that another run could hang.
    calls: list[list[Step]] = []  # the first ones of each rank
    waiting: dict[int, Step] = {}  # the call in which each rank is stuck


class Aborted(BaseException):
    """A rank called `comm.Abort`.

    Like the end of a process, it is not caught by `except Exception`.
    """


def require_choice(what: str, given: object, choices: Collection[str]) -> None:
    """Refuse a name that is not among the choices, and suggest the nearest."""
    if isinstance(given, str) and given in choices:
        return
    near = get_close_matches(str(given), list(choices), n=1)
    guess = f" Did you mean {near[0]!r}?" if near else ""
    listed = ", ".join(choices)
    raise InputError(
        f"There is no {what} {given!r}.{guess} Choose from: {listed}."
    )


def require_count(what: str, given: object, least: int = 1) -> int:
    """Return `given` as an int, if it is a whole number of at least `least`."""
    if isinstance(given, numbers.Integral) and not isinstance(given, bool):
        if int(given) >= least:
            return int(given)
    raise InputError(
        f"{what} must be a whole number of at least {least}, not {given!r}."
    )
