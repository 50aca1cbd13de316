"""Groups: the connected components of the k-truss's edges, for one k or a range.

The value maps each k to a list of groups, each an ascending array of vertices, ordered by their
smallest. Vertices of too low a degree go first (the prefilter). Then we peel for each k in turn, as
`truss.py` does, and join the edges of each truss by union-find.
"""

import numbers
from collections.abc import Callable, Iterable

import numpy as np
from numba import prange

from labkit.algorithms import truss
from labkit.algorithms.algorithm import difference
from labkit.algorithms.trusses import reference
from labkit.algorithms.trusses.index import MEMORY
from labkit.algorithms.trusses.orienting import Oriented
from labkit.algorithms.trusses.queries import BATCH
from labkit.algorithms.unionfind import flatten, hook, link_pairs, merge_forests
from labkit.compiling import Array, parallel_kernel
from labkit.errors import InputError, WrongAnswer, require_count
from labkit.graph.graph import Graph
from labkit.graph.partition import Part
from labkit.parallel.exchange import Comm, allreduce
from labkit.parallel.phases import phase

Ks = int | Iterable[int]
Groups = dict[int, list[Array]]


def serial(
    graph: Graph, k: Ks, prefilter: bool = True, memory: int = MEMORY
) -> Groups:
    ks, min_degree = thresholds(k, prefilter)
    own, trussness = truss.indexed(graph, 1, memory, ks, min_degree)
    return join_edges(own, trussness, ks, link_pairs)


def join_edges(
    own: Oriented,
    trussness: Array,
    ks: list[int],
    link: Callable[..., None],
    comm: Comm = None,
) -> Groups:
    """From the highest k down, since each truss holds the next: one forest grows through them all."""
    with phase("components"):
        parent, found, groups = np.arange(own.part.n, dtype=np.uint32), [], {}
        left = np.flatnonzero(trussness >= min(ks[0], truss.NEVER))
        ends, trussness = own.ends(left), trussness[left]
        for k in reversed(ks):
            new = trussness >= min(k, truss.NEVER)
            if new.any() if comm is None else allreduce(comm, new.any()):
                link(parent, ends[new])
                flatten(parent)
                labels = parent if comm is None else merge_forests(comm, parent)
                found, trussness[new] = (
                    [] if labels is None else members(labels),
                    -1,
                )
            groups[k] = list(found)
        return {k: groups[k] for k in ks}


# Threads: they hook the edges into the forest by compare-and-swap.


def threaded(
    graph: Graph,
    threads: int,
    k: Ks,
    prefilter: bool = True,
    memory: int = MEMORY,
) -> Groups:
    ks, min_degree = thresholds(k, prefilter)
    own, trussness = truss.indexed(graph, threads, memory, ks, min_degree)
    return join_edges(own, trussness, ks, hook_pairs)


@parallel_kernel
def hook_pairs(parent: Array, edges: Array) -> None:
    for e in prange(len(edges)):  # omp parallel for
        hook(parent, edges[e, 0], edges[e, 1])


# Ranks: each has a forest of its own edges. Those are merged in pairs, so only rank 0 has the groups.


def mpi(
    comm: Comm, part: Part, k: Ks, prefilter: bool = True, threads: int = 1,
    memory: int = MEMORY, queries: str = "collective", batch: int = BATCH,
) -> Groups:  # fmt: skip
    ks, min_degree = thresholds(k, prefilter)
    own, trussness = truss.distributed(
        comm, part, threads, memory, queries, batch, ks, min_degree
    )
    return join_edges(
        own, trussness, ks, link_pairs if threads == 1 else hook_pairs, comm
    )


def thresholds(k: Ks, prefilter: bool = False) -> tuple[list[int], int]:
    """Each k, ascending; and the least degree that a vertex needs to be worth keeping."""
    given = (
        k
        if isinstance(k, Iterable) and not isinstance(k, numbers.Number | str)
        else [k]
    )
    if not (
        ks := sorted({require_count("k", each, least=0) for each in given})
    ):
        raise InputError(
            f"{k!r} holds no k. Give a number, or a range such as range(3, 7)."
        )
    return ks, min(ks[0] - 1, truss.NEVER) if prefilter else 0


def members(labels: Array) -> list[Array]:
    """The vertices of each label, leaving out those that are alone."""
    sizes = np.bincount(labels)
    grouped = np.flatnonzero(sizes[labels] > 1)
    grouped = grouped[np.argsort(labels[grouped], kind="stable")]
    ends = sizes[sizes > 1].cumsum().tolist()
    return [grouped[a:b] for a, b in zip([0, *ends], ends, strict=False)]


def plain_groups(graph: Graph, k: Ks) -> Groups:
    """By the reference trussness, and SciPy's components."""
    from scipy.sparse.csgraph import connected_components

    edges, trussness, found = graph.edges(), reference.trussness(graph), {}
    for each in thresholds(k)[0]:
        src, dst = edges[trussness >= each].T
        kept = Graph.from_edges(src, dst, graph.n)
        lists: dict[int, list[int]] = {}
        labels = connected_components(kept.to_scipy(), directed=False)[
            1
        ].tolist()
        for v in np.flatnonzero(kept.degrees).tolist():
            lists.setdefault(labels[v], []).append(v)
        found[each] = [np.array(group) for group in lists.values()]
    return found


def verify(graph: Graph, value: Groups, k: Ks) -> bool:
    if wrong := difference(value, plain_groups(graph, k), "groups"):
        raise WrongAnswer(f"{wrong}.")
    return True
