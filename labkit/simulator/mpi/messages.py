"""Sends and receives on virtual ranks, with MPI's rules for matching them."""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from labkit.errors import RunError
from labkit.simulator.model import AWAIT, JOIN, MATCH, RENDEZVOUS, SEND
from labkit.simulator.mpi.buffers import WRITE, Buffer
from labkit.simulator.mpi.operations import (
    Operation,
    current_rank,
    off_the_clock,
    on_the_clock,
)
from labkit.simulator.mpi.real_mpi import (
    MPI,
    BufferSpec,
    Imitation,
    Status,
    mpi_error,
)
from labkit.simulator.mpi.requests import Request
from labkit.simulator.mpi.world import Rank

ANY_SOURCE = MPI.ANY_SOURCE
ANY_TAG = MPI.ANY_TAG
PROC_NULL = MPI.PROC_NULL


class Mailbox:
    """One rank's unmatched messages and receives, in one communicator."""

    def __init__(self, rank: Rank) -> None:
        self.rank = rank
        self.messages: list[Send] = []
        self.receives: list[Receive] = []

    def find(self, source: int, tag: int) -> Send | None:
        for message in self.messages:
            if message.fits(source, tag):
                return message
        return None

    def arrive(self, message: Send) -> None:
        for receive in self.receives:
            if message.fits(*receive.wanted):
                self.receives.remove(receive)
                receive.match(message)
                return
        self.messages.append(message)
        self.rank.wake(self.rank.world.now)  # it may be probing

    def post(self, receive: Receive) -> None:
        message = self.find(*receive.wanted)
        if message:
            self.messages.remove(message)
            receive.match(message)
        else:
            self.receives.append(receive)


class Send(Operation):
    """A message, from the rank that the communicator numbers `origin`.

    element   the dtype of an array, or `object` for a pickle
    waits     whether the send is done only once a receive has matched it
    """

    def __init__(
        self,
        rank: Rank,
        to: Mailbox,
        origin: int,
        tag: int,
        data: Any,
        element: Any,
        waits: bool,
    ) -> None:
        super().__init__(rank)
        self.origin = origin
        self.sent_tag = tag  # `self.tag` is for the sender's own status
        self.data = data
        self.element = element
        self.waits = waits
        if to.rank is rank:
            self.transfer = rank.log.new_transfer()
        else:
            self.transfer = rank.log.new_transfer(latencies=1, nbytes=len(data))
        rank.note(SEND, self.transfer)
        self.done_at = None if waits else rank.clock
        rank.world.at(rank.log.clocks.arrival[self.transfer], to.arrive, self)

    def fits(self, source: int, tag: int) -> bool:
        if source not in (ANY_SOURCE, self.origin):
            return False
        return tag in (ANY_TAG, self.sent_tag)

    def announce(self, operation: Operation) -> None:
        """Tell a receive or a probe what its status is to say."""
        operation.source = self.origin
        operation.tag = self.sent_tag
        operation.nbytes = len(self.data)

    def finish(self) -> None:
        if self.waits:
            self.rank.note(AWAIT, self.transfer)


class Receive(Operation):
    """A receive of at most `room` bytes: into a buffer, or of an object."""

    message: Send | None = None

    def __init__(self, rank: Rank, buffer: Buffer | None, room: float) -> None:
        super().__init__(rank)
        self.buffer = buffer
        self.room = room
        self.done_at = None
        self.transfer = rank.log.new_transfer()
        rank.note(JOIN, self.transfer)
        self.posted = rank.clock
        if buffer:
            self.buffers = [buffer]
            rank.receiving[self] = None

    def post(self, mailbox: Mailbox, source: int, tag: int) -> Receive:
        self.mailbox = mailbox
        self.wanted = (source, tag)
        self.rank.world.at(self.posted, mailbox.post, self)
        return self

    def match(self, message: Send) -> None:
        rank = self.rank
        self.message = message
        rank.world.polls = 0
        message.announce(self)
        kind = RENDEZVOUS if message.waits else MATCH
        rank.log.add(
            kind, rank.number, rank.phase, self.transfer, message.transfer
        )
        ends = rank.log.clocks.end
        if message.waits:
            message.done_at = ends[message.transfer]
            message.rank.wake(max(message.done_at, rank.world.now))
        self.done_at = ends[self.transfer]
        rank.wake(max(self.done_at, rank.world.now))

    def cancel(self) -> None:
        self.rank.catch_up()
        if self.done_at is None:
            self.mailbox.receives.remove(self)
            self.done_at = self.rank.clock
            self.cancelled = True
            self.rank.receiving.pop(self, None)

    def finish(self) -> Any:
        self.rank.receiving.pop(self, None)
        message = self.message
        if not message:  # it was cancelled
            return None
        self.rank.note(AWAIT, self.transfer)
        data = message.data
        if len(data) > self.room:
            raise self._too_long(message)

        if self.buffer:
            if message.element is object:
                if self.buffer.element is not None:
                    raise _other_kind_of_call(message)
            elif len(data):
                self.buffer.require_element(message.element)
            self.buffer.write(np.frombuffer(data, np.uint8))
            return None

        if not len(data):
            return None
        try:
            return on_the_clock(self.rank, MPI.pickle.loads, data)
        except Exception:
            if message.element is object:
                raise
            raise _other_kind_of_call(message) from None

    def _too_long(self, message: Send) -> Exception:
        size = len(message.data)
        if self.buffer:
            fix = "Send the size first, or probe for it."
        else:
            fix = (
                "Use recv, or give irecv more room: "
                f"comm.irecv({2 * size}, ...)."
            )
        return mpi_error(
            MPI.ERR_TRUNCATE,
            f"Rank {message.rank.number} sent {size} bytes, and the buffer "
            f"holds {self.room}. {fix}",
        )


def _other_kind_of_call(message: Send) -> RunError:
    return RunError(
        f"Rank {message.rank.number} sent this message with the other kind of "
        "call. Pair Send with Recv for arrays (upper case), and send with recv "
        "for Python objects (lower case)."
    )


class SendAndReceive(Operation):
    """A send and a receive, as one operation."""

    def __init__(self, send: Operation, receive: Operation) -> None:
        self.send = send
        self.receive = receive
        self.rank = send.rank
        self.call = send.call
        self.buffers = [*send.buffers, *receive.buffers]

    @property
    def done_at(self) -> float | None:  # type: ignore[override]
        if self.send.done_at is None or self.receive.done_at is None:
            return None
        return max(self.send.done_at, self.receive.done_at)

    def finish(self) -> Any:
        self.send.finish()
        return self.receive.finish()

    def describe(self, status: Status) -> None:
        self.receive.describe(status)


def null_operation(rank: Rank) -> Operation:
    """A send to MPI.PROC_NULL, or a receive from it."""
    operation = Operation(rank)
    operation.source = PROC_NULL
    return operation


class Message(metaclass=Imitation):
    """`MPI.Message`: what a matched probe has taken out of the mailbox.

    A message from MPI.PROC_NULL has no `send`. One that has been received has
    no `rank` either.
    """

    send: Send | None
    rank: Any

    def __init__(
        self, send: Send | Message | None = None, rank: Rank | None = None
    ) -> None:
        if isinstance(send, Message):
            self.send = send.send
            self.rank = send.rank
        elif send is MPI.MESSAGE_NO_PROC:
            self.send = None
            self.rank = current_rank()
        else:
            self.send = send or None  # MPI.MESSAGE_NULL is false
            self.rank = rank

    def __bool__(self) -> bool:
        return self.rank is not None

    def __eq__(self, other: object) -> bool:
        if isinstance(other, Message):
            return self.send is other.send and self.rank is other.rank
        if self.send:
            return False
        return other == (MPI.MESSAGE_NO_PROC if self else MPI.MESSAGE_NULL)

    def __reduce__(self) -> tuple[type, tuple]:
        if self.send:
            raise ValueError("A matched message cannot be pickled or copied.")
        return Message, (MPI.MESSAGE_NO_PROC if self else MPI.MESSAGE_NULL,)

    @off_the_clock
    def _receive(self, buf: BufferSpec, is_object: bool) -> Request:
        operation = null_operation(self.rank)
        if self.send:
            buffer = None if is_object else Buffer(buf, WRITE)
            room = buffer.sizes[0] if buffer else math.inf
            operation = Receive(self.rank, buffer, room)
            operation.match(self.send)
        self.send = None
        self.rank = None
        return Request(operation)

    def Irecv(self, buf: BufferSpec) -> Request:
        return self._receive(buf, is_object=False)

    def irecv(self) -> Request:
        return self._receive(None, is_object=True)

    def Recv(self, buf: BufferSpec, status: Status = None) -> None:
        self.Irecv(buf).Wait(status)

    def recv(self, status: Status = None) -> Any:
        return self.irecv().wait(status)

    @staticmethod
    def Probe(comm: Any, *args: object, **kwargs: object) -> Message:
        return comm.Mprobe(*args, **kwargs)

    @staticmethod
    def Iprobe(comm: Any, *args: object, **kwargs: object) -> Message | None:
        return comm.Improbe(*args, **kwargs)

    probe = Probe
    iprobe = Iprobe
