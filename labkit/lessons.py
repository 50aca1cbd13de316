"""Small helpers for the cells of a lab."""

import contextlib
import functools
import inspect
import os
import sys
from collections.abc import Callable, Iterator
from types import SimpleNamespace
from typing import Any, TypeVar

from labkit.errors import LabError

Size = TypeVar("Size")


def lab_size(usual: Size, small: Size) -> Size:
    """`usual`, unless the labs run with the small-size switch (`LABKIT_SMALL=1`), as in CI."""
    switch = os.environ.get("LABKIT_SMALL", "0") not in ("", "0")
    return small if switch or "NBGRADER_EXECUTION" in os.environ else usual


@contextlib.contextmanager
def expect_failure() -> Iterator[SimpleNamespace]:
    """For a mistake made on purpose: show labkit's explanation, and let the notebook go on.

    `with expect_failure() as failure:` keeps the error as `failure.error`.
    """
    failure = SimpleNamespace(error=None)
    try:
        yield failure
    except LabError as error:
        failure.error = error
        print(f"{type(error).__name__}: {error}")
    else:
        print("Nothing failed this time.")


def show_source(*functions: Callable[..., Any]) -> None:
    """Show the code of functions, compiled or not, as it really runs."""
    from IPython.display import Markdown, display

    sources = [inspect.getsource(getattr(f, "py_func", f)) for f in functions]
    code = "\n\n".join(sources).replace("  # fmt: skip", "")
    display(Markdown(f"````python\n{code}````"))


def prepare_for_grading() -> None:
    """In the grader's kernel: `exit()` ends only its cell, and a flood of output is cut off."""
    from IPython import get_ipython

    shell, room = get_ipython(), 0
    streams: list[Any] = [sys.stdout, sys.stderr]

    def write_some(stream: Any, text: str) -> int:
        nonlocal room
        if room > 0:
            type(stream).write(stream, text[:room])
        room -= len(text)
        return len(text)

    def start_cell() -> None:
        nonlocal room
        room = 50_000
        for stream in streams:  # each time: IPython sets a `write` of its own around every cell
            stream.write = functools.partial(write_some, stream)

    def as_text(data: dict[str, Any], *_: Any, **__: Any) -> None:
        if "text/html" in data:  # a check's feedback. Pictures earn no marks
            print(data.get("text/plain", ""))

    shell.events.register("pre_execute", start_cell)
    shell.display_pub.publish = as_text
    shell.user_ns.update(exit=sys.exit, quit=sys.exit)
