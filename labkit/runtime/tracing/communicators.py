"""Real MPI communicators that keep a record of their calls. Only ranks import this file."""

from __future__ import annotations

import contextlib
import sys
import zlib
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from time import perf_counter
from typing import Any

import numpy as np
from mpi4py import MPI

from labkit.runtime.tracing import deadlock
from labkit.runtime.tracing.calls import (
    BLOCKING_FORM,
    COLLECTIVES,
    CONSTRUCTORS,
    PARAMETERS,
    remember,
)
from labkit.runtime.tracing.patching import (
    abort,
    as_a_whole_program,
    pickle_communicator,
    replaced,
    stand_in,
)
from labkit.runtime.tracing.traffic import Traffic
from labkit.runtime.worker import modules

PlainComm, PlainRequest, PlainPrequest, PlainOp = (
    MPI.Intracomm,
    MPI.Request,
    MPI.Prequest,
    MPI.Op,
)
OBJECT_REDUCTIONS = ("reduce", "allreduce", "scan", "exscan")


class Run:
    """One function's call on this rank: its recorder, and all that it has made."""

    def __init__(self, plain: Any) -> None:
        self.recorder: Any = None
        self.communicators: list[Any] = []
        self.ops: list[Any] = []
        self.world = traced(plain, self)
        self.world.prepare()
        self.alone = traced(MPI.COMM_SELF.Dup(), self, [plain.rank])

    @contextlib.contextmanager
    def as_the_world(self) -> Iterator[None]:
        """In this block, `MPI.COMM_WORLD` is the run's ranks."""
        global current

        def create_op(*args: Any, **kwargs: Any) -> Any:
            self.ops.append(PlainOp.Create(*args, **kwargs))
            return self.ops[-1]

        op = stand_in(PlainOp, Create=staticmethod(create_op))
        current, modules_before = self, len(sys.modules)
        try:
            with (
                as_a_whole_program(),
                replaced(
                    MPI, COMM_WORLD=self.world, COMM_SELF=self.alone, Op=op
                ),
            ):
                yield
        finally:
            current = None
            _forget_modules_with_communicators(
                list(sys.modules)[modules_before:]
            )

    def bytes_sent(self) -> np.ndarray:
        row = np.zeros(self.world.traffic.size, np.int64)
        for comm in self.communicators:
            comm.traffic.add_to(row)
        return row

    def free(self) -> None:
        """Give back what the function did not: MPI has only so many of each."""
        for op in filter(None, self.ops):
            op.Free()
        status = MPI.Status()
        for comm in filter(None, self.communicators):
            # MPI may give this communicator's number out again, so drop what nobody received.
            while PlainComm.Iprobe(comm, status=status):
                PlainComm.Recv(
                    comm,
                    [bytearray(status.count), MPI.BYTE],
                    status.source,
                    status.tag,
                )
            comm.Free()
        with contextlib.suppress(MPI.Exception):
            MPI.Detach_buffer()


current: Run | None = None


def _forget_modules_with_communicators(imported: list[str]) -> None:
    """A user's file may say `comm = MPI.COMM_WORLD`. The next run must read it again."""
    for module in modules.own_modules(imported).values():
        if any(isinstance(value, Traced) for value in vars(module).values()):
            modules.forget(imported)
            return


class Traced:
    """Tells the watcher what it is blocked in; and during `lk.run`, times and counts each call."""

    run: Run | None
    traffic: Traffic
    collectives = 0  # a checksum of their names and roots so far, which all ranks must share
    prepared = False
    Abort, __reduce__ = abort, pickle_communicator

    def prepare(self: Any) -> None:
        """mpi4py's first object reduction duplicates the communicator while it holds the GIL. A
        rank that was stuck there could not report it, so first wait until all ranks have come."""
        PlainComm.Ibarrier(self).Wait()
        PlainComm.allreduce(self, 0)
        self.prepared = True


def traced(
    plain: Any, run: Run | None, members: Sequence[int] | None = None
) -> Any:
    comm = CLASSES[type(plain).__name__](plain)
    comm.run, comm.traffic = (
        run,
        Traffic(plain.rank, members or list(range(plain.size))),
    )
    if isinstance(plain, MPI.Topocomm):
        comm.traffic.neighbors = plain.outedges
    if run:
        run.communicators.append(comm)
    return comm


def _derived(plain: Any, parent: Any) -> Any:
    if not plain:  # MPI.COMM_NULL
        return plain
    groups = plain.group, parent.group
    places = groups[0].Translate_ranks(None, groups[1])
    for group in groups:
        group.Free()
    return traced(
        plain, parent.run, [parent.traffic.members[place] for place in places]
    )


def install() -> None:
    """Let `%%px` cells be watched too, so that their deadlocks are found and explained."""
    MPI.COMM_WORLD = traced(PlainComm(MPI.COMM_WORLD), None)
    MPI.COMM_WORLD.prepare()
    MPI.Request, MPI.Prequest = TracedRequest, TracedPrequest


def _traced(kind: type, name: str) -> Callable[..., Any]:
    plain, blocking = getattr(kind, name), BLOCKING_FORM.get(name, name)
    count = getattr(Traffic, blocking, None)
    persistent = name.endswith("_init")
    starts_request = name != blocking and "probe" not in name
    collective, receives = blocking in COLLECTIVES, name in ("Recv", "recv")
    parameters = PARAMETERS.get(blocking, [])
    root_at = parameters.index("root") if "root" in parameters else 99
    label = "Barrier" if name == "barrier" else name  # the two match each other

    def call_mpi(self: Any, *args: Any, **kwargs: Any) -> Any:
        if not hasattr(
            self, "run"
        ):  # a copy that the user made, as in type(comm)(comm)
            return plain(self, *args, **kwargs)
        deadlock.pending = call = (name, args, kwargs, self.traffic.members)
        recorder = current.recorder if current and self.run is current else None
        if recorder:
            remember(deadlock.history, *call)
        try:
            begin = perf_counter()
            if receives and recorder:
                await_message(self, *args, **kwargs)
                recorder.record(begin, begin := perf_counter(), "Probe")
            elif name in OBJECT_REDUCTIONS:
                if not self.prepared:
                    self.prepare()
                args, kwargs = _with_visible_op(*args, **kwargs)
            result = plain(self, *args, **kwargs)
            end = perf_counter()
        finally:
            deadlock.pending = None
        if collective and name != "Create_group":
            root = (
                args[root_at] if root_at < len(args) else kwargs.get("root", 0)
            )
            self.collectives = zlib.crc32(
                f"{label} {root:d}".encode(), self.collectives
            )
        if recorder:
            if count and not persistent:
                count(self.traffic, *call[1], **call[2])
            recorder.record(
                begin,
                end,
                name,
                self.traffic.size == self.run.world.traffic.size,
            )
        if starts_request:
            result = (TracedPrequest if persistent else TracedRequest)(result)
            result.call = call
            if persistent and count:
                kwargs = {
                    key: value for key, value in kwargs.items() if key != "info"
                }
                each_start = (
                    self.traffic.blank()
                )  # counted now: its datatype may soon be freed
                count(each_start, *args[: len(parameters)], **kwargs)
                result.count = partial(self.traffic.add, each_start)
        return _derived(result, self) if name in CONSTRUCTORS else result

    call_mpi.__name__, call_mpi.__doc__ = name, plain.__doc__
    return call_mpi


def await_message(
    comm: Any, buf: Any = None, source: int = MPI.ANY_SOURCE,
    tag: int = MPI.ANY_TAG, status: Any = None,
) -> None:  # fmt: skip
    """Wait until a message can be received, so that waiting is timed apart from the transfer."""
    PlainComm.Probe(comm, source, tag)


def _with_visible_op(
    sendobj: Any, op: Any = MPI.SUM, *more: Any, **kwargs: Any
) -> tuple[Any, Any]:
    """The watcher must see that a rank is busy in `op`, even if that is compiled code."""
    return (sendobj, lambda a, b: op(a, b), *more), kwargs


def _idup(self: Any, *args: Any, **kwargs: Any) -> tuple[Any, Any]:
    plain, request = MPI.Comm.Idup(self, *args, **kwargs)
    comm = type(self)(
        plain
    )  # nothing can be asked of it until the request is done
    comm.run, comm.traffic = self.run, self.traffic.blank()
    if self.run:
        self.run.communicators.append(comm)
    request = TracedRequest(request)
    request.call, request.keep = ("Idup", (), {}, self.traffic.members), plain
    return comm, request


def _traced_class(kind: type) -> type:
    names = [
        name for name in (*BLOCKING_FORM, *CONSTRUCTORS) if hasattr(kind, name)
    ]
    methods = {name: _traced(kind, name) for name in names}
    return type(kind.__name__, (Traced, kind), methods | {"Idup": _idup})


CLASSES = {
    kind.__name__: _traced_class(kind)
    for kind in (MPI.Intracomm, MPI.Cartcomm, MPI.Graphcomm, MPI.Distgraphcomm)
}


def _waiting(name: str) -> Any:
    plain = getattr(PlainRequest, name)

    def call_mpi(requests: Any, *args: Any, **kwargs: Any) -> Any:
        each = [requests] if isinstance(requests, PlainRequest) else requests
        calls = [
            request.call
            for request in each
            if request and getattr(request, "call", None)
        ]
        # Receives first: a stuck receive is usually the cause, and a stuck send the effect.
        calls.sort(key=lambda call: "recv" not in call[0].lower())
        deadlock.pending = (*calls[0],) if calls else None
        begin = perf_counter()
        try:
            return plain(requests, *args, **kwargs)
        finally:
            deadlock.pending = None
            if current and current.recorder:
                current.recorder.record(begin, perf_counter(), "Wait")

    return call_mpi if len(name) == 4 else staticmethod(call_mpi)


def _start(request: Any) -> None:
    PlainPrequest.Start(request)
    if count := getattr(request, "count", None):
        count()


def _start_all(requests: Sequence[Any]) -> None:
    for request in requests:
        _start(request)


WAITS = {
    verb + which: _waiting(verb + which)
    for verb in ("Wait", "wait", "Test", "test")
    for which in ("", "all", "any", "some")
}
TracedRequest: Any = stand_in(PlainRequest, **WAITS)
TracedPrequest: Any = stand_in(
    PlainPrequest, **WAITS, Start=_start, Startall=staticmethod(_start_all)
)
