"""Groups: the connected components of the k-truss's edges, for one k or a range.

The value maps each k to a list of groups, each an ascending array of vertices, ordered by their
smallest. Vertices of too low a degree go first (the prefilter). Then we peel for each k in turn,
and join what is left by union-find; ranks merge their forests in pairs.
"""

import numbers
from collections.abc import Iterable, Iterator

import numpy as np
from numba import prange

from labkit.algorithms.algorithm import difference
from labkit.algorithms.trusses import reference
from labkit.algorithms.trusses.index import MEMORY
from labkit.algorithms.trusses.peeling import Tuning, start_peeling
from labkit.algorithms.trusses.queries import BATCH
from labkit.algorithms.unionfind import flatten, hook, link_pairs, merge_forests
from labkit.compiling import Array, parallel_kernel
from labkit.errors import InputError, WrongAnswer, require_count
from labkit.graph.graph import Graph
from labkit.graph.partition import Part, whole
from labkit.parallel.exchange import Comm
from labkit.parallel.notes import phase

Ks = int | Iterable[int]
Groups = dict[int, list[Array]]


def each_k(k: Ks) -> list[int]:
    given = k if isinstance(k, Iterable) and not isinstance(k, numbers.Number | str) else [k]
    if not (ks := sorted({require_count("k", each, least=0) for each in given})):
        raise InputError(f"{k!r} holds no k. Give a number, or a range such as range(3, 7).")
    return ks


def find_groups(
    comm: Comm, part: Part, k: Ks, tuning: Tuning, prefilter: bool
) -> Iterator[tuple[int, list[Array]]]:
    """Each k with its groups. Among ranks, only rank 0 learns them."""
    ks = each_k(k)
    peeler = start_peeling(comm, part, tuning, min(ks[0] - 1, part.n) if prefilter else 0)
    ends, before, found = peeler.graph.endpoints(), -1, []
    for k in ks:  # the groups change only if this k peels something, and edges were left to peel
        if before and (left := peeler.peel(min(k, part.n + 1))) != before:
            with phase("components"):
                found = components(comm, part.n, ends[peeler.trussness == 0], tuning.threads)
            before = left
        yield k, list(found)


def components(comm: Comm, n: int, edges: Array, threads: int) -> list[Array]:
    parent = np.arange(n, dtype=np.uint32)
    join = link_pairs if threads == 1 else hook_pairs
    join(parent, edges)
    flatten(parent)
    labels = parent if comm is None else merge_forests(comm, parent)
    return [] if labels is None else members(labels)


@parallel_kernel
def hook_pairs(parent: Array, edges: Array) -> None:
    for e in prange(len(edges)):  # omp parallel for
        hook(parent, edges[e, 0], edges[e, 1])


def members(labels: Array) -> list[Array]:
    """The vertices of each label, leaving out those that are alone."""
    sizes = np.bincount(labels)
    grouped = np.flatnonzero(sizes[labels] > 1)
    grouped = grouped[np.argsort(labels[grouped], kind="stable")]
    ends = sizes[sizes > 1].cumsum().tolist()
    return [grouped[a:b] for a, b in zip([0, *ends], ends, strict=False)]


def serial(graph: Graph, k: Ks, prefilter: bool = True, memory: int = MEMORY) -> Groups:
    return dict(find_groups(None, whole(graph), k, Tuning(1, memory), prefilter))


def threaded(
    graph: Graph, threads: int, k: Ks, prefilter: bool = True, memory: int = MEMORY
) -> Groups:
    return dict(find_groups(None, whole(graph), k, Tuning(threads, memory), prefilter))


def mpi(
    comm: Comm, part: Part, k: Ks, prefilter: bool = True, threads: int = 1,
    memory: int = MEMORY, queries: str = "collective", batch: int = BATCH,
) -> Groups:  # fmt: skip
    return dict(find_groups(comm, part, k, Tuning(threads, memory, queries, batch), prefilter))


def plain_groups(graph: Graph, k: Ks) -> Groups:
    """By the reference trussness, and SciPy's components."""
    from scipy.sparse.csgraph import connected_components

    edges, trussness, found = graph.edges(), reference.trussness(graph), {}
    for each in each_k(k):
        src, dst = edges[trussness >= each].T
        truss = Graph.from_edges(src, dst, graph.n)
        lists: dict[int, list[int]] = {}
        labels = connected_components(truss.to_scipy(), directed=False)[1].tolist()
        for v in np.flatnonzero(truss.degrees).tolist():
            lists.setdefault(labels[v], []).append(v)
        found[each] = [np.array(group) for group in lists.values()]
    return found


def verify(graph: Graph, value: Groups, k: Ks) -> bool:
    if wrong := difference(value, plain_groups(graph, k), "groups"):
        raise WrongAnswer(f"{wrong}.")
    return True
