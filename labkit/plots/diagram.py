"""A diagram of who sends to whom, with time running to the right; and a deadlock as its cycle."""

from dataclasses import dataclass, field
from typing import Any

import networkx as nx
import numpy as np

from labkit.errors import Deadlock, InputError
from labkit.plots import style
from labkit.runtime.result import Result
from labkit.runtime.tracing.calls import MOST_STEPS, Step

MOST_RANKS = 16
MESSAGE, COLLECTIVE, STUCK = (
    style.PALETTE[0],
    style.PALETTE[2],
    style.PALETTE[1],
)
Point = tuple[float, int]  # a moment and a rank


@dataclass
class Layout:
    """Puts each call after those that it waits for, as Lamport's logical clocks do."""

    steps: list[list[Step]]  # of each rank: those that have no place yet
    labels: dict[Point, str] = field(default_factory=dict)
    arrows: list[tuple[Point, Point, str]] = field(default_factory=list)

    def __post_init__(self) -> None:
        self.clock = [0.0] * len(self.steps)
        self.sent: list[tuple[Point, Step]] = []
        self.posted: list[list[Step]] = [
            [] for _ in self.steps
        ]  # receives that do not block
        self.sending = [False] * len(self.steps)  # in the middle of a Sendrecv
        while any([self.advance(rank) for rank in range(len(self.steps))]):  # noqa: C419
            pass

    def mark(self, rank: int, label: str, after: float = 0) -> Point:
        self.clock[rank] = max(self.clock[rank], after) + 1
        self.labels[self.clock[rank], rank] = label
        return self.clock[rank], rank

    def receive(self, rank: int, step: Step, label: str) -> bool:
        for origin, send in self.sent:
            fits = step.source in (-1, origin[1]) and step.recvtag in (
                -1,
                send.sendtag,
            )
            if fits and (send.dest, send.members) == (rank, step.members):
                self.sent.remove((origin, send))
                self.arrows.append(
                    (origin, self.mark(rank, label, origin[0]), MESSAGE)
                )
                return True
        return False

    def advance(self, rank: int) -> bool:
        """Place this rank's next call, if it can go on."""
        step = next(iter(self.steps[rank]), None)
        if not step or not step.name.startswith(("I", "i")):
            for early in self.posted[rank]:
                if self.receive(rank, early, early.name):
                    self.posted[rank].remove(early)
                    return True
        if not step:
            return False
        if step.collective:
            return self.join(step)
        if step.dest is not None and not self.sending[rank]:
            self.sent.append((self.mark(rank, step.name), step))
            self.sending[rank] = step.source is not None
            if self.sending[rank]:
                return True
        elif step.source is not None and step.name.startswith(("I", "i")):
            self.posted[rank].append(step)
        elif step.source is not None:
            if not self.receive(
                rank, step, "" if self.sending[rank] else step.name
            ):
                return False
        self.sending[rank] = False
        del self.steps[rank][0]
        return True

    def join(self, step: Step) -> bool:
        if any(self.steps[rank][:1] != [step] for rank in step.members):
            return False
        start = max(self.clock[rank] for rank in step.members) + 1
        for rank in step.members:
            self.labels[start, rank] = self.labels[start + 1.5, rank] = ""
            self.clock[rank] = start + 1.5
            del self.steps[rank][0]
        self.labels[start + 0.75, min(step.members)] = (
            f"{step.name} "  # the space: it has no dot
        )
        self.arrows += [
            ((start, a), (start + 1.5, b), COLLECTIVE) for a, b in _flows(step)
        ]
        return True


def _flows(step: Step) -> list[tuple[int, int]]:
    """Whose data reaches whom in a collective, whatever tree MPI uses to carry it."""
    name, pairs = (
        step.name.lower(),
        [(a, b) for a in step.members for b in step.members if a != b],
    )
    if step.root is not None:
        end = 0 if "bcast" in name or "scatter" in name else 1
        return [pair for pair in pairs if pair[end] == step.root]
    if "scan" in name:
        return [
            (a, b)
            for a, b in pairs
            if step.members.index(a) < step.members.index(b)
        ]
    return [] if "neighbor" in name else pairs


def messages(run: Result | Deadlock, ax: Any = None) -> Any:
    """The first messages and collectives of a small MPI run, or of the Deadlock that it raised."""
    calls = (
        run.trace.calls
        if isinstance(run, Result)
        else getattr(run, "calls", [])
    )
    if not 0 < len(calls) <= MOST_RANKS:
        raise InputError(
            f"Give the result of an MPI run on at most {MOST_RANKS} ranks, or the Deadlock that it "
            "raised: `with lk.expect_failure() as failure:` keeps that as failure.error."
        )
    waiting: dict[int, Step] = (
        getattr(run, "waiting", {}) if isinstance(run, Deadlock) else {}
    )
    steps = [[step for step in its[:MOST_STEPS] if step] for its in calls]
    for rank, step in waiting.items():
        if steps[rank][-1:] == [step] and len(calls[rank]) <= MOST_STEPS:
            steps[rank].pop()
    layout = Layout(steps)
    caption = "The order of the calls, not their durations."
    if any(len(its) > MOST_STEPS for its in calls):
        caption += f" Only the first {MOST_STEPS} of each rank are shown."
    if any(step.source == -1 for its in calls for step in its if step):
        caption += " A receive from any source is drawn with one message that it could take."
    if waiting and ax is None:
        caption += " On the right, each rank points to those that it waits for."
    count, height = (
        2 if waiting and ax is None else 1,
        max(3.6, 1.9 + 0.75 * len(calls)),
    )
    with style.panels(count, caption, ax, height=height, width=13) as axes:
        _draw(axes[0], layout, waiting)
        axes[0].set_title(
            run.title if isinstance(run, Result) else "A deadlock"
        )
        if count > 1:
            _draw_waiting(axes[1], len(calls), waiting)
    return axes[0].figure


def _arrow(
    ax: Any, start: Any, end: Any, color: str, gap: float = 5, **look: Any
) -> None:
    look = {
        "arrowstyle": "-|>",
        "color": color,
        "lw": 2,
        "shrinkA": gap,
        "shrinkB": gap,
    } | look
    ax.annotate("", end, start, arrowprops=look | {"mutation_scale": 20})


def _draw(ax: Any, layout: Layout, waiting: dict[int, Step]) -> None:
    end, ranks = max(layout.clock) + (2.5 if waiting else 1), len(layout.clock)
    size, tilt = (14, 0) if end < 16 else (11, 45)
    words = {
        "xytext": (0, 10),
        "textcoords": "offset points",
        "ha": "center",
        "size": size,
    }
    ax.hlines(range(ranks), 0, end, color="#BBBBBB", linewidth=3, zorder=1)
    below = {
        max(arrow[:2], key=lambda point: point[1]) for arrow in layout.arrows
    }  # away from it
    for point, label in layout.labels.items():
        if not label.endswith(" "):
            ax.plot(*point, "o", color="black", markersize=7)
        box = {
            "facecolor": "white",
            "edgecolor": "none",
            "alpha": 0.8,
            "pad": 1,
        }
        side = {"xytext": (0, -10), "va": "top"} if point in below else {}
        ax.annotate(
            label,
            point,
            rotation=tilt,
            bbox=box if label else None,
            zorder=5,
            **words | side,
        )
    for start, stop, color in layout.arrows:
        _arrow(ax, start, stop, color)
    for rank, step in waiting.items():
        ax.plot(
            [layout.clock[rank] + 1, end],
            [rank, rank],
            color=STUCK,
            linewidth=7,
        )
        ax.annotate(
            f"stuck in {step.name}",
            (end, rank),
            color=STUCK,
            **words | {"ha": "right"},
        )
    ax.set_yticks(range(ranks), [f"rank {rank}" for rank in range(ranks)])
    ax.set(xticks=[], xlim=(0, end), ylim=(ranks - 0.3, -0.8), xlabel="time →")
    ax.spines["left"].set_visible(False)


def waits_for(waiting: dict[int, Step]) -> nx.DiGraph:
    graph = nx.DiGraph()
    for rank, step in waiting.items():
        if step.collective:
            others = [
                other for other in step.members if waiting.get(other) != step
            ]
        elif step.source == -1:
            others = [other for other in step.members if other != rank]
        else:
            others = [step.dest if step.source is None else step.source]  # type: ignore[list-item]
        graph.add_edges_from(
            (rank, other) for other in others if other is not None
        )
    return graph


def _draw_waiting(ax: Any, ranks: int, waiting: dict[int, Step]) -> None:
    graph = waits_for(waiting)
    cycle = [] if nx.is_directed_acyclic_graph(graph) else nx.find_cycle(graph)
    angles = np.pi * (1 - 2 * np.arange(ranks) / ranks)
    spots = np.column_stack([np.cos(angles), np.sin(angles)])
    for rank, spot in enumerate(spots):
        color = STUCK if rank in waiting else style.GREY
        circle = {
            "boxstyle": "circle",
            "facecolor": "white",
            "edgecolor": color,
            "linewidth": 3,
        }
        ax.text(
            *spot, str(rank), ha="center", va="center", size=20, bbox=circle
        )
    for a, b in graph.edges:
        color, width = (STUCK, 4) if (a, b) in cycle else (style.GREY, 2)
        _arrow(
            ax,
            spots[a],
            spots[b],
            color,
            22,
            lw=width,
            connectionstyle="arc3,rad=-0.12",
        )
    finding = (
        "A cycle of waiting"
        if cycle
        else "Waiting for a rank that has finished"
    )
    ax.set(title=finding, xlim=(-1.6, 1.6), ylim=(-1.4, 1.4))
    ax.axis("off")
