"""`MPI.Group` for virtual ranks: an ordered set of the world's ranks."""

from __future__ import annotations

from collections.abc import Iterable, Sequence

from labkit.simulator.mpi.operations import current_rank
from labkit.simulator.mpi.real_mpi import MPI, Imitation, mpi_error


def members_of(group: object) -> Sequence[int]:
    if isinstance(group, Group):
        return group.members
    if group != MPI.GROUP_EMPTY:
        raise TypeError(f"Expected a Group, not {type(group).__name__}.")
    return ()


class Group(metaclass=Imitation):
    def __init__(self, members: Iterable[int] | Group = ()) -> None:
        self.freed = members is MPI.GROUP_NULL
        if self.freed:
            members = ()
        elif not isinstance(members, Iterable):
            members = members_of(members)
        self.members: tuple[int, ...] = tuple(members)

    def __bool__(self) -> bool:
        return not self.freed

    def __eq__(self, other: object) -> bool:
        if self.freed:
            return other is MPI.GROUP_NULL
        if isinstance(other, Group) or MPI.GROUP_EMPTY == other:
            return self.members == members_of(other)
        return False

    def Get_size(self) -> int:
        return len(self.members)

    def Get_rank(self) -> int:
        me = current_rank().number
        return self.members.index(me) if me in self.members else MPI.UNDEFINED

    def Incl(self, ranks: Iterable[int]) -> Group:
        ranks = [int(rank) for rank in ranks]
        distinct = set(ranks)
        if len(distinct) < len(ranks) or not distinct <= set(range(self.size)):
            raise mpi_error(
                MPI.ERR_RANK, f"Give distinct ranks from 0 to {self.size - 1}."
            )
        return Group(self.members[rank] for rank in ranks)

    def Excl(self, ranks: Iterable[int]) -> Group:
        return self.Difference(self.Incl(ranks))

    def Range_incl(self, ranks: Iterable[tuple[int, int, int]]) -> Group:
        chosen: list[int] = []
        for first, last, stride in ranks:
            end = last + 1 if stride > 0 else last - 1
            chosen.extend(range(first, end, stride))
        return self.Incl(chosen)

    def Range_excl(self, ranks: Iterable[tuple[int, int, int]]) -> Group:
        return self.Difference(self.Range_incl(ranks))

    def Union(self, other: Group) -> Group:
        return Group(dict.fromkeys([*members_of(self), *members_of(other)]))

    def Intersection(self, other: Group) -> Group:
        theirs = set(members_of(other))
        return Group(member for member in members_of(self) if member in theirs)

    def Difference(self, other: Group) -> Group:
        theirs = set(members_of(other))
        return Group(
            member for member in members_of(self) if member not in theirs
        )

    def Translate_ranks(
        self, ranks: Iterable[int] | None = None, group: Group | None = None
    ) -> list[int]:
        if ranks is None:
            ranks = range(self.size)
        if group is None:
            group = Group(range(current_rank().world.size))
        places = {member: i for i, member in enumerate(members_of(group))}
        translated = []
        for rank in ranks:
            if rank == MPI.PROC_NULL:
                translated.append(rank)
            else:
                translated.append(places.get(self.members[rank], MPI.UNDEFINED))
        return translated

    def Compare(self, group: Group) -> int:
        ours = members_of(self)
        theirs = members_of(group)
        if ours == theirs:
            return MPI.IDENT
        return MPI.SIMILAR if set(ours) == set(theirs) else MPI.UNEQUAL

    def Dup(self) -> Group:
        return Group(self)

    def Free(self) -> None:
        self.freed = True

    size = property(Get_size)
    rank = property(Get_rank)
    Intersect = Intersection
    free = Free
