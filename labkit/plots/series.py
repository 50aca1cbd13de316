"""How a series of points is drawn, so that the kind of each point can never be mistaken.

measured        filled markers on a solid line, with a bar from the fastest repeat to the slowest
projected       hollow markers on a dashed line, over a shaded background
oversubscribed  crosses, on no line
"""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.colors import to_rgb

from labkit.plots import style
from labkit.runtime.result import MEASURED, OVERSUBSCRIBED, PROJECTED
from labkit.studies import analysis

MARKERS = "osD^vP<>"
NAMES = {"mpi": "MPI"}


class Looks:
    """A name, color and marker for each series of a table. A backend keeps its hue everywhere."""

    def __init__(self, table: pd.DataFrame, by: list[str]) -> None:
        self.by = by
        series = table[table.backend != "serial"][by].drop_duplicates().to_dict("records")
        varying = [name for name in by if len({key[name] for key in series}) > 1]
        # The caption names the network. The legend must too, if not all points share it.
        self.several_networks = (
            table.network[table.backend == "mpi"].map(other_network).nunique() > 1
        )
        self.looks = {}
        for key in series:
            siblings = [other for other in series if other["backend"] == key["backend"]]
            turn = siblings.index(key)
            words = [str(key[name]) for name in ("algorithm", "graph") if name in varying]
            words += [NAMES.get(key["backend"], key["backend"]), key["label"]]
            if key["threads"] > 1:
                words.append(f"{key['threads']} threads per rank")
            hue = np.array(to_rgb(style.BACKEND_COLORS.get(key["backend"], style.PALETTE[2])))
            shade = (0, -0.55, 0.4, -0.28, 0.2)[turn % 5]  # darker or lighter for each sibling
            color = tuple(hue * (1 + shade) if shade < 0 else hue + (1 - hue) * shade)
            look = {"color": color, "marker": MARKERS[turn % len(MARKERS)]}
            self.looks[tuple(key.values())] = (", ".join(filter(None, words)), look)

    def each(self, table: pd.DataFrame) -> Iterator[tuple[str, dict[str, Any], pd.DataFrame]]:
        for key, rows in table[table.backend != "serial"].groupby(self.by, sort=False):
            yield *self.looks[key], rows

    def draw(self, ax: Any, table: pd.DataFrame, y: str) -> None:
        for name, look, rows in self.each(table):
            _draw_series(ax, name, look, rows, y, self.several_networks)


def other_network(model: str) -> str:
    """The name of a projection's network, unless that is this machine's or it has none."""
    return "" if model.startswith(("this machine", "virtual threads")) else model.partition(" (")[0]


def _draw_series(
    ax: Any, name: str, look: dict[str, Any], rows: pd.DataFrame, y: str, say_network: bool
) -> None:
    rows = rows.dropna(subset=y).sort_values("p")
    measured, projected, crowded = (
        rows[rows.kind == k] for k in (MEASURED, PROJECTED, OVERSUBSCRIBED)
    )
    if len(measured):
        ax.plot(measured.p, measured[y], label=f"{name} (measured)", zorder=4, **look)
        if y in ("seconds", "speedup", "efficiency") and "seconds_min" in measured:
            ends = [measured[end] / measured.seconds for end in ("seconds_min", "seconds_max")]
            ends = [measured[y] * (end if y == "seconds" else 1 / end) for end in ends]
            ax.vlines(measured.p, *ends, color=look["color"], linewidth=2, alpha=0.6)
    for network, its in projected.groupby(projected.network.map(other_network), sort=False):
        bound = ((its.backend == "threads") | (its.threads > 1)).any()
        words = "projected upper bound" if bound else "projected"
        if network and say_network:
            words += f" for {network}"
        ax.plot(
            its.p,
            its[y],
            "--",
            label=f"{name} ({words})",
            markerfacecolor="white",
            zorder=3,
            **look,
        )
        if not network:  # a line joins only points of one network
            bridge = pd.concat([measured[measured.p < its.p.min()].tail(1), its.head(1)])
            ax.plot(bridge.p, bridge[y], "--", color=look["color"], zorder=1)
    if len(crowded):
        ax.plot(crowded.p, crowded[y], "x", label=f"{name} (oversubscribed)", color=look["color"])


def draw_all(ax: Any, looks: Looks, table: pd.DataFrame, y: str) -> None:
    looks.draw(ax, table, y)
    style.workers_axis(ax, table.p[table.backend != "serial"])
    shade_projected(ax, table, label_at_top=y == "seconds")


def shade_projected(ax: Any, table: pd.DataFrame, label_at_top: bool = False) -> None:
    """Shade the range of p in which nothing was measured."""
    rows = table[table.kind != OVERSUBSCRIBED]
    last = rows.p[rows.kind == MEASURED].max() if (rows.kind == MEASURED).any() else 0
    beyond = rows.p[(rows.kind == PROJECTED) & (rows.p > last)]
    if len(beyond):
        left, right = ax.get_xlim()
        left = max(left, np.sqrt(last * beyond.min()))
        ax.axvspan(left, right, color="#F1EDE4", zorder=0)
        where = {"transform": ax.get_xaxis_transform(), "va": "top" if label_at_top else "bottom"}
        ax.text(
            left,
            0.99 if label_at_top else 0.01,
            " projected",
            style="italic",
            color=style.GREY,
            **where,
        )


def ideal(ax: Any, x: Any, y: Any) -> None:
    ax.plot(x, y, ":", color=style.GREY, label="ideal", zorder=2)


def by_graph(table: pd.DataFrame) -> Looks:
    return Looks(table, [*analysis.SERIES, "graph"])
