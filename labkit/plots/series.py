"""How a series is drawn, so that the kind of each point is never mistaken.

measured        filled markers on a solid line
projected       hollow markers on a dashed line; over shading where nothing
                was measured
oversubscribed  crosses, on no line
disturbed       pale markers, on no line

Measured and projected points come from different machines, so no line ever
joins them.
"""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.colors import to_rgb
from matplotlib.typing import ColorType
from numpy.typing import ArrayLike

from labkit.plots import style
from labkit.runtime.result import MEASURED, OVERSUBSCRIBED, PROJECTED
from labkit.studies.tables import SERIES, series_name

MARKERS = "osD^vP<>"
# The series of one backend are darker (< 0) or lighter than its color.
SHADES = (0, -0.55, 0.4, -0.28, 0.2)
# It is large enough to show around a measured point.
HOLLOW = {"markerfacecolor": "white", "markersize": 12}
PALE = 0.3  # the opacity of what was disturbed
# A saved study has only the words of its model. These two need no mention in a
# legend.
USUAL_MODELS = ("this machine", "virtual threads")


class Line(NamedTuple):
    name: str
    look: dict[str, Any]  # its color and marker, as matplotlib takes them
    rows: pd.DataFrame


class Looks:
    """A name, color and marker for each series of a table.

    A backend keeps its hue everywhere.
    """

    def __init__(self, table: pd.DataFrame, by: list[str]) -> None:
        self.by = by
        parallel = table[table.backend != "serial"]
        keys = parallel[by].drop_duplicates().to_dict("records")
        named = [name for name in ("algorithm", "graph") if name in by]
        varying = [name for name in named if parallel[name].nunique() > 1]
        # The caption names the network. The legend must too, if not all points
        # share it.
        networks = table.network[table.backend == "mpi"].map(other_network)
        self.several_networks = networks.nunique() > 1
        self.names = {}
        self.looks = {}
        for key in keys:
            siblings = [
                other for other in keys if other["backend"] == key["backend"]
            ]
            words = [str(key[name]) for name in varying if key[name]]
            words.append(series_name(key))
            values = tuple(key.values())
            self.names[values] = ", ".join(words)
            self.looks[values] = _look(key["backend"], siblings.index(key))

    def each(self, table: pd.DataFrame) -> Iterator[Line]:
        parallel = table[table.backend != "serial"]
        for key, rows in parallel.groupby(self.by, sort=False):
            yield Line(self.names[key], self.looks[key], rows)

    def draw(self, ax: Axes, table: pd.DataFrame, y: str) -> None:
        for line in self.each(table):
            rows = line.rows.dropna(subset=y).sort_values("p")
            measured = line._replace(rows=rows[rows.kind == MEASURED])
            _draw_measured(ax, measured, y)
            projected = line._replace(rows=rows[rows.kind == PROJECTED])
            _draw_projected(ax, projected, y, self.several_networks)
            crowded = rows[rows.kind == OVERSUBSCRIBED]
            if len(crowded):
                label = f"{line.name} (oversubscribed)"
                ax.plot(
                    crowded.p,
                    crowded[y],
                    "x",
                    label=label,
                    color=line.look["color"],
                )


def _look(backend: str, sibling: int) -> dict[str, Any]:
    hue = np.array(to_rgb(style.BACKEND_COLORS.get(backend, style.PALETTE[2])))
    shade = SHADES[sibling % len(SHADES)]
    color = hue * (1 + shade) if shade < 0 else hue + (1 - hue) * shade
    return {"color": tuple(color), "marker": MARKERS[sibling % len(MARKERS)]}


def other_network(model: str) -> str:
    """The name of a projection's network, unless it is a usual one."""
    return "" if model.startswith(USUAL_MODELS) else model.partition(" (")[0]


def _draw_measured(ax: Axes, line: Line, y: str) -> None:
    rows = line.rows
    if "disturbed" in rows and rows.disturbed.any():
        disturbed = rows[rows.disturbed]
        pale = line.look | {"linestyle": "", "alpha": PALE, "zorder": 4}
        ax.plot(
            disturbed.p, disturbed[y], label=f"{line.name} (disturbed)", **pale
        )
        rows = rows[~rows.disturbed]
    if len(rows):
        label = f"{line.name} (measured)"
        ax.plot(
            rows.p, rows[y], label=label, zorder=4, markersize=8, **line.look
        )
        _draw_whiskers(ax, rows, y, line.look["color"])


def _draw_projected(ax: Axes, line: Line, y: str, say_network: bool) -> None:
    networks = line.rows.network.map(other_network)
    for network, rows in line.rows.groupby(networks, sort=False):
        has_threads = ((rows.backend == "threads") | (rows.threads > 1)).any()
        words = "projected upper bound" if has_threads else "projected"
        if network and say_network:
            words += f" for {network}"
        label = f"{line.name} ({words})"
        ax.plot(
            rows.p, rows[y], "--", label=label, zorder=3, **line.look, **HOLLOW
        )
        _draw_whiskers(ax, rows, y, line.look["color"])


def _draw_whiskers(
    ax: Axes, rows: pd.DataFrame, y: str, color: ColorType
) -> None:
    """From the fastest repeat to the slowest."""
    if y == "seconds":
        ends = [rows.seconds_min, rows.seconds_max]
    elif y in ("speedup", "efficiency"):
        ends = [
            rows[y] * rows.seconds / rows.seconds_min,
            rows[y] * rows.seconds / rows.seconds_max,
        ]
    else:
        return
    ax.vlines(rows.p, *ends, color=color, linewidth=2, alpha=0.4)


def draw_all(ax: Axes, looks: Looks, table: pd.DataFrame, y: str) -> None:
    looks.draw(ax, table, y)
    style.workers_axis(ax, table.p[table.backend != "serial"])
    shade_projected(ax, table, label_at_top=y == "seconds")


def shade_projected(
    ax: Axes, table: pd.DataFrame, label_at_top: bool = False
) -> None:
    """Shade the range of p in which nothing was measured."""
    measured = table.p[(table.kind == MEASURED) & (table.backend != "serial")]
    last = measured.max() if len(measured) else 0
    beyond = table.p[(table.kind == PROJECTED) & (table.p > last)]
    if not len(beyond):
        return
    left, right = ax.get_xlim()
    left = max(left, np.sqrt(last * beyond.min()))
    ax.axvspan(left, right, color="#F1EDE4", zorder=0)
    ax.text(
        left,
        0.99 if label_at_top else 0.01,
        " only projected" if last else " projected",
        transform=ax.get_xaxis_transform(),
        va="top" if label_at_top else "bottom",
        style="italic",
        color=style.GREY,
    )


def ideal(ax: Axes, x: ArrayLike, y: ArrayLike) -> None:
    ax.plot(x, y, ":", color=style.GREY, label="ideal", zorder=2)


def by_graph(table: pd.DataFrame) -> Looks:
    return Looks(table, [*SERIES, "graph"])
