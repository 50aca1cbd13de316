"""A virtual rank's communicator, with mpi4py's method names and MPI's matching rules."""

from __future__ import annotations

import pickle
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from labkit.errors import RunError
from labkit.parallel.mpi_loader import MPI
from labkit.runtime.tracing.calls import (
    ANY,
    CALLS,
    COLLECTIVES,
    OBJECT_COLLECTIVES,
    STARTED_COLLECTIVES,
    Buffer,
    Call,
    Traffic,
)  # fmt: skip
from labkit.runtime.virtual import delivery
from labkit.runtime.virtual.log import AWAIT, JOIN, NO_TRANSFER, SEND, collective_cost
from labkit.runtime.virtual.requests import Request, Status, fill_status, stopped, unsupported
from labkit.runtime.virtual.world import Meeting, Rank

EAGER_BYTES = 8192  # as in MPICH on one machine: a send of this size or more waits for its receive


@dataclass(eq=False)
class Message:
    status: Status
    data: bytes
    transfer: int
    waits: bool  # whether the sender waits for the receive
    dtype: Any = None  # of an array
    received: bool = False


@dataclass(eq=False)
class Receive:
    source: int
    tag: int
    event: int = 0
    message: Message | None = None

    def takes(self, message: Message) -> bool:
        source, tag = message.status.source, message.status.tag
        return (self.source < 0 or self.source == source) and (self.tag < 0 or self.tag == tag)


class VirtualComm:
    def __init__(self, me: Rank) -> None:
        self._me, self._world = me, me.world
        self.rank, self.size = me.number, me.world.size

    def Get_rank(self) -> int:
        return self.rank

    def Get_size(self) -> int:
        return self.size

    def Abort(self, errorcode: int = 0) -> None:
        raise RunError(f"comm.Abort({errorcode}) was called.")

    def __getattr__(self, name: str) -> Any:
        raise unsupported(f"comm.{name}")

    def _make(self, call: Call) -> Any:
        named, name = call.named(), call.name.lower()
        if call.name in (*COLLECTIVES, *OBJECT_COLLECTIVES):
            self._me.collectives += 1
            return self._collective(call).complete()
        if call.name in STARTED_COLLECTIVES:
            return self._collective(call)
        if "probe" in name:
            return self._probe(call, named)
        if name == "sendrecv":
            sending = self._send(call, named.get("sendbuf", named.get("sendobj")), named["sendtag"])
            value = self._receive(call, named["recvbuf"], named["recvtag"]).complete(
                named["status"]
            )
            sending.complete()
            return value
        if "send" in name:
            request = self._send(call, named.get("buf", named.get("obj")), named["tag"])
        else:
            request = self._receive(call, named["buf"], named["tag"])
        return request if name[0] == "i" else request.complete(named.get("status"))

    def _bytes_of(self, call: Call, sender: int) -> np.ndarray:
        traffic = Traffic(sender, self.size)
        getattr(traffic, call.name)(*call.args, **call.kwargs)
        self._world.bytes_sent[sender] += (row := traffic.row())
        self._world.largest_message = max(self._world.largest_message, int(row.max()))
        return row

    def _collective(self, call: Call) -> Request:
        named = call.named()
        if "recvbuf" in named and named.get("root", self.rank) == self.rank:
            delivery.require_usable_pair(call.name, named["sendbuf"], named["recvbuf"])
        world, number = self._world, self._me.meetings_joined
        self._me.meetings_joined += 1
        if number not in world.meetings:
            world.meetings[number] = Meeting(world.log.transfer())
        meeting = world.meetings[number]
        meeting.calls[self.rank] = call
        self._me.note(JOIN, meeting.transfer)
        self._me.peer(named.get("root", 0))
        first, theirs = next(iter(meeting.calls.items()))
        if not world.mismatch and (unlike := _unlike(theirs, call)):
            world.mismatch = (
                f"Mismatched collectives: where rank {first} called {theirs}, rank {self.rank} "
                f"called {unlike}.\n"
            )
        if len(meeting.calls) == self.size and not world.mismatch:
            calls = [meeting.calls[rank] for rank in range(self.size)]
            name = STARTED_COLLECTIVES.get(call.name, call.name)
            meeting.outcomes = delivery.deliver(name, [each.named() for each in calls])
            sent = np.array([self._bytes_of(each, rank) for rank, each in enumerate(calls)])
            world.log.set_cost(meeting.transfer, *collective_cost(name, sent))
            del world.meetings[number]
            meeting.calls.clear()
            for rank in world.ranks:
                rank.wake()

        def outcome() -> tuple[int, Any, Status]:
            return meeting.transfer, (meeting.outcomes or [])[self.rank], Status()

        return Request(self._me, call, lambda: meeting.outcomes, outcome)

    def _nobody(self, call: Call) -> Request:
        return Request(self._me, call, lambda: True, lambda: (NO_TRANSFER, None, Status()), False)

    def _send(self, call: Call, content: Any, tag: int) -> Request:
        if (dest := call.named()["dest"]) == MPI.PROC_NULL:
            return self._nobody(call)
        peer = self._me.peer(dest)
        if call.name[0].isupper():
            data, dtype = delivery.message(content).tobytes(), Buffer.of(content).array.dtype
        else:
            data, dtype = pickle.dumps(content, 5), None
        self._bytes_of(call, self.rank)
        transfer = self._world.log.transfer(1, len(data))
        waits = len(data) >= EAGER_BYTES or "ssend" in call.name.lower()
        message = Message(Status(self.rank, tag, len(data)), data, transfer, waits, dtype)
        self._me.note(SEND, transfer)
        if receive := next((each for each in peer.receives if each.takes(message)), None):
            peer.receives.remove(receive)
            self._match(receive, message)
        else:
            peer.inbox.append(message)
        peer.wake()
        sending = Call(call.name, (None, dest, tag)) if "recv" not in call.name else call
        return Request(
            self._me,
            sending,
            lambda: message.received or not waits,
            lambda: (transfer, None, Status()),
        )

    def _match(self, receive: Receive, message: Message) -> None:
        receive.message, message.received = message, True
        if message.waits:  # then the transfer cannot start before the receive was posted
            self._world.log.set_transfer(receive.event, message.transfer)
        self._world.ranks[message.status.source].wake()

    def _wanted(self, source: int, tag: int) -> Receive:
        if source not in (ANY, MPI.ANY_SOURCE):
            self._me.peer(source)
        return Receive(source, tag)

    def _receive(self, call: Call, room: Any, tag: int) -> Request:
        if (source := call.named()["source"]) == MPI.PROC_NULL:
            return self._nobody(call)
        receive = self._wanted(source, tag)
        receive.event = self._me.note(JOIN)
        if message := next(filter(receive.takes, self._me.inbox), None):
            self._me.inbox.remove(message)
            self._match(receive, message)
        else:
            self._me.receives.append(receive)

        def outcome() -> tuple[int, Any, Status]:
            assert receive.message
            data, status = receive.message.data, receive.message.status
            if call.name[0].islower() != (receive.message.dtype is None):
                raise RunError(
                    f"Rank {status.source} sent this message with the other spelling. Pair Send "
                    "with Recv for arrays, and send with recv for Python objects."
                )
            if call.name[0].islower():
                return receive.message.transfer, pickle.loads(data), status
            if len(data) > len(space := delivery.message(room)):
                raise RunError(
                    f"Rank {status.source} sent {len(data)} bytes, and the buffer holds "
                    f"{len(space)}. Send the size first, or probe for it."
                )
            delivery.require_same_kind(receive.message.dtype, Buffer.of(room).array.dtype)
            space[: len(data)] = np.frombuffer(data, np.uint8)
            return receive.message.transfer, None, status

        return Request(self._me, call, lambda: receive.message, outcome)

    def _probe(self, call: Call, named: dict[str, Any]) -> bool:
        wanted = self._wanted(named["source"], named["tag"])

        def found() -> Message | None:
            return next(filter(wanted.takes, self._me.inbox), None)

        if call.name[0] in "Pp":
            self._me.wait_until(found, call)
        if (message := found()) is None:
            self._me.give_way(call)
            return False
        if not message.waits:
            self._me.note(AWAIT, message.transfer)
        fill_status(named["status"], message.status)
        return True


def _unlike(first: Call, second: Call) -> str:
    """Describe the second call, if it cannot be the same collective as the first."""
    if str(first).replace("barrier", "Barrier") != str(second).replace("barrier", "Barrier"):
        return str(second)
    ops = [call.named().get("op") or MPI.SUM for call in (first, second)]
    differ = all(isinstance(op, MPI.Op) for op in ops) and ops[0] != ops[1]
    return f"{second} with another op" if differ else ""


def _method(name: str) -> Callable[..., Any]:
    def method(self: VirtualComm, *args: Any, **kwargs: Any) -> Any:
        with stopped(self._me):
            return self._make(Call(name, args, kwargs))

    return method


for _name in CALLS:
    setattr(VirtualComm, _name, _method(_name))
