"""What virtual workers did, in a form that can be timed for any network."""

from __future__ import annotations

import struct
from array import array
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from labkit.compiling import Array
from labkit.simulator import model
from labkit.simulator.model import Clocks

NO_TRANSFER = 0

EVENT = np.dtype(
    [
        ("kind", np.int32),
        ("rank", np.int32),
        ("phase", np.int32),
        ("transfer", np.int32),
        ("message", np.int64),  # in a match
        ("computed", np.float64),  # seconds, just before the event
    ]
)
PACKED_EVENT = struct.Struct("=iiiiqd")  # the same, for appending one at a time

# The columns of a transfer's cost.
LATENCIES = 0
BYTES = 1
SECONDS = 2  # those that no network changes


class Link(NamedTuple):
    """The figures of a Network."""

    latency: float = 1e-6
    bandwidth: float = 5e9
    overhead: float = 5e-6


@dataclass
class Log:
    """A finished run. A serial or threaded one has one rank."""

    ranks: int
    events: Array  # of EVENT
    costs: Array  # a row per transfer
    shares: Array  # a row per REGION event, with each thread's seconds
    dynamic: Array  # per such row: whether threads drew chunks as they got free
    timing_decides: str  # a call whose outcome could differ at another speed

    def add_to_last_bursts(self, seconds: float) -> None:
        """Let every rank compute for that much longer at its end."""
        marks = np.flatnonzero(self.events["kind"] == model.MARK)
        last = np.zeros(self.ranks, np.int64)
        np.maximum.at(last, self.events["rank"][marks], marks)
        self.events["computed"][last] += seconds

    def replay(self, link: Link) -> Array:
        """A row per event, with the columns of `model.replay`."""
        delay = self.costs[:, LATENCIES] * link.latency + self.costs[:, SECONDS]
        wire = self.costs[:, BYTES] / link.bandwidth
        return self._replay(delay, wire, link.overhead)

    def replay_free(self) -> Array:
        """The same, if messages, forks and joins cost nothing."""
        nothing = np.zeros(len(self.costs))
        return self._replay(nothing, nothing, 0.0)

    def _replay(self, delay: Array, wire: Array, overhead: float) -> Array:
        now, sending_until, receiving_until = np.zeros((3, self.ranks))
        start, arrival, end = np.zeros((3, len(delay)))
        clocks = Clocks(
            now,
            sending_until,
            receiving_until,
            delay,
            wire,
            start,
            arrival,
            end,
        )
        return model.replay(self.events, clocks, float(overhead))


class LogWriter:
    """Writes the log of a run, and applies each event to the clocks."""

    def __init__(self, ranks: int, link: Link, threads: int = 1) -> None:
        self.ranks = ranks
        self.link = link
        self.threads = threads
        self.phases: dict[str, int] = {}
        self.timing_decides = ""
        self.events = bytearray()
        self.costs = array("d")
        self.shares = array("d")
        self.dynamic: list[bool] = []
        per_rank = [[0.0] * ranks for _ in range(3)]
        per_transfer = [array("d") for _ in range(5)]
        self.clocks = Clocks._make(per_rank + per_transfer)
        self.new_transfer()  # NO_TRANSFER

    def new_transfer(
        self, latencies: float = 0, nbytes: float = 0, seconds: float = 0
    ) -> int:
        transfer = len(self.clocks.start)
        self.costs.extend((0, 0, 0))
        for per_transfer in self.clocks[3:]:
            per_transfer.append(0)
        if latencies or nbytes or seconds:
            self.set_cost(transfer, latencies, nbytes, seconds)
        return transfer

    def set_cost(
        self, transfer: int, latencies: float, nbytes: float, seconds: float
    ) -> None:
        row = array("d", (latencies, nbytes, seconds))
        self.costs[3 * transfer : 3 * transfer + 3] = row
        self.clocks.delay[transfer] = latencies * self.link.latency + seconds
        self.clocks.wire[transfer] = nbytes / self.link.bandwidth

    def add(
        self,
        kind: int,
        rank: int,
        phase: str,
        transfer: int = NO_TRANSFER,
        message: int = NO_TRANSFER,
        computed: float = 0.0,
    ) -> None:
        phase_number = self.phases.setdefault(phase, len(self.phases))
        self.events += PACKED_EVENT.pack(
            kind, rank, phase_number, transfer, message, computed
        )
        self.clocks.now[rank] += computed
        model.advance(
            self.clocks, self.link.overhead, kind, rank, transfer, message
        )

    def add_region(
        self, rank: int, phase: str, shares: list[float], dynamic: bool
    ) -> None:
        row = [0.0] * self.threads
        for thread, seconds in enumerate(shares):
            # The program may have asked for more threads than it was given.
            row[thread % self.threads] += seconds
        self.shares.extend(row)
        self.dynamic.append(dynamic)
        self.add(model.REGION, rank, phase, computed=max(row))

    def finish(self, phases: list[str]) -> Log:
        """The log, with its phases numbered as in that list."""
        events = np.frombuffer(self.events, EVENT).copy()
        numbers = np.array([phases.index(name) for name in self.phases])
        events["phase"] = numbers[events["phase"]]
        return Log(
            self.ranks,
            events,
            np.array(self.costs).reshape(-1, 3),
            np.array(self.shares).reshape(-1, self.threads),
            np.array(self.dynamic, bool),
            self.timing_decides,
        )
