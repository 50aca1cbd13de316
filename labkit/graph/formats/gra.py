"""The truss course's binary format, in little-endian 32-bit integers.

.gra   n, m, and then a record for each vertex: its id, its degree, and its neighbors
.dat   the header file: the byte offset of each vertex's record, so that a rank reads only its own
"""

from pathlib import Path

import numpy as np

from labkit.compiling import Array, kernel
from labkit.errors import InputError
from labkit.files import atomic_write, refuse_existing
from labkit.graph.formats.source import Source
from labkit.graph.graph import Graph

WORD = np.dtype("<u4")
AGAIN = "The file is damaged or cut short: get it again."


def _words(source: Source) -> Array:
    data = source.as_array()
    if len(data) % 4:
        raise source.error(
            f"{len(data):,} bytes are no whole number of integers. {AGAIN}"
        )
    return data.view(WORD)


class Records:
    """A .gra file, and where each vertex's record is: from the header file, or by walking it."""

    def __init__(self, source: Source, header: Source | None = None) -> None:
        self.source, self.words = source, _words(source)
        if len(self.words) < 2 or len(self.words) < 2 + 2 * int(self.words[0]):
            raise source.error(
                f"it is too short for the vertices that it claims. {AGAIN}"
            )
        self.n = int(self.words[0])
        source.require_room(self.n)
        if header is None:
            self.places, at = _walk(self.words, self.n)
            if at != len(self.words) or (self.places < 0).any():
                raise source.error(
                    f"the record at byte {4 * min(at, len(self.words)):,} is wrong. {AGAIN}"
                )
            return
        self.places, odd = np.divmod(_words(header).astype(np.int64), 4)
        if len(self.places) != self.n or odd.any():
            raise header.error(
                f"this is not the header of {source.path}, with its {self.n:,} vertices."
            )

    def degrees(self) -> Array:
        """As the distances between the records give them, without reading any."""
        order = np.argsort(self.places, kind="stable")
        degrees = np.empty(self.n, np.int64)
        degrees[order] = np.diff(self.places[order], append=len(self.words)) - 2
        if (degrees < 0).any() or self.places.min(initial=2) != 2:
            raise self.source.error(
                f"the header points outside its records. {AGAIN}"
            )
        return degrees

    def arcs(self, vertices: Array) -> tuple[Array, Array]:
        """The tails and heads that these vertices' records list."""
        places, degrees = self.places[vertices], self.degrees()[vertices]
        if (
            wrong := (self.words[places] != vertices)
            | (self.words[places + 1] != degrees)
        ).any():
            raise self.source.error(
                f"vertex {vertices[wrong.argmax()]}'s record is not as the header says. The header "
                f"is another graph's, or: {AGAIN}"
            )
        shifts = np.repeat(places + 2 - (degrees.cumsum() - degrees), degrees)
        tails, heads = (
            np.repeat(vertices, degrees),
            self.words[shifts + np.arange(len(shifts))],
        )
        if (wrong := heads >= self.n).any():
            raise self.source.error(
                f"vertex {tails[wrong.argmax()]} lists {heads[wrong.argmax()]}, and vertices are "
                f"0..{self.n - 1}. {AGAIN}"
            )
        return tails, heads

    def one_sided(self) -> InputError:
        return self.source.error(
            f"an edge stands in only one of its ends' lists. {AGAIN}"
        )


@kernel
def _walk(words: Array, n: int) -> tuple[Array, int]:
    places, at = np.full(n, -1), 2
    for _ in range(n):
        if (
            at + 2 > len(words)
            or words[at] >= n
            or at + 2 + words[at + 1] > len(words)
        ):
            break
        places[words[at]] = at
        at += 2 + words[at + 1]
    return places, at


def read(source: Source, directed: bool | None) -> Graph:
    records = Records(source)
    tails, heads = records.arcs(np.arange(records.n))
    arcs = Graph.from_edges(tails, heads, records.n, directed=True)
    if not np.array_equal(arcs.edges(), arcs.reversed().edges()):
        raise records.one_sided()
    once = tails <= heads
    return (
        arcs
        if directed
        else Graph.from_edges(tails[once], heads[once], records.n)
    )


def write(graph: Graph, path: Path, header: Path, overwrite: bool) -> None:
    graph = graph.undirected()
    places = 2 + 2 * np.arange(graph.n) + graph.offsets[:-1]
    if 4 * places.max(initial=0) >= 2**31:
        raise InputError(
            "This graph is too large for the 32-bit offsets of .gra. Save it as .lkg."
        )
    if not overwrite:
        refuse_existing(header)
    words = np.empty(2 + 2 * graph.n + len(graph.neighbors), WORD)
    words[:2] = graph.n, graph.m
    words[places], words[places + 1] = np.arange(graph.n), graph.degrees
    shifts = np.repeat(places + 2 - graph.offsets[:-1], graph.degrees)
    words[shifts + np.arange(2 * graph.m)] = graph.neighbors
    with (
        atomic_write(path, overwrite) as records,
        atomic_write(header, overwrite) as offsets,
    ):
        records.write_bytes(words.tobytes())
        offsets.write_bytes((4 * places).astype(WORD).tobytes())
