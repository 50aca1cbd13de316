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


def vertices(values: Sequence[object], parts: Sequence[Part]) -> Any:
    if not _one_per_vertex(values, parts):
        raise InputError(
            'With assemble="vertices", the problem must be a graph, and each '
            "rank must return one entry for each of its own vertices. For rank "
            '0\'s value, use assemble="first".'
        )
    return by_vertex([np.asarray(value) for value in values], parts)


WAYS: dict[str, Assembler] = {
    "vertices": vertices,
    "first": lambda values, parts: values[0],
    "all": lambda values, parts: list(values),
}


def _length(value: Any) -> int | None:
    if isinstance(value, list | tuple) or getattr(value, "ndim", 0) > 0:
        return len(value)
    return None


def _one_per_vertex(values: Sequence[object], parts: Sequence[Part]) -> bool:
    lengths = [_length(value) for value in values]
    return lengths == [len(part.vertices) for part in parts]


def like(expected: object) -> Assembler:
    """Join the ranks' values only if that gives the expected value's length."""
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
    """The function that `assemble=` asks for.

    `on_one_rank` runs the algorithm again, if that is needed.
    """
    if callable(how):
        return how
    if how is not None:
        require_choice("way to assemble", how, WAYS)
        return WAYS[how]
    function = algorithm.version("mpi")
    is_built_in = hasattr(function, "__code__") and not is_own_code(function)
    if is_built_in or algorithm.assemble is not by_vertex:
        return algorithm.assemble
    return partial(_by_what_fits, on_one_rank)


def _may_be_reduced(arrays: Sequence[np.ndarray]) -> bool:
    """`Allreduce` leaves copies, and `Reduce` leaves zeros except on rank 0."""
    first, *others = arrays
    if not others or any(len(other) != len(first) for other in others):
        return False
    if all(np.array_equal(other, first) for other in others):
        return True
    return not any(np.count_nonzero(other) for other in others)


def _by_what_fits(
    on_one_rank: Callable[[], Any], values: Sequence[Any], parts: Sequence[Part]
) -> Any:
    """Join arrays with an entry per own vertex, or else take rank 0's value.

    But a reduced array of 4 bins also fits, if each rank happens to own 4
    vertices. When the values look like that, a run on one rank tells whether
    their length follows the number of vertices.
    """
    joined = by_vertex(values, parts)
    if joined is values[0] or not _may_be_reduced(values):
        return joined
    try:
        return joined if _length(on_one_rank()) == len(joined) else values[0]
    except LabError:
        warnings.warn(
            "The ranks' arrays were joined in vertex order, but they may be "
            "copies of one answer. Say which you mean: "
            'assemble="vertices" or assemble="first".',
            stacklevel=2,
        )
        return joined
