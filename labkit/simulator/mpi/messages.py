"""Sends, receives and probes on virtual ranks, with MPI's rules for matching them."""

from __future__ import annotations

import operator
from typing import Any

import numpy as np

from labkit.errors import RunError
from labkit.simulator.model import AWAIT, JOIN, MATCH, PROBE, RENDEZVOUS, SEND
from labkit.simulator.mpi.buffers import MPI, SELF, Buffer
from labkit.simulator.mpi.requests import (
    Operation,
    Partial,
    Request,
    mpi_error,
    off_the_clock,
    on_the_clock,
)
from labkit.simulator.mpi.world import Rank

ANY_SOURCE, ANY_TAG, PROC_NULL = MPI.ANY_SOURCE, MPI.ANY_TAG, MPI.PROC_NULL
LARGEST_TAG = SELF.Get_attr(MPI.TAG_UB) or MPI.COMM_WORLD.Get_attr(MPI.TAG_UB)
IRECV_BYTES = (
    32_768  # the room that mpi4py's `irecv` has, unless it is given a buffer
)


class Mailbox:
    """One rank's, in one communicator."""

    def __init__(self, rank: Rank) -> None:
        self.rank = rank
        self.messages: list[
            Send
        ] = []  # that have arrived, and that no receive has matched
        self.receives: list[Receive] = []  # that no message has matched

    def find(self, source: int, tag: int) -> Send | None:
        return next(
            (message for message in self.messages if message.fits(source, tag)),
            None,
        )

    def arrive(self, message: Send) -> None:
        receive = next(
            (r for r in self.receives if message.fits(*r.wanted)), None
        )
        if receive:
            self.receives.remove(receive)
            receive.match(message)
        else:
            self.messages.append(message)
            self.rank.wake(self.rank.world.now)  # it may be probing

    def post(self, receive: Receive) -> None:
        if message := self.find(*receive.wanted):
            self.messages.remove(message)
            receive.match(message)
        else:
            self.receives.append(receive)


class Send(Operation):
    """`element` is the dtype of an array, or `object` for a pickle."""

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
        self.origin, self.label, self.data, self.element = (
            origin,
            tag,
            data,
            element,
        )
        self.waits = waits  # for its receive
        if to.rank is rank:
            self.transfer = rank.log.new_transfer()
        else:
            self.transfer = rank.log.new_transfer(latencies=1, nbytes=len(data))
        rank.note(SEND, self.transfer)
        self.done_at = None if waits else rank.clock
        rank.world.at(rank.log.clocks.arrival[self.transfer], to.arrive, self)

    def fits(self, source: int, tag: int) -> bool:
        return source in (ANY_SOURCE, self.origin) and tag in (
            ANY_TAG,
            self.label,
        )

    def announce(self, operation: Operation) -> None:
        operation.source, operation.tag, operation.nbytes = (
            self.origin,
            self.label,
            len(self.data),
        )

    def finish(self) -> None:
        if self.waits:
            self.rank.note(AWAIT, self.transfer)


class Receive(Operation):
    """Into a buffer; or without one, of an object whose pickle has at most `room` bytes."""

    message: Send | None = None

    def __init__(self, rank: Rank, buffer: Buffer | None, room: float) -> None:
        super().__init__(rank)
        self.buffer, self.room, self.done_at = buffer, room, None
        self.transfer = rank.log.new_transfer()
        rank.note(JOIN, self.transfer)
        self.posted = rank.clock
        if buffer:
            self.buffers, rank.receiving[self] = [buffer], None

    def post(self, mailbox: Mailbox, source: int, tag: int) -> Receive:
        self.mailbox, self.wanted = mailbox, (source, tag)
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
            self.done_at, self.cancelled = self.rank.clock, True
            self.rank.receiving.pop(self, None)

    def finish(self) -> Any:
        self.rank.receiving.pop(self, None)
        if not (message := self.message):
            return None
        self.rank.note(AWAIT, self.transfer)
        data, sender = message.data, f"Rank {message.rank.number}"
        if len(data) > self.room:
            fix = "Send the size first, or probe for it."
            if not self.buffer:
                fix = f"Use recv, or give irecv more room: comm.irecv({2 * len(data)}, ...)."
            sizes = f"{sender} sent {len(data)} bytes, and the buffer holds {self.room}."
            raise mpi_error(MPI.ERR_TRUNCATE, f"{sizes} {fix}")
        mixed = (
            f"{sender} sent this message with the other kind of call. Pair Send with Recv for "
            "arrays (upper case), and send with recv for Python objects (lower case)."
        )
        if not self.buffer:
            try:
                return (
                    on_the_clock(self.rank, MPI.pickle.loads, data)
                    if len(data)
                    else None
                )
            except Exception:
                if message.element is object:
                    raise
                raise RunError(mixed) from None
        if message.element is object and self.buffer.element is not None:
            raise RunError(mixed)
        if message.element is not object and len(data):
            self.buffer.require_element(message.element)
        return self.buffer.write(np.frombuffer(data, np.uint8))


class Both(Operation):
    """A send and a receive, as one."""

    def __init__(self, send: Operation, receive: Operation) -> None:
        self.send, self.receive, self.rank, self.call = (
            send,
            receive,
            send.rank,
            send.call,
        )
        self.buffers = [*send.buffers, *receive.buffers]

    @property
    def done_at(self) -> float | None:  # type: ignore[override]
        first, second = self.send.done_at, self.receive.done_at
        return None if first is None or second is None else max(first, second)

    def finish(self) -> Any:
        self.send.finish()
        return self.receive.finish()

    def describe(self, status: Any) -> None:
        self.receive.describe(status)


def nobody(rank: Rank) -> Operation:
    """With MPI.PROC_NULL."""
    operation = Operation(rank)
    operation.source = PROC_NULL
    return operation


def room_of(buf: Any, otherwise: float) -> float:
    """What an object call may be given in place of a buffer: its size, or nothing."""
    if buf is None:
        return otherwise
    return buf if isinstance(buf, int) else memoryview(buf).nbytes


class Message(metaclass=Partial):
    """What a matched probe has taken out of the mailbox."""

    send: Any
    rank: Any

    def __init__(self, send: Any = None, rank: Any = None) -> None:
        self.send, self.rank = (
            (send.send, send.rank)
            if isinstance(send, Message)
            else (send, rank)
        )

    def __bool__(self) -> bool:
        return self.rank is not None

    def __eq__(self, other: Any) -> bool:
        if isinstance(other, Message):
            return (self.send, self.rank) == (other.send, other.rank)
        return not self.send and other == (
            MPI.MESSAGE_NO_PROC if self else MPI.MESSAGE_NULL
        )

    @off_the_clock
    def _receive(self, buf: Any, is_object: bool) -> Request:
        operation = nobody(self.rank)
        if self.send:
            buffer = None if is_object else Buffer(buf, True)
            operation = Receive(
                self.rank, buffer, buffer.sizes[0] if buffer else np.inf
            )
            operation.match(self.send)
        self.send = self.rank = None
        return Request(operation)

    def Irecv(self, buf: Any) -> Request:
        return self._receive(buf, False)

    def irecv(self) -> Request:
        return self._receive(None, True)

    def Recv(self, buf: Any, status: Any = None) -> None:
        self.Irecv(buf).Wait(status)

    def recv(self, status: Any = None) -> Any:
        return self.irecv().wait(status)

    Probe = staticmethod(
        lambda comm, *args, **kwargs: comm.Mprobe(*args, **kwargs)
    )
    Iprobe = staticmethod(
        lambda comm, *args, **kwargs: comm.Improbe(*args, **kwargs)
    )
    probe, iprobe = Probe, Iprobe


class PointToPoint:
    """Part of a communicator. `start_Send` starts `Send` and `Isend`, and so on."""

    me: Rank
    rank: int
    size: int
    mailboxes: list[Mailbox]

    def require_rank(self, number: int, code: int = MPI.ERR_RANK) -> int:
        if not 0 <= operator.index(number) < self.size:
            raise mpi_error(
                code,
                f"There is no rank {number}: the ranks are 0..{self.size - 1}.",
            )
        return int(number)

    def _wanted(self, source: int, tag: int) -> tuple[int, int]:
        if source == ANY_SOURCE and self.size > 2:
            self.me.world.log.timing_decides = "ANY_SOURCE"
        source = (
            ANY_SOURCE if source == ANY_SOURCE else self.require_rank(source)
        )
        return source, ANY_TAG if tag == ANY_TAG else _require_tag(tag)

    def _send(
        self, content: Any, dest: int, tag: int, mode: str, is_object: bool
    ) -> Operation:
        if dest == PROC_NULL:
            return nobody(self.me)
        to, tag = self.mailboxes[self.require_rank(dest)], _require_tag(tag)
        buffer = None if is_object else Buffer(content, False)
        data = (
            buffer.read().copy()
            if buffer
            else on_the_clock(self.me, MPI.pickle.dumps, content)
        )
        if mode == "buffered" and len(data) + MPI.BSEND_OVERHEAD > room_of(
            self.me.attached, 0
        ):
            raise mpi_error(
                MPI.ERR_BUFFER,
                "Bsend needs room: call MPI.Attach_buffer first.",
            )
        waits = mode == "synchronous" or (
            mode == "standard" and len(data) >= self.me.world.eager_bytes
        )
        send = Send(
            self.me,
            to,
            self.rank,
            tag,
            data,
            buffer.element if buffer else object,
            waits,
        )
        if buffer and mode != "buffered":
            send.buffers = [buffer]
        return send

    def _receive(
        self, buf: Any, source: int, tag: int, room: float | None = None
    ) -> Operation:
        if source == PROC_NULL:
            return nobody(self.me)
        wanted, buffer = (
            self._wanted(source, tag),
            Buffer(buf, True) if room is None else None,
        )
        receive = Receive(
            self.me, buffer, buffer.sizes[0] if buffer else room or 0
        )
        return receive.post(self.mailboxes[self.rank], *wanted)

    def start_Send(self, buf: Any, dest: int, tag: int = 0) -> Operation:
        return self._send(buf, dest, tag, "standard", False)

    def start_Ssend(self, buf: Any, dest: int, tag: int = 0) -> Operation:
        return self._send(buf, dest, tag, "synchronous", False)

    def start_Bsend(self, buf: Any, dest: int, tag: int = 0) -> Operation:
        return self._send(buf, dest, tag, "buffered", False)

    def start_send(self, obj: Any, dest: int, tag: int = 0) -> Operation:
        return self._send(obj, dest, tag, "standard", True)

    def start_ssend(self, obj: Any, dest: int, tag: int = 0) -> Operation:
        return self._send(obj, dest, tag, "synchronous", True)

    def start_bsend(self, obj: Any, dest: int, tag: int = 0) -> Operation:
        return self._send(obj, dest, tag, "buffered", True)

    start_Rsend = start_Send

    def start_Recv(
        self, buf: Any, source: int = ANY_SOURCE, tag: int = ANY_TAG
    ) -> Operation:
        return self._receive(buf, source, tag)

    def start_recv(
        self, buf: Any = None, source: int = ANY_SOURCE, tag: int = ANY_TAG
    ) -> Operation:
        usual = IRECV_BYTES if self.me.call.name == "irecv" else np.inf
        return self._receive(None, source, tag, room_of(buf, usual))

    def start_Sendrecv(
        self, sendbuf: Any, dest: int, sendtag: int = 0, recvbuf: Any = None,
        source: int = ANY_SOURCE, recvtag: int = ANY_TAG,
    ) -> Operation:  # fmt: skip
        receive = self.start_Recv(recvbuf, source, recvtag)
        both = Both(self.start_Send(sendbuf, dest, sendtag), receive)
        if len(both.buffers) == 2:
            both.buffers[0].require_apart(both.buffers[1], "Sendrecv_replace")
        return both

    def start_Sendrecv_replace(
        self,
        buf: Any,
        dest: int,
        sendtag: int = 0,
        source: int = ANY_SOURCE,
        recvtag: int = ANY_TAG,
    ) -> Operation:
        receive = self.start_Recv(buf, source, recvtag)
        return Both(self.start_Send(buf, dest, sendtag), receive)

    def start_sendrecv(
        self, sendobj: Any, dest: int, sendtag: int = 0, recvbuf: Any = None,
        source: int = ANY_SOURCE, recvtag: int = ANY_TAG,
    ) -> Operation:  # fmt: skip
        return Both(
            self.start_send(sendobj, dest, sendtag),
            self.start_recv(recvbuf, source, recvtag),
        )

    def look(
        self, source: int, tag: int, status: Any, block: bool, take: bool
    ) -> Message | None:
        """Any kind of probe."""
        rank, mailbox, found = (
            self.me,
            self.mailboxes[self.rank],
            nobody(self.me),
        )
        message = None
        if source != PROC_NULL:
            wanted = self._wanted(source, tag)
            rank.catch_up()
            while not (message := mailbox.find(*wanted)) and block:
                rank.sleep()
            if not block:
                rank.world.log.timing_decides = "Iprobe"
            if not message:
                rank.poll_failed()
                return None
            rank.note(PROBE, message.transfer)
            message.announce(found)
            if take:
                mailbox.messages.remove(message)
        found.describe(status)
        return Message(message, rank)


def _require_tag(tag: int) -> int:
    if not 0 <= operator.index(tag) <= LARGEST_TAG:
        raise mpi_error(
            MPI.ERR_TAG,
            f"A tag is a number from 0 to {LARGEST_TAG:,}, not {tag}.",
        )
    return int(tag)
