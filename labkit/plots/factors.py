"""Efficiency's four factors against p, for one series.

The lowest curve is the largest loss.
"""

from typing import NamedTuple

import pandas as pd
from matplotlib.axes import Axes

from labkit.plots import series, style
from labkit.runtime.result import MEASURED, PROJECTED
from labkit.studies import factors as numbers
from labkit.studies.tables import SERIES, groups, reliable, series_name

MOST_SERIES = 6  # each takes a plot of its own
DASHED_AND_HOLLOW = {"linestyle": "--", "markerfacecolor": "white"}


class Look(NamedTuple):
    label: str
    color: str
    marker: str


LOOKS = {
    "computation": Look("computation", "#009E73", "o"),
    "load_balance": Look("load balance", "#56B4E9", "s"),
    "serialization": Look("serialization", "#CC79A7", "^"),
    "transfer": Look("transfer", "#E69F00", "D"),
    "communication": Look("serialization × transfer", "#8C510A", "P"),
    "efficiency": Look("efficiency: their product", "#000000", "."),
}
KNOWN = {
    PROJECTED: ["computation", "load_balance", "serialization", "transfer"],
    MEASURED: ["computation", "load_balance", "communication"],
}


class Titled(NamedTuple):
    title: str
    rows: pd.DataFrame


def series_to_draw(rows: pd.DataFrame, only_one: bool) -> list[Titled]:
    """Each series at its largest size.

    If there are too many, those that reach the largest p stay.
    """
    parallel = rows[rows.backend != "serial"]
    largest = parallel.groupby(SERIES)["size"].transform("max")
    parallel = parallel[parallel["size"] == largest]
    found = []
    for key, its_rows in groups(parallel, [*SERIES, "graph"]):
        words = [series_name(key)]
        for name in ("algorithm", "graph"):
            if parallel[name].nunique() > 1:
                words.append(key[name])
        found.append(Titled(", ".join(words), its_rows))
    most = 1 if only_one else MOST_SERIES
    if len(found) > most:
        found = sorted(found, key=lambda each: each.rows.p.max())[-most:]
    return found or [Titled("", rows)]


def factors(ax: Axes, table: pd.DataFrame, title: str) -> None:
    ax.set(
        title=style.wrapped(f"Factors: {title}"), ylabel="factor (1: no loss)"
    )
    rows = numbers.factors(reliable(table)).dropna(subset="computation")
    if not (rows.p > 1).any():
        style.say(
            ax,
            "Factors need undisturbed ranks, or lk.scaling(..., project=True).",
        )
        return
    for kind, of_kind in rows.groupby("kind"):
        is_projected = kind == PROJECTED
        line = DASHED_AND_HOLLOW if is_projected else {"zorder": 4}
        for column in KNOWN[kind]:
            look = LOOKS[column]
            ax.plot(
                of_kind.p,
                of_kind[column],
                color=look.color,
                marker=look.marker,
                **line,
            )
            ax.plot(
                [], [], color=look.color, marker=look.marker, label=look.label
            )
        product = LOOKS["efficiency"]
        dashes = "--" if is_projected else "-"
        ax.plot(
            of_kind.p,
            of_kind.efficiency,
            dashes,
            color=product.color,
            linewidth=1.2,
        )
    ax.plot([], [], color=product.color, linewidth=1.2, label=product.label)
    for kind in rows.kind.unique():
        hollow = DASHED_AND_HOLLOW if kind == PROJECTED else {}
        ax.plot([], [], marker="o", color=style.GREY, label=kind, **hollow)
    style.workers_axis(ax, rows.p)
    series.shade_projected(ax, rows)
    style.efficiency_axis(ax)
