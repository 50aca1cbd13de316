"""Importing a script's libraries before its clock starts.

Otherwise the first virtual rank would pay for them all. The user's own files
are only read here: each rank has to run those itself.
"""

import ast
import contextlib
import importlib
import sys
from collections.abc import Iterator
from importlib.machinery import ModuleSpec, PathFinder
from pathlib import Path
from typing import NamedTuple

from labkit.user_code import is_own_file


class Import(NamedTuple):
    name: str
    level: int = 0  # the number of dots before a relative name


def import_libraries(file: Path, seen: set[Path]) -> None:
    """Import what a file, and the user's files that it imports, will need."""
    if file in seen:
        return
    seen.add(file)
    for name, level in _imports(file):
        folders = sys.path
        if level > 0:
            folders = [str(each) for each in file.parents[level - 1 : level]]
        own = list(_own_modules(name, folders))
        for module in own:
            if module.origin:
                import_libraries(Path(module.origin), seen)
        if not own and level == 0:
            # The program may never get to that line.
            with contextlib.suppress(Exception):
                importlib.import_module(name)


def _imports(file: Path) -> Iterator[Import]:
    try:
        tree = ast.parse(file.read_bytes(), str(file))
    except (OSError, SyntaxError, ValueError):
        return  # the program gets this error, if it does import the file
    for node in ast.walk(tree):
        if isinstance(node, ast.Import):
            for alias in node.names:
                yield Import(alias.name)
        elif isinstance(node, ast.ImportFrom):
            prefix = ""
            if node.module:
                prefix = f"{node.module}."
                yield Import(node.module, node.level)
            for alias in node.names:  # each may be a module too
                yield Import(prefix + alias.name, node.level)


def _own_modules(name: str, folders: list[str]) -> Iterator[ModuleSpec]:
    """For "a.b", the package `a` and its module `b`, if they are the user's."""
    for part in name.split("."):
        module = PathFinder.find_spec(part, folders)
        if module is None:
            return
        folders = list(module.submodule_search_locations or [])
        if module.origin is None:  # a folder without `__init__.py`
            is_own = any(map(is_own_file, folders))
        else:
            is_source = module.origin.endswith(".py")
            is_own = is_source and is_own_file(module.origin)
        if not is_own:
            return
        yield module
