"""How many numbers an MPI call sends to other ranks.

Bytes depend on the dtype, and pickle adds its own. A count of numbers is the
same for an array, a list and a dict, so it can tell methods apart.
"""

import contextlib
from collections import deque
from collections.abc import Mapping
from typing import Any

import numpy as np

from labkit.runtime.tracing.buffer_layouts import as_array
from labkit.runtime.tracing.traffic import Traffic, in_place, pickle_message

BYTES_PER_NUMBER = 4  # in text or raw bytes, where we cannot see the numbers


def numbers_in(thing: Any) -> int:
    """The numbers in an object, at any depth."""
    count = 0
    seen = set()  # containers, which may hold themselves
    waiting = [thing]
    while waiting:
        thing = waiting.pop()
        if isinstance(thing, str | bytes | bytearray):
            count += len(thing) // BYTES_PER_NUMBER
        elif isinstance(thing, np.ndarray) and thing.dtype != object:
            count += thing.size * len(thing.dtype.names or [None])
        elif isinstance(thing, int):
            count += 1 + thing.bit_length() // 65  # a long one holds several
        elif isinstance(thing, float | complex | np.generic):
            count += 1
        elif thing is not None and id(thing) not in seen:
            seen.add(id(thing))
            waiting.extend(_contents(thing))
    return count


def _contents(thing: Any) -> list[object]:
    if isinstance(thing, Mapping):
        return [*thing.keys(), *thing.values()]
    if isinstance(thing, np.ndarray):
        return thing.ravel().tolist()
    if isinstance(thing, list | tuple | set | frozenset | deque):
        return list(thing)
    if hasattr(thing, "__dict__"):
        return list(vars(thing).values())
    return [pickle_message(thing)]


class _ObjectTraffic(Traffic):
    def size_of(self, thing: object) -> int:
        return numbers_in(thing)


def numbers_sent(
    traffic: Traffic, name: str, args: tuple, kwargs: dict[str, Any]
) -> int:
    """`traffic` is that of the call's communicator."""
    alone = _ObjectTraffic(traffic.rank, list(range(traffic.size)))
    alone.neighbors = traffic.neighbors
    getattr(alone, name)(*args, **kwargs)
    row = np.zeros(traffic.size, np.int64)
    alone.add_to(row)
    sent = int(row.sum())
    if name.islower() or sent == 0:
        return sent
    return sent // _item_size([*args, *kwargs.values()])


def _item_size(arguments: list[Any]) -> int:
    """Of the first buffer among a call's arguments."""
    for argument in arguments:
        if isinstance(argument, list | tuple):
            argument = argument[0]
        if not in_place(argument) and not isinstance(argument, int):
            with contextlib.suppress(TypeError):  # it is an Op, say
                return as_array(argument).itemsize
    return 1
