"""Cartesian and graph communicators, and the collectives among neighbors."""

from __future__ import annotations

import itertools
import math
from collections import Counter
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, NamedTuple, Self

import numpy as np

from labkit.simulator import costs
from labkit.simulator.mpi.buffers import READ, WRITE, Buffer
from labkit.simulator.mpi.collectives import Packet
from labkit.simulator.mpi.comm import Comm, NewComm, add_calls, mpi_call
from labkit.simulator.mpi.joining import Combined, Joining
from labkit.simulator.mpi.messages import PROC_NULL
from labkit.simulator.mpi.objects import Objects
from labkit.simulator.mpi.operations import Operation
from labkit.simulator.mpi.real_mpi import MPI, BufferSpec, mpi_error

Block = Any  # what goes along one edge: a Packet, or a pickle
Weights = Any  # numbers, None, MPI.UNWEIGHTED or MPI.WEIGHTS_EMPTY


def _labelled(ranks: Sequence[int]) -> list[tuple[int, int]]:
    """Label the edges by their order, since two ranks may share several."""
    seen: Counter[int] = Counter()
    edges = []
    for rank in ranks:
        seen[rank] += 1
        edges.append((rank, seen[rank]))
    return edges


class Topocomm(Comm):
    is_topo = True

    def connect(
        self, sources: Sequence[int], destinations: Sequence[int]
    ) -> Self:
        self.inedges = [self._require_neighbor(rank) for rank in sources]
        self.outedges = [self._require_neighbor(rank) for rank in destinations]
        self.inoutedges = (self.inedges, self.outedges)
        self.indegree = len(sources)
        self.outdegree = len(destinations)
        self.degrees = (self.indegree, self.outdegree)
        self.incoming = _labelled(self.inedges)
        self.outgoing = _labelled(self.outedges)
        self.traffic.neighbors = self.outedges
        return self

    def _require_neighbor(self, rank: int) -> int:
        return PROC_NULL if rank == PROC_NULL else self.require_rank(rank)

    def _route(
        self,
        given: list[tuple[Topocomm, list[Block]]],
        size_of: Callable[[Block], int] = len,
    ) -> Combined:
        """Each rank gives its communicator, and one block per out-edge."""
        on_edge = {}
        sent = np.zeros((self.size, self.size), np.int64)
        for comm, blocks in given:
            for (dest, label), block in zip(comm.outgoing, blocks, strict=True):
                if dest != PROC_NULL:
                    on_edge[comm.rank, dest, label] = block
                    sent[comm.rank, dest] += size_of(block)

        outcomes = []
        for comm, _ in given:
            arrived = []
            for source, label in comm.incoming:
                block = on_edge.get((source, comm.rank, label))
                if block is None and source != PROC_NULL:
                    raise mpi_error(
                        MPI.ERR_TOPOLOGY,
                        f"Rank {comm.rank} expects an edge that rank {source} "
                        "lacks.",
                    )
                arrived.append(block)
            outcomes.append(arrived)
        return outcomes, costs.exchange(sent)

    def _neighbors(
        self, send: Buffer, receive: Buffer, same_for_all: bool
    ) -> Operation:
        def deliver(arrived: list[Packet | None]) -> None:
            # Where there is no neighbor, the buffer keeps its old block.
            kept = Packet.of(receive).blocks()
            blocks = [
                new or old for new, old in zip(arrived, kept, strict=True)
            ]
            Packet.joined(blocks).into(receive, self.inedges)

        packet = Packet.of(send)
        packet.data = packet.data.copy()
        blocks = [packet] * self.outdegree if same_for_all else packet.blocks()
        route = partial(self._route, size_of=lambda block: len(block.data))
        buffers = (send, receive)
        return Joining(self, (), (self, blocks), route, deliver, buffers)

    def start_Neighbor_allgather(
        self, sendbuf: BufferSpec, recvbuf: BufferSpec, form: str = ""
    ) -> Operation:
        send = Buffer(sendbuf, READ)
        receive = Buffer(recvbuf, WRITE, self.indegree, form)
        return self._neighbors(send, receive, same_for_all=True)

    def start_Neighbor_allgatherv(
        self, sendbuf: BufferSpec, recvbuf: BufferSpec
    ) -> Operation:
        return self.start_Neighbor_allgather(sendbuf, recvbuf, "v")

    def start_Neighbor_alltoall(
        self, sendbuf: BufferSpec, recvbuf: BufferSpec, form: str = ""
    ) -> Operation:
        send = Buffer(sendbuf, READ, self.outdegree, form)
        receive = Buffer(recvbuf, WRITE, self.indegree, form)
        return self._neighbors(send, receive, same_for_all=False)

    def start_Neighbor_alltoallv(
        self, sendbuf: BufferSpec, recvbuf: BufferSpec
    ) -> Operation:
        return self.start_Neighbor_alltoall(sendbuf, recvbuf, "v")

    def start_Neighbor_alltoallw(
        self, sendbuf: BufferSpec, recvbuf: BufferSpec
    ) -> Operation:
        return self.start_Neighbor_alltoall(sendbuf, recvbuf, "w")

    def start_neighbor_allgather(self, sendobj: object) -> Operation:
        blocks = [self.dump(sendobj)] * self.outdegree
        return self.join_objects((), (self, blocks), self._route)

    def start_neighbor_alltoall(self, sendobj: Objects) -> Operation:
        blocks = self.dump_each(sendobj, self.outdegree)
        return self.join_objects((), (self, blocks), self._route)


class Cartcomm(Topocomm):
    topology = MPI.CART

    def lay_out(self, dims: list[int], periods: list[int]) -> Cartcomm:
        self._dims = dims
        self._periods = periods
        self.dim = len(dims)
        neighbors: list[int] = []
        for direction in range(self.dim):
            neighbors.extend(self.Shift(direction, 1))
        self.connect(neighbors, neighbors)
        # What goes to the left arrives from the right, even where both are the
        # same rank. `side ^ 1` is the opposite side.
        self.outgoing = [(rank, side) for side, rank in enumerate(neighbors)]
        self.incoming = [(rank, side ^ 1) for rank, side in self.outgoing]
        return self

    @property
    def dims(self) -> list[int]:
        return list(self._dims)

    @property
    def periods(self) -> list[int]:
        return list(self._periods)

    @property
    def coords(self) -> list[int]:
        return self.Get_coords(self.rank)

    def Get_dim(self) -> int:
        return self.dim

    def Get_topo(self) -> tuple[list[int], list[int], list[int]]:
        return self.dims, self.periods, self.coords

    ndim = property(Get_dim)
    topo = property(Get_topo)

    def Get_coords(self, rank: int) -> list[int]:
        coords = np.unravel_index(self.require_rank(rank), self._dims)
        return list(map(int, coords))

    def _rank_at(self, coords: Sequence[int]) -> int:
        rank = 0
        for coordinate, length, periodic in zip(
            coords, self._dims, self._periods, strict=True
        ):
            if not (periodic or 0 <= coordinate < length):
                return PROC_NULL
            rank = rank * length + int(coordinate) % length
        return rank

    def Get_cart_rank(self, coords: Sequence[int]) -> int:
        rank = self._rank_at(coords)
        if rank == PROC_NULL:
            raise mpi_error(
                MPI.ERR_ARG,
                f"{list(coords)} lies outside the grid {self._dims}.",
            )
        return rank

    def Shift(self, direction: int, disp: int) -> tuple[int, int]:
        if not 0 <= direction < self.dim:
            raise mpi_error(
                MPI.ERR_ARG,
                f"The directions of this grid are 0..{self.dim - 1}.",
            )
        here = np.array(self.coords)
        step = np.where(np.arange(self.dim) == direction, disp, 0)
        source = self._rank_at((here - step).tolist())
        dest = self._rank_at((here + step).tolist())
        return source, dest

    @mpi_call
    def Sub(self, remain_dims: Sequence[bool]) -> Cartcomm:
        dims = []
        periods = []
        color = []  # ranks stay together if their dropped coordinates agree
        coords = self.coords
        for axis, remains in zip(range(self.dim), remain_dims, strict=True):
            if remains:
                dims.append(self._dims[axis])
                periods.append(self._periods[axis])
            else:
                color.append(coords[axis])
        grid = self.split(tuple(color), self.rank, Cartcomm)
        return grid.lay_out(dims, periods)


class Graphcomm(Topocomm):
    topology = MPI.GRAPH

    def lay_out(self, index: list[int], edges: list[int]) -> Graphcomm:
        self.index = index  # where each rank's edges end
        self.edges = edges
        self.topo = (index, edges)
        self.nnodes = len(index)
        self.nedges = len(edges)
        self.dims = (self.nnodes, self.nedges)
        self.neighbors = self.Get_neighbors(self.rank)
        self.nneighbors = len(self.neighbors)
        return self.connect(self.neighbors, self.neighbors)

    def Get_dims(self) -> tuple[int, int]:
        return self.dims

    def Get_topo(self) -> tuple[list[int], list[int]]:
        return self.topo

    def Get_neighbors(self, rank: int) -> list[int]:
        rank = self.require_rank(rank)
        start = self.index[rank - 1] if rank > 0 else 0
        return self.edges[start : self.index[rank]]

    def Get_neighbors_count(self, rank: int) -> int:
        return len(self.Get_neighbors(rank))


class Distgraphcomm(Topocomm):
    topology = MPI.DIST_GRAPH
    weights: tuple[list[int], list[int]] | None = None

    def Get_dist_neighbors_count(self) -> tuple[int, int, bool]:
        return self.indegree, self.outdegree, self.weights is not None

    def Get_dist_neighbors(self) -> tuple[list[int], list[int], Weights]:
        return self.inedges, self.outedges, self.weights


def _first_ranks(
    comm: Comm, count: int, kind: type[Comm], shape: object
) -> NewComm:
    if not 0 < count <= comm.size:
        raise mpi_error(
            MPI.ERR_ARG,
            f"This topology needs {count} ranks, and there are {comm.size}.",
        )
    color = 0 if comm.rank < count else None
    return comm.split(color, comm.rank, kind, shape)


def _weights(given: Weights) -> list[int] | None:
    if given is None or given is MPI.UNWEIGHTED:
        return None
    return [] if given is MPI.WEIGHTS_EMPTY else list(given)


def Create_cart(
    comm: Comm, dims: Sequence[int], periods: Any = None, reorder: bool = False
) -> NewComm:
    dims = list(map(int, dims))
    if np.ndim(periods) == 0:  # one value for all dimensions
        periods = [periods] * len(dims)
    periods = [1 if periodic else 0 for periodic in periods]
    if len(periods) != len(dims):
        raise ValueError(
            f"periods needs {len(dims)} items, one for each dimension."
        )
    grid = _first_ranks(comm, math.prod(dims), Cartcomm, (dims, periods))
    return grid.lay_out(dims, periods) if grid else MPI.COMM_NULL


def Create_graph(
    comm: Comm,
    index: Sequence[int],
    edges: Sequence[int],
    reorder: bool = False,
) -> NewComm:
    index = list(map(int, index))
    edges = list(map(int, edges))
    if index[:1] == [0] and index[-1] == len(edges):
        index = index[1:]  # mpi4py allows a zero in front
    graph = _first_ranks(comm, len(index), Graphcomm, (index, edges))
    return graph.lay_out(index, edges) if graph else MPI.COMM_NULL


def Create_dist_graph_adjacent(
    comm: Comm,
    sources: Sequence[int] | None,
    destinations: Sequence[int] | None,
    sourceweights: Weights = None,
    destweights: Weights = None,
    info: object = None,
    reorder: bool = False,
) -> NewComm:
    graph = comm.split(0, comm.rank, Distgraphcomm)
    if _weights(sourceweights) is not None:
        graph.weights = (_weights(sourceweights), _weights(destweights))
    return graph.connect(
        [] if sources is None else sources,
        [] if destinations is None else destinations,
    )


class Edge(NamedTuple):
    source: int
    dest: int
    weight: int


def Create_dist_graph(
    comm: Comm,
    sources: Sequence[int],
    degrees: Sequence[int],
    destinations: Sequence[int],
    weights: Weights = None,
    info: object = None,
    reorder: bool = False,
) -> NewComm:
    """Any rank may name any edge, so all ranks first learn all edges."""

    def combine(given: list[list[Edge]]) -> Combined:
        all_edges = list(itertools.chain(*given))
        return [all_edges] * comm.size, costs.tree(comm.size)

    tails = np.repeat(np.array(sources, int), degrees).tolist()
    weights = _weights(weights)
    rows = zip(tails, destinations, weights or [1] * len(tails), strict=True)
    named_here = [Edge(*row) for row in rows]
    edges = Joining(comm, (), named_here, combine).complete()

    incoming = [edge for edge in edges if edge.dest == comm.rank]
    outgoing = [edge for edge in edges if edge.source == comm.rank]
    return Create_dist_graph_adjacent(
        comm,
        [edge.source for edge in incoming],
        [edge.dest for edge in outgoing],
        None if weights is None else [edge.weight for edge in incoming],
        [edge.weight for edge in outgoing],
    )


add_calls(Topocomm)

# These are methods of Comm. They stand here because they need its subclasses.
for _constructor in (
    Create_cart,
    Create_graph,
    Create_dist_graph_adjacent,
    Create_dist_graph,
):
    setattr(Comm, _constructor.__name__, mpi_call(_constructor))
