"""The lower-case collectives on virtual ranks. As on real ones, all that moves is pickled."""

from collections.abc import Callable
from typing import Any

import numpy as np

from labkit.simulator import costs
from labkit.simulator.mpi.buffers import MPI
from labkit.simulator.mpi.collectives import (
    Collectives,
    Combine,
    Joining,
    in_pairs,
    name_of_op,
)
from labkit.simulator.mpi.requests import Operation, on_the_clock


def _dump_each(items: Any, wanted: int) -> list[bytes]:
    items = [None] * wanted if items is None else list(items)
    if len(items) != wanted:
        raise ValueError(
            f"This call needs exactly {wanted} items, one per rank, not {len(items)}."
        )
    return [MPI.pickle.dumps(item) for item in items]


def _load(outcome: Any) -> Any:
    if isinstance(outcome, bytes):
        return MPI.pickle.loads(outcome)
    return [
        None if each is None else MPI.pickle.loads(each) for each in outcome
    ]


def _with_sizes_first(cost: costs.Cost, ranks: int) -> costs.Cost:
    """A receiver cannot know the size of a pickle, so mpi4py tells it in a collective of its own."""
    return cost[0] + costs.rounds(ranks), cost[1]


class ObjectCollectives(Collectives):
    """Part of a communicator."""

    def dump(self, thing: Any) -> bytes:
        return on_the_clock(self.me, MPI.pickle.dumps, thing)

    def dump_each(self, things: Any, wanted: int) -> list[bytes]:
        return on_the_clock(self.me, _dump_each, things, wanted)

    def join_objects(
        self, key: tuple[Any, ...], given: Any, combine: Combine
    ) -> Operation:
        return Joining(
            self,
            key,
            given,
            combine,
            lambda got: on_the_clock(self.me, _load, got),
        )

    def _for(self, root: int | None, outcome: Any) -> list[Any]:
        return [
            outcome if root in (None, rank) else None
            for rank in range(self.size)
        ]

    start_barrier = Collectives.start_Barrier

    def start_bcast(self, obj: Any, root: int = 0) -> Operation:
        def combine(given: list[Any]) -> Any:
            cost = costs.tree(self.size, len(given[root]))
            return self._for(None, given[root]), _with_sizes_first(
                cost, self.size
            )

        given = self.dump(obj) if self.rank == self.require_root(root) else None
        return self.join_objects((root,), given, combine)

    def _gather_objects(self, sendobj: Any, root: int | None) -> Operation:
        def combine(given: list[Any]) -> Any:
            cost = costs.gather([*map(len, given)], root)
            return self._for(root, given), _with_sizes_first(cost, self.size)

        return self.join_objects((root,), self.dump(sendobj), combine)

    def start_gather(self, sendobj: Any, root: int = 0) -> Operation:
        return self._gather_objects(sendobj, self.require_root(root))

    def start_allgather(self, sendobj: Any) -> Operation:
        return self._gather_objects(sendobj, None)

    def start_scatter(self, sendobj: Any, root: int = 0) -> Operation:
        def combine(given: list[Any]) -> Any:
            cost = costs.gather([*map(len, given[root])], root)
            return given[root], _with_sizes_first(cost, self.size)

        given = (
            self.dump_each(sendobj, self.size)
            if self.rank == self.require_root(root)
            else None
        )
        return self.join_objects((root,), given, combine)

    def start_alltoall(self, sendobj: Any) -> Operation:
        def combine(given: list[Any]) -> Any:
            cost = costs.exchange(np.array([[*map(len, row)] for row in given]))
            return list(zip(*given, strict=True)), _with_sizes_first(
                cost, self.size
            )

        return self.join_objects(
            (), self.dump_each(sendobj, self.size), combine
        )

    def _reduce_objects(
        self, sendobj: Any, op: Any, root: int | None
    ) -> Operation:
        def combine(given: list[Any]) -> Any:
            total = MPI.pickle.dumps(in_pairs(_load(given), op))
            latencies, nbytes = costs.tree(self.size, len(total))
            trees = (
                2 if root is None else 1
            )  # allreduce is a reduction, and then a broadcast
            return self._for(root, total), (trees * latencies, trees * nbytes)

        return self.join_objects(
            (root, name_of_op(op)), self.dump(sendobj), combine
        )

    def start_reduce(
        self, sendobj: Any, op: Any = MPI.SUM, root: int = 0
    ) -> Operation:
        return self._reduce_objects(sendobj, op, self.require_root(root))

    def start_allreduce(
        self, sendobj: Any, op: Callable[..., Any] = MPI.SUM
    ) -> Operation:
        return self._reduce_objects(sendobj, op, None)

    def start_scan(
        self, sendobj: Any, op: Any = MPI.SUM, shift: int = 0
    ) -> Operation:
        def combine(given: list[Any]) -> Any:
            totals = given[:1]
            for item in given[1:]:
                totals.append(
                    MPI.pickle.dumps(op(_load(totals[-1]), _load(item)))
                )
            return ([None] * shift + totals)[: self.size], costs.tree(
                self.size, len(totals[-1])
            )

        return self.join_objects((name_of_op(op),), self.dump(sendobj), combine)

    def start_exscan(self, sendobj: Any, op: Any = MPI.SUM) -> Operation:
        return self.start_scan(sendobj, op, shift=1)
