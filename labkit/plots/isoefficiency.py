"""The plots over both size and p: isoefficiency curves, and the map that they are read from."""

from typing import Any

import numpy as np
import pandas as pd
from matplotlib.path import Path
from matplotlib.patheffects import withStroke

from labkit.plots import series, style
from labkit.runtime.result import MEASURED, PROJECTED
from labkit.studies import analysis, metrics

ARROW = Path(
    [(0, 2), (1.3, 0.4), (0.4, 0.4), (0.4, -2), (-0.4, -2), (-0.4, 0.4), (-1.3, 0.4), (0, 2)]
)
OFF_THE_GRID = {  # status: the size to mark, the marker, and what it means
    "not reached": ("largest", ARROW, "not reached at the largest size"),
    "below the smallest size": (
        "smallest",
        Path(-ARROW.vertices),
        "reached at the smallest size already",
    ),
}


def _usable(ax: Any, table: pd.DataFrame) -> bool:
    rows = analysis.trusted(table).query("p > 1")
    if rows["size"].nunique() < 2:
        style.say(ax, "This needs several sizes, and p > 1 without oversubscription.")
    return rows["size"].nunique() > 1


def isoefficiency(ax: Any, table: pd.DataFrame, targets: list[float], size_label: str) -> None:
    ax.set(title=f"Isoefficiency at E = {', '.join(f'{t:g}' for t in targets)}", ylabel=size_label)
    if not _usable(ax, table):
        return
    looks = series.Looks(table, analysis.SERIES)
    for target in targets:
        curves = looks.each(analysis.isoefficiency(table, target))
        for turn, (name, look, rows) in enumerate(curves):
            looks.draw(ax, rows, "size")
            rows = rows.assign(network=rows.network.map(series.other_network))
            for status, (column, marker, meaning) in OFF_THE_GRID.items():
                if len(off := rows[rows.status == status]):
                    arrow = {"linestyle": "", "marker": marker, "markersize": 20, "mew": 1}
                    ax.plot(off.p * 1.06**turn, off[column], color=look["color"], **arrow)
                    ax.plot([], [], color=style.GREY, label=meaning, **arrow)
            reached = rows.dropna(subset="size").sort_values("p")
            if len(targets) > 1 and len(reached):
                last = (reached.p.iloc[-1], reached["size"].iloc[-1])
                ax.annotate(f"{target:g}", last, (9, -5), textcoords="offset points")
            if reached.network.nunique() > 1:  # no law holds across two networks
                reached = reached[reached.kind == PROJECTED]
            best = metrics.fit_growth(reached.p, reached["size"])[0] if len(reached) >= 3 else None
            if best and best.r_squared > 0.5:  # a law that does not fit would only mislead
                curve = best.constant * metrics.GROWTHS[best.law](reached.p)
                which = f"{name}, E = {target:g}" if len(targets) > 1 else name
                label = f"{which}: best fit {best.law}, R² = {best.r_squared:.2f}"
                ax.plot(reached.p, curve, color=look["color"], linewidth=7, alpha=0.3, label=label)
    trusted = analysis.trusted(table)
    style.workers_axis(ax, trusted.p[trusted.p > 1])
    series.shade_projected(ax, trusted)
    ax.set_yscale("log")
    ax.set_ylim(table["size"].min() / 1.6, table["size"].max() * 2.2)
    style.log_axis(ax, counts=True)


def efficiency_map(ax: Any, table: pd.DataFrame, targets: list[float], size_label: str) -> None:
    """Efficiency for each size and p, of the series that reaches the largest p."""
    ax.set(title="Efficiency map", ylabel=size_label, xlabel="workers p (cores)")
    if not _usable(ax, table):
        return
    lines = series.Looks(table, analysis.SERIES).each(analysis.trusted(table))
    name, _, rows = max(lines, key=lambda each: (each[2].p.max(), each[2].backend.iloc[0] == "mpi"))
    grid = rows.pivot_table("efficiency", "size", "p")
    kinds = rows.groupby("p").kind.first()
    heat_map(ax, grid, 1.0, "efficiency")
    ax.set_xticks(
        range(len(kinds)), [f"{p}*" if k == PROJECTED else f"{p}" for p, k in kinds.items()]
    )
    ax.set_yticks(range(len(grid)), [f"{size:,.0f}" for size in grid.index])
    ax.set_title(f"Efficiency map:\n{name}" if len(name) > 12 else f"Efficiency map: {name}")
    if (kinds == PROJECTED).any():
        if measured := (kinds == MEASURED).sum():
            ax.axvline(measured - 0.5, color="white", linewidth=6)
        ax.set_xlabel("workers p (cores); * projected")
    for target, dashes in zip(targets, ["-", "--", "-.", ":"] * len(targets), strict=False):
        curve = analysis.isoefficiency(rows, target).sort_values("p")
        x = grid.columns.searchsorted(curve.p)
        y = np.interp(np.log(curve["size"].astype(float)), np.log(grid.index), range(len(grid)))
        ax.plot(x, y, dashes, marker=".", color="#E69F00", label=f"contour E = {target:g}")


def heat_map(ax: Any, grid: pd.DataFrame, top: float, label: str) -> None:
    """A table of numbers on a color scale, with its first row at the bottom."""
    image = ax.imshow(grid, origin="lower", aspect="auto", cmap="Blues", vmin=0, vmax=top)
    ax.figure.colorbar(image, ax=ax, label=label)
    for (row, column), value in np.ndenumerate(grid.to_numpy(float)):
        if np.isfinite(value) and grid.size <= 120:
            color = "white" if value > 0.6 * top else "black"
            text = ax.text(column, row, f"{value:.2f}", ha="center", va="center", color=color)
            halo = withStroke(linewidth=5, foreground=image.to_rgba(value))  # over the contours
            text.set(size=14 if grid.size <= 36 else 12, path_effects=[halo])


PLOTS = {"isoefficiency": isoefficiency, "efficiency_map": efficiency_map}
