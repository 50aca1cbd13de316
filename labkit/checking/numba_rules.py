"""Calls that Numba accepts, and that plain Python would not understand."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numba
import numpy as np
from numba.extending import is_jitted

NUMBER_TYPES = (numba.types.Number, numba.types.Boolean)  # as numba.int64
ALL_64_BITS = 2**64 - 1

Function = Callable[..., Any]


def as_numpy_takes_it(
    function: Function, args: tuple[Any, ...], kwargs: dict[str, Any]
) -> tuple[Function, tuple[Any, ...], dict[str, Any]]:
    """The same call, with NumPy's types in place of Numba's."""
    function = _numpy_type(function)
    args = tuple(map(_numpy_type, args))
    kwargs = {name: _numpy_type(value) for name, value in kwargs.items()}
    if isinstance(function, type) and issubclass(function, np.integer):
        function = partial(_wrapped_around, function)
    return function, args, kwargs


def _numpy_type(thing: Any) -> Any:
    if isinstance(thing, NUMBER_TYPES):
        return np.dtype(thing.name).type
    return thing


def _wrapped_around(kind: type[np.integer], value: Any) -> Any:
    """NumPy refuses a number that does not fit. Compiled code wraps around."""
    if isinstance(value, int):
        return np.uint64(value & ALL_64_BITS).astype(kind)
    return kind(value)


def is_closed_to_us(function: object) -> bool:
    """Whether it is compiled code with no Python form, such as a jitclass.

    A function of `@vectorize` has none either, but it only computes a value.
    """
    if not type(function).__module__.startswith("numba."):
        return False
    if is_jitted(function) or isinstance(function, numba.types.Type):
        return False
    is_elementwise = getattr(function, "signature", "") is None
    return not is_elementwise
