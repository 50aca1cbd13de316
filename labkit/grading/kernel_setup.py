"""What the grader does to its Jupyter kernel before the first cell runs."""

import functools
import sys
from typing import Any, TextIO

from labkit.compat import ipython
from labkit.output_cap import FROM_GRADED_CELL, OutputCap


def prepare() -> None:
    """Make `exit()` end only its cell, and cut off a flood of output."""
    shell = ipython.current_shell()
    cap_output = functools.partial(_cap, [sys.stdout, sys.stderr])
    shell.events.register("pre_execute", cap_output)
    ipython.replace_displays(shell, _as_text)
    shell.user_ns.update(exit=sys.exit, quit=sys.exit)


def _cap(streams: list[Any]) -> None:
    """Limit what the next cell may write to the streams.

    This runs before every cell, since IPython sets a `write` of its own around
    each.
    """
    cap = OutputCap(FROM_GRADED_CELL, notice="")

    def write_some(stream: TextIO, text: str) -> int:
        allowed = cap.let_through(text)
        if allowed:
            type(stream).write(stream, allowed)
        return len(text)

    for stream in streams:
        stream.write = functools.partial(write_some, stream)


def _as_text(data: dict[str, object], *_: object, **__: object) -> None:
    if "text/html" in data:  # a check's feedback. Pictures earn no marks
        print(data.get("text/plain", ""))
