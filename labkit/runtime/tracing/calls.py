"""The names of MPI's calls, and how one is put into words."""

import inspect
from collections.abc import Sequence
from typing import Any, NamedTuple

from labkit.parallel.mpi_loader import MPI
from labkit.runtime.tracing.traffic import Traffic

MOST_STEPS = 24  # of each rank, for a diagram of its messages
MOST_MEMBERS = 16  # a diagram has no room for a larger communicator
ANY = -1  # in a Step: any source, or any tag


def _is_mpi_call(name: str) -> bool:
    """Traffic has a method for each blocking call, and a few of its own."""
    return not name.startswith("_") and name not in ("add", "add_to", "blank")


def _parameters(name: str) -> list[str]:
    signature = inspect.signature(getattr(Traffic, name))
    return list(signature.parameters)[1:]  # without `self`


def _is_collective(name: str) -> bool:
    return "source" not in PARAMETERS[name] and "dest" not in PARAMETERS[name]


def nonblocking(name: str) -> str:
    """`Isend` for `Send`, and `isend` for `send`."""
    prefix = "I" if name[0].isupper() else "i"
    return prefix + name.lower()


def matching_name(name: str) -> str:
    """One rank's `barrier` matches another's `Barrier`. No other pair does."""
    return "Barrier" if name == "barrier" else name


BLOCKING = [name for name in vars(Traffic) if _is_mpi_call(name)]
PARAMETERS = {name: _parameters(name) for name in BLOCKING}
BLOCKING_FORM = {
    form: name
    for name in BLOCKING
    for form in (name, nonblocking(name), f"{name}_init")
}
CONSTRUCTORS = [  # the calls that return a new communicator
    "Dup",
    "Clone",
    "Dup_with_info",
    "Split",
    "Split_type",
    "Create",
    "Create_group",
    "Sub",
    "Create_cart",
    "Create_graph",
    "Create_dist_graph",
    "Create_dist_graph_adjacent",
]
COLLECTIVES = [name for name in BLOCKING if _is_collective(name)] + CONSTRUCTORS

# The fields of a Call. Every traced call makes one of these, and a plain tuple
# is several times quicker to make than a NamedTuple.
CallFields = tuple[str, tuple[Any, ...], dict[str, Any], Sequence[int]]


class Step(NamedTuple):
    """What a diagram needs of a call. Ranks are the world's, or ANY."""

    name: str
    members: tuple[int, ...]
    collective: bool
    dest: int | None
    source: int | None
    root: int | None
    sendtag: int
    recvtag: int


def remember(history: list[Step | None], name: str, *call: Any) -> None:
    """Add a call to a rank's history, unless it is a probe.

    Keep one step more than a diagram shows, so that it can say when there were
    more.
    """
    if len(history) > MOST_STEPS:
        return
    if name in BLOCKING_FORM and "probe" not in name.lower():
        history.append(Call(name, *call).step())


class Call(NamedTuple):
    """One call on a communicator, whose ranks the world knows as `members`."""

    name: str
    args: tuple[Any, ...] = ()
    kwargs: dict[str, Any] = {}
    members: Sequence[int] = ()

    def named(self) -> dict[str, Any]:
        """Its arguments by name, with None for a source that was left out."""
        names = PARAMETERS.get(BLOCKING_FORM.get(self.name, ""), [])
        named: dict[str, Any] = {}
        if "source" in names:
            named["source"] = None
        if "root" in names:
            named["root"] = 0
        named.update(zip(names, self.args, strict=False))
        return named | self.kwargs

    def __str__(self) -> str:
        """For example `Recv(source=1, tag=7)`."""
        special = {
            None: "any",
            MPI.ANY_SOURCE: "any",
            MPI.PROC_NULL: "MPI.PROC_NULL",
        }
        shown = []
        for name, value in self.named().items():
            is_rank = name in ("source", "dest", "root")
            if is_rank or (name.endswith("tag") and value > 0):
                shown.append(f"{name}={special.get(value, value)}")
        return f"{self.name}({', '.join(shown)})"

    def step(self) -> Step | None:
        """None if MPI is about to refuse these arguments."""
        named = self.named()

        def rank(role: str) -> int | None:
            if role not in named or named[role] == MPI.PROC_NULL:
                return None
            if named[role] in (None, MPI.ANY_SOURCE):
                return ANY
            return self.members[named[role]]

        members = self.members if len(self.members) <= MOST_MEMBERS else ()
        sendtag = named.get("sendtag", named.get("tag", 0))
        recvtag = named.get("recvtag", named.get("tag", ANY))
        try:
            return Step(
                matching_name(self.name),
                tuple(members),
                collective="dest" not in named and "source" not in named,
                dest=rank("dest"),
                source=rank("source"),
                root=rank("root"),
                sendtag=int(sendtag),
                recvtag=max(int(recvtag), ANY),
            )
        except (TypeError, ValueError, IndexError):
            return None

    def peer(self) -> tuple[str, int | None]:
        """What it waits for: "source", "dest" or "all", and the rank if any."""
        named = self.named()
        for role in ("source", "dest"):
            if role in named and named[role] != MPI.PROC_NULL:
                rank = named[role]
                if rank is None or rank < 0:
                    return role, None
                return role, self.members[rank]
        return "all", None

    def awaited(self) -> str:
        """Whom this call waits for, in words."""
        role, rank = self.peer()
        if role == "source":
            sender = "any rank" if rank is None else f"rank {rank}"
            return f"for a message from {sender}"
        if role == "dest":
            return f"for rank {rank} to receive"
        if self.members and max(self.members) >= len(self.members):
            return "for all ranks of its communicator to make the same call"
        return "for all ranks to make the same call"
