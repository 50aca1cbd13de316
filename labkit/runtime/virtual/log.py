"""What virtual ranks did, in a form that can be timed for any network without running again.

Every message or collective is a *transfer*, which costs some latencies and some bytes. Ranks *join*
a transfer, and it starts when the last has joined. A rank that needs its outcome *awaits* it.
Between such events a rank computes, for as long as it really did.
"""

from array import array

import numpy as np

from labkit.compiling import Array, kernel
from labkit.runtime.tracing.timeline import COMMUNICATING, COMPUTING, WAITING

# SEND joins once the rank's earlier sends have left, and RECEIVE awaits the end of its earlier
# receives too. PROBE awaits only the start of a message. POLL is time in tests that found nothing.
MARK, STEP, JOIN, SEND, AWAIT, RECEIVE, PROBE, POLL = range(8)
NO_TRANSFER = 0


class Log:
    def __init__(self, ranks: int) -> None:
        self.ranks = ranks
        self.events = array("d")  # kind, rank, phase, transfer, seconds computed just before
        self.costs = array("d", [0, 0, 0])  # latencies, bytes and seconds of computing of each
        self.timing_decides = ""  # a call whose outcome could be another on another network

    def transfer(self, latencies: float = 0, nbytes: float = 0) -> int:
        self.costs.extend((latencies, nbytes, 0))
        return len(self.costs) // 3 - 1

    def set_cost(self, transfer: int, latencies: float, nbytes: float, seconds: float) -> None:
        self.costs[3 * transfer : 3 * transfer + 3] = array("d", (latencies, nbytes, seconds))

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
        events, costs = np.array(self.events).reshape(-1, 5), np.array(self.costs).reshape(-1, 3)
        delays, wires = costs[:, 0] * latency + costs[:, 2], costs[:, 1] / bandwidth
        return _replay(events, delays, wires, self.ranks, float(overhead))


@kernel
def _replay(
    events: Array, delays: Array, wires: Array, ranks: int, overhead: float
) -> tuple[Array, Array]:
    """The events stand in the order in which they ran, so every join precedes its awaits."""
    clock, start = np.zeros(ranks), np.zeros(len(delays))
    sent_until, received_until = np.zeros(ranks), np.zeros(ranks)
    spans, steps = np.empty((3 * len(events), 5)), np.empty(len(events))
    size = stepped = 0
    for i in range(len(events)):
        kind, rank, transfer = int(events[i, 0]), int(events[i, 1]), int(events[i, 3])
        computed = waited = done = clock[rank] + events[i, 4]
        if kind == JOIN or kind == SEND:
            done += overhead
            start[transfer] = max(start[transfer], done)
        if kind == SEND:
            start[transfer] = max(start[transfer], sent_until[rank])
            sent_until[rank] = start[transfer] + wires[transfer]
        if kind == AWAIT or kind == RECEIVE:
            end = start[transfer] + delays[transfer] + wires[transfer]
            if kind == RECEIVE:
                end = received_until[rank] = max(end, received_until[rank] + wires[transfer])
            waited, done = max(computed, start[transfer]), max(computed, end)
        if kind == PROBE:
            waited = done = max(computed, start[transfer] + delays[transfer])
        if kind == POLL:
            computed = clock[rank]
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
