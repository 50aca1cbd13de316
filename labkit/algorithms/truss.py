"""Each edge's trussness, in the order of the undirected `edges()`.

The k-truss is the largest subgraph in which every edge lies in at least k-2 triangles, as in
networkx (the course's k is our k-2). An edge's trussness is the largest k whose truss holds it.
We count the triangles once, and then peel the edges of least support, again and again.
"""

from collections.abc import Sequence

import numpy as np

from labkit.algorithms.algorithm import difference
from labkit.algorithms.trusses import reference
from labkit.algorithms.trusses.index import MEMORY
from labkit.algorithms.trusses.peeling import Tuning, start_peeling
from labkit.algorithms.trusses.queries import BATCH
from labkit.compiling import Array
from labkit.errors import WrongAnswer
from labkit.graph.graph import Graph
from labkit.graph.partition import Part, whole
from labkit.parallel.exchange import Comm


def decompose(comm: Comm, part: Part, tuning: Tuning) -> tuple[Array, Array]:
    """This part's edges, and the trussness of each."""
    peeler = start_peeling(comm, part, tuning)
    k, before = 3, -1
    while left := peeler.peel(k):
        # After a k that removed nothing, jump to the first truss that the weakest edge is not in.
        k, before = peeler.weakest() + 3 if left == before else k + 1, left
    return peeler.graph.endpoints(), peeler.trussness


def assemble(values: Sequence[tuple[Array, Array]], parts: Sequence[Part] = ()) -> Array:
    """Put the parts' edges in sorted order."""
    ends, trussness = (np.concatenate(arrays) for arrays in zip(*values, strict=True))
    u, v = ends.T.astype(np.int64)
    return trussness[np.argsort(np.minimum(u, v) << 32 | np.maximum(u, v))]


def serial(graph: Graph, memory: int = MEMORY) -> Array:
    """`memory` bounds the bytes of stored triangles. With too few, they are listed several times."""
    return assemble([decompose(None, whole(graph), Tuning(1, memory))])


def threaded(graph: Graph, threads: int, memory: int = MEMORY) -> Array:
    return assemble([decompose(None, whole(graph), Tuning(threads, memory))])


def mpi(
    comm: Comm, part: Part, threads: int = 1, memory: int = MEMORY,
    queries: str = "collective", batch: int = BATCH,
) -> tuple[Array, Array]:  # fmt: skip
    return decompose(comm, part, Tuning(threads, memory, queries, batch))


def verify(graph: Graph, trussness: Array) -> bool:
    """Check against a peeling of one edge at a time."""
    if wrong := difference(trussness, reference.trussness(graph), "trussness"):
        raise WrongAnswer(f"{wrong}.")
    return True
