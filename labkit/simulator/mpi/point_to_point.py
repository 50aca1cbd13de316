"""The part of a communicator that sends, receives and probes."""

import math
import operator
import warnings

from labkit.simulator.model import PROBE
from labkit.simulator.mpi.buffers import READ, WRITE, Buffer
from labkit.simulator.mpi.messages import (
    ANY_SOURCE,
    ANY_TAG,
    PROC_NULL,
    Mailbox,
    Message,
    Receive,
    Send,
    SendAndReceive,
    null_operation,
)
from labkit.simulator.mpi.operations import Operation, on_the_clock
from labkit.simulator.mpi.real_mpi import (
    MPI,
    SELF,
    BufferSpec,
    Status,
    mpi_error,
)
from labkit.simulator.mpi.world import Rank

LARGEST_TAG = SELF.Get_attr(MPI.TAG_UB) or MPI.COMM_WORLD.Get_attr(MPI.TAG_UB)
IRECV_BYTES = 32_768  # the room of mpi4py's `irecv`, unless it gets a buffer
PROGRAM_LEVEL = 5  # the frames from a `start_` method up to the program's line


class PointToPoint:
    """`start_Send` starts both `Send` and `Isend`, and so on."""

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
        """Check the source and the tag of a receive or a probe."""
        if source != ANY_SOURCE:
            source = self.require_rank(source)
        elif self.size > 2:  # then several ranks can race
            self.me.world.log.timing_decides = "ANY_SOURCE"
        if tag != ANY_TAG:
            tag = _require_tag(tag)
        return source, tag

    def _send(
        self, content: object, dest: int, tag: int, mode: str, is_object: bool
    ) -> Operation:
        me = self.me
        if dest == PROC_NULL:
            return null_operation(me)
        to = self.mailboxes[self.require_rank(dest)]
        tag = _require_tag(tag)
        if is_object:
            buffer = None
            data = on_the_clock(me, MPI.pickle.dumps, content)
        else:
            buffer = Buffer(content, READ)
            data = buffer.read().copy()

        if mode == "standard":
            waits = len(data) >= me.world.eager_bytes
        elif mode == "synchronous":
            waits = True
        else:
            waits = False
            if len(data) + MPI.BSEND_OVERHEAD > _room_of(me.attached, 0):
                raise mpi_error(
                    MPI.ERR_BUFFER,
                    "Bsend needs room: call MPI.Attach_buffer first.",
                )

        element = buffer.element if buffer else object
        send = Send(me, to, self.rank, tag, data, element, waits)
        if buffer and mode != "buffered":
            send.buffers = [buffer]
        return send

    def _receive(
        self, buf: BufferSpec, source: int, tag: int, room: float | None = None
    ) -> Operation:
        """With `room`, it receives an object of at most that many bytes."""
        if source == PROC_NULL:
            return null_operation(self.me)
        source, tag = self._wanted(source, tag)
        if room is None:
            buffer = Buffer(buf, WRITE)
            receive = Receive(self.me, buffer, buffer.sizes[0])
        else:
            receive = Receive(self.me, None, room)
        return receive.post(self.mailboxes[self.rank], source, tag)

    def start_Send(self, buf: BufferSpec, dest: int, tag: int = 0) -> Operation:
        return self._send(buf, dest, tag, "standard", is_object=False)

    def start_Ssend(
        self, buf: BufferSpec, dest: int, tag: int = 0
    ) -> Operation:
        return self._send(buf, dest, tag, "synchronous", is_object=False)

    def start_Bsend(
        self, buf: BufferSpec, dest: int, tag: int = 0
    ) -> Operation:
        return self._send(buf, dest, tag, "buffered", is_object=False)

    def start_send(self, obj: object, dest: int, tag: int = 0) -> Operation:
        return self._send(obj, dest, tag, "standard", is_object=True)

    def start_ssend(self, obj: object, dest: int, tag: int = 0) -> Operation:
        return self._send(obj, dest, tag, "synchronous", is_object=True)

    def start_bsend(self, obj: object, dest: int, tag: int = 0) -> Operation:
        return self._send(obj, dest, tag, "buffered", is_object=True)

    start_Rsend = start_Send

    def start_Recv(
        self, buf: BufferSpec, source: int = ANY_SOURCE, tag: int = ANY_TAG
    ) -> Operation:
        return self._receive(buf, source, tag)

    def start_recv(
        self,
        buf: BufferSpec = None,
        source: int = ANY_SOURCE,
        tag: int = ANY_TAG,
    ) -> Operation:
        if self.me.call.name == "recv" and buf is not None:
            warnings.warn(
                "the 'buf' argument is deprecated", stacklevel=PROGRAM_LEVEL
            )
        usual = IRECV_BYTES if self.me.call.name == "irecv" else math.inf
        return self._receive(None, source, tag, _room_of(buf, usual))

    def start_Sendrecv(
        self,
        sendbuf: BufferSpec,
        dest: int,
        sendtag: int = 0,
        recvbuf: BufferSpec = None,
        source: int = ANY_SOURCE,
        recvtag: int = ANY_TAG,
    ) -> Operation:
        receive = self.start_Recv(recvbuf, source, recvtag)
        send = self.start_Send(sendbuf, dest, sendtag)
        if send.buffers and receive.buffers:
            send.buffers[0].require_apart(
                receive.buffers[0], "Sendrecv_replace"
            )
        return SendAndReceive(send, receive)

    def start_Sendrecv_replace(
        self,
        buf: BufferSpec,
        dest: int,
        sendtag: int = 0,
        source: int = ANY_SOURCE,
        recvtag: int = ANY_TAG,
    ) -> Operation:
        receive = self.start_Recv(buf, source, recvtag)
        send = self.start_Send(buf, dest, sendtag)
        return SendAndReceive(send, receive)

    def start_sendrecv(
        self,
        sendobj: object,
        dest: int,
        sendtag: int = 0,
        recvbuf: BufferSpec = None,
        source: int = ANY_SOURCE,
        recvtag: int = ANY_TAG,
    ) -> Operation:
        send = self.start_send(sendobj, dest, sendtag)
        receive = self.start_recv(recvbuf, source, recvtag)
        return SendAndReceive(send, receive)

    def _probe(
        self, source: int, tag: int, status: Status, block: bool, take: bool
    ) -> Message | None:
        """Any kind of probe. With `take`, the message leaves the mailbox."""
        me = self.me
        found = null_operation(me)
        message = None
        if source != PROC_NULL:
            source, tag = self._wanted(source, tag)
            mailbox = self.mailboxes[self.rank]
            me.catch_up()
            message = mailbox.find(source, tag)
            while block and not message:
                me.sleep()
                message = mailbox.find(source, tag)
            if not block:
                me.world.log.timing_decides = "Iprobe"
            if not message:
                me.poll_failed()
                return None
            me.note(PROBE, message.transfer)
            message.announce(found)
            if take:
                mailbox.messages.remove(message)
        found.describe(status)
        return Message(message, me)


def _room_of(buf: BufferSpec, otherwise: float) -> float:
    """The bytes of a buffer, which may also be given as its size, or None."""
    if buf is None:
        return otherwise
    return buf if isinstance(buf, int) else len(MPI.buffer(buf))


def _require_tag(tag: int) -> int:
    if not 0 <= operator.index(tag) <= LARGEST_TAG:
        raise mpi_error(
            MPI.ERR_TAG,
            f"A tag is a number from 0 to {LARGEST_TAG:,}, not {tag}.",
        )
    return int(tag)
