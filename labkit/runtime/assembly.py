"""Making one value of what the ranks returned."""

import warnings
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import numpy as np

from labkit.algorithms.algorithm import Algorithm, by_vertex
from labkit.errors import InputError, LabError, require_choice
from labkit.graph.partition import Part
from labkit.user_code import is_own_code

Assembler = Callable[[Sequence[Any], Sequence[Part]], Any]


def vertices(values: Sequence[Any], parts: Sequence[Part]) -> Any:
    if not _one_per_vertex(values, parts):
        raise InputError(
            'With assemble="vertices", the problem must be a graph, and each rank must return one '
            'entry for each of its own vertices. For rank 0\'s value, use assemble="first".'
        )
    return by_vertex([np.asarray(value) for value in values], parts)


WAYS: dict[str, Assembler] = {
    "vertices": vertices,
    "first": lambda values, parts: values[0],
    "all": lambda values, parts: list(values),
}


def _length(value: Any) -> int | None:
    return (
        len(value)
        if isinstance(value, list | tuple) or getattr(value, "ndim", 0) > 0
        else None
    )


def _one_per_vertex(values: Sequence[Any], parts: Sequence[Part]) -> bool:
    return [_length(value) for value in values] == [
        len(part.vertices) for part in parts
    ]


def like(expected: Any) -> Assembler:
    """For a caller that knows the right value: join the ranks' values only if it is that long."""
    return partial(_to_length, _length(expected))


def _to_length(
    length: int | None, values: Sequence[Any], parts: Sequence[Part]
) -> Any:
    if _one_per_vertex(values, parts) and length == parts[0].n:
        return vertices(values, parts)
    return values[0]


def assembler(
    how: str | Assembler | None,
    algorithm: Algorithm,
    on_one_rank: Callable[[], Any],
) -> Assembler:
    """The function that `assemble=` asks for. `on_one_rank` runs the algorithm again, if need be."""
    if callable(how):
        return how
    if how is not None:
        require_choice("way to assemble", how, WAYS)
        return WAYS[how]
    function = algorithm.version("mpi")
    if algorithm.assemble is not by_vertex or (
        hasattr(function, "__code__") and not is_own_code(function)
    ):
        return algorithm.assemble
    return partial(_by_what_fits, on_one_rank)


def _by_what_fits(
    on_one_rank: Callable[[], Any], values: Sequence[Any], parts: Sequence[Part]
) -> Any:
    """Arrays with an entry for each own vertex are joined. Otherwise the value is rank 0's.

    But a reduced array of 4 bins also fits, if each rank happens to own 4 vertices. When the values
    look like that, a run on one rank tells whether their length follows the number of vertices.
    """
    joined = by_vertex(values, parts)
    if (
        joined is values[0]
        or len(values) == 1
        or len({len(value) for value in values}) > 1
    ):
        return joined
    copies = all(np.array_equal(value, values[0]) for value in values[1:])
    if not copies and any(np.count_nonzero(value) for value in values[1:]):
        return joined
    try:
        return joined if _length(on_one_rank()) == len(joined) else values[0]
    except LabError:
        warnings.warn(
            "The ranks' arrays were joined in vertex order, but they may be copies of one answer. "
            'Say which you mean: assemble="vertices" or assemble="first".',
            stacklevel=2,
        )
        return joined
