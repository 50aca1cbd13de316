"""Drawings of small graphs: plain, by owner, and step by step."""

from collections.abc import Iterable, Sequence

import networkx as nx
import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.colors import to_rgba_array
from matplotlib.figure import Figure
from numpy.typing import ArrayLike

from labkit.compiling import Array
from labkit.errors import InputError
from labkit.graph.graph import Graph
from labkit.plots import style
from labkit.runtime.problems import name_of
from labkit.runtime.result import Result

MAX_VERTICES = 400  # that a drawing has room for
MAX_LABELLED = 60  # vertices that have room for a text inside
MAX_LARGE = 30  # vertices that have room for a large text
VERTEX_COLORS = style.PALETTE[:7]  # all but black, which would hide the text
LIGHT_BLUE = 5  # its index among them
WHITE = -1


def layout(of: Graph) -> Array:
    """Where to draw each vertex.

    Components stand side by side in rows, and larger ones get more room.
    """
    if not isinstance(of, Graph):
        raise InputError(
            f"Only a graph can be drawn, and this is a {type(of).__name__}."
        )
    if of.n > MAX_VERTICES:
        raise InputError(
            f"{of.name} has {of.n:,} vertices, and a drawing is readable up "
            f"to {MAX_VERTICES}. Draw a smaller one, such as "
            'lk.load("roads", size=25).'
        )
    whole = nx.empty_graph(of.n)
    whole.add_edges_from(of.undirected().edges().tolist())
    components = sorted(nx.connected_components(whole), key=len, reverse=True)
    places = np.zeros((of.n, 2))
    row_width = 1.6 * np.sqrt(of.n)
    row_height = 0.0
    left = 0.0
    top = 0.0
    for component in components:
        side = np.sqrt(len(component))  # of the square that it is drawn in
        if left > 0 and left + side > row_width:
            left = 0.0
            top -= row_height
            row_height = 0.0
        around_origin = nx.kamada_kawai_layout(whole.subgraph(component))
        for v, (x, y) in around_origin.items():
            places[v, 0] = left + side * (0.5 + 0.42 * x)
            places[v, 1] = top - side * (0.5 + 0.42 * y)
        left += side
        row_height = max(row_height, side)
    return places


def _draw(
    ax: Axes,
    of: Graph,
    places: Array,
    colors: Array | None,
    texts: Sequence[object] | None = None,
    bold_vertices: Array | None = None,
    bold_edges: Array | None = None,
) -> None:
    """Without `texts`, the vertices show their ids."""
    lines = places[of.undirected().edges()]
    if bold_edges is None:
        bold_edges = np.zeros(len(lines), bool)
    for chosen, color, width in (
        (lines[~bold_edges], "#C8C8C8", 1.2),
        (lines[bold_edges], "black", 2.2),
    ):
        ax.add_collection(
            LineCollection(chosen, colors=color, linewidths=width, zorder=1)
        )

    if colors is None:
        colors = np.full(of.n, LIGHT_BLUE)
    faces = to_rgba_array(VERTEX_COLORS)[colors % len(VERTEX_COLORS)]
    faces[:, :3] = 0.35 + 0.65 * faces[:, :3]  # lighter, behind black text
    faces[colors <= WHITE] = 1
    rims = np.full(of.n, 0.6)
    if bold_vertices is not None:
        rims[bold_vertices] = 3.2
    if of.n <= MAX_LARGE:
        area = 560
    elif of.n <= MAX_LABELLED:
        area = 430
    else:
        area = 60
    ax.scatter(
        *places.T, area, faces, edgecolors="black", linewidths=rims, zorder=2
    )

    if of.n <= MAX_LABELLED:
        size = 13 if of.n <= MAX_LARGE else 11
        for (x, y), text in zip(places, texts or of.ids.tolist(), strict=True):
            ax.text(
                x, y, str(text), ha="center", va="center_baseline", size=size
            )
    ax.margins(0.07)
    ax.set_axis_off()


def graph(
    of: Graph,
    colors: ArrayLike | None = None,
    bold: Iterable[int] | None = None,
    ax: Axes | None = None,
) -> Figure:
    """A graph with its ids.

    `colors` has a value per vertex (-1 is white). `bold` lists the vertices
    that get a thick rim.
    """
    codes = of.colors if colors is None else np.asarray(colors)
    if codes is not None:
        is_white = codes == WHITE
        _, codes = np.unique(codes, return_inverse=True)
        if is_white.any():
            codes -= 1  # white takes no color of the palette
        codes[is_white] = WHITE
    caption = f"{of.name}: {of.n} vertices, {of.m} edges."
    with style.panels(1, caption, ax, height=6.5) as axes:
        chosen = None if bold is None else np.isin(np.arange(of.n), list(bold))
        _draw(axes[0], of, layout(of), codes, bold_vertices=chosen)
    return axes[0].figure


def peeling(of: Graph, trussness: Array, most: int = 6) -> Figure:
    """The k-truss for each k in turn, given the value of `truss`."""
    undirected = of.undirected()
    places = layout(of)
    ks = np.unique(trussness)[:most] if undirected.m else [2]
    caption = (
        f"{undirected.name}. Black: the edges of the k-truss. "
        "Color: its groups. White: in no group."
    )
    columns = 2 if len(ks) == 4 else 3
    with style.panels(len(ks), caption, height=4.8, columns=columns) as axes:
        for axis, k in zip(axes, ks, strict=True):
            in_truss = trussness >= k
            truss = nx.Graph(undirected.edges()[in_truss].tolist())
            colors = np.full(of.n, WHITE)
            for i, group in enumerate(nx.connected_components(truss)):
                colors[list(group)] = i
            _draw(axis, undirected, places, colors, bold_edges=in_truss)
            axis.set_title(f"k = {k}: {in_truss.sum()} edges")
    return axes[0].figure


def owners(*results: Result, ax: Axes | None = None) -> Figure:
    """The graph of an MPI run, colored by the rank that owns each vertex."""
    caption = (
        f"{name_of(results[0].graph)}. Color: the rank that owns the vertex. "
        "Black edges join two ranks, and cost messages."
    )
    with style.panels(len(results), caption, ax) as axes:
        for axis, result in zip(axes, results, strict=True):
            if result.partition is None:
                raise InputError(
                    "Only ranks own vertices. "
                    'Run with backend="mpi", or lk.project.'
                )
            of = result.graph
            owner = result.partition.owner(np.arange(of.n))
            tails, heads = of.undirected().edges().T
            cut = owner[tails] != owner[heads]
            _draw(axis, of, layout(of), owner, bold_edges=cut)
            axis.set_title(
                f"{result.partition.kind}: {cut.sum()} of {len(cut)} edges cut"
            )
    return axes[0].figure


def steps(result: Result, most: int = 6) -> Figure:
    """Each vertex's label, step by step.

    A thick rim marks a change: in a search, the frontier.
    """
    states = result.states
    if not states:
        raise InputError(
            "This run kept no steps. Run an MPI version with watch=True; "
            "your own function marks its steps with lk.step(values)."
        )
    of = result.graph
    places = layout(of)
    owner = None
    if result.partition is not None:
        owner = result.partition.owner(np.arange(of.n))
    caption = (
        f"{result.title}. Number: the label. Color: the owner. "
        "Thick rim: just changed."
    )
    if len(states) > most:
        caption += f" The first {most} of {len(states)} steps."
    with style.panels(min(most, len(states)), caption, height=4.6) as axes:
        for i, axis in enumerate(axes):
            labels = states[i]
            if i > 0:
                changed = labels != states[i - 1]
            elif (labels < 0).any():
                changed = labels >= 0  # where a search begins
            else:
                changed = None
            _draw(axis, of, places, owner, _texts(labels, of.ids), changed)
            axis.set_title(f"step {i}")
    return axes[0].figure


def _texts(labels: Array, ids: Array) -> list[object]:
    """Labels that are vertices are shown as their ids, others as numbers."""
    if labels.dtype.kind == "f" or labels.max(initial=0) >= len(ids):
        return [f"{label:.2g}" for label in labels]
    return [ids[label] if label >= 0 else "" for label in labels]
