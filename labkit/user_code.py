"""Telling the user's code from labkit's and a library's, and naming a line."""

import functools
import linecache
import os
import re
import sysconfig
from types import ModuleType
from typing import Any

from labkit.files import PACKAGE

INSTALLED = (
    sysconfig.get_path("stdlib") + os.sep,
    sysconfig.get_path("purelib") + os.sep,
    sysconfig.get_path("platlib") + os.sep,
    f"{PACKAGE}{os.sep}",
    "<frozen",
)
PACKAGE_FOLDERS = {"site-packages", "dist-packages"}
ALGORITHMS = f"{PACKAGE / 'algorithms'}{os.sep}"
TOP_LEVEL = "<module>"  # Python's name for the code outside all functions


@functools.cache  # asked about every module, in every run
def is_own_file(file: str) -> bool:
    """Whether a file or a cell is the user's, not labkit's or a library's."""
    if file.startswith(INSTALLED):
        return False
    return PACKAGE_FOLDERS.isdisjoint(file.split(os.sep))


def is_worth_quoting(file: str) -> bool:
    """Whether a message should show lines of this file.

    Students read their own files, and the algorithms too.
    """
    if file.startswith("<string"):
        return False  # a library has generated it, so it has no lines to show
    return is_own_file(file) or file.startswith(ALGORITHMS)


def is_own_code(function: Any) -> bool:
    """Whether a function, which may be compiled, is the user's."""
    plain = getattr(function, "py_func", function)
    return is_own_file(plain.__code__.co_filename)


def is_own_module(module: object) -> bool:
    if not isinstance(module, ModuleType):
        return False
    file = vars(module).get("__file__")
    return isinstance(file, str) and file.endswith(".py") and is_own_file(file)


def function_at(file: str, line: int) -> str:
    """The name of the innermost function around a line.

    This goes by the source's indentation, since Numba gives a `prange` body a
    name of its own.
    """
    lines = linecache.getlines(file)[:line]
    depth = len(lines[-1]) if lines else 0
    for text in reversed(lines):
        code = text.lstrip()
        indent = len(text) - len(code)
        if code and not code.startswith(("#", ")")) and indent < depth:
            depth = indent
            definition = re.match(r"def (\w+)", code)
            if definition:
                return definition[1]
    return TOP_LEVEL
