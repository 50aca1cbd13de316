"""cloudpickle's private names."""

import io
from typing import Any

import cloudpickle

from labkit.compat.names import PrivateName, require

GLOBALS_BY_ID = PrivateName(
    "cloudpickle:Pickler.globals_ref",
    "sending functions from your own files to another process",
    lambda: cloudpickle.Pickler(io.BytesIO()).globals_ref,
)
FILL_CLASS = PrivateName(
    "cloudpickle.cloudpickle:_class_setstate",
    "sending your own classes to another process",
)


def share_globals(
    pickler: Any, module_globals: dict[str, Any], stand_in: Any
) -> Any:
    """Have the functions with these globals arrive with `stand_in` as theirs.

    If these globals have a stand-in already, that one stays.
    """
    require(GLOBALS_BY_ID)
    return pickler.globals_ref.setdefault(id(module_globals), stand_in)


def fills_classes(name: str) -> bool:
    """Whether this, in a pickle, is the function that fills in a class."""
    return name == "_class_setstate"
