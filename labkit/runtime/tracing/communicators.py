"""A real MPI communicator that keeps a record of its calls. Only ranks import this file."""

from __future__ import annotations

import zlib
from collections.abc import Callable
from time import perf_counter
from typing import TYPE_CHECKING, Any

from mpi4py import MPI

from labkit.runtime.tracing import deadlock
from labkit.runtime.tracing.calls import CALLS, SIGNATURES, Call, Traffic

if TYPE_CHECKING:
    from labkit.runtime.tracing.recorder import Recorder

PlainComm, PlainRequest = MPI.Intracomm, MPI.Request


class TracedComm(MPI.Intracomm):
    """Tells the watcher what it is blocked in; and during `lk.run`, times and counts each call."""

    traffic: Traffic | None = None
    collectives = 0  # a checksum of their names and roots so far, which all ranks must share


def traced(plain: Any) -> TracedComm:
    """The same communicator, traced. All its ranks must call this together."""
    # mpi4py's first object reduction duplicates the communicator while it holds the GIL. A rank
    # that was stuck there could not report it, so get that done now.
    PlainComm.allreduce(plain, 0)
    return TracedComm(plain)


class TracedRequest(MPI.Request):
    """A request whose waits are watched and timed."""

    call: tuple[Any, ...] | None = None


class _Current:
    recorder: Recorder | None = None


current = _Current()


def install() -> None:
    """Let `%%px` cells be watched too, so that their deadlocks are found and explained."""
    MPI.COMM_WORLD = traced(MPI.COMM_WORLD)
    MPI.Request = TracedRequest


def _traced(name: str) -> Callable[..., Any]:
    plain, count = getattr(PlainComm, name), getattr(Traffic, name)
    starts_request = name[0] in "Ii" and "probe" not in name
    receives = name in ("Recv", "recv")
    parameters = list(SIGNATURES[name].parameters)[1:]
    collective = not {"source", "dest"} & set(parameters)
    root_at = parameters.index("root") if "root" in parameters else len(parameters)
    label = "Barrier" if name == "barrier" else name  # the two match each other

    def method(self: TracedComm, *args: Any, **kwargs: Any) -> Any:
        deadlock.pending = call = (name, args, kwargs)
        recorder = current.recorder if self.traffic else None
        try:
            begin = perf_counter()
            if receives and recorder:
                _await_message(self, *args, **kwargs)
                recorder.record(begin, begin := perf_counter(), "Probe")
            result = plain(self, *args, **kwargs)
            if collective:
                root = args[root_at] if root_at < len(args) else kwargs.get("root", 0)
                self.collectives = zlib.crc32(f"{label} {root:d}".encode(), self.collectives)
            if recorder:
                end = perf_counter()
                try:
                    count(self.traffic, *args, **kwargs)
                except (TypeError, ValueError):
                    pass  # a buffer that MPI takes and we cannot size is no reason to fail
                recorder.record(begin, end, name)
        finally:
            deadlock.pending = None
        if starts_request:
            result = TracedRequest(result)
            result.call = call
        return result

    method.__name__, method.__doc__ = name, plain.__doc__
    return method


def _await_message(
    comm: Any, buf: Any = None, source: int = MPI.ANY_SOURCE,
    tag: int = MPI.ANY_TAG, status: Any = None,
) -> None:  # fmt: skip
    """Wait until a message can be received, so that waiting is timed apart from the transfer."""
    PlainComm.Probe(comm, source, tag)


def _waiting(name: str) -> Callable[..., Any]:
    plain = getattr(PlainRequest, name)

    def method(requests: Any, *args: Any, **kwargs: Any) -> Any:
        each = [requests] if isinstance(requests, PlainRequest) else requests
        calls = [request.call for request in each if request and getattr(request, "call", None)]
        # Receives first: a stuck receive is usually the cause, and a stuck send the effect.
        calls.sort(key=lambda call: "recv" not in call[0])
        deadlock.pending = Call(*calls[0]) if calls else None
        begin = perf_counter()
        try:
            return plain(requests, *args, **kwargs)
        finally:
            deadlock.pending = None
            if current.recorder:
                current.recorder.record(begin, perf_counter(), "Wait")

    return method


for _name in CALLS:
    setattr(TracedComm, _name, _traced(_name))
for _name in ("Wait", "wait"):
    setattr(TracedRequest, _name, _waiting(_name))
    for _which in ("all", "any", "some"):
        setattr(TracedRequest, _name + _which, staticmethod(_waiting(_name + _which)))
