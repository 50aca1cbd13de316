"""A virtual rank's communicator, with mpi4py's method names.

Its base classes say how each call starts. `add_calls` makes the blocking,
non-blocking and persistent methods from that.
"""

from __future__ import annotations

import copy
import functools
import inspect
import weakref
from collections.abc import Callable, Hashable, Sequence
from typing import Any, Self

from labkit.errors import RunError
from labkit.runtime.tracing.calls import (
    BLOCKING,
    PARAMETERS,
    Call,
    nonblocking,
    remember,
)
from labkit.runtime.tracing.patching import abort, pickle_communicator
from labkit.runtime.tracing.traffic import Traffic
from labkit.simulator import costs
from labkit.simulator.mpi.call_errors import (
    require_arguments,
    without_inner_calls,
)
from labkit.simulator.mpi.groups import Group, members_of
from labkit.simulator.mpi.joining import Combined, Context, Joining
from labkit.simulator.mpi.messages import ANY_SOURCE, ANY_TAG, Message
from labkit.simulator.mpi.objects import ObjectCollectives
from labkit.simulator.mpi.operations import Operation
from labkit.simulator.mpi.real_mpi import (
    MPI,
    SELF,
    Imitation,
    Status,
    Unsupported,
    mpi_error,
)
from labkit.simulator.mpi.reductions import Reductions
from labkit.simulator.mpi.requests import Prequest, Request
from labkit.simulator.mpi.world import Rank

REAL_NAMES = set(dir(MPI.Intracomm))
# These give the same answer on every communicator, so a real one can give it.
HARMLESS = {
    "Get_attr",
    "Get_errhandler",
    "Get_info",
    "info",
    "Is_inter",
    "Is_intra",
    "is_inter",
    "is_intra",
}
SPLIT_BYTES = 8  # what each rank tells the others: its color and its key

Method = Callable[..., Any]
NewComm = Any  # a Comm of some class, or the real MPI.COMM_NULL


def _null_communicator() -> Exception:
    return mpi_error(
        MPI.ERR_COMM, "This communicator is MPI.COMM_NULL, or has been freed."
    )


def mpi_call(
    method: Method, name: str = "", signature: inspect.Signature | None = None
) -> Method:
    """Stop the rank's clock in this call, and note it for deadlock reports.

    Errors speak of `name` and `signature`, which are what the program sees.
    """
    name = name or method.__name__
    signature = signature or inspect.signature(method)

    def call(self: Comm, *args: object, **kwargs: object) -> object:
        if self.freed:
            raise _null_communicator()
        rank = self.me
        rank.pause()
        try:
            rank.call = Call(name, args, kwargs, self.context.members)
            rank.calls += 1
            remember(rank.history, *rank.call)
            return method(self, *args, **kwargs)
        except TypeError:
            require_arguments(name, signature, (self, *args), kwargs)
            raise
        except MPI.Exception as error:
            raise without_inner_calls(error) from None
        finally:
            rank.resume()

    call.__name__ = name
    return functools.update_wrapper(call, method, assigned=["__doc__"])


def _also_named(name: str, call: Method) -> Method:
    return mpi_call(inspect.unwrap(call), name)


class Comm(ObjectCollectives, Reductions, metaclass=Imitation):
    traffic: Traffic
    name = ""
    freed = False
    topology = MPI.UNDEFINED
    is_topo = False

    def __new__(cls, *args: object, **kwargs: object) -> Self:
        if cls.__module__ == "mpi4py.util.pkl5":
            raise RunError(
                "Virtual ranks do not support mpi4py.util.pkl5. Leave it out: "
                "their own send, bcast and so on take objects of any size."
            )
        return super().__new__(cls)

    def __init__(self, comm: Comm | None = None) -> None:
        """As in mpi4py, make another handle of the same communicator."""
        if comm is None or comm is MPI.COMM_NULL:
            self.freed = True  # a null handle is like one that was freed
        elif isinstance(comm, Comm):
            self.__dict__ = comm.__dict__
        else:
            raise TypeError(
                f"Expected a communicator, not {type(comm).__name__}."
            )

    @classmethod
    def of(cls, me: Rank, context: Context, rank: int, name: str = "") -> Comm:
        comm = cls.__new__(cls)
        comm.me = me
        comm.context = context
        comm.mailboxes = context.mailboxes
        comm.name = name
        comm.rank = rank
        comm.size = len(context.members)
        comm.traffic = Traffic(rank, context.members)
        me.traffic.append(comm.traffic)
        return comm

    def __getattr__(self, name: str) -> Any:
        if self.freed and name in ("rank", "size", "context"):
            raise _null_communicator()
        if name in HARMLESS:
            return getattr(SELF, name)
        if name in REAL_NAMES and not name.startswith("_"):
            raise Unsupported(f"comm.{name}")
        raise AttributeError(f"A communicator has no attribute {name!r}.")

    def __bool__(self) -> bool:
        return not self.freed

    def __eq__(self, other: object) -> bool:
        if other is MPI.COMM_NULL:
            return self.freed
        if not isinstance(other, Comm):
            return False
        if self.freed or other.freed:
            return self.freed and other.freed
        return self.context is other.context

    def Get_rank(self) -> int:
        return self.rank

    def Get_size(self) -> int:
        return self.size

    def Get_group(self) -> Group:
        return Group(self.context.members)

    def Get_name(self) -> str:
        return self.name

    def Set_name(self, name: str) -> None:
        self.name = name

    def Get_topology(self) -> int:
        return self.topology

    @staticmethod
    def Get_parent() -> NewComm:
        return MPI.COMM_NULL

    def Set_errhandler(self, errhandler: object) -> None:
        """Errors are always raised."""

    def Compare(self, comm: Comm) -> int:
        likeness = self.group.Compare(comm.group)
        if likeness == MPI.IDENT and self != comm:
            return MPI.CONGRUENT
        return likeness

    def Free(self) -> None:
        self.freed = True

    __reduce__ = pickle_communicator
    Abort = abort
    group = property(Get_group)
    free = Free
    Disconnect = Free

    # Making new communicators.

    def _join_split(
        self, color: Hashable, key: int, shape: object = None
    ) -> Any:
        """Return this rank's new context and its rank there.

        A rank whose color is None gets None.
        """

        def combine(given: list[tuple[Hashable, int]]) -> Combined:
            colors, keys = zip(*given, strict=True)
            by_color: dict[Hashable, list[int]] = {}
            for rank in sorted(range(self.size), key=keys.__getitem__):
                by_color.setdefault(colors[rank], []).append(rank)
            by_color.pop(None, None)

            outcomes: list[object] = [None] * self.size
            for ranks in by_color.values():
                members = [self.context.members[rank] for rank in ranks]
                context = Context(self.me.world, members)
                for new_rank, rank in enumerate(ranks):
                    outcomes[rank] = (context, new_rank)
            return outcomes, costs.gather([SPLIT_BYTES] * self.size)

        self.me.collectives += 1
        return Joining(self, (shape,), (color, key), combine).complete()

    def split(
        self,
        color: Hashable,
        key: int,
        kind: type[Comm] | None = None,
        shape: object = None,
    ) -> NewComm:
        """All ranks must give the same `shape`."""
        outcome = self._join_split(color, key, shape)
        if outcome is None:
            return MPI.COMM_NULL
        context, rank = outcome
        return (kind or Comm).of(self.me, context, rank)

    def _duplicate(self, context: Context, rank: int) -> Comm:
        """A communicator in another context, with this one's topology."""
        duplicate = type(self).of(self.me, context, rank)
        for name, value in vars(self).items():
            if name not in vars(duplicate):
                vars(duplicate)[name] = copy.copy(value)
        duplicate.joined = 0
        duplicate.traffic.neighbors = self.traffic.neighbors
        return duplicate

    def _child_context(self, key: Hashable, members: Sequence[int]) -> Context:
        """The first rank to ask for this key makes it, and the rest find it."""
        children = self.context.children
        if key not in children:
            children[key] = Context(self.me.world, members)
        return children[key]

    @mpi_call
    def Dup(self, info: object = None) -> Comm:
        context, rank = self._join_split(color=0, key=0)
        return self._duplicate(context, rank)

    Clone = _also_named("Clone", Dup)
    Dup_with_info = _also_named("Dup_with_info", Dup)

    @mpi_call
    def Idup(self, info: object = None) -> tuple[Comm, Request]:
        key = ("Idup", self.joined)
        context = self._child_context(key, self.context.members)
        duplicate = self._duplicate(context, self.rank)
        return duplicate, Request(self.start_Barrier())

    @mpi_call
    def Split(self, color: int = 0, key: int = 0) -> NewComm:
        return self.split(None if color == MPI.UNDEFINED else int(color), key)

    @mpi_call
    def Split_type(
        self, split_type: int, key: int = 0, info: object = None
    ) -> NewComm:
        """All virtual ranks are on this one machine."""
        return self.split(None if split_type == MPI.UNDEFINED else 0, key)

    @mpi_call
    def Create(self, group: Group) -> NewComm:
        members = members_of(group)
        if self.me.number in members:
            return self.split(members, group.rank)
        return self.split(None, 0)

    @mpi_call
    def Create_group(self, group: Group, tag: int = 0) -> NewComm:
        if self.me.number not in members_of(group):
            self.me.collectives += 1
            return MPI.COMM_NULL
        # Only the group's ranks take part, so they need their own communicator.
        key = (group.members, tag)
        context = self._child_context(key, group.members)
        group_comms = vars(self).setdefault("group_comms", {})
        if key not in group_comms:
            group_comms[key] = Comm.of(self.me, context, group.rank)
        return group_comms[key].split(0, 0)

    # Probing.

    @mpi_call
    def Probe(
        self,
        source: int = ANY_SOURCE,
        tag: int = ANY_TAG,
        status: Status = None,
    ) -> bool:
        return bool(self._probe(source, tag, status, block=True, take=False))

    @mpi_call
    def Iprobe(
        self,
        source: int = ANY_SOURCE,
        tag: int = ANY_TAG,
        status: Status = None,
    ) -> bool:
        return bool(self._probe(source, tag, status, block=False, take=False))

    @mpi_call
    def Mprobe(
        self,
        source: int = ANY_SOURCE,
        tag: int = ANY_TAG,
        status: Status = None,
    ) -> Message | None:
        return self._probe(source, tag, status, block=True, take=True)

    @mpi_call
    def Improbe(
        self,
        source: int = ANY_SOURCE,
        tag: int = ANY_TAG,
        status: Status = None,
    ) -> Message | None:
        return self._probe(source, tag, status, block=False, take=True)

    probe = _also_named("probe", Probe)
    iprobe = _also_named("iprobe", Iprobe)
    mprobe = _also_named("mprobe", Mprobe)
    improbe = _also_named("improbe", Improbe)


def _kept_alive(item: Any, request: Prequest) -> object:
    """A program may free a datatype that its persistent request still needs."""
    if isinstance(item, MPI.Datatype) and not item.is_predefined:
        item = item.Dup()
        weakref.finalize(request, item.Free).atexit = False
    return item


def _signature(
    name: str, start: Method, last: str | None = None
) -> inspect.Signature:
    """The parameters of `start` that mpi4py has too, and an optional `last`."""
    own = inspect.signature(start).parameters
    public = [own[each] for each in ["self", *PARAMETERS[name]] if each in own]
    if last:
        kind = inspect.Parameter.POSITIONAL_OR_KEYWORD
        public.append(inspect.Parameter(last, kind, default=None))
    return inspect.Signature(public)


def _three_forms(
    name: str, start: Callable[..., Operation]
) -> dict[str, Method]:
    """Make `Send`, `Isend` and `Send_init` from `start_Send`, and so on."""
    has_status = "status" in PARAMETERS[name]
    started_name = nonblocking(name)
    persistent_name = f"{name}_init"
    signatures = {
        name: _signature(name, start, "status" if has_status else None),
        started_name: _signature(name, start),
        persistent_name: _signature(name, start, "info"),
    }
    most = len(signatures[started_name].parameters) - 1  # without `self`

    def begin(comm: Comm, args: tuple, kwargs: dict[str, Any]) -> Operation:
        if len(args) > most:  # they would reach parameters that only we have
            raise TypeError("too many arguments")
        operation = start(comm, *args, **kwargs)
        comm.me.count_sent(comm.traffic, name, (args, kwargs))
        return operation

    def blocking(comm: Comm, *args: object, **kwargs: object) -> object:
        status = None
        if has_status and len(args) == most + 1:
            status = args[-1]
            args = args[:-1]
        elif has_status:
            status = kwargs.pop("status", None)
        operation = begin(comm, args, kwargs)
        if isinstance(operation, Joining):
            comm.me.collectives += 1
        return operation.complete(status)

    def started(comm: Comm, *args: object, **kwargs: object) -> Request:
        operation = begin(comm, args, kwargs)
        operation.guard()
        return Request(operation)

    restart = mpi_call(started, persistent_name, signatures[started_name])

    def persistent(comm: Comm, *args: object, **kwargs: object) -> Prequest:
        signatures[persistent_name].bind(comm, *args, **kwargs)
        kwargs.pop("info", None)
        request = Prequest()
        is_message = "tag" in PARAMETERS[name]
        if is_message and args and isinstance(args[0], list | tuple):
            buf = [_kept_alive(item, request) for item in args[0]]
            args = (buf, *args[1:])
        request.again = functools.partial(restart, comm, *args[:most], **kwargs)
        return request

    methods: dict[str, Method] = {
        name: blocking,
        started_name: started,
        persistent_name: persistent,
    }
    return {
        form: mpi_call(method, form, signatures[form])
        for form, method in methods.items()
    }


def add_calls(kind: type[Comm]) -> None:
    """Give the class those forms of its new calls that mpi4py has too."""
    for name in BLOCKING:
        start = getattr(kind, f"start_{name}", None)
        if start is None or name in dir(kind):
            continue
        for form, method in _three_forms(name, start).items():
            if hasattr(MPI.Topocomm, form):
                setattr(kind, form, method)


add_calls(Comm)
