"""Efficiency's four factors against p, for one series. The lowest curve is the largest loss."""

from typing import Any, NamedTuple

import pandas as pd

from labkit.plots import series, style
from labkit.runtime.result import MEASURED, PROJECTED
from labkit.studies import factors as numbers
from labkit.studies.tables import SERIES, groups, reliable, series_name

MOST_SERIES = 6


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


def series_to_draw(
    rows: pd.DataFrame, only_one: bool
) -> list[tuple[str, pd.DataFrame]]:
    """A title for each series, and its rows at its largest size. Those that reach furthest stay."""
    parallel = rows[rows.backend != "serial"]
    largest = parallel.groupby(SERIES)["size"].transform("max")
    parallel = parallel[parallel["size"] == largest]
    found = []
    for key, its_rows in groups(parallel, [*SERIES, "graph"]):
        words = [
            key[name]
            for name in ("algorithm", "graph")
            if parallel[name].nunique() > 1
        ]
        found.append((", ".join([series_name(key), *words]), its_rows))
    most = 1 if only_one else MOST_SERIES
    if len(found) > most:
        found = sorted(found, key=lambda each: each[1].p.max())[-most:]
    return found or [("", rows)]


def factors(ax: Any, table: pd.DataFrame, title: str) -> None:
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
        line = (
            {"linestyle": "--", "markerfacecolor": "white"}
            if is_projected
            else {"zorder": 4}
        )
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
        hollow = (
            {"linestyle": "--", "markerfacecolor": "white"}
            if kind == PROJECTED
            else {}
        )
        ax.plot([], [], marker="o", color=style.GREY, label=kind, **hollow)
    style.workers_axis(ax, rows.p)
    series.shade_projected(ax, rows)
    style.efficiency_axis(ax)
