"""The buffer (upper-case) collectives that combine data with an op."""

from __future__ import annotations

import itertools

import numpy as np

from labkit.compiling import Array
from labkit.errors import Deadlock
from labkit.runtime.tracing.traffic import in_place
from labkit.simulator import costs
from labkit.simulator.mpi.buffers import READ, WRITE, Buffer, Operand
from labkit.simulator.mpi.collectives import sendable
from labkit.simulator.mpi.joining import Combine, Combined, Joining, Member
from labkit.simulator.mpi.operations import Operation
from labkit.simulator.mpi.ops import RealOp, in_pairs, name_of_op
from labkit.simulator.mpi.real_mpi import MPI, BufferSpec, Op


class Reductions(Member):
    """Part of a communicator. `start_Scan` starts `Scan` and `Iscan`."""

    def _reduction(
        self,
        sendbuf: BufferSpec,
        receive: Buffer | None,
        op: Op,
        share_out: Combine,
        key: object = None,
        count: int | None = None,
    ) -> Operation:
        """Check the arguments, and join.

        share_out   gets each rank's operand
        key         must be the same on all ranks
        count       of the items that are sent, if fewer are received
        """
        send = receive if receive and in_place(sendbuf) else sendable(sendbuf)
        if receive and send is not receive:
            send.require_apart(receive)
            if receive.element is not None and send.element != receive.element:
                receive.require_element(send.element)
            needed = count or receive.count
            if send.datatype != receive.datatype or send.count != needed:
                raise ValueError(
                    f"The array to send has {send.count} of "
                    f"{send.datatype.name}, and the one to receive needs "
                    f"{needed} of {receive.datatype.name}."
                )
        if not isinstance(op, RealOp):
            raise TypeError(
                "For arrays, op must be an MPI.Op. Make one with MPI.Op.Create."
            )
        if op.is_predefined:
            # Every rank must refuse an op that does not fit the datatype.
            empty = [None, 0, send.datatype]
            op.Reduce_local(empty, empty)

        def combine(operands: list[Operand]) -> Combined:
            _require_alike(operands)
            return share_out(operands)

        deliver = receive.write if receive else _discard
        key = (key, name_of_op(op))
        given = send.operand()
        return Joining(self, key, given, combine, deliver, (send, receive))

    def start_Reduce(
        self,
        sendbuf: BufferSpec,
        recvbuf: BufferSpec,
        op: Op = MPI.SUM,
        root: int = 0,
    ) -> Operation:
        def share_out(operands: list[Operand]) -> Combined:
            total = _total(operands, op)
            return [total] * self.size, costs.reduce(self.size, len(total))

        is_root = self.rank == self.require_root(root)
        receive = Buffer(recvbuf, WRITE) if is_root else None
        return self._reduction(sendbuf, receive, op, share_out, root)

    def start_Allreduce(
        self, sendbuf: BufferSpec, recvbuf: BufferSpec, op: Op = MPI.SUM
    ) -> Operation:
        def share_out(operands: list[Operand]) -> Combined:
            total = _total(operands, op)
            return [total] * self.size, costs.tree(self.size, len(total))

        return self._reduction(sendbuf, Buffer(recvbuf, WRITE), op, share_out)

    def start_Scan(
        self,
        sendbuf: BufferSpec,
        recvbuf: BufferSpec,
        op: Op = MPI.SUM,
        exclusive: bool = False,
    ) -> Operation:
        def share_out(operands: list[Operand]) -> Combined:
            for earlier, later in itertools.pairwise(operands):
                op.Reduce_local(earlier, later)
            totals = [_without_gaps(operand) for operand in operands]
            cost = costs.tree(self.size, len(totals[0]))
            if exclusive:
                return [None, *totals[:-1]], cost
            return totals, cost

        return self._reduction(sendbuf, Buffer(recvbuf, WRITE), op, share_out)

    def start_Exscan(
        self, sendbuf: BufferSpec, recvbuf: BufferSpec, op: Op = MPI.SUM
    ) -> Operation:
        return self.start_Scan(sendbuf, recvbuf, op, exclusive=True)

    def start_Reduce_scatter(
        self,
        sendbuf: BufferSpec,
        recvbuf: BufferSpec,
        recvcounts: list[int] | None = None,
        op: Op = MPI.SUM,
    ) -> Operation:
        receive = Buffer(recvbuf, WRITE)
        if recvcounts is None:
            recvcounts = self._ask_for_counts(receive.count)
        sizes = [int(count) * receive.datatype.size for count in recvcounts]
        if in_place(sendbuf):
            expected = sum(sizes)
        else:
            expected = sizes[self.rank % len(sizes)]
        if len(sizes) != self.size or sum(receive.sizes) != expected:
            raise ValueError(
                "Give one count for each rank, and a buffer with room for its "
                "own."
            )

        def share_out(operands: list[Operand]) -> Combined:
            pieces = np.split(_total(operands, op), np.cumsum(sizes)[:-1])
            return pieces, costs.gather(sizes)

        return self._reduction(
            sendbuf, receive, op, share_out, tuple(sizes), int(sum(recvcounts))
        )

    def _ask_for_counts(self, own_count: int) -> list[int]:
        """As mpi4py does, first ask all ranks what they have room for."""

        def combine(counts: list[int]) -> Combined:
            return [counts] * self.size, costs.tree(self.size)

        return Joining(self, (), own_count, combine).complete()

    def start_Reduce_scatter_block(
        self, sendbuf: BufferSpec, recvbuf: BufferSpec, op: Op = MPI.SUM
    ) -> Operation:
        count = Buffer(recvbuf, WRITE).count
        if in_place(sendbuf):
            count //= self.size
        counts = [count] * self.size
        return self.start_Reduce_scatter(sendbuf, recvbuf, counts, op)


def _discard(total: Array) -> None:
    """A rank that is not the root receives nothing."""


def _require_alike(operands: list[Operand]) -> None:
    shapes = [
        (count, datatype.size, datatype.typechar)
        for _, count, datatype in operands
    ]
    if len(set(shapes)) > 1:
        other = next(i for i, shape in enumerate(shapes) if shape != shapes[0])
        _, count, datatype = operands[0]
        _, its_count, its_datatype = operands[other]
        raise Deadlock(
            f"Mismatched sizes: rank 0 contributes {count} of {datatype.name}, "
            f"and rank {other} {its_count} of {its_datatype.name}. They must "
            "be alike."
        )


def _total(operands: list[Operand], op: Op) -> Array:
    def combine(first: Operand, second: Operand) -> Operand:
        op.Reduce_local(first, second)
        return second

    return _without_gaps(in_pairs(operands, combine))


def _without_gaps(operand: Operand) -> Array:
    memory, _, datatype = operand
    if datatype.is_predefined and datatype.size == datatype.extent:
        return memory
    return Buffer(operand, READ).read()
