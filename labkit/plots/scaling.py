"""The plots of a study. Each function fills one pair of axes from the study's table."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import pandas as pd

from labkit.errors import require_choice
from labkit.plots import isoefficiency, series, style
from labkit.runtime.tracing.timeline import ACTIVITIES
from labkit.studies import analysis, metrics
from labkit.studies.study import Study

TRUST = {"measured": 0, "projected": 1, "oversubscribed": 2}
AT_ONE_SIZE = ("breakdown", "hybrid_speedup", "hybrid_efficiency")  # these draw only the largest
NOISY = 2  # the slowest repeat over the fastest


def draw(study: Study, which: Sequence[str], efficiency: float | list[float], ax: Any) -> Any:
    table = study.table
    sized = table["size"].nunique() > 1
    names = which or ("speedup", "efficiency", "isoefficiency" if sized else "time")
    for name in names:
        require_choice("plot", name, [*PLOTS, *isoefficiency.PLOTS])
    # Beside a plot over all sizes, the others show the largest: a line per size would crowd them.
    largest = table[table["size"] == table["size"].max()]
    mixed = sized and any(name in isoefficiency.PLOTS for name in names) and len(names) > 1
    fixed = any(name in PLOTS if mixed else sized and name in AT_ONE_SIZE for name in names)
    with style.panels(len(names), caption(study, table, largest if fixed else None), ax) as axes:
        for name, axis in zip(names, axes, strict=True):
            if not (table.backend != "serial").any():
                style.say(axis, "This study has no parallel points.")
            elif name in isoefficiency.PLOTS:
                targets = np.atleast_1d(efficiency).tolist()
                isoefficiency.PLOTS[name](axis, table, targets, _size_label(study))
            else:
                PLOTS[name](axis, largest if mixed and name not in ("weak", "gustafson") else table)
            if study.about.get("baseline") == "one worker":
                _call_it_relative(axis)
        style.shared_legend(axes, ax is None)
    return axes[0].figure


def _call_it_relative(ax: Any) -> None:
    if ax.get_title() == "Speedup":
        ax.set_ylabel("relative speedup")
    for line in ax.lines:
        if line.get_label() == "serial":
            line.set_label("one worker")


def _size_label(study: Study) -> str:
    unit = study.about.get("size_unit", "as given")
    return "problem size" if unit == "as given" else f"problem size ({unit})"


def caption(study: Study, table: pd.DataFrame, largest: pd.DataFrame | None) -> str:
    graphs = [name for name in table.graph.unique() if name]
    on = " to ".join([graphs[0], graphs[-1]]) if len(graphs) > 3 else ", ".join(graphs)
    what = ", ".join(table.algorithm.unique())
    if on:
        what += f" on {on}"
    if largest is not None:
        what += f" (plots at a fixed size: {largest.graph.iloc[0]})"
    text = style.caption_for(what, study.machine)
    if len(table) and table.repeats.max() > 1:
        text += f" Medians of up to {table.repeats.max()} runs; any whiskers span them."
    lasting = table[
        (table.kind == "measured") & (table.seconds > 0.005)
    ]  # shorter runs always vary
    if (spread := (lasting.seconds_max / lasting.seconds_min).max()) >= NOISY:
        text += f" A noisy machine: repeats of a measured point differ by up to {spread:.1f} times."
    if networks := [name for name in table.network.unique() if name]:
        text += f" Projected for {'; '.join(networks)}."
    if study.about.get("baseline") == "one worker":
        text += " Relative speedup: against one worker, as no serial time is known."
    return text if study.complete else f"{text} Unfinished study."


def speedup(ax: Any, table: pd.DataFrame) -> None:
    _speedups(ax, series.by_graph(table), table)
    ax.set(title="Speedup", ylabel="serial time / parallel time")


def _speedups(ax: Any, looks: series.Looks, table: pd.DataFrame) -> None:
    series.draw_all(ax, looks, table, "speedup")
    p = np.geomspace(1, max(table.p.max(), 2), 50)
    series.ideal(ax, p, p)
    if table.p.max() > 8 or table.speedup.min() < 0.05:
        _log_axis_around(ax, table.speedup)
    else:
        ax.set_xscale("linear")
        ticks = sorted(set(table.p))
        ax.set_xticks(ticks, [str(tick) for tick in ticks])
        ax.set(xlim=(0.8, p[-1] + 0.2), ylim=(0, None))


def _log_axis_around(ax: Any, values: pd.Series) -> None:
    """The ideal line may leave the plot: room for all of it would flatten the data."""
    ax.set_yscale("log")
    if values.notna().any():
        ax.set_ylim(values.min() / 1.5, values.max() * 1.8)
    style.log_axis(ax)


def efficiency(ax: Any, table: pd.DataFrame) -> None:
    series.draw_all(ax, series.by_graph(table), table, "efficiency")
    series.ideal(ax, ax.get_xlim(), [1, 1])
    ax.set(title="Efficiency", ylabel="speedup / p", ylim=(0, max(1.15, 1.08 * ax.dataLim.y1)))


def time(ax: Any, table: pd.DataFrame) -> None:
    looks, p = series.by_graph(table), np.array([1, table.p.max()])
    series.draw_all(ax, looks, table, "seconds")
    black = style.BACKEND_COLORS["serial"]
    for _, look, rows in looks.each(table):
        for seconds in rows.serial.unique():
            marker = look["marker"] if table.serial.nunique() > 1 else "*"  # whose serial time?
            ax.plot([1], [seconds], marker, color=black, label="serial", zorder=5)
            series.ideal(ax, p, seconds / p)
    style.workers_axis(ax, table.p)
    _log_axis_around(ax, table.seconds)
    ax.set(title="Time", ylabel="seconds")


def strong(ax: Any, table: pd.DataFrame) -> None:
    time(ax, table)
    ax.set_title("Strong scaling: a fixed size")


def overhead(ax: Any, table: pd.DataFrame) -> None:
    series.draw_all(ax, series.by_graph(table), table, "overhead")
    series.ideal(ax, ax.get_xlim(), [0, 0])
    ax.margins(y=0.12)
    ax.set(title="Overhead", ylabel="p × parallel − serial (core-seconds)")


def overhead_line(ax: Any, table: pd.DataFrame) -> None:
    looks, p = series.by_graph(table), np.array([0, table.p.max()])
    for name, look, fit in looks.each(analysis.overhead_line(table)):
        a, b = fit.intercept.iloc[0], fit.slope.iloc[0]
        label = f"{name}: {a:.2g} {'−' if b < 0 else '+'} {abs(b):.2g} p"
        ax.plot(p, a + b * p, color=look["color"], linewidth=7, alpha=0.3, label=label)
    looks.draw(ax, table, "overhead")
    ax.set(title="A line through the overhead", xlabel="workers p (cores)", ylabel="core-seconds")
    series.shade_projected(ax, table)


def hybrid_speedup(ax: Any, table: pd.DataFrame) -> None:
    _hybrid(ax, table, "speedup")


def hybrid_efficiency(ax: Any, table: pd.DataFrame) -> None:
    _hybrid(ax, table, "efficiency")


def _hybrid(ax: Any, table: pd.DataFrame, metric: str) -> None:
    ax.set(title=metric.capitalize(), xlabel="threads per rank", ylabel="ranks")
    rows = table.query("backend == 'mpi'").sort_values("kind", key=lambda kind: kind.map(TRUST))
    if rows.empty:
        style.say(ax, "This needs MPI runs: use lk.scaling(..., threads=[1, 2]).")
        return
    rows = rows[rows["size"] == rows["size"].max()]
    rows = rows.drop_duplicates(["workers", "threads"])
    grid = rows.pivot_table(metric, "workers", "threads")
    isoefficiency.heat_map(
        ax, grid, 1.0 if metric == "efficiency" else max(1.0, grid.max().max()), metric
    )
    ax.set_xticks(range(grid.shape[1]), grid.columns)
    ax.set_yticks(range(grid.shape[0]), grid.index)
    for row in rows[rows.kind == "projected"].itertuples():
        at = grid.columns.get_loc(row.threads), grid.index.get_loc(row.workers)
        for text in ax.texts:
            if text.get_position() == at:
                text.set_text(text.get_text() + "*")
        ax.set_xlabel("threads per rank; * projected")
    for row in rows[rows.kind == "oversubscribed"].itertuples():
        x, y = grid.columns.get_loc(row.threads), grid.index.get_loc(row.workers)
        look = {"facecolor": "#EEEEEE", "edgecolor": "#CCCCCC", "hatch": "xx", "label": row.kind}
        ax.fill_between([x - 0.5, x + 0.5], y - 0.5, y + 0.5, **look)
        for text in ax.texts:
            if text.get_position() == (x, y):
                text.set(color=style.GREY, path_effects=[])


def karp_flatt(ax: Any, table: pd.DataFrame) -> None:
    series.draw_all(ax, series.by_graph(table), table, "karp_flatt")
    series.ideal(ax, ax.get_xlim(), [0, 0])
    ax.margins(y=0.12)
    ax.set(title="Karp-Flatt", ylabel="apparent serial fraction")


def amdahl(ax: Any, table: pd.DataFrame) -> None:
    _law(ax, series.by_graph(table), table, analysis.amdahl(table), metrics.amdahl)
    ax.set(title="Amdahl's law", ylabel="speedup")


def gustafson(ax: Any, table: pd.DataFrame) -> None:
    if (rows := _weak_rows(ax, table)) is not None:
        looks = series.Looks(rows, analysis.SERIES)
        _law(ax, looks, rows, analysis.gustafson(table), metrics.gustafson)
    ax.set(title="Gustafson's law", ylabel="scaled speedup")


def _law(
    ax: Any, looks: series.Looks, table: pd.DataFrame, fits: pd.DataFrame, law: Callable[..., Any]
) -> None:
    p = np.geomspace(1, table.p.max(), 60)
    for name, look, fit in looks.each(fits):
        fraction = fit.serial_fraction.iloc[0]
        label = f"{name}: fit, serial fraction {fraction:.2g}"
        with np.errstate(divide="ignore"):
            curve = law(fraction, p)
        curve[(curve < table.speedup.min() / 2) | (curve > 2 * table.p.max())] = np.nan  # a pole
        ax.plot(p, curve, color=look["color"], linewidth=7, alpha=0.3, label=label)
    _speedups(ax, looks, table)
    if fits.empty:
        style.say(ax, "No fit: it needs p > 1 without oversubscription.")


def weak(ax: Any, table: pd.DataFrame) -> None:
    if (rows := _weak_rows(ax, table)) is not None:
        series.draw_all(ax, series.Looks(rows, analysis.SERIES), rows, "weak_efficiency")
        series.ideal(ax, ax.get_xlim(), [1, 1])
        ax.set_ylim(0, max(1.15, ax.get_ylim()[1]))
    ax.set(title="Weak scaling: size grows as p", ylabel="serial time of one share / time")


def _weak_rows(ax: Any, table: pd.DataFrame) -> pd.DataFrame | None:
    rows = analysis.weak(table)
    if (rows.p > 1).any():
        return rows
    style.say(ax, "This needs sizes in proportion to p > 1: use lk.scaling(..., weak=True).")
    return None


def breakdown(ax: Any, table: pd.DataFrame) -> None:
    """Core-seconds, stacked. Whatever rises above the serial time is overhead."""
    ax.set(title="Where the time goes", ylabel="core-seconds, all workers")
    rows = table.reindex(columns=table.columns.union(ACTIVITIES)).dropna(subset="computing")
    if rows.empty:
        style.say(ax, "Only MPI runs and projections have a breakdown.")
        return
    if (rows.backend == "mpi").any():
        rows = rows[rows.backend == "mpi"]
    ax.set_title(f"Where the time goes: {series.NAMES.get(rows.backend.iloc[0], 'threads')}")
    rows = rows[rows["size"] == rows["size"].max()].sort_values("p", kind="stable")
    x, bottom = np.arange(len(rows)), np.zeros(len(rows))
    hatches = rows.kind.map({"measured": "", "projected": "//", "oversubscribed": "xx"})
    for activity in ACTIVITIES:
        height, color = (rows[activity] * rows.p).to_numpy(), style.ACTIVITY_COLORS[activity]
        ax.bar(x, height, bottom=bottom, color=color, hatch=list(hatches), edgecolor="white")
        ax.fill_between([], [], color=color, label=activity)
        bottom = bottom + height
    for kind, hatch in dict(zip(rows.kind, hatches, strict=True)).items():
        if hatch:
            ax.fill_between(
                [], [], facecolor=style.GREY, edgecolor="white", hatch=hatch, label=kind
            )
    ax.axhline(rows.serial.iloc[0], linestyle=":", color="black", label="ideal: the serial time")
    several = rows.label.nunique() > 1
    ax.set_xticks(x, [f"{r.p}\n{r.label}" if several else f"{r.p}" for r in rows.itertuples()])
    ax.set_xlabel("workers p (cores)")


PLOTS = {
    plot.__name__: plot
    for plot in (speedup, efficiency, time, overhead, karp_flatt)
    + (amdahl, gustafson, strong, weak, breakdown, overhead_line, hybrid_speedup, hybrid_efficiency)
}
