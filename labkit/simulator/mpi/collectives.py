"""The buffer (upper-case) collectives that move data without combining it."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from labkit.compiling import Array, kernel
from labkit.runtime.tracing.traffic import in_place
from labkit.simulator import costs
from labkit.simulator.mpi.buffers import READ, WRITE, Buffer, Element
from labkit.simulator.mpi.joining import Combine, Combined, Joining, Key, Member
from labkit.simulator.mpi.operations import Operation
from labkit.simulator.mpi.real_mpi import MPI, BufferSpec, mpi_error


@dataclass(eq=False)
class Packet:
    """Blocks on their way, end to end, with their senders' dtypes."""

    data: Array
    sizes: list[int]
    elements: set[Element]

    @classmethod
    def of(cls, buffer: Buffer) -> Packet:
        data = buffer.read()
        return cls(data, buffer.sizes, {buffer.element} if len(data) else set())

    @classmethod
    def joined(cls, packets: Sequence[Packet]) -> Packet:
        """A copy of the packets, in which each of them is one block."""
        blocks = [packet.data for packet in packets]
        data = np.concatenate([np.empty(0, np.uint8), *blocks])
        elements = set().union(*(packet.elements for packet in packets))
        return cls(data, [len(block) for block in blocks], elements)

    def blocks(self) -> list[Packet]:
        ends = np.cumsum(self.sizes).tolist()
        return [
            Packet(self.data[end - size : end], [size], self.elements)
            for end, size in zip(ends, self.sizes, strict=True)
        ]

    def into(self, buffer: Buffer, senders: Sequence[int]) -> None:
        if len(self.data):
            for element in self.elements:
                buffer.require_element(element)
        buffer.require_sizes(self.sizes, senders)
        buffer.write(self.data)


class Collectives(Member):
    """Part of a communicator. `start_Bcast` starts `Bcast` and `Ibcast`."""

    def _move(
        self,
        key: Key,
        send: Buffer | None,
        receive: Buffer | None,
        combine: Combine,
        senders: Sequence[int],
        given: Packet | None = None,
    ) -> Operation:
        """With MPI.IN_PLACE, the rank has a `given` and no `send`."""
        if send and receive:
            send.require_apart(receive)
        if send:
            given = Packet.of(send)

        def deliver(packet: Packet) -> None:
            if receive:
                packet.into(receive, senders)

        return Joining(self, key, given, combine, deliver, (send, receive))

    def start_Barrier(self) -> Operation:
        def combine(nothing: list[None]) -> Combined:
            return nothing, costs.tree(self.size)

        return Joining(self, (), None, combine)

    def start_Bcast(self, buf: BufferSpec, root: int = 0) -> Operation:
        def combine(packets: list[Packet]) -> Combined:
            packet = Packet.joined([packets[root]])
            return [packet] * self.size, costs.tree(self.size, len(packet.data))

        is_root = self.rank == self.require_root(root)
        send = Buffer(buf, READ) if is_root else None
        receive = None if is_root else Buffer(buf, WRITE)
        senders = [self.context.members[root]]
        return self._move((root,), send, receive, combine, senders)

    def _gather(
        self,
        sendbuf: BufferSpec,
        recvbuf: BufferSpec,
        root: int | None,
        form: str,
    ) -> Operation:
        """Without a root, all ranks receive."""

        def combine(packets: list[Packet]) -> Combined:
            packet = Packet.joined(packets)
            return [packet] * self.size, costs.gather(packet.sizes, root)

        receives = root is None or self.rank == self.require_root(root)
        receive = Buffer(recvbuf, WRITE, self.size, form) if receives else None
        senders = self.context.members
        if receive and in_place(sendbuf):
            own = Packet.of(receive).blocks()[self.rank]
            return self._move((root,), None, receive, combine, senders, own)
        return self._move((root,), sendable(sendbuf), receive, combine, senders)

    def start_Gather(
        self, sendbuf: BufferSpec, recvbuf: BufferSpec, root: int = 0
    ) -> Operation:
        return self._gather(sendbuf, recvbuf, root, "")

    def start_Gatherv(
        self, sendbuf: BufferSpec, recvbuf: BufferSpec, root: int = 0
    ) -> Operation:
        return self._gather(sendbuf, recvbuf, root, "v")

    def start_Allgather(
        self, sendbuf: BufferSpec, recvbuf: BufferSpec
    ) -> Operation:
        return self._gather(sendbuf, recvbuf, None, "")

    def start_Allgatherv(
        self, sendbuf: BufferSpec, recvbuf: BufferSpec
    ) -> Operation:
        return self._gather(sendbuf, recvbuf, None, "v")

    def start_Scatter(
        self,
        sendbuf: BufferSpec,
        recvbuf: BufferSpec,
        root: int = 0,
        form: str = "",
    ) -> Operation:
        def combine(packets: list[Packet]) -> Combined:
            whole = packets[root]
            # The root may go on before the others have their blocks.
            whole.data = whole.data.copy()
            return whole.blocks(), costs.gather(whole.sizes, root)

        is_root = self.rank == self.require_root(root)
        send = Buffer(sendbuf, READ, self.size, form) if is_root else None
        keeps_own = is_root and in_place(recvbuf)
        receive = None if keeps_own else Buffer(recvbuf, WRITE)
        senders = [self.context.members[root]]
        return self._move((root,), send, receive, combine, senders)

    def start_Scatterv(
        self, sendbuf: BufferSpec, recvbuf: BufferSpec, root: int = 0
    ) -> Operation:
        return self.start_Scatter(sendbuf, recvbuf, root, "v")

    def start_Alltoall(
        self, sendbuf: BufferSpec, recvbuf: BufferSpec, form: str = ""
    ) -> Operation:
        def combine(packets: list[Packet]) -> Combined:
            everything = Packet.joined(packets)
            sent = np.array([packet.sizes for packet in packets])
            moved = _transpose(everything.data, sent)
            # In Alltoallw, each block may have a datatype of its own.
            elements = set() if form == "w" else everything.elements
            totals = sent.sum(axis=0).tolist()
            outcomes = Packet(moved, totals, elements).blocks()
            for outcome, sizes in zip(outcomes, sent.T.tolist(), strict=True):
                outcome.sizes = sizes
            if form:
                return outcomes, costs.exchange(sent)
            return outcomes, costs.all_to_all(self.size, sent.max())

        receive = Buffer(recvbuf, WRITE, self.size, form)
        senders = self.context.members
        if in_place(sendbuf):
            own = Packet.of(receive)
            return self._move((), None, receive, combine, senders, own)
        send = Buffer(sendbuf, READ, self.size, form)
        return self._move((), send, receive, combine, senders)

    def start_Alltoallv(
        self, sendbuf: BufferSpec, recvbuf: BufferSpec
    ) -> Operation:
        return self.start_Alltoall(sendbuf, recvbuf, "v")

    def start_Alltoallw(
        self, sendbuf: BufferSpec, recvbuf: BufferSpec
    ) -> Operation:
        return self.start_Alltoall(sendbuf, recvbuf, "w")


def sendable(sendbuf: BufferSpec) -> Buffer:
    if sendbuf is MPI.IN_PLACE:
        raise mpi_error(
            MPI.ERR_BUFFER,
            "Only the root may give MPI.IN_PLACE. The others send an array.",
        )
    return Buffer(sendbuf, READ)


@kernel
def _transpose(data: Array, sent: Array) -> Array:
    """Take blocks that lie sender by sender, and order them by receiver."""
    moved = np.empty_like(data)
    starts = sent.ravel().cumsum().reshape(sent.shape) - sent
    filled = 0
    for receiver in range(len(sent)):
        for sender in range(len(sent)):
            size = sent[sender, receiver]
            block = data[starts[sender, receiver] :]
            room = moved[filled:]
            for i in range(size):
                room[i] = block[i]
            filled += size
    return moved
