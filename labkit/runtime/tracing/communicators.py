"""Real MPI communicators that keep a record of their calls.

Only ranks import this file. Each class here is a subclass of one of mpi4py's
own, which this file calls the plain one.
"""

from __future__ import annotations

import contextlib
import sys
import zlib
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from time import perf_counter
from typing import TYPE_CHECKING, Any

import numpy as np
from mpi4py import MPI

from labkit.runtime.tracing import deadlock
from labkit.runtime.tracing.calls import (
    BLOCKING_FORM,
    COLLECTIVES,
    CONSTRUCTORS,
    PARAMETERS,
    CallFields,
    matching_name,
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

if TYPE_CHECKING:
    from labkit.runtime.tracing.recorder import Recorder

PlainComm = MPI.Intracomm
PlainRequest = MPI.Request
PlainPrequest = MPI.Prequest
PlainOp = MPI.Op

Method = Callable[..., Any]


class Run:
    """One function's call on this rank, and the MPI objects that it made."""

    def __init__(self, plain: MPI.Comm) -> None:
        self.recorder: Recorder | None = None
        self.communicators: list[MPI.Comm] = []
        self.ops: list[MPI.Op] = []
        self.world = traced(plain, self)
        self.world.prepare()
        self.alone = traced(MPI.COMM_SELF.Dup(), self, [plain.rank])

    @contextlib.contextmanager
    def as_the_world(self) -> Iterator[None]:
        """In this block, `MPI.COMM_WORLD` is the run's ranks."""
        global current

        def create_op(*args: object, **kwargs: object) -> MPI.Op:
            self.ops.append(PlainOp.Create(*args, **kwargs))
            return self.ops[-1]

        op = stand_in(PlainOp, Create=staticmethod(create_op))
        names = {"COMM_WORLD": self.world, "COMM_SELF": self.alone, "Op": op}
        modules_before = len(sys.modules)
        current = self
        try:
            with as_a_whole_program(), replaced(MPI, **names):
                yield
        finally:
            current = None
            imported = list(sys.modules)[modules_before:]
            _forget_modules_with_communicators(imported)

    def bytes_sent(self) -> np.ndarray:
        row = np.zeros(self.world.traffic.size, np.int64)
        for comm in self.communicators:
            comm.traffic.add_to(row)
        return row

    def free(self) -> None:
        """Free what the function did not: MPI has only so many of each."""
        for op in self.ops:
            if op:  # one that has been freed is false
                op.Free()
        for comm in self.communicators:
            if comm:
                _drop_unreceived_messages(comm)
                comm.Free()
        with contextlib.suppress(MPI.Exception):
            MPI.Detach_buffer()


current: Run | None = None


def _drop_unreceived_messages(comm: MPI.Comm) -> None:
    """MPI may give this communicator's number to a later one."""
    status = MPI.Status()
    while PlainComm.Iprobe(comm, status=status):
        buffer = [bytearray(status.count), MPI.BYTE]
        PlainComm.Recv(comm, buffer, status.source, status.tag)


def _forget_modules_with_communicators(imported: list[str]) -> None:
    """If a user's file says `comm = MPI.COMM_WORLD`, it must be read again."""
    for module in modules.own_modules(imported).values():
        if any(isinstance(value, Traced) for value in vars(module).values()):
            modules.forget(imported)
            return


# Communicators


class Traced:
    """A communicator that tells `deadlock` which call it is blocked in.

    During `lk.run`, it also times each call and counts its bytes.
    """

    run: Run | None
    traffic: Traffic
    # A checksum of their names and roots so far, which all ranks must share.
    collectives = 0
    prepared = False

    Abort = abort
    __reduce__ = pickle_communicator

    def prepare(self) -> None:
        """Make the first object reduction, once all ranks have come.

        In that one, mpi4py duplicates the communicator while it holds the GIL.
        A rank that was stuck there could not report it.
        """
        PlainComm.Ibarrier(self).Wait()
        PlainComm.allreduce(self, 0)
        self.prepared = True


def traced(
    plain: MPI.Comm, run: Run | None, members: Sequence[int] | None = None
) -> MPI.Comm:
    """`members` are the communicator's ranks, as the world numbers them."""
    comm = CLASSES[type(plain).__name__](plain)
    comm.run = run
    comm.traffic = Traffic(plain.rank, members or list(range(plain.size)))
    if isinstance(plain, MPI.Topocomm):
        comm.traffic.neighbors = plain.outedges
    if run:
        run.communicators.append(comm)
    return comm


def install() -> None:
    """Trace `%%px` cells too, so that their deadlocks are explained."""
    MPI.COMM_WORLD = traced(PlainComm(MPI.COMM_WORLD), None)
    MPI.COMM_WORLD.prepare()
    MPI.Request = TracedRequest
    MPI.Prequest = TracedPrequest


def _traced(kind: type, name: str) -> Method:
    """The traced version of one of a communicator's methods.

    A program may make millions of calls. So what depends only on the name is
    chosen here, once. A step that this method does not need is None.
    """
    plain = getattr(kind, name)
    is_receive = name in ("Recv", "recv")
    is_object_reduction = name in ("reduce", "allreduce", "scan", "exscan")
    update_checksum = _checksum_updater(name)
    count_bytes = _byte_counter(name)
    trace_result = _result_tracer(name)

    def call_mpi(self: MPI.Comm, *args: Any, **kwargs: Any) -> Any:
        if not hasattr(self, "run"):  # the user's copy: type(comm)(comm)
            return plain(self, *args, **kwargs)

        # Before the call: say where this rank is.
        call = (name, args, kwargs, self.traffic.members)
        deadlock.pending = call
        recorder = current.recorder if current and self.run is current else None
        if recorder:
            remember(deadlock.history, *call)

        # The call itself, timed.
        try:
            begin = perf_counter()
            if is_receive and recorder:
                await_message(self, *args, **kwargs)
                arrived = perf_counter()
                recorder.record(begin, arrived, "Probe")
                begin = arrived
            if is_object_reduction:
                if not self.prepared:
                    self.prepare()
                op_args, op_kwargs = _with_visible_op(*args, **kwargs)
                result = plain(self, *op_args, **op_kwargs)
            else:
                result = plain(self, *args, **kwargs)
            end = perf_counter()
        finally:
            deadlock.pending = None

        # After the call, when mpi4py has accepted its arguments: record it.
        if update_checksum:
            update_checksum(self, args, kwargs)
        if recorder:
            if count_bytes:
                count_bytes(self.traffic, *args, **kwargs)
            on_all_ranks = self.traffic.size == self.run.world.traffic.size
            recorder.record(begin, end, name, on_all_ranks)
        if trace_result:
            return trace_result(self, result, call)
        return result

    call_mpi.__name__ = name
    call_mpi.__doc__ = plain.__doc__
    return call_mpi


def await_message(
    comm: MPI.Comm,
    buf: object = None,
    source: int = MPI.ANY_SOURCE,
    tag: int = MPI.ANY_TAG,
    status: object = None,
) -> None:
    """Wait for a message, so that waiting is timed apart from the transfer."""
    PlainComm.Probe(comm, source, tag)


def _with_visible_op(
    sendobj: object, op: MPI.Op = MPI.SUM, *more: object, **kwargs: object
) -> tuple[tuple, dict]:
    """The same arguments, with `op` inside a Python function.

    `deadlock` then sees that a rank is busy in `op`, even if that is compiled.
    """
    return (sendobj, lambda a, b: op(a, b), *more), kwargs


def _checksum_updater(name: str) -> Method | None:
    """Every collective that all of a communicator's ranks must call has one."""
    blocking = BLOCKING_FORM.get(name, name)
    if blocking not in COLLECTIVES or name == "Create_group":
        return None
    label = matching_name(name)
    parameters = PARAMETERS.get(blocking, [])
    root_at = parameters.index("root") if "root" in parameters else None

    def update(comm: Traced, args: tuple, kwargs: dict) -> None:
        if root_at is not None and root_at < len(args):
            root = args[root_at]
        else:
            root = kwargs.get("root", 0)
        text = f"{label} {root:d}"
        comm.collectives = zlib.crc32(text.encode(), comm.collectives)

    return update


def _byte_counter(name: str) -> Method | None:
    """A persistent request, as from `Send_init`, sends only once started."""
    if name in CONSTRUCTORS or name.endswith("_init"):
        return None
    return getattr(Traffic, BLOCKING_FORM[name])


def _result_tracer(name: str) -> Method | None:
    """A communicator or a request that a call returns must be traced too."""
    if name in CONSTRUCTORS:
        return _trace_communicator
    if name.endswith("_init"):
        return _trace_persistent_request
    if name == BLOCKING_FORM[name] or "probe" in name:
        return None
    return _trace_request


def _trace_communicator(
    parent: MPI.Comm, plain: MPI.Comm, call: CallFields
) -> MPI.Comm:
    if not plain:  # MPI.COMM_NULL
        return plain
    group = plain.group
    parent_group = parent.group
    ranks_in_parent = group.Translate_ranks(None, parent_group)
    group.Free()
    parent_group.Free()
    members = [parent.traffic.members[rank] for rank in ranks_in_parent]
    return traced(plain, parent.run, members)


def _trace_request(
    comm: Traced, plain: MPI.Request, call: CallFields
) -> MPI.Request:
    request = TracedRequest(plain)
    request.call = call
    return request


def _trace_persistent_request(
    comm: Traced, plain: MPI.Prequest, call: CallFields
) -> MPI.Prequest:
    request = TracedPrequest(plain)
    request.call = call

    # Count the bytes of one start now: the datatype may soon be freed.
    # The blocking form takes the same arguments, except the last one, `info`.
    name, args, kwargs, _ = call
    blocking = BLOCKING_FORM[name]
    args = args[: len(PARAMETERS[blocking])]
    kwargs = {key: value for key, value in kwargs.items() if key != "info"}
    each_start = comm.traffic.blank()
    getattr(Traffic, blocking)(each_start, *args, **kwargs)
    request.count = partial(comm.traffic.add, each_start)
    return request


def _idup(
    self: MPI.Comm, *args: object, **kwargs: object
) -> tuple[MPI.Comm, MPI.Request]:
    plain, request = MPI.Comm.Idup(self, *args, **kwargs)
    # Not by `traced`: nothing can be asked of it until the request is done.
    comm = type(self)(plain)
    comm.run = self.run
    comm.traffic = self.traffic.blank()
    if self.run:
        self.run.communicators.append(comm)
    call: CallFields = ("Idup", (), {}, self.traffic.members)
    request = _trace_request(self, request, call)
    request.keep = plain
    return comm, request


def _traced_class(kind: type) -> type:
    methods: dict[str, Method] = {"Idup": _idup}
    for name in (*BLOCKING_FORM, *CONSTRUCTORS):
        if hasattr(kind, name):
            methods[name] = _traced(kind, name)
    return type(kind.__name__, (Traced, kind), methods)


CLASSES = {
    kind.__name__: _traced_class(kind)
    for kind in (MPI.Intracomm, MPI.Cartcomm, MPI.Graphcomm, MPI.Distgraphcomm)
}


# Requests


def _traced_wait(name: str) -> Method:
    """The traced version of `Wait`, `Testall` and the like."""
    plain = getattr(PlainRequest, name)

    def call_mpi(requests: Any, *args: object, **kwargs: object) -> Any:
        each = [requests] if isinstance(requests, PlainRequest) else requests
        calls = []
        for request in each:
            if request and getattr(request, "call", None):
                calls.append(request.call)
        calls.sort(key=_receives_first)
        # A new tuple, by which `deadlock` tells this wait from the one before.
        deadlock.pending = (*calls[0],) if calls else None
        begin = perf_counter()
        try:
            return plain(requests, *args, **kwargs)
        finally:
            deadlock.pending = None
            if current and current.recorder:
                current.recorder.record(begin, perf_counter(), "Wait")

    return call_mpi


def _receives_first(call: CallFields) -> bool:
    """A stuck receive is usually the cause, and a stuck send the effect."""
    name = call[0]
    return "recv" not in name.lower()


def _traced_waits() -> dict[str, Method]:
    methods = {}
    for verb in ("Wait", "wait", "Test", "test"):
        methods[verb] = _traced_wait(verb)
        for which in ("all", "any", "some"):
            methods[verb + which] = staticmethod(_traced_wait(verb + which))
    return methods


def _start(request: MPI.Prequest) -> None:
    PlainPrequest.Start(request)
    count = getattr(request, "count", None)
    if count:
        count()


def _start_all(requests: Sequence[MPI.Prequest]) -> None:
    for request in requests:
        _start(request)


WAITS = _traced_waits()
TracedRequest = stand_in(PlainRequest, **WAITS)
TracedPrequest = stand_in(
    PlainPrequest, **WAITS, Start=_start, Startall=staticmethod(_start_all)
)
