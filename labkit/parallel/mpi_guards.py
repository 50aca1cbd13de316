"""What stands in mpi4py's module, in a process that has not started MPI.

There, nearly any call of MPI ends the process at once. So each such call is
refused with an explanation. A constant, a class or a function of the module
still travels to the ranks, by its name, and is the real one there.
"""

import importlib
from types import ModuleType
from typing import Any, NoReturn

from labkit.errors import RunError

CLASSES = (
    "Datatype",
    "Op",
    "Status",
    "Group",
    "Info",
    "Errhandler",
    "Request",
    "Win",
    "File",
)
# These need no running MPI.
HARMLESS = {
    "Init",
    "Init_thread",
    "Is_initialized",
    "Is_finalized",
    "Get_version",
    "Get_library_version",
    "Get_error_class",
    "Get_error_string",
    "handle",
    "typechar",
    "typestr",
    "is_predefined",
}


def guard(module: ModuleType) -> None:
    guarded = {}
    for name in CLASSES:
        kind = getattr(module, name)
        guarded[kind] = _guarded_class(kind)
    for name, value in list(vars(module).items()):
        is_function = callable(value) and not isinstance(value, type)
        if name in CLASSES:
            setattr(module, name, guarded[value])
        elif type(value) in guarded:
            constant = guarded[type(value)](value)
            constant.constant_name = name
            setattr(module, name, constant)
        elif name in ("COMM_WORLD", "COMM_SELF"):
            setattr(module, name, NotStarted(name))
        elif is_function and name[0].isupper() and name not in HARMLESS:
            setattr(module, name, NotStarted(name))


def _refuse(what: str) -> NoReturn:
    raise RunError(
        f"This process is not an MPI rank, so it has no MPI.{what}. Use that "
        "inside a function for lk.run or lk.project. To run a whole cell on a "
        "cluster's ranks, begin it with %%px."
    )


def _find(name: str) -> Any:
    return getattr(importlib.import_module("mpi4py.MPI"), name)


def _new(class_name: str) -> Any:
    return _find(class_name)()


class NotStarted:
    """Stands for a communicator, or a function."""

    def __init__(self, name: str) -> None:
        self._name = name

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_"):
            raise AttributeError(name)
        _refuse(self._name)

    def __call__(self, *args: object, **kwargs: object) -> NoReturn:
        _refuse(self._name)

    def __reduce__(self) -> tuple[object, ...]:
        return _find, (self._name,)


class _Refused:
    """Stands for a method or a property."""

    def __init__(self, name: str, is_method: bool) -> None:
        self.name = name
        self.is_method = is_method

    def __get__(self, instance: object, kind: type) -> Any:
        if instance is None or self.is_method:
            return lambda *args, **kwargs: _refuse(self.name)
        _refuse(self.name)


def _guarded_class(kind: type) -> type:
    def reduce(self: Any) -> tuple[object, ...]:
        if hasattr(self, "constant_name"):
            return _find, (self.constant_name,)
        return _new, (kind.__name__,)  # nothing can have filled it here

    def keep_fields(self: Any, fields: dict[str, int]) -> None:
        """A rank may return a Status. Its fields become plain attributes."""
        vars(self).update(fields)

    members: dict[str, object] = {
        "__module__": kind.__module__,
        "__reduce__": reduce,
        "__setstate__": keep_fields,
    }
    for name in dir(kind):
        if not name.startswith("_") and name not in HARMLESS:
            is_method = callable(getattr(kind, name))
            members[name] = _Refused(f"{kind.__name__}.{name}", is_method)
    return type(kind.__name__, (kind,), members)
