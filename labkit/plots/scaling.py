"""A study's plots against p.

Each function fills one pair of axes from the study's full table.
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.colors import to_rgba_array

from labkit.compiling import Array
from labkit.plots import isoefficiency, series, style
from labkit.runtime.result import MEASURED, OVERSUBSCRIBED, PROJECTED
from labkit.runtime.tracing.timeline import ACTIVITIES
from labkit.studies import fits, metrics
from labkit.studies.tables import SERIES, series_name

BASELINE_LABEL = "serial"
# Where a map's cell has points of several kinds, it shows the first of these.
TRUST = {MEASURED: 0, PROJECTED: 1, OVERSUBSCRIBED: 2}
HATCHES = {MEASURED: "", PROJECTED: "//", OVERSUBSCRIBED: "xx"}
MOST_ON_LINEAR_AXES = 8  # workers
LEAST_ON_LINEAR_AXES = 0.05  # speedup


def speedup(ax: Axes, table: pd.DataFrame) -> None:
    _speedups(ax, series.by_graph(table), table)
    ax.set(title="Speedup", ylabel="serial time / parallel time")


def _speedups(ax: Axes, looks: series.Looks, table: pd.DataFrame) -> None:
    series.draw_all(ax, looks, table, "speedup")
    p = np.geomspace(1, max(table.p.max(), 2), 50)
    series.ideal(ax, p, p)
    if (
        table.p.max() > MOST_ON_LINEAR_AXES
        or table.speedup.min() < LEAST_ON_LINEAR_AXES
    ):
        _log_axis_around(ax, table.speedup)
    else:
        ax.set_xscale("linear")
        ticks = sorted(set(table.p))
        ax.set_xticks(ticks, [str(tick) for tick in ticks])
        ax.set(xlim=(0.8, p[-1] + 0.2), ylim=(0, None))


def _log_axis_around(ax: Axes, values: pd.Series) -> None:
    """Fit the axis to the data: room for the ideal line would flatten it."""
    ax.set_yscale("log")
    if values.notna().any():
        ax.set_ylim(values.min() / 1.5, values.max() * 1.8)
    style.log_axis(ax)


def efficiency(ax: Axes, table: pd.DataFrame) -> None:
    series.draw_all(ax, series.by_graph(table), table, "efficiency")
    series.ideal(ax, ax.get_xlim(), [1, 1])
    ax.set(title="Efficiency", ylabel="speedup / p")
    style.efficiency_axis(ax)


def time(ax: Axes, table: pd.DataFrame) -> None:
    looks = series.by_graph(table)
    series.draw_all(ax, looks, table, "seconds")
    p = np.array([1, table.p.max()])
    black = style.BACKEND_COLORS["serial"]
    for line in looks.each(table):
        # With several graphs, the marker tells whose serial time it is.
        marker = line.look["marker"] if table.graph.nunique() > 1 else "*"
        furthest = line.rows.loc[line.rows.p.idxmax()]
        series.ideal(ax, p, furthest.serial / p)
        if furthest.first_p == 1:
            fill = "white" if furthest.kind == PROJECTED else black
            look = {
                "color": black,
                "markerfacecolor": fill,
                "label": BASELINE_LABEL,
                "zorder": 5,
            }
            ax.plot([1], [furthest.serial], marker, **look)
    style.workers_axis(ax, table.p)
    _log_axis_around(ax, table.seconds)
    ax.set(title="Time", ylabel="seconds")


def strong(ax: Axes, table: pd.DataFrame) -> None:
    time(ax, table)
    ax.set_title("Strong scaling: a fixed size")


def overhead(ax: Axes, table: pd.DataFrame) -> None:
    series.draw_all(ax, series.by_graph(table), table, "overhead")
    series.ideal(ax, ax.get_xlim(), [0, 0])
    ax.margins(y=0.12)
    ax.set(title="Overhead", ylabel="p × parallel − serial (core-seconds)")


def overhead_line(ax: Axes, table: pd.DataFrame) -> None:
    looks = series.by_graph(table)
    p = np.array([0, table.p.max()])
    for name, look, fit in looks.each(fits.overhead_line(table)):
        intercept = fit.intercept.iloc[0]
        slope = fit.slope.iloc[0]
        sign = "−" if slope < 0 else "+"
        label = f"{name}: {intercept:.2g} {sign} {abs(slope):.2g} p"
        ax.plot(
            p,
            intercept + slope * p,
            color=look["color"],
            linewidth=7,
            alpha=0.3,
            label=label,
        )
    looks.draw(ax, table, "overhead")
    ax.set(
        title="A line through the overhead",
        xlabel="workers p (cores)",
        ylabel="core-seconds",
    )
    series.shade_projected(ax, table)


def hybrid_speedup(ax: Axes, table: pd.DataFrame) -> None:
    _hybrid(ax, table, "speedup")


def hybrid_efficiency(ax: Axes, table: pd.DataFrame) -> None:
    _hybrid(ax, table, "efficiency")


def _hybrid(ax: Axes, table: pd.DataFrame, metric: str) -> None:
    ax.set(title=metric.capitalize(), xlabel="threads per rank", ylabel="ranks")
    rows = table[table.listed & (table.backend == "mpi")]
    if rows.empty:
        style.say(
            ax, "This needs MPI runs: use lk.scaling(..., threads=[1, 2])."
        )
        return
    rows = rows.sort_values("kind", key=lambda kind: kind.map(TRUST))
    rows = rows.drop_duplicates(["workers", "threads"])
    grid = rows.pivot_table(metric, "workers", "threads")
    top = 1.0 if metric == "efficiency" else max(1.0, rows[metric].max())
    isoefficiency.heat_map(ax, grid, top, metric)
    ax.set_xticks(range(grid.shape[1]), grid.columns)
    ax.set_yticks(range(grid.shape[0]), grid.index)
    for row in rows.itertuples():
        x = grid.columns.get_loc(row.threads)
        y = grid.index.get_loc(row.workers)
        texts = [text for text in ax.texts if text.get_position() == (x, y)]
        if row.kind == PROJECTED:
            ax.set_xlabel("threads per rank; * projected")
            for text in texts:
                text.set_text(text.get_text() + "*")
        elif row.kind == OVERSUBSCRIBED or row.disturbed:
            label = "disturbed" if row.disturbed else row.kind
            look = {
                "facecolor": "#EEEEEE",
                "edgecolor": "#CCCCCC",
                "label": label,
            }
            hatch = ".." if row.disturbed else HATCHES[row.kind]
            ax.fill_between(
                [x - 0.5, x + 0.5], y - 0.5, y + 0.5, hatch=hatch, **look
            )
            for text in texts:
                text.set(color=style.GREY, path_effects=[])


def karp_flatt(ax: Axes, table: pd.DataFrame) -> None:
    series.draw_all(ax, series.by_graph(table), table, "karp_flatt")
    series.ideal(ax, ax.get_xlim(), [0, 0])
    ax.margins(y=0.12)
    ax.set(title="Karp-Flatt", ylabel="apparent serial fraction")


def amdahl(ax: Axes, table: pd.DataFrame) -> None:
    _law(ax, series.by_graph(table), table, fits.amdahl(table), metrics.amdahl)
    ax.set(title="Amdahl's law", ylabel="speedup")


def gustafson(ax: Axes, table: pd.DataFrame) -> None:
    rows = _weak_rows(ax, table)
    if rows is not None:
        looks = series.Looks(rows, SERIES)
        _law(ax, looks, rows, fits.gustafson(table), metrics.gustafson)
    ax.set(title="Gustafson's law", ylabel="scaled speedup")


def _law(
    ax: Axes,
    looks: series.Looks,
    table: pd.DataFrame,
    fitted: pd.DataFrame,
    law: Callable[[float, Array], Array],
) -> None:
    p = np.geomspace(1, table.p.max(), 60)
    for name, look, fit in looks.each(fitted):
        fraction = fit.serial_fraction.iloc[0]
        label = f"{name}: fit, serial fraction {fraction:.2g}"
        with np.errstate(divide="ignore"):
            curve = law(fraction, p)
        too_low = curve < table.speedup.min() / 2
        too_high = curve > 2 * table.p.max()
        curve[too_low | too_high] = np.nan  # near a pole
        ax.plot(
            p, curve, color=look["color"], linewidth=7, alpha=0.3, label=label
        )
    _speedups(ax, looks, table)
    if fitted.empty:
        style.say(ax, "No fit: it needs p > 1, with a core for each worker.")


def weak(ax: Axes, table: pd.DataFrame) -> None:
    rows = _weak_rows(ax, table)
    if rows is not None:
        series.draw_all(ax, series.Looks(rows, SERIES), rows, "weak_efficiency")
        series.ideal(ax, ax.get_xlim(), [1, 1])
        style.efficiency_axis(ax)
    ax.set(
        title="Weak scaling: size grows as p",
        ylabel="serial time of one share / time",
    )


def _weak_rows(ax: Axes, table: pd.DataFrame) -> pd.DataFrame | None:
    rows = fits.weak(table)
    if (rows.p > 1).any():
        return rows
    style.say(
        ax,
        "This needs sizes in proportion to p > 1: use lk.scaling(..., "
        "weak=True).",
    )
    return None


def breakdown(ax: Axes, table: pd.DataFrame) -> None:
    """Core-seconds, stacked. What rises above the serial time is overhead."""
    ax.set(title="Where the time goes", ylabel="core-seconds, all workers")
    listed = table[table.listed]
    rows = listed.reindex(columns=listed.columns.union(ACTIVITIES))
    rows = rows.dropna(subset="computing")
    rows = rows[rows.backend != "serial"]
    if rows.empty:
        style.say(ax, "Only MPI runs and projections have a breakdown.")
        return
    if (rows.backend == "mpi").any():
        rows = rows[rows.backend == "mpi"]
    backend = series_name(
        {"backend": rows.backend.iloc[0], "label": "", "threads": 1}
    )
    ax.set_title(f"Where the time goes: {backend}")
    rows = rows.sort_values("p", kind="stable")
    x = np.arange(len(rows))
    bottom = np.zeros(len(rows))
    hatches = [HATCHES[kind] for kind in rows.kind]
    alphas = np.where(rows.disturbed, series.PALE, 1)
    for activity in ACTIVITIES:
        height = (rows[activity] * rows.p).to_numpy()
        color = style.ACTIVITY_COLORS[activity]
        ax.bar(
            x,
            height,
            bottom=bottom,
            color=to_rgba_array(color, alphas),
            hatch=hatches,
            edgecolor="white",
        )
        ax.fill_between([], [], color=color, label=activity)
        bottom = bottom + height
    for kind in rows.kind[rows.kind != MEASURED].unique():
        look = {
            "facecolor": style.GREY,
            "edgecolor": "white",
            "hatch": HATCHES[kind],
        }
        ax.fill_between([], [], label=f"{kind} (bars)", **look)
    look = {
        "linestyle": ":",
        "color": "black",
        "label": "ideal: the serial time",
    }
    # Each bar has its own serial time, from its own clock.
    ax.hlines(rows.serial, x - 0.5, x + 0.5, **look)
    ticks = [f"{p}" for p in rows.p]
    if rows.label.nunique() > 1:
        ticks = [f"{row.p}\n{row.label}" for row in rows.itertuples()]
    ax.set_xticks(x, ticks)
    ax.set_xlabel("workers p (cores)")


PLOTS = {
    "speedup": speedup,
    "efficiency": efficiency,
    "time": time,
    "overhead": overhead,
    "karp_flatt": karp_flatt,
    "amdahl": amdahl,
    "gustafson": gustafson,
    "strong": strong,
    "weak": weak,
    "breakdown": breakdown,
    "overhead_line": overhead_line,
    "hybrid_speedup": hybrid_speedup,
    "hybrid_efficiency": hybrid_efficiency,
}
