"""How virtual ranks join a collective.

Each gives its data, and the last to arrive works out who gets what.
"""

from __future__ import annotations

from collections.abc import Callable, Hashable, Sequence
from typing import Any

from labkit.simulator import costs
from labkit.simulator.model import AWAIT, COMPLETE, JOIN
from labkit.simulator.mpi.buffers import Buffer
from labkit.simulator.mpi.messages import Mailbox
from labkit.simulator.mpi.operations import Operation, on_the_clock
from labkit.simulator.mpi.point_to_point import PointToPoint
from labkit.simulator.mpi.real_mpi import MPI
from labkit.simulator.mpi.world import World

# From what each rank gave, `combine` makes each rank's outcome, and the cost.
Combined = tuple[Sequence[Any], costs.Cost]
Combine = Callable[[list[Any]], Combined]
Key = tuple[object, ...]  # the arguments on which all ranks must agree


class Context:
    """What the ranks of one communicator share.

    `members` are their numbers in the world.
    """

    def __init__(self, world: World, members: Sequence[int]) -> None:
        self.members = list(members)
        self.mailboxes = [Mailbox(world.ranks[number]) for number in members]
        self.collectives: dict[int, Collective] = {}  # by how many came before
        self.children: dict[Hashable, Context] = {}  # of Idup and Create_group


class Member(PointToPoint):
    """The part of a communicator that all collectives need."""

    context: Context
    joined = 0  # how many collectives this rank has started here

    def require_root(self, root: int) -> int:
        return self.require_rank(root, MPI.ERR_ROOT)


class Collective:
    """One collective, as ranks arrive at it."""

    def __init__(self, first: Joining, world: World) -> None:
        self.call = first.call
        self.key = first.key
        self.first = first.rank.number
        self.transfer = world.log.new_transfer()
        self.joined: dict[int, Joining] = {}


class Joining(Operation):
    """One rank's part in a collective.

    given     what this rank contributes
    deliver   what it does with its outcome, once it has waited for it
    """

    outcome: Any = None

    def __init__(
        self,
        comm: Member,
        key: Key,
        given: object,
        combine: Combine,
        deliver: Callable[[Any], object] | None = None,
        buffers: Sequence[Buffer | None] = (),
    ) -> None:
        rank = comm.me
        world = rank.world
        super().__init__(rank)
        self.done_at = None
        self.given = given
        self.deliver = deliver
        self.key = (self.call.name.replace("barrier", "Barrier"), *key)
        self.buffers = [buffer for buffer in buffers if buffer]

        pending = comm.context.collectives
        number = comm.joined
        comm.joined += 1
        collective = pending.get(number)
        if collective is None:
            collective = Collective(self, world)
            pending[number] = collective
            world.open_collectives.add(collective)
        self.transfer = collective.transfer
        rank.note(JOIN, self.transfer)
        collective.joined[comm.rank] = self

        if world.mismatch:
            return
        if self.key != collective.key:
            world.mismatch = self._describe_mismatch(collective)
        elif len(collective.joined) == comm.size:
            world.open_collectives.remove(pending.pop(number))
            self._carry_out(collective, combine)

    def _describe_mismatch(self, collective: Collective) -> str:
        ours = str(self.call)
        if ours == str(collective.call):
            ours += " with other arguments"
        return (
            f"Mismatched collectives: where rank {collective.first} called "
            f"{collective.call}, rank {self.rank.number} called {ours}.\n"
        )

    def _carry_out(self, collective: Collective, combine: Combine) -> None:
        rank = self.rank
        size = len(collective.joined)
        everyone = [collective.joined[place] for place in range(size)]
        given = [each.given for each in everyone]
        name = self.call.name.lower()
        if "reduce" in name or "scan" in name:
            before = rank.computed
            outcomes, cost = on_the_clock(rank, combine, given)
            # We have made p - 1 combinations in a row. Real ranks make one in
            # each round.
            per_combination = (rank.computed - before) / max(size - 1, 1)
            seconds = per_combination * costs.rounds(size)
            rank.computed = before
        else:
            outcomes, cost = combine(given)
            seconds = 0.0

        latencies, nbytes = cost
        rank.log.set_cost(self.transfer, latencies, nbytes, seconds)
        rank.log.add(COMPLETE, rank.number, rank.phase, self.transfer)
        end = rank.log.clocks.end[self.transfer]
        for each, outcome in zip(everyone, outcomes, strict=True):
            each.given = None
            each.outcome = outcome
            each.done_at = end
            each.rank.wake(end)

    def guard(self) -> None:
        super().guard()
        if self.buffers:
            self.rank.receiving[self] = None

    def finish(self) -> Any:
        self.rank.receiving.pop(self, None)
        self.rank.note(AWAIT, self.transfer)
        outcome = self.outcome
        self.outcome = None
        if self.deliver and outcome is not None:
            return self.deliver(outcome)
        return outcome
