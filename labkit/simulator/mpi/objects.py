"""The object (lower-case) collectives. All that they move is pickled."""

from __future__ import annotations

from collections.abc import Iterable
from typing import Any

import numpy as np

from labkit.simulator import costs
from labkit.simulator.mpi.collectives import Collectives
from labkit.simulator.mpi.joining import Combine, Combined, Joining, Key
from labkit.simulator.mpi.operations import Operation, on_the_clock
from labkit.simulator.mpi.ops import in_pairs, name_of_op
from labkit.simulator.mpi.real_mpi import MPI, Op

Objects = Iterable[object] | None  # one for each rank


def _dump_each(items: Objects, wanted: int) -> list[bytes]:
    items = [None] * wanted if items is None else list(items)
    if len(items) != wanted:
        raise ValueError(
            f"This call needs exactly {wanted} items, one per rank, not "
            f"{len(items)}."
        )
    return [MPI.pickle.dumps(item) for item in items]


def _load(outcome: bytes | Iterable[bytes | None]) -> Any:
    if isinstance(outcome, bytes):
        return MPI.pickle.loads(outcome)
    return [
        None if each is None else MPI.pickle.loads(each) for each in outcome
    ]


def _with_sizes_first(cost: costs.Cost, ranks: int) -> costs.Cost:
    """Add the collective in which mpi4py tells receivers the pickles' sizes."""
    latencies, nbytes = cost
    return latencies + costs.rounds(ranks), nbytes


class ObjectCollectives(Collectives):
    """Part of a communicator. `start_bcast` starts `bcast`, and so on."""

    def dump(self, thing: object) -> bytes:
        return on_the_clock(self.me, MPI.pickle.dumps, thing)

    def dump_each(self, things: Objects, wanted: int) -> list[bytes]:
        return on_the_clock(self.me, _dump_each, things, wanted)

    def join_objects(
        self, key: Key, given: object, combine: Combine
    ) -> Operation:
        def deliver(pickled: object) -> object:
            return on_the_clock(self.me, _load, pickled)

        return Joining(self, key, given, combine, deliver)

    def _only_for(self, root: int | None, outcome: object) -> list[object]:
        """Each rank's outcome. Without a root, all ranks get this one."""
        return [
            outcome if root in (None, rank) else None
            for rank in range(self.size)
        ]

    start_barrier = Collectives.start_Barrier

    def start_bcast(self, obj: object, root: int = 0) -> Operation:
        def combine(given: list[bytes]) -> Combined:
            cost = costs.tree(self.size, len(given[root]))
            return [given[root]] * self.size, _with_sizes_first(cost, self.size)

        is_root = self.rank == self.require_root(root)
        given = self.dump(obj) if is_root else None
        return self.join_objects((root,), given, combine)

    def _gather_objects(self, sendobj: object, root: int | None) -> Operation:
        def combine(given: list[bytes]) -> Combined:
            cost = costs.gather(list(map(len, given)), root)
            outcomes = self._only_for(root, given)
            return outcomes, _with_sizes_first(cost, self.size)

        return self.join_objects((root,), self.dump(sendobj), combine)

    def start_gather(self, sendobj: object, root: int = 0) -> Operation:
        return self._gather_objects(sendobj, self.require_root(root))

    def start_allgather(self, sendobj: object) -> Operation:
        return self._gather_objects(sendobj, None)

    def start_scatter(self, sendobj: Objects, root: int = 0) -> Operation:
        def combine(given: list[list[bytes]]) -> Combined:
            cost = costs.gather(list(map(len, given[root])), root)
            return given[root], _with_sizes_first(cost, self.size)

        is_root = self.rank == self.require_root(root)
        given = self.dump_each(sendobj, self.size) if is_root else None
        return self.join_objects((root,), given, combine)

    def start_alltoall(self, sendobj: Objects) -> Operation:
        def combine(given: list[list[bytes]]) -> Combined:
            sent = np.array([list(map(len, row)) for row in given])
            columns = list(zip(*given, strict=True))
            return columns, _with_sizes_first(costs.exchange(sent), self.size)

        given = self.dump_each(sendobj, self.size)
        return self.join_objects((), given, combine)

    def _reduce_objects(
        self, sendobj: object, op: Op, root: int | None
    ) -> Operation:
        def combine(given: list[bytes]) -> Combined:
            total = MPI.pickle.dumps(in_pairs(_load(given), op))
            latencies, nbytes = costs.tree(self.size, len(total))
            if root is None:  # allreduce is a reduction, and then a broadcast
                latencies *= 2
                nbytes *= 2
            return self._only_for(root, total), (latencies, nbytes)

        key = (root, name_of_op(op))
        return self.join_objects(key, self.dump(sendobj), combine)

    def start_reduce(
        self, sendobj: object, op: Op = MPI.SUM, root: int = 0
    ) -> Operation:
        return self._reduce_objects(sendobj, op, self.require_root(root))

    def start_allreduce(self, sendobj: object, op: Op = MPI.SUM) -> Operation:
        return self._reduce_objects(sendobj, op, None)

    def start_scan(
        self, sendobj: object, op: Op = MPI.SUM, exclusive: bool = False
    ) -> Operation:
        def combine(given: list[bytes]) -> Combined:
            totals = given[:1]
            for item in given[1:]:
                total = op(_load(totals[-1]), _load(item))
                totals.append(MPI.pickle.dumps(total))
            cost = costs.tree(self.size, len(totals[-1]))
            if exclusive:
                return [None, *totals[:-1]], cost
            return totals, cost

        return self.join_objects((name_of_op(op),), self.dump(sendobj), combine)

    def start_exscan(self, sendobj: object, op: Op = MPI.SUM) -> Operation:
        return self.start_scan(sendobj, op, exclusive=True)
