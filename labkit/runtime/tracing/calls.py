"""The names of MPI's calls, and how one is put into words."""

import inspect
from collections.abc import Sequence
from typing import Any, NamedTuple

from labkit.parallel.mpi_loader import MPI
from labkit.runtime.tracing.traffic import Traffic

BLOCKING = [
    name
    for name in vars(Traffic)
    if name[0] != "_" and name not in ("add", "add_to", "blank")
]
PARAMETERS = {
    name: [*inspect.signature(getattr(Traffic, name)).parameters][1:]
    for name in BLOCKING
}
CONSTRUCTORS = [
    *(
        "Dup",
        "Clone",
        "Dup_with_info",
        "Split",
        "Split_type",
        "Create",
        "Create_group",
        "Sub",
    ),
    *(
        "Create_cart",
        "Create_graph",
        "Create_dist_graph",
        "Create_dist_graph_adjacent",
    ),
]
COLLECTIVES = [
    name for name in BLOCKING if not {"source", "dest"} & set(PARAMETERS[name])
] + CONSTRUCTORS


def nonblocking(name: str) -> str:
    """`Isend` for `Send`, and `isend` for `send`."""
    return ("I" if name[0].isupper() else "i") + name.lower()


BLOCKING_FORM = {
    form: name
    for name in BLOCKING
    for form in (name, nonblocking(name), f"{name}_init")
}


MOST_STEPS = 24  # of each rank, for a diagram of its messages


class Step(NamedTuple):
    """What a diagram needs of a call. Ranks are the world's, and -1 stands for any."""

    name: str
    members: tuple[int, ...]
    collective: bool
    dest: int | None
    source: int | None
    root: int | None
    sendtag: int
    recvtag: int


def remember(history: list[Step | None], name: str, *call: Any) -> None:
    """Keep one step more than a diagram shows, so that it can say when there were more."""
    if (
        len(history) <= MOST_STEPS
        and name in BLOCKING_FORM
        and "robe" not in name
    ):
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
        usual = {
            name: None if name == "source" else 0
            for name in names
            if name in ("source", "root")
        }
        return usual | dict(zip(names, self.args, strict=False)) | self.kwargs

    def __str__(self) -> str:
        """For example `Recv(source=1, tag=7)`."""
        special = {
            None: "any",
            MPI.ANY_SOURCE: "any",
            MPI.PROC_NULL: "MPI.PROC_NULL",
        }
        shown = [
            f"{name}={special.get(value, value)}"
            for name, value in self.named().items()
            if name in ("source", "dest", "root")
            or (name.endswith("tag") and value > 0)
        ]
        return f"{self.name}({', '.join(shown)})"

    def step(self) -> Step | None:
        """None if MPI is about to refuse these arguments."""
        named = self.named()

        def rank(role: str) -> int | None:
            if role not in named or named[role] == MPI.PROC_NULL:
                return None
            return (
                -1
                if named[role] in (None, MPI.ANY_SOURCE)
                else self.members[named[role]]
            )

        try:
            tags = (
                named.get("sendtag", named.get("tag", 0)),
                named.get("recvtag", named.get("tag", -1)),
            )
            return Step(
                self.name.replace("barrier", "Barrier"),
                tuple(self.members if len(self.members) <= 16 else ()),
                "dest" not in named and "source" not in named,
                rank("dest"), rank("source"), rank("root"), int(tags[0]), max(int(tags[1]), -1),
            )  # fmt: skip
        except (TypeError, ValueError, IndexError):
            return None

    def peer(self) -> tuple[str, int | None]:
        """Whether it waits for a "source", a "dest" or "all"; and for which rank, if it names one."""
        named = self.named()
        for role in ("source", "dest"):
            if role in named and named[role] != MPI.PROC_NULL:
                rank = named[role]
                return role, self.members[
                    rank
                ] if rank is not None and rank >= 0 else None
        return "all", None

    def awaited(self) -> str:
        """Whom this call waits for, in words."""
        role, rank = self.peer()
        if role == "source":
            return f"for a message from {'any rank' if rank is None else f'rank {rank}'}"
        if role == "dest":
            return f"for rank {rank} to receive"
        if self.members and max(self.members) >= len(self.members):
            return "for all ranks of its communicator to make the same call"
        return "for all ranks to make the same call"
