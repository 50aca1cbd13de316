"""Cartesian and graph communicators on virtual ranks, and the collectives among neighbors."""

from __future__ import annotations

import math
from collections import Counter
from collections.abc import Sequence
from typing import Any

import numpy as np

from labkit.simulator import costs
from labkit.simulator.mpi.buffers import MPI, Buffer
from labkit.simulator.mpi.collectives import Joining, Packet
from labkit.simulator.mpi.comm import Comm, add_calls, mpi_call
from labkit.simulator.mpi.requests import Operation, mpi_error

PROC_NULL = MPI.PROC_NULL


def _numbered(ranks: Sequence[int]) -> list[tuple[int, int]]:
    """Several edges between two ranks are told apart by their order."""
    seen: Counter[int] = Counter()
    return [(rank, seen.update([rank]) or seen[rank]) for rank in ranks]


class Topocomm(Comm):
    is_topo = True

    def connect(
        self, sources: Sequence[int], destinations: Sequence[int]
    ) -> Any:
        self.inedges, self.outedges = (
            [
                PROC_NULL if rank == PROC_NULL else self.require_rank(rank)
                for rank in ranks
            ]
            for ranks in (sources, destinations)
        )
        self.indegree, self.outdegree = self.degrees = (
            len(sources),
            len(destinations),
        )
        self.inoutedges, self.traffic.neighbors = (
            (self.inedges, self.outedges),
            self.outedges,
        )
        self.incoming, self.outgoing = (
            _numbered(self.inedges),
            _numbered(self.outedges),
        )
        return self

    def _route(
        self, given: list[Any], size: Any
    ) -> tuple[list[Any], costs.Cost]:
        """Each rank gives its communicator, and a block for each of its out-edges."""
        blocks, sent = {}, np.zeros((self.size, self.size), np.int64)
        for comm, its in given:
            for (rank, label), block in zip(comm.outgoing, its, strict=True):
                if rank != PROC_NULL:
                    blocks[comm.rank, rank, label] = block
                    sent[comm.rank, rank] += size(block)
        edges = [
            [(rank, comm.rank, label) for rank, label in comm.incoming]
            for comm, _ in given
        ]
        if missing := [
            e
            for its in edges
            for e in its
            if e[0] != PROC_NULL and e not in blocks
        ]:
            source, rank, _ = missing[0]
            raise mpi_error(
                MPI.ERR_TOPOLOGY,
                f"Rank {rank} expects an edge that rank {source} lacks.",
            )
        return [
            [blocks.get(edge) for edge in its] for its in edges
        ], costs.exchange(sent)

    def _neighbors(
        self, send: Buffer, receive: Buffer, same_for_all: bool
    ) -> Operation:
        def deliver(arrived: list[Packet | None]) -> None:
            kept = Packet.of(
                receive
            ).blocks()  # where there is no neighbor, nothing changes
            packet = Packet.joined(
                [new or old for new, old in zip(arrived, kept, strict=True)]
            )
            packet.into(receive, self.inedges)

        packet = Packet.of(send)
        packet.data = packet.data.copy()
        blocks = [packet] * self.outdegree if same_for_all else packet.blocks()
        return Joining(
            self, (), (self, blocks), lambda given: self._route(given, lambda block: len(block.data)),
            deliver, (send, receive),
        )  # fmt: skip

    def start_Neighbor_allgather(
        self, sendbuf: Any, recvbuf: Any, form: str = ""
    ) -> Operation:
        return self._neighbors(
            Buffer(sendbuf, False),
            Buffer(recvbuf, True, self.indegree, form),
            True,
        )

    def start_Neighbor_allgatherv(
        self, sendbuf: Any, recvbuf: Any
    ) -> Operation:
        return self.start_Neighbor_allgather(sendbuf, recvbuf, "v")

    def start_Neighbor_alltoall(
        self, sendbuf: Any, recvbuf: Any, form: str = ""
    ) -> Operation:
        send = Buffer(sendbuf, False, self.outdegree, form)
        return self._neighbors(
            send, Buffer(recvbuf, True, self.indegree, form), False
        )

    def start_Neighbor_alltoallv(self, sendbuf: Any, recvbuf: Any) -> Operation:
        return self.start_Neighbor_alltoall(sendbuf, recvbuf, "v")

    def start_Neighbor_alltoallw(self, sendbuf: Any, recvbuf: Any) -> Operation:
        return self.start_Neighbor_alltoall(sendbuf, recvbuf, "w")

    def start_neighbor_allgather(self, sendobj: Any) -> Operation:
        blocks = [self.dump(sendobj)] * self.outdegree
        return self.join_objects(
            (), (self, blocks), lambda given: self._route(given, len)
        )

    def start_neighbor_alltoall(self, sendobj: Any) -> Operation:
        blocks = self.dump_each(sendobj, self.outdegree)
        return self.join_objects(
            (), (self, blocks), lambda given: self._route(given, len)
        )


class Cartcomm(Topocomm):
    topology = MPI.CART

    def lay_out(self, dims: list[int], periods: list[int]) -> Cartcomm:
        self._dims, self._periods, self.dim = dims, periods, len(dims)
        neighbors = [
            rank
            for direction in range(self.dim)
            for rank in self.Shift(direction, 1)
        ]
        self.connect(neighbors, neighbors)
        # What goes to the left arrives from the right, even where both are the same rank.
        self.outgoing = [(rank, side) for side, rank in enumerate(neighbors)]
        self.incoming = [
            (rank, side ^ 1) for side, rank in enumerate(neighbors)
        ]
        return self

    def Get_dim(self) -> int:
        return self.dim

    def Get_topo(self) -> tuple[list[int], list[int], list[int]]:
        return list(self._dims), list(self._periods), self.Get_coords(self.rank)

    def Get_coords(self, rank: int) -> list[int]:
        return [
            *map(int, np.unravel_index(self.require_rank(rank), self._dims))
        ]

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
        if (rank := self._rank_at(coords)) == PROC_NULL:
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
        here, step = (
            np.array(self.coords),
            disp * (np.arange(self.dim) == direction),
        )
        return self._rank_at((here - step).tolist()), self._rank_at(
            (here + step).tolist()
        )

    @mpi_call
    def Sub(self, remain_dims: Sequence[bool]) -> Cartcomm:
        kept = [
            d
            for d, remains in zip(range(self.dim), remain_dims, strict=True)
            if remains
        ]
        color = tuple(c for d, c in enumerate(self.coords) if d not in kept)
        sub = self.split(color, self.rank, Cartcomm)
        return sub.lay_out(
            [self._dims[d] for d in kept], [self._periods[d] for d in kept]
        )

    ndim, topo = property(Get_dim), property(Get_topo)
    dims, periods, coords = (
        property(lambda self, i=i: self.topo[i]) for i in range(3)
    )  # type: ignore[misc]


class Graphcomm(Topocomm):
    topology = MPI.GRAPH

    def lay_out(self, index: list[int], edges: list[int]) -> Graphcomm:
        self.index, self.edges = self.topo = index, edges
        self.nnodes, self.nedges = self.dims = len(index), len(edges)
        self.neighbors = self.Get_neighbors(self.rank)
        self.nneighbors = len(self.neighbors)
        return self.connect(self.neighbors, self.neighbors)

    def Get_dims(self) -> tuple[int, int]:
        return self.dims

    def Get_topo(self) -> tuple[list[int], list[int]]:
        return self.topo

    def Get_neighbors(self, rank: int) -> list[int]:
        return self.edges[
            [0, *self.index][self.require_rank(rank)] : self.index[rank]
        ]

    def Get_neighbors_count(self, rank: int) -> int:
        return len(self.Get_neighbors(rank))


class Distgraphcomm(Topocomm):
    topology = MPI.DIST_GRAPH
    weights: tuple[list[int], list[int]] | None = None

    def Get_dist_neighbors_count(self) -> tuple[int, int, bool]:
        return self.indegree, self.outdegree, self.weights is not None

    def Get_dist_neighbors(self) -> tuple[list[int], list[int], Any]:
        return self.inedges, self.outedges, self.weights


def _first_ranks(comm: Comm, count: int, kind: type[Comm], shape: Any) -> Any:
    if not 0 < count <= comm.size:
        raise mpi_error(
            MPI.ERR_ARG,
            f"This topology needs {count} ranks, and there are {comm.size}.",
        )
    return comm.split(0 if comm.rank < count else None, comm.rank, kind, shape)


def _weights(given: Any) -> list[int] | None:
    if given is None or given is MPI.UNWEIGHTED:
        return None
    return [] if given is MPI.WEIGHTS_EMPTY else list(given)


def Create_cart(
    comm: Comm, dims: Any, periods: Any = None, reorder: bool = False
) -> Any:
    dims = [*map(int, dims)]
    wraps = [
        int(bool(each))
        for each in (
            [periods] * len(dims) if np.ndim(periods) == 0 else periods
        )
    ]
    if len(wraps) != len(dims):
        raise ValueError(
            f"periods needs {len(dims)} items, one for each dimension."
        )
    grid = _first_ranks(comm, math.prod(dims), Cartcomm, (dims, wraps))
    return grid and grid.lay_out(dims, wraps)


def Create_graph(
    comm: Comm, index: Any, edges: Any, reorder: bool = False
) -> Any:
    index, edges = [*map(int, index)], [*map(int, edges)]
    if index[:1] == [0] and index[-1] == len(
        edges
    ):  # mpi4py allows a zero in front
        index = index[1:]
    graph = _first_ranks(comm, len(index), Graphcomm, (index, edges))
    return graph and graph.lay_out(index, edges)


def Create_dist_graph_adjacent(
    comm: Comm, sources: Any, destinations: Any, sourceweights: Any = None,
    destweights: Any = None, info: Any = None, reorder: bool = False,
) -> Any:  # fmt: skip
    graph = comm.split(0, comm.rank, Distgraphcomm)
    if _weights(sourceweights) is not None:
        graph.weights = _weights(sourceweights), _weights(destweights)
    return graph.connect(
        [] if sources is None else sources,
        [] if destinations is None else destinations,
    )


def Create_dist_graph(
    comm: Comm, sources: Any, degrees: Any, destinations: Any,
    weights: Any = None, info: Any = None, reorder: bool = False,
) -> Any:  # fmt: skip
    def combine(given: list[Any]) -> Any:
        return [
            [edge for its in given for edge in its]
        ] * comm.size, costs.tree(comm.size)

    tails = np.repeat(np.array(sources, int), degrees).tolist()
    mine = list(
        zip(
            tails,
            destinations,
            _weights(weights) or [1] * len(tails),
            strict=True,
        )
    )
    edges = Joining(comm, (), mine, combine).complete()
    ins, outs = (
        [edge for edge in edges if edge[end] == comm.rank] for end in (1, 0)
    )
    its = [
        None if _weights(weights) is None else [e[2] for e in each]
        for each in (ins, outs)
    ]
    sources, destinations = (
        [edge[0] for edge in ins],
        [edge[1] for edge in outs],
    )
    return Create_dist_graph_adjacent(
        comm, sources, destinations, its[0], its[1]
    )


add_calls(Topocomm)
for _constructor in (
    Create_cart,
    Create_graph,
    Create_dist_graph_adjacent,
    Create_dist_graph,
):
    setattr(Comm, _constructor.__name__, mpi_call(_constructor))
