"""Building each rank's part from edges that were read on other ranks."""

import numpy as np

from labkit.compiling import Array
from labkit.graph.graph import adjacency
from labkit.graph.partition import Part, Partition
from labkit.parallel.exchange import Comm, exchange


class PartBuilder:
    """All ranks call `add` together, each with the edges that it has read."""

    def __init__(
        self, comm: Comm, partition: Partition, directed: bool
    ) -> None:
        self.comm = comm
        self.partition = partition
        self.directed = directed
        self.arrived = [np.empty((0, 2), np.uint32)]

    def add(self, src: Array, dst: Array) -> None:
        arcs = np.column_stack([src, dst]).astype(np.uint32)
        if not self.directed:
            arcs = arcs[src != dst]
            arcs = np.concatenate([arcs, arcs[:, ::-1]])
        owners = self.partition.owner(arcs[:, 0])
        self.arrived.append(exchange(self.comm, arcs, owners))

    def finish(self) -> Part:
        arcs = np.concatenate(self.arrived)
        self.arrived = []  # frees the pieces
        return part_of(self.partition, self.comm.rank, arcs[:, 0], arcs[:, 1])


def part_of(
    partition: Partition, rank: int, tails: Array, heads: Array
) -> Part:
    """A rank's part, from the arcs that leave its vertices, each taken once."""
    vertices = partition.vertices(rank)
    rows = partition.position(tails) - partition.starts[rank]
    offsets, neighbors = adjacency(rows, heads, len(vertices))
    return Part(rank, partition, vertices, offsets, neighbors)
