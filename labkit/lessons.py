"""Small helpers for the cells of a lab."""

import contextlib
import inspect
import os
from collections.abc import Callable, Iterator
from types import SimpleNamespace
from typing import Any, TypeVar

from labkit.errors import LabError

Size = TypeVar("Size")


def lab_size(usual: Size, small: Size) -> Size:
    """`usual`, unless the labs run with the small-size switch.

    That switch is `LABKIT_SMALL=1`, as in CI.
    """
    switch = os.environ.get("LABKIT_SMALL", "0") not in ("", "0")
    return small if switch or "NBGRADER_EXECUTION" in os.environ else usual


@contextlib.contextmanager
def expect_failure() -> Iterator[SimpleNamespace]:
    """Show labkit's explanation of a mistake that is made on purpose.

    The notebook then goes on.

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
