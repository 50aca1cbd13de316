"""Collectives on virtual ranks: each gives its data, and the last to arrive works out who gets what."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from labkit.compiling import Array, kernel
from labkit.errors import Deadlock
from labkit.runtime.tracing.patching import stand_in
from labkit.runtime.tracing.traffic import in_place
from labkit.simulator import costs
from labkit.simulator.model import AWAIT, COMPLETE, JOIN
from labkit.simulator.mpi.buffers import MPI, Buffer
from labkit.simulator.mpi.messages import Mailbox, PointToPoint
from labkit.simulator.mpi.requests import Operation, mpi_error, on_the_clock
from labkit.simulator.mpi.world import World

Combine = Callable[
    [list[Any]], tuple[Sequence[Any], costs.Cost]
]  # gives each rank's outcome
RealOp: Any = MPI.Op


class Context:
    """What the ranks of one communicator share. `members` are their numbers in the world."""

    def __init__(self, world: World, members: Sequence[int]) -> None:
        self.members = list(members)
        self.mailboxes = [Mailbox(world.ranks[number]) for number in members]
        self.collectives: dict[int, Collective] = {}  # by how many came before
        self.subgroups: dict[Any, Context] = {}  # for Create_group


class Collective:
    """One collective, as ranks arrive at it."""

    def __init__(self, first: Joining, world: World) -> None:
        self.call, self.key, self.first = (
            first.call,
            first.key,
            first.rank.number,
        )
        self.transfer = world.log.new_transfer()
        self.joined: dict[int, Joining] = {}


class Joining(Operation):
    """One rank's part in a collective. All ranks must have the same `key`."""

    outcome: Any = None

    def __init__(
        self, comm: Collectives, key: tuple[Any, ...], given: Any, combine: Combine,
        deliver: Callable[[Any], Any] | None = None, buffers: Sequence[Buffer | None] = (),
    ) -> None:  # fmt: skip
        super().__init__(rank := comm.me)
        world, pending, number = (
            rank.world,
            comm.context.collectives,
            comm.joined,
        )
        self.done_at, self.given, self.deliver = None, given, deliver
        self.key = (self.call.name.replace("barrier", "Barrier"), *key)
        self.buffers = [buffer for buffer in buffers if buffer]
        comm.joined += 1
        if (collective := pending.get(number)) is None:
            collective = pending[number] = Collective(self, world)
            world.open_collectives.add(collective)
        self.transfer = collective.transfer
        rank.note(JOIN, self.transfer)
        collective.joined[comm.rank] = self
        if self.key != collective.key and not world.mismatch:
            detail = (
                " with other arguments"
                if str(self.call) == str(collective.call)
                else ""
            )
            world.mismatch = (
                f"Mismatched collectives: where rank {collective.first} called {collective.call}, "
                f"rank {rank.number} called {self.call}{detail}.\n"
            )
        if len(collective.joined) == comm.size and not world.mismatch:
            world.open_collectives.remove(pending.pop(number))
            self._carry_out(collective, combine)

    def _carry_out(self, collective: Collective, combine: Combine) -> None:
        rank, size, seconds = self.rank, len(collective.joined), 0.0
        everyone = [collective.joined[place] for place in range(size)]
        given = [each.given for each in everyone]
        if (
            "reduce" in self.call.name.lower()
            or "scan" in self.call.name.lower()
        ):
            before = rank.computed
            outcomes, cost = on_the_clock(rank, combine, given)
            # We have made p - 1 combinations in a row. Real ranks make one in each round.
            seconds = (
                (rank.computed - before) / max(size - 1, 1) * costs.rounds(size)
            )
            rank.computed = before
        else:
            outcomes, cost = combine(given)
        latencies, nbytes = cost
        rank.log.set_cost(self.transfer, latencies, nbytes, seconds)
        rank.log.add(COMPLETE, rank.number, rank.phase, self.transfer)
        end = rank.log.clocks.end[self.transfer]
        for each, outcome in zip(everyone, outcomes, strict=True):
            each.given, each.outcome, each.done_at = None, outcome, end
            each.rank.wake(end)

    def guard(self) -> None:
        super().guard()
        if self.buffers:
            self.rank.receiving[self] = None

    def finish(self) -> Any:
        self.rank.receiving.pop(self, None)
        self.rank.note(AWAIT, self.transfer)
        outcome, self.outcome = self.outcome, None
        return (
            self.deliver(outcome)
            if self.deliver and outcome is not None
            else outcome
        )


class UserOp(RealOp):
    """What `MPI.Op.Create` gives. mpi4py has room for 32 in a process, and ranks may be many."""

    function: Any

    def __new__(cls, function: Any, commute: bool = False) -> UserOp:
        op = super().__new__(cls)
        op.function, op.commute = function, commute
        return op

    def __bool__(self) -> bool:
        return self.function is not None

    def __call__(self, a: Any, b: Any) -> Any:
        return self.function(a, b, None)

    def Reduce_local(self, inbuf: Any, inoutbuf: Any) -> None:
        first, second = Buffer(inbuf, False), Buffer(inoutbuf, True)
        length = first.count * first.datatype.extent
        a, b = (
            MPI.buffer(each.memory)[each.start :][:length]
            for each in (first, second)
        )
        if length:
            self.function(a, b, first.datatype)

    def Is_commutative(self) -> bool:
        return self.commute

    def Free(self) -> None:
        self.function = None

    free, is_commutative, is_predefined = Free, property(Is_commutative), False


def _copy_op(cls: type, op: Any = None) -> Any:
    return op if type(op) is UserOp else RealOp(op)


Op = stand_in(RealOp, Create=UserOp, __new__=_copy_op)


def name_of_op(op: Any) -> Any:
    """The same on all ranks, if they mean the same."""
    return (
        op.handle
        if isinstance(op, RealOp) and op.is_predefined
        else "the user's"
    )


def in_pairs(items: list[Any], combine: Callable[[Any, Any], Any]) -> Any:
    """Reduce in the order of a binomial tree, so that floats are rounded as on real ranks."""
    while len(items) > 1:
        pairs = zip(items[::2], items[1::2], strict=False)
        items = [combine(a, b) for a, b in pairs] + items[len(items) // 2 * 2 :]
    return items[0]


class Packet:
    """Blocks on their way, end to end; and the dtypes that their senders had."""

    def __init__(
        self, data: Array, sizes: list[int], elements: set[Any]
    ) -> None:
        self.data, self.sizes, self.elements = data, sizes, elements

    @classmethod
    def of(cls, buffer: Buffer) -> Packet:
        data = buffer.read()
        return cls(data, buffer.sizes, {buffer.element} if len(data) else set())

    @classmethod
    def joined(cls, packets: Sequence[Packet]) -> Packet:
        data = np.concatenate(
            [np.empty(0, np.uint8), *(packet.data for packet in packets)]
        )
        elements = set().union(*(packet.elements for packet in packets))
        return cls(data, [len(packet.data) for packet in packets], elements)

    def blocks(self) -> list[Packet]:
        ends = np.cumsum(self.sizes).tolist()
        return [
            Packet(self.data[end - size : end], [size], self.elements)
            for end, size in zip(ends, self.sizes, strict=True)
        ]

    def into(self, buffer: Buffer, senders: Sequence[int]) -> None:
        for element in self.elements if len(self.data) else ():
            buffer.require_element(element)
        buffer.require_sizes(self.sizes, senders)
        buffer.write(self.data)


@kernel
def _transpose(data: Array, sent: Array) -> Array:
    """Blocks that lie sender by sender, put receiver by receiver."""
    moved, starts, at = (
        np.empty_like(data),
        sent.ravel().cumsum().reshape(sent.shape) - sent,
        0,
    )
    for receiver in range(len(sent)):
        for sender in range(len(sent)):
            block, size = (
                data[starts[sender, receiver] :],
                sent[sender, receiver],
            )
            room = moved[at:]
            for i in range(size):
                room[i] = block[i]
            at += size
    return moved


class Collectives(PointToPoint):
    """Part of a communicator: the upper-case collectives. `start_Bcast` starts `Bcast` and `Ibcast`."""

    context: Context
    joined = 0  # how many collectives this rank has started here

    def require_root(self, root: int) -> int:
        return self.require_rank(root, MPI.ERR_ROOT)

    def _move(
        self, key: tuple[Any, ...], send: Buffer | None, receive: Buffer | None,
        combine: Combine, senders: Sequence[int], given: Packet | None = None,
    ) -> Operation:  # fmt: skip
        if send and receive:
            send.require_apart(receive)

        def deliver(packet: Packet) -> None:
            if receive:
                packet.into(receive, senders)

        given = Packet.of(send) if send else given
        return Joining(self, key, given, combine, deliver, (send, receive))

    def start_Barrier(self) -> Operation:
        return Joining(
            self, (), None, lambda given: (given, costs.tree(self.size))
        )

    def start_Bcast(self, buf: Any, root: int = 0) -> Operation:
        def combine(packets: list[Packet]) -> Any:
            packet = Packet.joined([packets[root]])
            return [packet] * self.size, costs.tree(self.size, len(packet.data))

        buffer = Buffer(buf, self.rank != self.require_root(root))
        send, receive = (buffer, None) if self.rank == root else (None, buffer)
        return self._move(
            (root,), send, receive, combine, [self.context.members[root]]
        )

    def _gather(
        self, sendbuf: Any, recvbuf: Any, root: int | None, form: str
    ) -> Operation:
        def combine(packets: list[Packet]) -> Any:
            packet = Packet.joined(packets)
            return [packet] * self.size, costs.gather(packet.sizes, root)

        receives = root is None or self.rank == self.require_root(root)
        receive = Buffer(recvbuf, True, self.size, form) if receives else None
        if receive and in_place(sendbuf):
            own = Packet.of(receive).blocks()[self.rank]
            return self._move(
                (root,), None, receive, combine, self.context.members, own
            )
        return self._move(
            (root,), _sendable(sendbuf), receive, combine, self.context.members
        )

    def start_Gather(
        self, sendbuf: Any, recvbuf: Any, root: int = 0
    ) -> Operation:
        return self._gather(sendbuf, recvbuf, root, "")

    def start_Gatherv(
        self, sendbuf: Any, recvbuf: Any, root: int = 0
    ) -> Operation:
        return self._gather(sendbuf, recvbuf, root, "v")

    def start_Allgather(self, sendbuf: Any, recvbuf: Any) -> Operation:
        return self._gather(sendbuf, recvbuf, None, "")

    def start_Allgatherv(self, sendbuf: Any, recvbuf: Any) -> Operation:
        return self._gather(sendbuf, recvbuf, None, "v")

    def start_Scatter(
        self, sendbuf: Any, recvbuf: Any, root: int = 0, form: str = ""
    ) -> Operation:
        def combine(packets: list[Packet]) -> Any:
            whole = packets[root]
            whole.data = (
                whole.data.copy()
            )  # the root may go on before the others have theirs
            return whole.blocks(), costs.gather(whole.sizes, root)

        sends = self.rank == self.require_root(root)
        send = Buffer(sendbuf, False, self.size, form) if sends else None
        receive = None if sends and in_place(recvbuf) else Buffer(recvbuf, True)
        return self._move(
            (root,), send, receive, combine, [self.context.members[root]]
        )

    def start_Scatterv(
        self, sendbuf: Any, recvbuf: Any, root: int = 0
    ) -> Operation:
        return self.start_Scatter(sendbuf, recvbuf, root, "v")

    def start_Alltoall(
        self, sendbuf: Any, recvbuf: Any, form: str = ""
    ) -> Operation:
        def combine(packets: list[Packet]) -> Any:
            everything, sent = (
                Packet.joined(packets),
                np.array([each.sizes for each in packets]),
            )
            moved = Packet(
                _transpose(everything.data, sent),
                sent.sum(axis=0).tolist(),
                set(),
            )
            outcomes = moved.blocks()
            for outcome, sizes in zip(outcomes, sent.T.tolist(), strict=True):
                outcome.sizes = sizes
                outcome.elements = set() if form == "w" else everything.elements
            return outcomes, costs.exchange(sent) if form else costs.all_to_all(
                self.size, sent.max()
            )

        receive, members = (
            Buffer(recvbuf, True, self.size, form),
            self.context.members,
        )
        if in_place(sendbuf):
            return self._move(
                (), None, receive, combine, members, Packet.of(receive)
            )
        return self._move(
            (),
            Buffer(sendbuf, False, self.size, form),
            receive,
            combine,
            members,
        )

    def start_Alltoallv(self, sendbuf: Any, recvbuf: Any) -> Operation:
        return self.start_Alltoall(sendbuf, recvbuf, "v")

    def start_Alltoallw(self, sendbuf: Any, recvbuf: Any) -> Operation:
        return self.start_Alltoall(sendbuf, recvbuf, "w")

    def _reduction(
        self, sendbuf: Any, receive: Buffer | None, op: Any, share_out: Combine,
        key: Any = None, count: int | None = None,
    ) -> Operation:  # fmt: skip
        """`share_out` gets each rank's operand, and all ranks must have the same `key`. `count` is
        what is sent, if not what is received."""
        send = receive if receive and in_place(sendbuf) else _sendable(sendbuf)
        if receive and send is not receive:
            send.require_apart(receive)
            if receive.element is not None and send.element != receive.element:
                receive.require_element(send.element)
            if (send.datatype, send.count) != (
                receive.datatype,
                count or receive.count,
            ):
                raise ValueError(
                    f"The array to send has {send.count} of {send.datatype.name}, and the one to "
                    f"receive needs {count or receive.count} of {receive.datatype.name}."
                )
        if not isinstance(op, RealOp):
            raise TypeError(
                "For arrays, op must be an MPI.Op. Make one with MPI.Op.Create."
            )
        if (
            op.is_predefined
        ):  # every rank must refuse an op that does not fit the datatype
            op.Reduce_local([None, 0, send.datatype], [None, 0, send.datatype])

        def combine(operands: list[Any]) -> Any:
            shapes = [
                (count, datatype.size, datatype.typechar)
                for _, count, datatype in operands
            ]
            if len(set(shapes)) > 1:
                other = next(
                    i for i, shape in enumerate(shapes) if shape != shapes[0]
                )
                first, second = (
                    f"{operands[i][1]} of {operands[i][2].name}"
                    for i in (0, other)
                )
                raise Deadlock(
                    f"Mismatched sizes: rank 0 contributes {first}, and rank {other} {second}. "
                    "They must be alike."
                )
            return share_out(operands)

        deliver = receive.write if receive else lambda data: None
        return Joining(
            self,
            (key, name_of_op(op)),
            send.operand(),
            combine,
            deliver,
            (send, receive),
        )

    def start_Reduce(
        self, sendbuf: Any, recvbuf: Any, op: Any = MPI.SUM, root: int = 0
    ) -> Operation:
        def share_out(operands: list[Any]) -> Any:
            total = _total(operands, op)
            return [total] * self.size, costs.reduce(self.size, len(total))

        receive = (
            Buffer(recvbuf, True)
            if self.rank == self.require_root(root)
            else None
        )
        return self._reduction(sendbuf, receive, op, share_out, root)

    def start_Allreduce(
        self, sendbuf: Any, recvbuf: Any, op: Any = MPI.SUM
    ) -> Operation:
        def share_out(operands: list[Any]) -> Any:
            total = _total(operands, op)
            return [total] * self.size, costs.tree(self.size, len(total))

        return self._reduction(sendbuf, Buffer(recvbuf, True), op, share_out)

    def start_Scan(
        self, sendbuf: Any, recvbuf: Any, op: Any = MPI.SUM, shift: int = 0
    ) -> Operation:
        def share_out(operands: list[Any]) -> Any:
            for earlier, later in zip(operands, operands[1:], strict=False):
                op.Reduce_local(earlier, later)
            totals = [_packed(operand) for operand in operands]
            return ([None] * shift + totals)[: self.size], costs.tree(
                self.size, len(totals[0])
            )

        return self._reduction(sendbuf, Buffer(recvbuf, True), op, share_out)

    def start_Exscan(
        self, sendbuf: Any, recvbuf: Any, op: Any = MPI.SUM
    ) -> Operation:
        return self.start_Scan(sendbuf, recvbuf, op, shift=1)

    def start_Reduce_scatter(
        self,
        sendbuf: Any,
        recvbuf: Any,
        recvcounts: Any = None,
        op: Any = MPI.SUM,
    ) -> Operation:
        receive = Buffer(recvbuf, True)
        if (
            recvcounts is None
        ):  # as mpi4py does, first ask all ranks what they have room for
            recvcounts = Joining(
                self,
                (),
                receive.count,
                lambda got: ([got] * self.size, costs.tree(self.size)),
            ).complete()
        sizes = [int(count) * receive.datatype.size for count in recvcounts]
        expected = (
            sum(sizes) if in_place(sendbuf) else sizes[self.rank % len(sizes)]
        )
        if len(sizes) != self.size or sum(receive.sizes) != expected:
            raise ValueError(
                "Give one count for each rank, and a buffer with room for its own."
            )

        def share_out(operands: list[Any]) -> Any:
            pieces = np.split(_total(operands, op), np.cumsum(sizes)[:-1])
            return pieces, costs.gather(sizes)

        return self._reduction(
            sendbuf, receive, op, share_out, tuple(sizes), int(sum(recvcounts))
        )

    def start_Reduce_scatter_block(
        self, sendbuf: Any, recvbuf: Any, op: Any = MPI.SUM
    ) -> Operation:
        each = Buffer(recvbuf, True).count // (
            self.size if in_place(sendbuf) else 1
        )
        return self.start_Reduce_scatter(
            sendbuf, recvbuf, [each] * self.size, op
        )


def _sendable(sendbuf: Any) -> Buffer:
    if sendbuf is MPI.IN_PLACE:
        raise mpi_error(
            MPI.ERR_BUFFER,
            "Only the root may give MPI.IN_PLACE. The others send an array.",
        )
    return Buffer(sendbuf, False)


def _total(operands: list[Any], op: Any) -> Array:
    return _packed(in_pairs(operands, lambda a, b: op.Reduce_local(a, b) or b))


def _packed(operand: list[Any]) -> Array:
    memory, count, datatype = operand
    plain = datatype.is_predefined and datatype.size == datatype.extent
    return memory if plain else Buffer(operand, False).read()
