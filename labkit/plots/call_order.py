"""Where each call of an MPI run goes in a diagram, and who waits for whom."""

from itertools import combinations, permutations
from typing import NamedTuple

import networkx as nx

from labkit.runtime.tracing.calls import Step

ANY = -1  # as the source or the tag of a receive
COLLECTIVE_LENGTH = 1.5  # other calls are 1 apart


class Event(NamedTuple):
    time: float
    rank: int


class Label(NamedTuple):
    text: str
    has_dot: bool = True


class Arrow(NamedTuple):
    start: Event
    end: Event
    is_collective: bool = False


class Layout:
    """Puts each call after those that it waits for, as Lamport's clocks do."""

    def __init__(self, steps: list[list[Step]]) -> None:
        self.labels: dict[Event, Label] = {}
        self.arrows: list[Arrow] = []
        self.in_transit: list[tuple[Event, Step]] = []
        # These four have one entry per rank.
        self.unplaced = steps
        self.clock = [0.0] * len(steps)
        self.posted: list[list[Step]] = [[] for _ in steps]  # Irecv and irecv
        self.in_sendrecv = [False] * len(steps)  # between its two halves

        while True:
            advanced = [self.advance(rank) for rank in range(len(steps))]
            if not any(advanced):
                break

    def advance(self, rank: int) -> bool:
        """Place this rank's next call. Return False if the rank must wait."""
        if not self.unplaced[rank]:
            return self.complete_posted_receive(rank)
        step = self.unplaced[rank][0]
        blocks = not step.name.startswith(("I", "i"))
        if blocks and self.complete_posted_receive(rank):
            return True
        if step.collective:
            return self.place_collective(step)

        if step.dest is not None and not self.in_sendrecv[rank]:
            self.in_transit.append((self.mark(rank, step.name), step))
            if step.source is not None:
                self.in_sendrecv[rank] = True
                return True
        elif step.source is not None and not blocks:
            self.posted[rank].append(step)
        elif step.source is not None:
            text = "" if self.in_sendrecv[rank] else step.name
            if not self.receive(rank, step, text):
                return False
        self.in_sendrecv[rank] = False
        del self.unplaced[rank][0]
        return True

    def mark(self, rank: int, text: str, after: float = 0) -> Event:
        self.clock[rank] = max(self.clock[rank], after) + 1
        event = Event(self.clock[rank], rank)
        self.labels[event] = Label(text)
        return event

    def receive(self, rank: int, step: Step, text: str) -> bool:
        for origin, send in self.in_transit:
            if (
                send.dest == rank
                and send.members == step.members
                and step.source in (ANY, origin.rank)
                and step.recvtag in (ANY, send.sendtag)
            ):
                self.in_transit.remove((origin, send))
                arrival = self.mark(rank, text, after=origin.time)
                self.arrows.append(Arrow(origin, arrival))
                return True
        return False

    def complete_posted_receive(self, rank: int) -> bool:
        for step in self.posted[rank]:
            if self.receive(rank, step, step.name):
                self.posted[rank].remove(step)
                return True
        return False

    def place_collective(self, step: Step) -> bool:
        if any(self.unplaced[rank][:1] != [step] for rank in step.members):
            return False
        start = max(self.clock[rank] for rank in step.members) + 1
        end = start + COLLECTIVE_LENGTH
        for rank in step.members:
            self.labels[Event(start, rank)] = Label("")
            self.labels[Event(end, rank)] = Label("")
            self.clock[rank] = end
            del self.unplaced[rank][0]
        middle = Event((start + end) / 2, min(step.members))
        self.labels[middle] = Label(f"{step.name} ", has_dot=False)
        for sender, receiver in _flows(step):
            origin = Event(start, sender)
            arrival = Event(end, receiver)
            self.arrows.append(Arrow(origin, arrival, is_collective=True))
        return True


def _flows(step: Step) -> list[tuple[int, int]]:
    """Whose data reaches whom in a collective, whatever tree MPI uses."""
    name = step.name.lower()
    if step.root is not None:
        others = [rank for rank in step.members if rank != step.root]
        if "bcast" in name or "scatter" in name:
            return [(step.root, rank) for rank in others]
        return [(rank, step.root) for rank in others]
    if "scan" in name:
        return list(combinations(step.members, 2))
    if "neighbor" in name:
        return []
    return list(permutations(step.members, 2))


def waits_for(waiting: dict[int, Step]) -> nx.DiGraph:
    """A graph with an edge from each stuck rank to those that it waits for."""
    graph = nx.DiGraph()
    for rank, step in waiting.items():
        if step.collective:
            others = [r for r in step.members if waiting.get(r) != step]
        elif step.source == ANY:
            others = [r for r in step.members if r != rank]
        else:
            peer = step.dest if step.source is None else step.source
            others = [] if peer is None else [peer]
        graph.add_edges_from((rank, other) for other in others)
    return graph
