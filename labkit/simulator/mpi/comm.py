"""A virtual rank's communicator, with mpi4py's method names."""

from __future__ import annotations

import copy
import weakref
from collections.abc import Callable, Hashable
from functools import partial
from typing import Any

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
from labkit.simulator.mpi.buffers import MPI, SELF
from labkit.simulator.mpi.collectives import Context, Joining
from labkit.simulator.mpi.groups import Group, members_of
from labkit.simulator.mpi.messages import ANY_SOURCE, ANY_TAG, Message
from labkit.simulator.mpi.objects import ObjectCollectives
from labkit.simulator.mpi.requests import (
    Operation,
    Partial,
    Prequest,
    Request,
    Unsupported,
    mpi_error,
)
from labkit.simulator.mpi.world import Rank

REAL_NAMES = set(dir(MPI.Intracomm))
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


def mpi_call(method: Callable[..., Any], name: str = "") -> Any:
    """Stop the rank's clock for this method, and note the call for a report of a deadlock."""
    name = name or method.__name__

    def call(self: Comm, *args: Any, **kwargs: Any) -> Any:
        rank = self.me
        rank.pause()
        try:
            if self.freed:
                raise mpi_error(
                    MPI.ERR_COMM, "This communicator has been freed."
                )
            rank.call, rank.calls = (
                Call(name, args, kwargs, self.context.members),
                rank.calls + 1,
            )
            remember(rank.history, *rank.call)
            return method(self, *args, **kwargs)
        finally:
            rank.resume()

    call.__name__ = name
    return call


class Comm(ObjectCollectives, metaclass=Partial):
    traffic: Traffic
    name, freed = "", False
    topology, is_topo = MPI.UNDEFINED, False

    def __init__(self, comm: Comm) -> None:
        self.__dict__ = (
            comm.__dict__
        )  # as in mpi4py: another handle of the same communicator

    @classmethod
    def of(cls, me: Rank, context: Context, rank: int, name: str = "") -> Any:
        comm = cls.__new__(cls)
        comm.me, comm.context, comm.mailboxes, comm.name = (
            me,
            context,
            context.mailboxes,
            name,
        )
        comm.rank, comm.size = rank, len(context.members)
        comm.traffic = Traffic(rank, context.members)
        me.traffic.append(comm.traffic)
        return comm

    def __getattr__(self, name: str) -> Any:
        if name in HARMLESS:
            return getattr(SELF, name)
        if name in REAL_NAMES and not name.startswith("_"):
            raise Unsupported(f"comm.{name}")
        raise AttributeError(f"A communicator has no attribute {name!r}.")

    def __bool__(self) -> bool:
        return not self.freed

    def __eq__(self, other: Any) -> bool:
        if isinstance(other, Comm):
            return self.context is other.context
        return self.freed and other is MPI.COMM_NULL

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

    def Set_errhandler(self, errhandler: Any) -> None:
        """Errors are always raised."""

    def Compare(self, comm: Comm) -> int:
        likeness = self.group.Compare(comm.group)
        return (
            MPI.CONGRUENT
            if likeness == MPI.IDENT and self != comm
            else likeness
        )

    def Free(self) -> None:
        self.freed = True

    __reduce__ = pickle_communicator
    Get_parent = staticmethod(lambda: MPI.COMM_NULL)
    Abort, group, free, Disconnect = abort, property(Get_group), Free, Free

    def start_split(
        self, color: Hashable, key: int, shape: Any = None
    ) -> Operation:
        """Its outcome is this rank's new context and its rank there; or None, for the color None."""

        def combine(given: list[Any]) -> Any:
            outcomes: list[Any] = [None] * self.size
            teams: dict[Hashable, list[int]] = {}
            for rank in sorted(
                range(self.size), key=lambda rank: given[rank][1]
            ):
                teams.setdefault(given[rank][0], []).append(rank)
            teams.pop(None, None)
            for team in teams.values():
                context = Context(
                    self.me.world, [self.context.members[rank] for rank in team]
                )
                for place, rank in enumerate(team):
                    outcomes[rank] = context, place
            return outcomes, costs.gather([8] * self.size)

        return Joining(self, (shape,), (color, key), combine)

    def split(
        self,
        color: Hashable,
        key: int,
        kind: type[Comm] | None = None,
        shape: Any = None,
    ) -> Any:
        """All ranks must give the same `shape`."""
        self.me.collectives += 1
        outcome = self.start_split(color, key, shape).complete()
        return (
            (kind or Comm).of(self.me, *outcome) if outcome else MPI.COMM_NULL
        )

    def _twin(self, context: Context, rank: int) -> Comm:
        """With this communicator's topology."""
        twin = type(self).of(self.me, context, rank)
        vars(twin).update(
            {
                k: copy.copy(v)
                for k, v in vars(self).items()
                if k not in vars(twin)
            }
        )
        twin.joined, twin.traffic.neighbors = 0, self.traffic.neighbors
        return twin

    @mpi_call
    def Dup(self, info: Any = None) -> Comm:
        self.me.collectives += 1
        return self._twin(*self.start_split(0, 0).complete())

    Clone = Dup_with_info = Dup

    @mpi_call
    def Idup(self, info: Any = None) -> tuple[Comm, Request]:
        if (key := ("Idup", self.joined)) not in self.context.subgroups:
            self.context.subgroups[key] = Context(
                self.me.world, self.context.members
            )
        return self._twin(self.context.subgroups[key], self.rank), Request(
            self.start_Barrier()
        )

    @mpi_call
    def Split(self, color: int = 0, key: int = 0) -> Any:
        return self.split(None if color == MPI.UNDEFINED else int(color), key)

    @mpi_call
    def Split_type(
        self, split_type: int, key: int = 0, info: Any = None
    ) -> Any:
        """All virtual ranks are on this one machine."""
        return self.split(None if split_type == MPI.UNDEFINED else 0, key)

    @mpi_call
    def Create(self, group: Group) -> Any:
        members = members_of(group)
        return (
            self.split(members, group.rank)
            if self.me.number in members
            else self.split(None, 0)
        )

    @mpi_call
    def Create_group(self, group: Group, tag: int = 0) -> Any:
        if self.me.number not in members_of(group):
            self.me.collectives += 1
            return MPI.COMM_NULL
        if (key := (group.members, tag)) not in self.context.subgroups:
            self.context.subgroups[key] = Context(self.me.world, group.members)
        teams = vars(self).setdefault(
            "teams", {}
        )  # only the group's own ranks take part
        if key not in teams:
            teams[key] = Comm.of(
                self.me, self.context.subgroups[key], group.rank
            )
        return teams[key].split(0, 0)

    @mpi_call
    def Probe(
        self, source: int = ANY_SOURCE, tag: int = ANY_TAG, status: Any = None
    ) -> bool:
        return bool(self.look(source, tag, status, block=True, take=False))

    @mpi_call
    def Iprobe(
        self, source: int = ANY_SOURCE, tag: int = ANY_TAG, status: Any = None
    ) -> bool:
        return bool(self.look(source, tag, status, block=False, take=False))

    @mpi_call
    def Mprobe(
        self, source: int = ANY_SOURCE, tag: int = ANY_TAG, status: Any = None
    ) -> Any:
        return self.look(source, tag, status, block=True, take=True)

    @mpi_call
    def Improbe(
        self, source: int = ANY_SOURCE, tag: int = ANY_TAG, status: Any = None
    ) -> Message | None:
        return self.look(source, tag, status, block=False, take=True)

    probe, iprobe, mprobe, improbe = Probe, Iprobe, Mprobe, Improbe


def _lasting(item: Any, request: Prequest) -> Any:
    """A program may free a datatype while its persistent request still needs it."""
    if isinstance(item, MPI.Datatype) and not item.is_predefined:
        item = item.Dup()
        weakref.finalize(request, item.Free).atexit = False
    return item


def _three_forms(name: str, start: Callable[..., Operation]) -> dict[str, Any]:
    """`Send`, `Isend` and `Send_init` from `start_Send`, and so on."""
    count, parameters = getattr(Traffic, name), PARAMETERS[name]
    status_at = (
        parameters.index("status")
        if "status" in parameters
        else len(parameters)
    )

    def blocking(
        comm: Comm, *args: Any, status: Any = None, **kwargs: Any
    ) -> Any:
        if len(args) == status_at + 1 == len(parameters):
            args, status = args[:-1], args[-1]
        elif len(args) > len(parameters):
            raise TypeError(
                f"{name} takes at most {len(parameters)} arguments: {parameters}."
            )
        operation = start(comm, *args, **kwargs)
        count(comm.traffic, *args, **kwargs)
        comm.me.collectives += isinstance(operation, Joining)
        return operation.complete(status)

    def started(comm: Comm, *args: Any, **kwargs: Any) -> Request:
        operation = start(comm, *args, **kwargs)
        count(comm.traffic, *args, **kwargs)
        operation.guard()
        return Request(operation)

    def persistent(
        comm: Comm, *args: Any, info: Any = None, **kwargs: Any
    ) -> Prequest:
        request = Prequest()
        if args and isinstance(args[0], list | tuple) and "tag" in parameters:
            args = [_lasting(item, request) for item in args[0]], *args[1:]
        request.again = partial(
            getattr(comm, nonblocking(name)), *args[:status_at], **kwargs
        )
        return request

    forms = {
        name: blocking,
        nonblocking(name): started,
        f"{name}_init": persistent,
    }
    return {
        each: mpi_call(form, each)
        for each, form in forms.items()
        if hasattr(MPI.Topocomm, each)
    }


def add_calls(kind: type) -> None:
    for name in BLOCKING:
        if hasattr(kind, f"start_{name}") and name not in dir(kind):
            for each, method in _three_forms(
                name, getattr(kind, f"start_{name}")
            ).items():
                setattr(kind, each, method)


add_calls(Comm)
