"""A log's seconds, timeline and account on one network."""

from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from labkit.compiling import Array
from labkit.runtime.tracing.account import Account
from labkit.runtime.tracing.timeline import (
    ACTIVITIES,
    COMMUNICATING,
    COMPUTING,
    WAITING,
    Timeline,
)
from labkit.runtime.tracing.trace import Trace
from labkit.simulator.log import Link, Log
from labkit.simulator.model import COMPUTED, DONE, REGION, STEP, WAITED

SHORTEST_RUN = 1e-9  # seconds: a time is never zero, since we divide by it
SPANS_AT_ONCE = 250_000  # bounds the memory that drawing up a timeline takes


class Spans(NamedTuple):
    """Stretches of one activity, in arrays that broadcast to one shape."""

    begin: Array
    end: Array
    activity: Array | int
    phase: Array
    worker: Array


class Replay:
    """A worker in the timeline is a rank if `on_ranks`, and else a thread."""

    def __init__(self, log: Log, link: Link, on_ranks: bool) -> None:
        self.log = log
        self.on_ranks = on_ranks
        self.workers = log.ranks if on_ranks else log.shares.shape[1]
        self.moments = log.replay(link)
        self.seconds = float(self.moments[:, DONE].max(initial=SHORTEST_RUN))

    def timed(self, trace: Trace) -> Trace:
        """That trace, with the times of this replay."""
        timeline = Timeline(self.workers, len(trace.phases))
        for spans in self._spans():
            timeline.add(*spans)
        steps = self.moments[self.log.events["kind"] == STEP, DONE]
        return replace(
            trace,
            slices=timeline.seconds,
            slice_width=timeline.width,
            steps=steps,
        )

    def activities(self) -> dict[str, float]:
        """The workers' mean seconds in each activity."""
        totals = np.zeros(len(ACTIVITIES))
        for spans in self._spans():
            seconds = spans.end - spans.begin
            totals += np.bincount(spans.activity, seconds, len(ACTIVITIES))
        means = (totals / self.workers).tolist()
        return dict(zip(ACTIVITIES, means, strict=True))

    def account(self, trace: Trace) -> Account:
        """`trace` has the names of the phases, and the counted work."""
        events = self.log.events
        phases = len(trace.phases)
        is_region = events["kind"] == REGION
        regions = events[is_region]
        others = events[~is_region]

        outside_loops = np.zeros((self.log.ranks, phases))
        np.add.at(
            outside_loops, (others["rank"], others["phase"]), others["computed"]
        )
        computing = np.zeros((self.log.ranks, phases, self.log.shares.shape[1]))
        np.add.at(
            computing, (regions["rank"], regions["phase"]), self.log.shares
        )
        computing[:, :, 0] += outside_loops

        by_worker = computing.sum(axis=1)
        rank, thread = np.unravel_index(by_worker.argmax(), by_worker.shape)
        busiest = computing[rank, :, thread]
        free = self.log.replay_free()
        on_free_network = free[:, DONE].max()

        # What the busiest worker loses is booked in the phases in which all
        # workers lose time.
        waits = free[:, WAITED] - free[:, COMPUTED]
        waits[is_region] = regions["computed"] - self.log.shares.mean(axis=1)
        transfers = self.moments[:, DONE] - self.moments[:, WAITED]
        has_threads = computing.shape[2] > 1
        serialization = on_free_network - busiest.sum()
        transfer = self.seconds - on_free_network
        columns = [
            computing.sum(axis=(0, 2)),
            busiest,
            serialization * self._shares_by_phase(waits, phases),
            transfer * self._shares_by_phase(transfers, phases),
            trace.work.sum(axis=0),
            outside_loops[rank] if has_threads else np.zeros(phases),
        ]
        return Account.from_columns(trace, columns, replayed=True)

    def _shares_by_phase(self, seconds: Array, phases: int) -> Array:
        """`seconds` has an entry per event. The shares add up to 1."""
        totals = np.bincount(self.log.events["phase"], seconds, phases)
        totals[0] += SHORTEST_RUN
        return totals / totals.sum()

    def _spans(self) -> Iterator[Spans]:
        """The spans that take any time, in flat arrays."""
        find = self._spans_of_ranks if self.on_ranks else self._spans_of_threads
        for spans in find():
            arrays = np.broadcast_arrays(*spans)
            lasting = np.broadcast_to(spans.end > spans.begin, arrays[0].shape)
            yield Spans._make(array[lasting] for array in arrays)

    def _spans_of_ranks(self) -> Iterator[Spans]:
        begun, computed, waited, done = self.moments.T
        phase = self.log.events["phase"]
        rank = self.log.events["rank"]
        yield Spans(begun, computed, COMPUTING, phase, rank)
        yield Spans(computed, waited, WAITING, phase, rank)
        yield Spans(waited, done, COMMUNICATING, phase, rank)

    def _spans_of_threads(self) -> Iterator[Spans]:
        """The arrays have one row per event, and one column per thread.

        Outside parallel loops, only thread 0 works.
        """
        threads = np.arange(self.workers)
        batch = SPANS_AT_ONCE // self.workers
        regions_done = 0
        for first in range(0, len(self.moments), batch):
            events = self.log.events[first : first + batch]
            moments = self.moments[first : first + batch]
            is_region = events["kind"] == REGION
            regions_end = regions_done + is_region.sum()
            shares = np.zeros((len(events), self.workers))
            shares[:, 0] = events["computed"]
            shares[is_region] = self.log.shares[regions_done:regions_end]
            regions_done = regions_end

            phase = events["phase"][:, np.newaxis]
            # Each of these is a column, with a row per event.
            begun = moments[:, 0:1]
            computed = moments[:, 1:2]
            waited = moments[:, 2:3]
            done = moments[:, 3:4]
            finished = begun + shares
            yield Spans(begun, finished, COMPUTING, phase, threads)
            yield Spans(finished, computed, WAITING, phase, threads)
            yield Spans(waited, done, COMMUNICATING, phase, threads)
