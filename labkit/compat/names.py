"""A private name of another library, and the feature that needs it."""

import pkgutil
import sys
from collections.abc import Callable
from dataclasses import dataclass
from importlib import metadata
from typing import Any

from labkit.errors import RunError

# How looking for a name fails if it is gone.
LOOKUP_ERRORS = (
    ImportError,
    AttributeError,
    TypeError,
    KeyError,
    NotImplementedError,  # only a base class's abstract method is left
)


class MissingName(RunError):
    """A library's installed version lacks something that a feature needs."""


@dataclass(frozen=True)
class PrivateName:
    """`path` is written as `module:Class.attribute`.

    `find` is for a name that only an object has, or that is no Python name. It
    returns None, or raises, if the name is gone.
    """

    path: str
    feature: str
    find: Callable[[], Any] | None = None

    def get(self) -> Any:
        try:
            if self.find:
                found = self.find()
            else:
                found = pkgutil.resolve_name(self.path)
        except LOOKUP_ERRORS:
            found = None
        if found is None:
            raise MissingName(self.complaint())
        return found

    def exists(self) -> bool:
        try:
            self.get()
        except MissingName:
            return False
        return True

    def complaint(self) -> str:
        library = self.path.replace(":", ".").partition(".")[0]
        if library in sys.stdlib_module_names:
            return (
                f"This Python has no {self.path}, which labkit needs for "
                f"{self.feature}. Bring labkit/compat/cpython.py up to date."
            )
        return (
            f"{library} {metadata.version(library)} has no {self.path}, which "
            f"labkit needs for {self.feature}. Install the version in "
            f"constraints.txt, or bring labkit/compat/{library.lower()}.py up "
            "to date."
        )


def require(*names: PrivateName) -> None:
    for name in names:
        name.get()


def all_exist(*names: PrivateName) -> bool:
    return all(name.exists() for name in names)


def listed_in(namespace: dict[str, Any]) -> list[PrivateName]:
    """All that a file of this folder has named, for `doctor` and the tests."""
    return [
        value for value in namespace.values() if isinstance(value, PrivateName)
    ]
