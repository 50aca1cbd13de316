"""What the grader does to its Jupyter kernel before the first cell runs."""

import functools
import sys
from collections.abc import Callable
from typing import Any, TextIO

from labkit.compat import ipython
from labkit.output_cap import FROM_GRADED_CELL, OutputCap

INSTALLERS = ("pip", "uv", "conda", "mamba", "micromamba")
NOT_INSTALLED = "No package is installed or removed during grading."


def prepare() -> None:
    """Make `exit()` end only its cell, and cut off a flood of output."""
    shell = ipython.current_shell()
    cap_output = functools.partial(_cap, [sys.stdout, sys.stderr])
    shell.events.register("pre_execute", cap_output)
    ipython.replace_displays(shell, _as_text)
    shell.user_ns.update(exit=sys.exit, quit=sys.exit)
    for name in INSTALLERS:
        shell.register_magic_function(_install_nothing, magic_name=name)


def _install_nothing(line: str) -> None:
    print(NOT_INSTALLED)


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


def _as_text(
    publish: Callable[..., None],
    data: dict[str, object],
    metadata: dict[str, object] | None = None,
    *_: object,
    **__: object,
) -> None:
    if "text/html" in data:  # a check's feedback. Pictures earn no marks
        print(data.get("text/plain", ""))
    if metadata and "labkit" in metadata:  # what a check tells the grader
        publish({}, {"labkit": metadata["labkit"]})
