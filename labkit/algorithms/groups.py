"""Groups: the connected components of the k-truss's edges, for some k.

The value maps each k to a list of groups, ordered by their smallest vertex.
Each group is an ascending array of vertices.

First we peel, as truss.py explains, but only for the k that are wanted. With
`prefilter`, vertices of too low a degree are dropped before that. Then we join
each truss's edges into a forest, by the union-find of unionfind.py. We go from
the highest k down: each truss holds the next, so one forest grows through all.
"""

from collections.abc import Iterable

import numpy as np
from numba import prange

from labkit.algorithms import truss_reference
from labkit.algorithms.arrays import Labels, Parents, Vertices
from labkit.algorithms.comparing import difference
from labkit.algorithms.tuned.index import MEMORY
from labkit.algorithms.tuned.queries import BATCH
from labkit.algorithms.tuned.truss import NEVER, peel_on_ranks, peel_part
from labkit.algorithms.unionfind import flatten, hook, link_pairs, merge_forests
from labkit.compiling import Array, parallel_kernel
from labkit.errors import InputError, WrongAnswer, require_count
from labkit.graph.graph import Graph
from labkit.graph.partition import Part, whole
from labkit.parallel.exchange import Comm, allreduce
from labkit.parallel.phases import phase

Ks = int | Iterable[int]
Groups = dict[int, list[Vertices]]
JOINED = -1  # in place of the trussness of an edge that is in the forest


def serial(
    graph: Graph, k: Ks, prefilter: bool = True, memory: int = MEMORY
) -> Groups:
    ks = ascending(k)
    peeled = peel_part(whole(graph), 1, memory, ks, min_degree(ks, prefilter))
    with phase("components"):
        edges, trussness = peeled.edges_in(ks[0])
        parent = np.arange(graph.n, dtype=np.uint32)
        found: list[Vertices] = []
        groups = {}
        for each in reversed(ks):
            new_edges = take_new(edges, trussness, each)
            if len(new_edges):
                link_pairs(parent, new_edges)
                flatten(parent)
                found = members(parent)
            groups[each] = list(found)
        return dict(reversed(groups.items()))


def take_new(edges: Array, trussness: Array, k: int) -> Array:
    """The k-truss's edges that are not in the forest yet."""
    is_new = trussness >= min(k, NEVER)
    trussness[is_new] = JOINED
    return edges[is_new]


def members(labels: Labels) -> list[Vertices]:
    """The vertices of each label, leaving out those that are alone."""
    sizes = np.bincount(labels)
    grouped = np.flatnonzero(sizes[labels] > 1)
    grouped = grouped[np.argsort(labels[grouped], kind="stable")]
    ends = sizes[sizes > 1].cumsum().tolist()
    starts = [0, *ends]
    return [grouped[a:b] for a, b in zip(starts, ends, strict=False)]


# Threads: they hook the edges into the forest by compare-and-swap.


def threaded(
    graph: Graph,
    threads: int,
    k: Ks,
    prefilter: bool = True,
    memory: int = MEMORY,
) -> Groups:
    ks = ascending(k)
    least = min_degree(ks, prefilter)
    peeled = peel_part(whole(graph), threads, memory, ks, least)
    with phase("components"):
        edges, trussness = peeled.edges_in(ks[0])
        parent = np.arange(graph.n, dtype=np.uint32)
        found: list[Vertices] = []
        groups = {}
        for each in reversed(ks):
            new_edges = take_new(edges, trussness, each)
            if len(new_edges):
                hook_pairs(parent, new_edges)
                flatten(parent)
                found = members(parent)
            groups[each] = list(found)
        return dict(reversed(groups.items()))


@parallel_kernel
def hook_pairs(parent: Parents, edges: Array) -> None:
    for e in prange(len(edges)):  # omp parallel for
        hook(parent, edges[e, 0], edges[e, 1])


# Ranks: each has a forest of its own edges. Those are merged in pairs, so only
# rank 0 has the groups.


def mpi(
    comm: Comm,
    part: Part,
    k: Ks,
    prefilter: bool = True,
    threads: int = 1,
    memory: int = MEMORY,
    queries: str = "collective",
    batch: int = BATCH,
) -> Groups:
    ks = ascending(k)
    least = min_degree(ks, prefilter)
    peeled = peel_on_ranks(
        comm, part, threads, memory, queries, batch, ks, least
    )
    with phase("components"):
        join = link_pairs if threads == 1 else hook_pairs
        edges, trussness = peeled.edges_in(ks[0])
        parent = np.arange(part.n, dtype=np.uint32)
        found: list[Vertices] = []
        groups = {}
        for each in reversed(ks):
            new_edges = take_new(edges, trussness, each)
            if allreduce(comm, len(new_edges)):
                join(parent, new_edges)
                labels = merge_forests(comm, parent)  # Send and Recv
                if labels is not None:
                    found = members(labels)
            groups[each] = list(found)
        return dict(reversed(groups.items()))


# The options, and checking the value.


def ascending(k: Ks) -> list[int]:
    is_several = isinstance(k, Iterable) and not isinstance(k, str)
    given = list(k) if is_several else [k]  # type: ignore[arg-type]
    if not given:
        raise InputError(
            f"{k!r} holds no k. Give a number, or a range such as range(3, 7)."
        )
    return sorted({require_count("k", each, least=0) for each in given})


def min_degree(ks: list[int], prefilter: bool) -> int:
    """A vertex of a k-truss has at least k - 1 neighbors."""
    return min(ks[0] - 1, NEVER) if prefilter else 0


def expected_groups(graph: Graph, k: Ks) -> Groups:
    """By the reference trussness, and SciPy's components."""
    from scipy.sparse.csgraph import connected_components

    edges = graph.edges()
    trussness = truss_reference.trussness(graph)
    found = {}
    for each in ascending(k):
        sources, targets = edges[trussness >= each].T
        kept = Graph.from_edges(sources, targets, graph.n)
        _, labels = connected_components(kept.to_scipy(), directed=False)
        lists: dict[int, list[int]] = {}
        for v in np.flatnonzero(kept.degrees).tolist():
            lists.setdefault(labels[v], []).append(v)
        found[each] = [np.array(group) for group in lists.values()]
    return found


def verify(graph: Graph, value: Groups, k: Ks) -> bool:
    fault = difference(value, expected_groups(graph, k), "groups")
    if fault:
        raise WrongAnswer(f"{fault}.")
    return True
