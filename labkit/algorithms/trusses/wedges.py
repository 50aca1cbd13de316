"""Finding triangles. Two edges u->v and u->w with v < w are a *wedge*, and v->w closes it.

So one sorted list of u's edges asks many questions at once: each entry v asks about all the entries
after it. Questions are grouped by v. We mark v's own edges once, and then every wedge costs a
single look at a mark. Each v belongs to one thread, and each thread counts in a row of its own.
"""

from dataclasses import dataclass

import numpy as np
from numba import prange

from labkit.algorithms.trusses.ordering import Oriented
from labkit.compiling import Array, kernel, parallel_kernel
from labkit.parallel.notes import count
from labkit.parallel.prefetch import prefetch
from labkit.parallel.sorting import sort_pieces

ALIVE = 2**32 - 1  # the removal time of an edge that is still there


@dataclass
class Wedges:
    """Lists of edges, and those of their entries that ask about a vertex of this part."""

    graph: Oriented
    heads: Array
    ends: Array
    questions: Array  # (the vertex's place in the part) * 2**32 + entry, in a piece for each thread
    cuts: Array

    @classmethod
    def of(cls, graph: Oriented, heads: Array, ends: Array, threads: int) -> "Wedges":
        questions = np.empty(len(heads) + 1, np.int64)
        cuts = deal_questions(heads, ends, graph.local_of, threads, questions)
        sort_pieces(questions, cuts[:-1], np.diff(cuts))
        return cls(graph, heads, ends, questions[: cuts[-1]], cuts)

    @property
    def arrays(self) -> tuple[Array, Array, Array, Array, Array, Array]:
        """What the kernels below take first."""
        graph = self.graph
        return graph.offsets, graph.heads, self.heads, self.ends, self.questions, self.cuts

    def closed(self) -> int:
        """How many of the wedges are triangles."""
        work = np.zeros(len(self.cuts) - 1, np.int64)
        total = count_closed(*self.arrays, len(self.graph.local_of), work)
        count(work)
        return total

    def add_hits(self, closing: Array, asking: Array, removed: Array | None = None) -> None:
        """For every triangle, add 1 to its closing edge and to its two entries, in the thread's row.

        `removed` leaves out the edges that are gone. It needs lists that begin with the part's own.
        """
        work = np.zeros(len(self.cuts) - 1, np.int64)
        times = np.empty(0, np.uint32) if removed is None else removed
        tally(*self.arrays, len(self.graph.local_of), times, closing, asking, work)
        count(work)


@kernel
def deal_questions(
    heads: Array, ends: Array, local_of: Array, threads: int, questions: Array
) -> Array:
    """Deal the vertices out by their numbers, like cards, so that every thread gets some hubs."""
    cuts, thread_of = np.zeros(threads + 1, np.int64), np.arange(1024) % threads
    if threads > 1:  # each hand begins where the one before it will end
        for j, v in enumerate(heads):
            cuts[thread_of[v % 1024] + 1] += (local_of[v] >= 0) & (j + 1 < ends[j])
        cuts = cuts.cumsum()
    free = cuts.copy()
    free[threads] = len(heads)
    for j, v in enumerate(heads):
        asks, t = (local_of[v] >= 0) & (j + 1 < ends[j]), thread_of[v % 1024]
        # No branch to mispredict: an entry that asks nothing goes to the spare place at the end.
        questions[free[t if asks else threads]] = np.int64(local_of[v]) << 32 | j
        free[t] += asks
    cuts[threads] = free[threads - 1]
    return cuts


@kernel
def move_marks(
    marks: Array, offsets: Array, own: Array, old: int, new: int, removed: Array
) -> None:
    """Unmark vertex `old`'s edges, and mark `new`'s: marks[w] is 1 + the edge to w, or 0."""
    if old >= 0:
        for g in range(offsets[old], offsets[old + 1]):
            marks[own[g]] = 0
    for g in range(offsets[new], offsets[new + 1]):
        marks[own[g]] = g + 1 if len(removed) == 0 or removed[g] == ALIVE else 0


@kernel
def question_at(questions: Array, i: int, heads: Array, ends: Array) -> tuple[int, int]:
    """The i-th question's vertex and entry. Lists lie anywhere, so send for a later one now."""
    soon = questions[min(i + 8, len(questions) - 1)] & 0xFFFFFFFF
    prefetch(ends, soon)
    for line in (0, 16, 32):
        prefetch(heads, soon + line)
    return questions[i] >> 32, questions[i] & 0xFFFFFFFF


@kernel
def count_share(
    offsets: Array, own: Array, heads: Array, ends: Array, questions: Array, n: int
) -> tuple[int, int]:
    marks, marked, triangles, wedges = np.zeros(n, np.uint8), -1, 0, 0
    for q in range(len(questions)):
        v, j = question_at(questions, q, heads, ends)
        if v != marked:
            for w in own[offsets[max(marked, 0)] : offsets[marked + 1]]:
                marks[w] = 0
            for w in own[offsets[v] : offsets[v + 1]]:
                marks[w] = 1
            marked = v
        for f in range(np.uint64(j + 1), np.uint64(ends[j])):
            prefetch(heads, f + np.uint64(48))
            triangles += int(marks[heads[f]])
        wedges += ends[j] - j - 1
    return triangles, wedges


@parallel_kernel
def count_closed(
    offsets: Array, own: Array, heads: Array, ends: Array,
    questions: Array, cuts: Array, n: int, work: Array,
) -> int:  # fmt: skip
    total = 0
    for t in prange(len(work)):  # omp parallel reduction(+:total)
        mine = count_share(offsets, own, heads, ends, questions[cuts[t] : cuts[t + 1]], n)
        total += mine[0]
        work[t] = mine[1]
    return total


@kernel
def closers(marks: Array, heads: Array, j: int, end: int, removed: Array, found: Array) -> int:
    """Put in `found` the entries after j whose wedge with j is closed. Return how many."""
    size = np.uint32(0)
    if len(removed) == 0:
        for f in range(np.uint64(j + 1), np.uint64(end)):
            prefetch(heads, f + np.uint64(48))
            found[size] = f
            size = np.uint32(size + (marks[heads[f]] != 0))  # no branch to mispredict
    elif removed[j] == ALIVE:
        for f in range(np.uint64(j + 1), np.uint64(end)):
            prefetch(heads, f + np.uint64(48))
            found[size] = f
            size = np.uint32(size + ((marks[heads[f]] != 0) & (removed[f] == ALIVE)))
    return int(size)


@kernel
def tally_share(
    offsets: Array, own: Array, heads: Array, ends: Array, questions: Array,
    n: int, removed: Array, closing: Array, asking: Array,
) -> int:  # fmt: skip
    marks, found, marked, wedges = np.zeros(n, np.uint32), np.empty(n, np.uint32), -1, 0
    for q in range(len(questions)):
        v, j = question_at(questions, q, heads, ends)
        if v != marked:
            move_marks(marks, offsets, own, marked, v, removed)
            marked = v
        size = closers(marks, heads, j, ends[j], removed, found)
        asking[j] += size
        for i in range(size):
            asking[found[i]] += 1
            closing[np.uint32(marks[heads[found[i]]] - 1)] += 1
        wedges += ends[j] - j - 1
    return wedges


@parallel_kernel
def tally(
    offsets: Array, own: Array, heads: Array, ends: Array, questions: Array, cuts: Array,
    n: int, removed: Array, closing: Array, asking: Array, work: Array,
) -> None:  # fmt: skip
    for t in prange(len(work)):  # omp parallel private(marks)
        mine = questions[cuts[t] : cuts[t + 1]]
        work[t] = tally_share(offsets, own, heads, ends, mine, n, removed, closing[t], asking[t])
