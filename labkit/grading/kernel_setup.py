"""What the grader does to its notebook kernel before the first cell runs."""

import functools
import sys
from typing import Any

from labkit.compat import ipython
from labkit.output_cap import FROM_GRADED_CELL, OutputCap


def prepare() -> None:
    """`exit()` ends only its cell, and a flood of output is cut off."""
    shell = ipython.current_shell()
    shell.events.register(
        "pre_execute", functools.partial(_cap, [sys.stdout, sys.stderr])
    )
    ipython.replace_displays(shell, _as_text)
    shell.user_ns.update(exit=sys.exit, quit=sys.exit)


def _cap(streams: list[Any]) -> None:
    """Called before every cell, since IPython sets a `write` of its own around each."""
    cap = OutputCap(FROM_GRADED_CELL, notice="")

    def write_some(stream: Any, text: str) -> int:
        allowed = cap.let_through(text)
        if allowed:
            type(stream).write(stream, allowed)
        return len(text)

    for stream in streams:
        stream.write = functools.partial(write_some, stream)


def _as_text(data: dict[str, Any], *_: object, **__: object) -> None:
    if "text/html" in data:  # a check's feedback. Pictures earn no marks
        print(data.get("text/plain", ""))
