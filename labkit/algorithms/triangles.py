"""The number of triangles.

Edges point from lower degree to higher, and a triangle is a wedge u->v, u->w that v->w closes: see
trusses/wedges.py. Ranks close the wedges that they can, and ask v's owner about the others.
"""

from labkit.algorithms.trusses import reference
from labkit.algorithms.trusses.ordering import orient
from labkit.algorithms.trusses.queries import BATCH, Conversation
from labkit.algorithms.trusses.wedges import Wedges, count_share
from labkit.errors import WrongAnswer
from labkit.graph.graph import Graph
from labkit.graph.partition import Part, whole
from labkit.parallel.exchange import Comm, allreduce
from labkit.parallel.notes import count, phase


def serial(graph: Graph) -> int:
    upward = orient(None, whole(graph), 1)
    with phase("wedges"):
        triangles, wedges = count_share(
            *Wedges.of(upward, upward.heads, upward.ends, 1).arrays[:-1], graph.n
        )
        count(wedges)
    return triangles


def threaded(graph: Graph, threads: int) -> int:
    upward = orient(None, whole(graph), threads)
    with phase("wedges"):
        return Wedges.of(upward, upward.heads, upward.ends, threads).closed()


def mpi(
    comm: Comm, part: Part, threads: int = 1, queries: str = "collective", batch: int = BATCH
) -> int:
    """queries="async" sends them by Isend and Iprobe. `batch` bounds the words sent at a time."""
    upward = orient(comm, part, threads)
    with phase("wedges"):
        here = Wedges.of(upward, upward.heads, upward.ends, threads).closed()
        talk = Conversation(comm, upward, threads, keep=False)
        talk.run(queries, batch)
        return allreduce(comm, here + talk.triangles)


def verify(graph: Graph, triangles: int) -> bool:
    """Check by intersecting the two lists of every edge, which meets each triangle three times."""
    if triangles != (expected := reference.supports(graph).sum() // 3):
        raise WrongAnswer(f"There are {expected:,} triangles, not {triangles}.")
    return True
