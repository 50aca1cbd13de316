"""The truss course's binary format, in little-endian 32-bit integers (words).

.gra   n, m, and then a record for each vertex: its id, its degree, and its
       neighbors
.dat   the header file: the byte offset of each vertex's record, so that a
       rank reads only its own
"""

from pathlib import Path

import numpy as np

from labkit.compiling import Array, kernel
from labkit.errors import InputError
from labkit.files import atomic_write, refuse_existing
from labkit.graph.csr import runs
from labkit.graph.formats.source import Source
from labkit.graph.graph import Graph

WORD = np.dtype("<u4")
WORD_BYTES = WORD.itemsize
FIRST_RECORD = 2  # after n and m
FIRST_NEIGHBOR = 2  # in a record, after the id and the degree
AGAIN = "The file is damaged or cut short: get it again."


def _words(source: Source) -> Array:
    data = source.as_array()
    if len(data) % WORD_BYTES:
        raise source.error(
            f"{len(data):,} bytes are no whole number of integers. {AGAIN}"
        )
    return data.view(WORD)


class Records:
    """A .gra file, and the word at which each vertex's record begins.

    These places come from the header file, or else from a walk over all the
    records.
    """

    def __init__(self, source: Source, header: Source | None = None) -> None:
        self.source = source
        self.words = _words(source)
        self.n = int(self.words[0]) if len(self.words) else 0
        if len(self.words) < FIRST_RECORD + FIRST_NEIGHBOR * self.n:
            raise source.error(
                f"it is too short for the vertices that it claims. {AGAIN}"
            )
        source.require_room(self.n)
        if header is None:
            self.places = self._places_by_walking()
        else:
            self.places = self._places_from(header)

    def _places_by_walking(self) -> Array:
        places, end = _walk(self.words, self.n)
        if end != len(self.words) or (places < 0).any():
            byte = WORD_BYTES * min(end, len(self.words))
            raise self.source.error(
                f"the record at byte {byte:,} is wrong. {AGAIN}"
            )
        return places

    def _places_from(self, header: Source) -> Array:
        offsets = _words(header).astype(np.int64)
        places, remainders = np.divmod(offsets, WORD_BYTES)
        if len(places) != self.n or remainders.any():
            raise header.error(
                f"this is not the header of {self.source.path}, with its "
                f"{self.n:,} vertices."
            )
        return places

    def degrees(self) -> Array:
        """The degrees, from the distances between records: none is read."""
        order = np.argsort(self.places, kind="stable")
        lengths = np.diff(self.places[order], append=len(self.words))
        degrees = np.empty(self.n, np.int64)
        degrees[order] = lengths - FIRST_NEIGHBOR
        if (degrees < 0).any() or (self.places < FIRST_RECORD).any():
            raise self.source.error(
                f"the header points outside its records. {AGAIN}"
            )
        return degrees

    def arcs(self, vertices: Array) -> tuple[Array, Array]:
        """The tails and heads that these vertices' records list."""
        places = self.places[vertices]
        degrees = self.degrees()[vertices]
        wrong = self.words[places] != vertices
        wrong |= self.words[places + 1] != degrees
        if wrong.any():
            raise self.source.error(
                f"vertex {vertices[wrong.argmax()]}'s record is not as the "
                f"header says. The header is another graph's, or: {AGAIN}"
            )
        tails = np.repeat(vertices, degrees)
        heads = self.words[runs(places + FIRST_NEIGHBOR, degrees)]
        outside = heads >= self.n
        if outside.any():
            arc = outside.argmax()
            raise self.source.error(
                f"vertex {tails[arc]} lists {heads[arc]}, and vertices are "
                f"0..{self.n - 1}. {AGAIN}"
            )
        return tails, heads

    def one_sided(self) -> InputError:
        return self.source.error(
            f"an edge stands in only one of its ends' lists. {AGAIN}"
        )


@kernel
def _walk(words: Array, n: int) -> tuple[Array, int]:
    """Where each vertex's record is, or -1; and where the walk ended."""
    places = np.full(n, -1)
    at = FIRST_RECORD
    for _ in range(n):
        if at + FIRST_NEIGHBOR > len(words):
            break
        vertex = words[at]
        degree = words[at + 1]
        end = at + FIRST_NEIGHBOR + degree
        if vertex >= n or end > len(words):
            break
        places[vertex] = at
        at = end
    return places, at


def read(source: Source, directed: bool | None) -> Graph:
    records = Records(source)
    tails, heads = records.arcs(np.arange(records.n))
    arcs = Graph.from_edges(tails, heads, records.n, directed=True)
    if not np.array_equal(arcs.edges(), arcs.reversed().edges()):
        raise records.one_sided()
    if directed:
        return arcs
    once = tails <= heads
    return Graph.from_edges(tails[once], heads[once], records.n)


def write(graph: Graph, path: Path, header: Path, overwrite: bool) -> None:
    graph = graph.undirected()
    vertices = np.arange(graph.n)
    places = FIRST_RECORD + FIRST_NEIGHBOR * vertices + graph.offsets[:-1]
    offsets = WORD_BYTES * places
    if offsets.max(initial=0) >= 2**31:
        raise InputError(
            "This graph is too large for the 32-bit offsets of .gra. "
            "Save it as .lkg."
        )
    if not overwrite:
        refuse_existing(header)

    size = FIRST_RECORD + FIRST_NEIGHBOR * graph.n + len(graph.neighbors)
    words = np.empty(size, WORD)
    words[0] = graph.n
    words[1] = graph.m
    words[places] = vertices
    words[places + 1] = graph.degrees
    words[runs(places + FIRST_NEIGHBOR, graph.degrees)] = graph.neighbors
    with (
        atomic_write(path, overwrite) as draft,
        atomic_write(header, overwrite) as header_draft,
    ):
        draft.write_bytes(words.tobytes())
        header_draft.write_bytes(offsets.astype(WORD).tobytes())
