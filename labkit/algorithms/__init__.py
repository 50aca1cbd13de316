"""The algorithms, one file each. A new one needs a line in ALGORITHMS."""

from collections.abc import Callable
from types import ModuleType
from typing import Any

from labkit.algorithms import (
    bfs,
    centrality,
    colorprop,
    groups,
    influencers,
    pagerank,
    triangles,
    truss,
    unionfind,
)
from labkit.algorithms.algorithm import Algorithm
from labkit.errors import InputError, require_choice

Runnable = str | Algorithm | Callable[..., Any]


def _entry(module: ModuleType, **traits: Any) -> Algorithm:
    name = module.__name__.rpartition(".")[2]
    if hasattr(module, "assemble"):
        traits["assemble"] = module.assemble
    return Algorithm(
        name,
        module.serial,
        module.threaded,
        module.mpi,
        module.verify,
        **traits,
    )


ALGORITHMS = {
    algorithm.name: algorithm
    for algorithm in (
        _entry(bfs),
        _entry(colorprop, partition="balanced"),
        _entry(unionfind, partition="balanced"),
        _entry(
            pagerank,
            partition="balanced",
            directed=True,
            example={"max_iterations": 20},
        ),
        _entry(centrality, partition="balanced", example={"k": 3}),
        _entry(triangles, partition="cyclic"),
        _entry(truss, partition="cyclic"),
        _entry(groups, partition="cyclic", example={"k": range(3, 6)}),
        _entry(
            influencers, partition="cyclic", example={"k": 4, "min_groups": 1}
        ),
    )
}


def resolve(algorithm: Runnable, backend: str | None = None) -> Algorithm:
    """The Algorithm that a name, a function or an Algorithm stands for."""
    if isinstance(algorithm, Algorithm):
        return algorithm
    if isinstance(algorithm, str):
        require_choice("algorithm", algorithm, ALGORITHMS)
        return ALGORITHMS[algorithm]
    if callable(algorithm):
        return Algorithm.of(algorithm, backend)
    raise InputError(
        "The algorithm comes first, as a name or a function, not a "
        f"{type(algorithm).__name__}: for example lk.run('bfs', graph)."
    )
