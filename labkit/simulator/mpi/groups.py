"""`MPI.Group` for virtual ranks: an ordered set of the world's ranks."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from typing import Any

from labkit.simulator.mpi.buffers import MPI
from labkit.simulator.mpi.requests import Partial, current_rank, mpi_error


def members_of(group: Any) -> Sequence[int]:
    if isinstance(group, Group):
        return group.members
    if group != MPI.GROUP_EMPTY:
        raise TypeError(f"Expected a Group, not {type(group).__name__}.")
    return ()


class Group(metaclass=Partial):
    def __init__(self, members: Iterable[int] | Group = ()) -> None:
        self.members = tuple(
            members if isinstance(members, Iterable) else members_of(members)
        )
        self.freed = False

    def __bool__(self) -> bool:
        return not self.freed

    def __eq__(self, other: Any) -> bool:
        if self.freed or not (
            isinstance(other, Group) or MPI.GROUP_EMPTY == other
        ):
            return self.freed and other is MPI.GROUP_NULL
        return self.members == members_of(other)

    def Get_size(self) -> int:
        return len(self.members)

    def Get_rank(self) -> int:
        me = current_rank().number
        return self.members.index(me) if me in self.members else MPI.UNDEFINED

    def _chosen(self, ranks: Iterable[int]) -> list[int]:
        ranks = [int(rank) for rank in ranks]
        if len(set(ranks)) < len(ranks) or not set(ranks) <= set(
            range(self.size)
        ):
            raise mpi_error(
                MPI.ERR_RANK, f"Give distinct ranks from 0 to {self.size - 1}."
            )
        return [self.members[rank] for rank in ranks]

    def Incl(self, ranks: Iterable[int]) -> Group:
        return Group(self._chosen(ranks))

    def Excl(self, ranks: Iterable[int]) -> Group:
        return self.Difference(self.Incl(ranks))

    def Range_incl(self, ranks: Iterable[tuple[int, int, int]]) -> Group:
        """Triples of first, last and stride."""
        return self.Incl(
            r
            for a, b, step in ranks
            for r in range(a, b + (1 if step > 0 else -1), step)
        )

    def Range_excl(self, ranks: Iterable[tuple[int, int, int]]) -> Group:
        return self.Difference(self.Range_incl(ranks))

    def Union(self, other: Any) -> Group:
        return Group(dict.fromkeys([*members_of(self), *members_of(other)]))

    def Intersection(self, other: Any) -> Group:
        theirs = set(members_of(other))
        return Group(member for member in members_of(self) if member in theirs)

    def Difference(self, other: Any) -> Group:
        theirs = set(members_of(other))
        return Group(
            member for member in members_of(self) if member not in theirs
        )

    def Translate_ranks(
        self, ranks: Any = None, group: Any = None
    ) -> list[int]:
        theirs = (
            range(current_rank().world.size)
            if group is None
            else members_of(group)
        )
        places = {member: place for place, member in enumerate(theirs)}
        return [
            rank
            if rank == MPI.PROC_NULL
            else places.get(self.members[rank], MPI.UNDEFINED)
            for rank in (range(self.size) if ranks is None else ranks)
        ]

    def Compare(self, group: Any) -> int:
        ours, theirs = members_of(self), members_of(group)
        if ours == theirs:
            return MPI.IDENT
        return MPI.SIMILAR if set(ours) == set(theirs) else MPI.UNEQUAL

    def Dup(self) -> Group:
        return Group(self)

    def Free(self) -> None:
        self.freed = True

    size, rank, Intersect, free = (
        property(Get_size),
        property(Get_rank),
        Intersection,
        Free,
    )
