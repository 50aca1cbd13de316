"""Drawings of small graphs: plain, by owner, and step by step."""

from collections.abc import Sequence
from typing import Any

import networkx as nx
import numpy as np
from matplotlib.collections import LineCollection
from matplotlib.colors import to_rgba_array

from labkit.compiling import Array
from labkit.errors import InputError
from labkit.graph.graph import Graph
from labkit.plots import style
from labkit.runtime.problems import name_of
from labkit.runtime.result import Result

MAX_VERTICES, MAX_LABELLED = 400, 60


def layout(of: Graph) -> Array:
    """Where to draw each vertex. Components stand side by side, larger ones with more room."""
    if not isinstance(of, Graph):
        raise InputError(
            f"Only a graph can be drawn, and this is a {type(of).__name__}."
        )
    if of.n > MAX_VERTICES:
        raise InputError(
            f"{of.name} has {of.n:,} vertices, and a drawing is readable up to {MAX_VERTICES}. "
            'Draw a smaller one, such as lk.load("roads", size=25).'
        )
    whole = nx.empty_graph(of.n)
    whole.add_edges_from(of.undirected().edges().tolist())
    places, x, y, row_height = np.zeros((of.n, 2)), 0.0, 0.0, 0.0
    for component in sorted(
        nx.connected_components(whole), key=len, reverse=True
    ):
        side = np.sqrt(len(component))
        if x and x + side > 1.6 * np.sqrt(of.n):
            x, y, row_height = 0.0, y - row_height, 0.0
        for v, (a, b) in nx.kamada_kawai_layout(
            whole.subgraph(component)
        ).items():
            places[v] = x + side * (0.5 + 0.42 * a), y - side * (0.5 + 0.42 * b)
        x, row_height = x + side, max(row_height, side)
    return places


def _draw(
    ax: Any, of: Graph, places: Array, colors: Array | None, texts: Sequence[Any],
    bold_vertices: Array | None = None, bold_edges: Array | None = None,
) -> None:  # fmt: skip
    edges = of.undirected().edges()
    bold = np.zeros(len(edges), bool) if bold_edges is None else bold_edges
    for which, color, width in ((~bold, "#C8C8C8", 1.2), (bold, "black", 2.2)):
        ax.add_collection(
            LineCollection(
                places[edges[which]], colors=color, linewidths=width, zorder=1
            )
        )
    codes = np.full(of.n, 5) if colors is None else colors
    faces = to_rgba_array(style.PALETTE[:7])[codes % 7]
    faces[:, :3] = (
        0.35 + 0.65 * faces[:, :3]
    )  # lighter, so that black text can be read
    faces[codes < 0] = 1
    rims = (
        np.full(of.n, 0.6)
        if bold_vertices is None
        else np.where(bold_vertices, 3.2, 0.6)
    )
    size = 560 if of.n <= 30 else 430 if of.n <= MAX_LABELLED else 60
    ax.scatter(
        *places.T,
        s=size,
        c=faces,
        edgecolors="black",
        linewidths=rims,
        zorder=2,
    )
    if of.n <= MAX_LABELLED:
        for (x, y), text in zip(places, texts, strict=True):
            ax.text(
                x,
                y,
                str(text),
                ha="center",
                va="center_baseline",
                size=13 if of.n <= 30 else 11,
            )
    ax.margins(0.07)
    ax.set_axis_off()


def graph(
    of: Graph, colors: Any = None, bold: Any = None, ax: Any = None
) -> Any:
    """A graph with its ids. `colors` has a value per vertex (-1 is white); `bold` lists some."""
    colors = of.colors if colors is None else np.asarray(colors)
    if colors is not None:
        blank = colors == -1
        colors = np.where(
            blank, -1, np.unique(colors, return_inverse=True)[1] - blank.any()
        )
    with style.panels(
        1, f"{of.name}: {of.n} vertices, {of.m} edges.", ax, height=6.5
    ) as axes:
        chosen = None if bold is None else np.isin(np.arange(of.n), list(bold))
        _draw(axes[0], of, layout(of), colors, of.ids.tolist(), chosen)
    return axes[0].figure


def peeling(of: Graph, trussness: Array, most: int = 6) -> Any:
    """The k-truss for each k in turn, given the value of `truss`."""
    of, places = of.undirected(), layout(of)
    ks = np.unique(trussness)[:most] if of.m else [2]
    caption = f"{of.name}. Black: the edges of the k-truss. Color: its groups. White: in no group."
    with style.panels(
        len(ks), caption, height=4.8, columns=2 if len(ks) == 4 else 3
    ) as axes:
        for axis, k in zip(axes, ks, strict=True):
            colors = np.full(of.n, -1)
            truss = nx.Graph(of.edges()[trussness >= k].tolist())
            for i, group in enumerate(nx.connected_components(truss)):
                colors[list(group)] = i
            _draw(
                axis, of, places, colors, of.ids.tolist(), None, trussness >= k
            )
            axis.set_title(f"k = {k}: {(trussness >= k).sum()} edges")
    return axes[0].figure


def _owner(result: Result) -> Array | None:
    return (
        None
        if result.partition is None
        else result.partition.owner(np.arange(result.graph.n))
    )


def owners(*results: Result, ax: Any = None) -> Any:
    """The graph of an MPI run, colored by the rank that owns each vertex."""
    caption = "Color: the rank that owns the vertex. Black edges join two ranks, and cost messages."
    with style.panels(
        len(results), f"{name_of(results[0].graph)}. {caption}", ax
    ) as axes:
        for axis, result in zip(axes, results, strict=True):
            if result.partition is None or (owner := _owner(result)) is None:
                raise InputError(
                    'Only ranks own vertices. Run with backend="mpi", or lk.project.'
                )
            cut = np.not_equal(*owner[result.graph.undirected().edges().T])
            of = result.graph
            _draw(axis, of, layout(of), owner, of.ids.tolist(), bold_edges=cut)
            axis.set_title(
                f"{result.partition.kind}: {cut.sum()} of {len(cut)} edges cut"
            )
    return axes[0].figure


def steps(result: Result, most: int = 6) -> Any:
    """Each vertex's label, step by step. A thick rim marks a change: in a search, the frontier."""
    if not result.states:
        raise InputError(
            "This run kept no steps. Run an MPI version with watch=True; your own function marks "
            "its steps with lk.step(values)."
        )
    places, ids, states = layout(result.graph), result.graph.ids, result.states
    shown = range(min(most, len(states)))
    caption = f"{result.title}. Number: the label. Color: the owner. Thick rim: just changed."
    if len(states) > most:
        caption += f" The first {most} of {len(states)} steps."
    with style.panels(len(shown), caption, height=4.6) as axes:
        for axis, i in zip(axes, shown, strict=True):
            now = states[i]
            if now.dtype.kind == "f" or now.max(initial=0) >= len(ids):
                texts = [f"{value:.2g}" for value in now]
            else:
                texts = [ids[label] if label >= 0 else "" for label in now]
            changed = (
                now != states[i - 1] if i else (now >= 0) & (now < 0).any()
            )
            _draw(axis, result.graph, places, _owner(result), texts, changed)
            axis.set_title(f"step {i}")
    return axes[0].figure
