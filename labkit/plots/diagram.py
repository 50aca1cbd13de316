"""A diagram of who sends to whom, with time running to the right.

A deadlock is also drawn as its cycle of waiting ranks.
"""

import networkx as nx
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from numpy.typing import ArrayLike

from labkit.errors import Deadlock, InputError
from labkit.plots import style
from labkit.plots.call_order import ANY, Layout, waits_for
from labkit.runtime.result import Result
from labkit.runtime.tracing.calls import MOST_STEPS, Step

MOST_RANKS = 16
CROWDED_FROM = 16  # logical time: in a longer diagram, level labels overlap
MESSAGE_COLOR = style.PALETTE[0]
STUCK_COLOR = style.PALETTE[1]
COLLECTIVE_COLOR = style.PALETTE[2]
LABEL_BOX = {"facecolor": "white", "edgecolor": "none", "alpha": 0.8, "pad": 1}

Calls = list[list[Step | None]]  # of each rank; None is one that MPI refused


def messages(run: Result | Deadlock, ax: Axes | None = None) -> Figure:
    """The first messages and collectives of a small MPI run.

    In place of its result, give the Deadlock that the run raised.
    """
    if isinstance(run, Result):
        calls = run.trace.calls
        title = run.title
    else:
        calls = getattr(run, "calls", [])
        title = "A deadlock"
    if not 0 < len(calls) <= MOST_RANKS:
        raise InputError(
            f"Give the result of an MPI run on at most {MOST_RANKS} ranks, "
            "or the Deadlock that it raised: `with lk.expect_failure() as "
            "failure:` keeps that as failure.error."
        )
    waiting = run.waiting if isinstance(run, Deadlock) else {}
    layout = Layout(_finished_steps(calls, waiting))
    caption = _caption(calls)
    count = 1
    if waiting and ax is None:
        count = 2
        caption += " On the right, each rank points to those that it waits for."
    height = max(3.6, 1.9 + 0.75 * len(calls))
    with style.panels(count, caption, ax, height=height, width=13) as axes:
        _draw_calls(axes[0], layout, waiting)
        axes[0].set_title(title)
        if count == 2:
            _draw_waiting(axes[1], len(calls), waiting)
    return axes[0].figure


def _finished_steps(calls: Calls, waiting: dict[int, Step]) -> list[list[Step]]:
    steps = []
    for rank, history in enumerate(calls):
        shown = [step for step in history[:MOST_STEPS] if step]
        is_complete = len(history) <= MOST_STEPS
        if is_complete and shown and shown[-1] == waiting.get(rank):
            shown.pop()
        steps.append(shown)
    return steps


def _caption(calls: Calls) -> str:
    caption = "The order of the calls, not their durations."
    if max(map(len, calls)) > MOST_STEPS:
        caption += f" Only the first {MOST_STEPS} of each rank are shown."
    if any(step.source == ANY for steps in calls for step in steps if step):
        caption += (
            " A receive from any source is drawn with one message that it "
            "could take."
        )
    return caption


def _arrow(
    ax: Axes,
    start: ArrayLike,
    end: ArrayLike,
    color: str,
    gap: float = 5,
    **more: object,
) -> None:
    look = {
        "arrowstyle": "-|>",
        "color": color,
        "lw": 2,
        "shrinkA": gap,
        "shrinkB": gap,
        "mutation_scale": 20,
    }
    ax.annotate("", end, start, arrowprops=look | more)


def _draw_calls(ax: Axes, layout: Layout, waiting: dict[int, Step]) -> None:
    ranks = len(layout.clock)
    end = max(layout.clock) + (2.5 if waiting else 1)
    is_crowded = end >= CROWDED_FROM
    size = 11 if is_crowded else 14
    ax.hlines(range(ranks), 0, end, color="#BBBBBB", linewidth=3, zorder=1)

    # At an arrow's lower end, the label goes below the line, out of its way.
    lower_ends = {
        max(arrow.start, arrow.end, key=lambda event: event.rank)
        for arrow in layout.arrows
    }
    for event, label in layout.labels.items():
        if label.has_dot:
            ax.plot(*event, "o", color="black", markersize=7)
        is_below = event in lower_ends
        ax.annotate(
            label.text,
            event,
            xytext=(0, -10 if is_below else 10),
            textcoords="offset points",
            ha="center",
            va="top" if is_below else "baseline",
            size=size,
            rotation=45 if is_crowded else 0,
            bbox=LABEL_BOX if label.text else None,
            zorder=5,
        )
    for arrow in layout.arrows:
        color = COLLECTIVE_COLOR if arrow.is_collective else MESSAGE_COLOR
        _arrow(ax, arrow.start, arrow.end, color)
    for rank, step in waiting.items():
        start = layout.clock[rank] + 1
        ax.plot([start, end], [rank, rank], color=STUCK_COLOR, linewidth=7)
        ax.annotate(
            f"stuck in {step.name}",
            (end, rank),
            xytext=(0, 10),
            textcoords="offset points",
            ha="right",
            size=size,
            color=STUCK_COLOR,
        )
    ax.set_yticks(range(ranks), [f"rank {rank}" for rank in range(ranks)])
    ax.set(xticks=[], xlim=(0, end), ylim=(ranks - 0.3, -0.8), xlabel="time →")
    ax.spines["left"].set_visible(False)


def _draw_waiting(ax: Axes, ranks: int, waiting: dict[int, Step]) -> None:
    graph = waits_for(waiting)
    if nx.is_directed_acyclic_graph(graph):
        cycle = []
        title = "Waiting for a rank that has finished"
    else:
        cycle = nx.find_cycle(graph)
        title = "A cycle of waiting"
    angles = np.pi * (1 - 2 * np.arange(ranks) / ranks)
    places = np.column_stack([np.cos(angles), np.sin(angles)])
    for rank, (x, y) in enumerate(places):
        circle = {
            "boxstyle": "circle",
            "facecolor": "white",
            "edgecolor": STUCK_COLOR if rank in waiting else style.GREY,
            "linewidth": 3,
        }
        ax.text(x, y, str(rank), ha="center", va="center", size=20, bbox=circle)
    for u, v in graph.edges:
        on_cycle = (u, v) in cycle
        _arrow(
            ax,
            places[u],
            places[v],
            color=STUCK_COLOR if on_cycle else style.GREY,
            gap=22,
            lw=4 if on_cycle else 2,
            connectionstyle="arc3,rad=-0.12",
        )
    ax.set(title=title, xlim=(-1.6, 1.6), ylim=(-1.4, 1.4))
    ax.axis("off")
