"""What virtual ranks did, in a form that can be priced for any network without running again.

Every message or collective is a *transfer*, which costs some latencies and some bytes. Ranks *join*
a transfer, and it starts when the last has joined. A rank that needs its outcome *awaits* it.
Between such events a rank computes, for as long as it really did.
"""

import math
from array import array

import numpy as np

from labkit.compiling import Array, kernel
from labkit.runtime.tracing.timeline import COMMUNICATING, COMPUTING, WAITING

MARK, STEP, JOIN, SEND, AWAIT = range(5)  # SEND joins once the rank's earlier sends have left
NO_TRANSFER = 0
SMALL_BLOCK = 256  # bytes: up to here, an all-to-all forwards blocks to save on latencies


def collective_cost(name: str, sent: Array) -> tuple[float, float]:
    """The latencies and bytes on the critical path, given the p x p bytes that the call moves.

    Grama et al., "Introduction to Parallel Computing", chapter 4; and for short all-to-alls,
    Bruck's algorithm. docs/measuring.md has the table.
    """
    p, family = len(sent), name.lower()
    rounds, block = math.ceil(math.log2(p)), float(sent.max())
    busiest = float(max(sent.sum(axis=0).max(), sent.sum(axis=1).max()))
    if family in ("barrier", "bcast", "reduce", "allreduce", "scan", "exscan"):
        return rounds, rounds * block
    if family == "alltoall" and block <= SMALL_BLOCK:
        return rounds, rounds * block * p / 2
    return p - 1 if family.startswith("alltoall") else rounds, busiest


class Log:
    def __init__(self, ranks: int) -> None:
        self.ranks = ranks
        self.events = array("d")  # kind, rank, phase, transfer, seconds computed just before
        self.costs = array("d", [0, 0])  # latencies and bytes of each transfer

    def transfer(self, latencies: float = 0, nbytes: float = 0) -> int:
        self.costs.extend((latencies, nbytes))
        return len(self.costs) // 2 - 1

    def set_cost(self, transfer: int, latencies: float, nbytes: float) -> None:
        self.costs[2 * transfer], self.costs[2 * transfer + 1] = latencies, nbytes

    def add(self, kind: int, rank: int, phase: int, transfer: int, computed: float) -> int:
        self.events.extend((kind, rank, phase, transfer, computed))
        return len(self.events) // 5 - 1

    def set_transfer(self, event: int, transfer: int) -> None:
        self.events[5 * event + 3] = transfer

    def renumber_phases(self, numbers: Array) -> None:
        phases = np.frombuffer(self.events)[2::5]
        phases[:] = numbers[phases.astype(int)]

    def replay(self, latency: float, bandwidth: float, overhead: float) -> tuple[Array, Array]:
        """Rows of (begin, end, activity, phase, rank) for every span; and when each step ended."""
        events, costs = np.array(self.events).reshape(-1, 5), np.array(self.costs).reshape(-1, 2)
        prices = costs[:, 0] * latency + costs[:, 1] / bandwidth
        return _replay(events, prices, self.ranks, float(overhead))


@kernel
def _replay(events: Array, prices: Array, ranks: int, overhead: float) -> tuple[Array, Array]:
    """The events stand in the order in which they ran, so every join precedes its awaits."""
    clock, link_free, start = np.zeros(ranks), np.zeros(ranks), np.zeros(len(prices))
    spans, steps = np.empty((3 * len(events), 5)), np.empty(len(events))
    size = stepped = 0
    for i in range(len(events)):
        kind, rank, transfer = int(events[i, 0]), int(events[i, 1]), int(events[i, 3])
        computed = waited = done = clock[rank] + events[i, 4]
        if kind == JOIN or kind == SEND:
            done += overhead
            start[transfer] = max(start[transfer], done)
        if kind == SEND:
            start[transfer] = max(start[transfer], link_free[rank])
            link_free[rank] = start[transfer] + prices[transfer]
        if kind == AWAIT:
            waited = max(computed, start[transfer])
            done = max(computed, start[transfer] + prices[transfer])
        if kind == STEP:
            steps[stepped] = done
            stepped += 1
        for until, activity in ((computed, COMPUTING), (waited, WAITING), (done, COMMUNICATING)):
            if until > clock[rank]:
                spans[size, 0], spans[size, 1], spans[size, 2] = clock[rank], until, activity
                spans[size, 3], spans[size, 4] = events[i, 2], rank
                clock[rank] = until
                size += 1
    return spans[:size], steps[:stepped]
