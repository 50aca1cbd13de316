"""Small helpers for the cells of a lab."""

import inspect
import os
from collections.abc import Callable
from typing import Any, TypeVar

Size = TypeVar("Size")


def lab_size(usual: Size, small: Size) -> Size:
    """`usual`, unless the labs run with the small-size switch (`LABKIT_SMALL=1`), as in CI."""
    return small if os.environ.get("LABKIT_SMALL", "0") not in ("", "0") else usual


def show_source(*functions: Callable[..., Any]) -> None:
    """Show the code of functions, compiled or not, as it really runs."""
    from IPython.display import Markdown, display

    sources = [inspect.getsource(getattr(f, "py_func", f)) for f in functions]
    display(Markdown("````python\n" + "\n\n".join(sources) + "````"))
