"""The cost model: how each event moves the clocks.

A message or a collective is a *transfer*. Its `delay` comes from latencies, and
its time on the `wire` from its bytes. `advance` is the whole model. It runs as
plain Python while virtual ranks take their turns, and compiled when their log
is replayed, so the two cannot disagree.
"""

from typing import Any, NamedTuple

import numpy as np

from labkit.compiling import Array, kernel

# What a rank does, after it has computed for a while.
MARK = 0  # nothing more: a phase ends
STEP = 1  # nothing more: a round ends
REGION = 2  # nothing more: it has computed the slowest share of a parallel loop
DELAY = 3  # it loses time to a fork and join, or to polls that found nothing
JOIN = 4  # it enters a collective, or posts a receive
SEND = 5
PROBE = 6  # it waits for the first byte of a message
AWAIT = 7  # it waits for the end of a transfer

# What happens in the network.
COMPLETE = 8  # the last rank has joined a collective
MATCH = 9  # a receive finds a message that is on its way already
RENDEZVOUS = 10  # a receive finds a message that has waited for it
FIRST_NETWORK_EVENT = COMPLETE


Seconds = Any  # a list of floats during a run, and an array in a replay


class Clocks(NamedTuple):
    """Moments and durations."""

    # For each rank. Its link carries one message at a time in each direction.
    now: Seconds
    sending_until: Seconds
    receiving_until: Seconds

    # For each transfer.
    delay: Seconds
    wire: Seconds
    start: Seconds
    arrival: Seconds  # of a message's first byte
    end: Seconds


def advance(
    clocks: Clocks,
    overhead: float,
    kind: int,
    rank: int,
    transfer: int,
    message: int,
) -> None:
    """Apply one event. In a match, `transfer` is the receive."""
    if kind == DELAY:
        clocks.now[rank] += clocks.delay[transfer]
    elif kind == JOIN:
        clocks.now[rank] += overhead
        clocks.start[transfer] = max(clocks.start[transfer], clocks.now[rank])
    elif kind == SEND:
        clocks.now[rank] += overhead
        start = max(clocks.now[rank], clocks.sending_until[rank])
        clocks.start[transfer] = start
        clocks.sending_until[rank] = start + clocks.wire[transfer]
        clocks.arrival[transfer] = start + clocks.delay[transfer]
    elif kind == PROBE:
        clocks.now[rank] = max(clocks.now[rank], clocks.arrival[transfer])
    elif kind == AWAIT:
        clocks.now[rank] = max(clocks.now[rank], clocks.end[transfer])
    elif kind == COMPLETE:
        duration = clocks.delay[transfer] + clocks.wire[transfer]
        clocks.end[transfer] = clocks.start[transfer] + duration
    elif kind == MATCH or kind == RENDEZVOUS:
        posted = clocks.start[transfer]
        if kind == RENDEZVOUS:
            clocks.start[message] = max(clocks.start[message], posted)
        first_byte = clocks.start[message] + clocks.delay[message]
        taken_in = max(first_byte, clocks.receiving_until[rank])
        last_byte = taken_in + clocks.wire[message]
        clocks.receiving_until[rank] = last_byte
        clocks.end[message] = first_byte + clocks.wire[message]
        clocks.start[transfer] = clocks.start[message]
        clocks.end[transfer] = max(last_byte, posted)


_compiled_advance = kernel(advance)

# The columns of a replay: the moments between an event's activities.
BEGUN, COMPUTED, WAITED, DONE = range(4)


@kernel
def replay(events: Array, clocks: Clocks, overhead: float) -> Array:
    """Return the moments of each event.

    The events stand in the order in which they ran, so each follows those that
    it depends on.
    """
    moments = np.empty((len(events), 4))
    for i in range(len(events)):
        event = events[i]
        begun = clocks.now[event.rank]
        computed = begun + event.computed
        clocks.now[event.rank] = computed
        _compiled_advance(
            clocks,
            overhead,
            event.kind,
            event.rank,
            event.transfer,
            event.message,
        )
        done = clocks.now[event.rank]
        waited = computed
        if event.kind == AWAIT:
            # It waits until the others are ready, and then communicates.
            waited = min(max(computed, clocks.start[event.transfer]), done)
        elif event.kind == PROBE:
            waited = done
        moments[i, BEGUN] = begun
        moments[i, COMPUTED] = computed
        moments[i, WAITED] = waited
        moments[i, DONE] = done
    return moments
