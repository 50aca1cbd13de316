"""Isoefficiency curves, and the map over size and p that they are read from."""

import itertools
from typing import NamedTuple

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.path import Path
from matplotlib.patheffects import withStroke

from labkit.plots import series, style
from labkit.runtime.result import MEASURED, PROJECTED
from labkit.studies import curves, metrics
from labkit.studies.laws import fit_power_law
from labkit.studies.tables import SERIES, for_fits, reliable

ARROW = Path(
    [
        (0, 2),
        (1.3, 0.4),
        (0.4, 0.4),
        (0.4, -2),
        (-0.4, -2),
        (-0.4, 0.4),
        (-1.3, 0.4),
        (0, 2),
    ]
)
ARROW_SHIFT = 1.06  # each further series has its arrows that much to the right
FEWEST_FOR_BAND = 3  # crossings: two give an exponent, but no interval
MOST_NUMBERS = 120  # that a heat map has room for
MOST_LARGE_NUMBERS = 36
DARK_FROM = 0.6  # of the color scale: on darker cells, the text is white


class OffTheGrid(NamedTuple):
    """How to show a crossing that lies beyond the sizes that were tried."""

    column: str  # the size to mark
    marker: Path
    meaning: str


OFF_THE_GRID = {
    metrics.NOT_REACHED: OffTheGrid(
        "largest", ARROW, "not reached up to this size"
    ),
    metrics.BELOW_SMALLEST: OffTheGrid(
        "smallest",
        Path(-ARROW.vertices),
        "reached at this size already",
    ),
}


def _has_sizes(ax: Axes, table: pd.DataFrame) -> bool:
    if reliable(table).query("p > first_p")["size"].nunique() > 1:
        return True
    style.say(
        ax, "This needs several sizes, and p > 1 with a core for each worker."
    )
    return False


def isoefficiency(
    ax: Axes, table: pd.DataFrame, targets: list[float], unit: str
) -> None:
    levels = ", ".join(f"{target:g}" for target in targets)
    ax.set(title=f"Isoefficiency at E = {levels}", ylabel=unit)
    if not _has_sizes(ax, table):
        return
    looks = series.Looks(table, SERIES)
    for target in targets:
        crossings = curves.crossings(table, target)
        for turn, line in enumerate(looks.each(crossings)):
            looks.draw(ax, line.rows, "size")
            _draw_arrows(ax, line, ARROW_SHIFT**turn)
            curve = curves.longest_curve(line.rows)
            name = line.name
            if len(targets) > 1 and len(curve):
                name += f", E = {target:g}"
                last = (curve.p.iloc[-1], curve["size"].iloc[-1])
                ax.annotate(
                    f"{target:g}", last, (9, -5), textcoords="offset points"
                )
            if len(curve) >= FEWEST_FOR_BAND:
                _draw_band(ax, series.Line(name, line.look, curve))
    drawn = reliable(table).query("p > first_p")
    style.workers_axis(ax, drawn.p)
    series.shade_projected(ax, drawn)
    ax.set_yscale("log")
    ax.set_ylim(table["size"].min() / 1.6, table["size"].max() * 2.2)
    style.log_axis(ax, counts=True)


def _draw_arrows(ax: Axes, line: series.Line, shift: float) -> None:
    color = line.look["color"]
    for (status, kind), rows in line.rows.groupby(["status", "kind"]):
        if status in OFF_THE_GRID:
            off = OFF_THE_GRID[status]
            arrow = {
                "linestyle": "",
                "marker": off.marker,
                "markersize": 20,
                "mew": 1,
            }
            fill = "white" if kind == PROJECTED else color
            x = rows.p * (shift if kind == PROJECTED else shift / ARROW_SHIFT)
            ax.plot(
                x, rows[off.column], color=color, markerfacecolor=fill, **arrow
            )
            ax.plot([], [], color=style.GREY, label=off.meaning, **arrow)


def _draw_band(ax: Axes, line: series.Line) -> None:
    """Shade the power laws that the exponent's interval allows.

    They all pass through the middle of the curve.
    """
    fit = fit_power_law(line.rows.p, line.rows["size"], line.rows.steepness)
    p = np.array([line.rows.p.min(), fit.middle_p, line.rows.p.max()])
    low = fit.middle_size * (p / fit.middle_p) ** fit.low
    high = fit.middle_size * (p / fit.middle_p) ** fit.high
    label = (
        f"{line.name}: p^{fit.exponent:.2f} ({fit.low:.2f} to {fit.high:.2f})"
    )
    if fit.law:
        label += f", law {fit.law}"
    ax.fill_between(
        p,
        low,
        high,
        color=line.look["color"],
        alpha=0.25,
        linewidth=4,
        label=label,
    )


def efficiency_map(
    ax: Axes, table: pd.DataFrame, targets: list[float], unit: str
) -> None:
    """Efficiency for each size and p, of the series that reaches furthest."""
    ax.set(title="Efficiency map", ylabel=unit, xlabel="workers p (cores)")
    if not _has_sizes(ax, table):
        return
    lines = series.Looks(table, SERIES).each(for_fits(table))
    line = max(
        lines,
        key=lambda each: (
            each.rows.p.max(),
            each.rows.backend.iloc[0] == "mpi",
        ),
    )
    grid = line.rows.pivot_table("efficiency", "size", "p")
    kinds = line.rows.groupby("p").kind.first()
    heat_map(ax, grid, 1.0, "efficiency")
    columns = [
        f"{p}*" if kind == PROJECTED else f"{p}" for p, kind in kinds.items()
    ]
    ax.set_xticks(range(len(kinds)), columns)
    ax.set_yticks(range(len(grid)), [f"{size:,.0f}" for size in grid.index])
    ax.set_title(style.wrapped(f"Efficiency map: {line.name}"))
    if (kinds == PROJECTED).any():
        ax.set_xlabel("workers p (cores); * projected")
        if (kinds == MEASURED).any():
            ax.axvline(
                (kinds == MEASURED).sum() - 0.5, color="white", linewidth=6
            )
    for target, dashes in zip(targets, itertools.cycle(["-", "--", "-.", ":"])):
        crossings = curves.crossings(line.rows, target).sort_values("p")
        for _, curve in crossings.groupby("kind"):
            x = grid.columns.searchsorted(curve.p)
            y = np.interp(
                np.log(curve["size"].astype(float)),
                np.log(grid.index),
                range(len(grid)),
            )
            ax.plot(
                x,
                y,
                dashes,
                marker=".",
                color="#E69F00",
                label=f"contour E = {target:g}",
            )


def heat_map(ax: Axes, grid: pd.DataFrame, top: float, label: str) -> None:
    """A table of numbers on a color scale, with its first row at the bottom."""
    image = ax.imshow(
        grid, origin="lower", aspect="auto", cmap="Blues", vmin=0, vmax=top
    )
    ax.figure.colorbar(image, ax=ax, label=label)
    size = 14 if grid.size <= MOST_LARGE_NUMBERS else 12
    for (row, column), value in np.ndenumerate(grid.to_numpy(float)):
        if np.isfinite(value) and grid.size <= MOST_NUMBERS:
            color = "white" if value > DARK_FROM * top else "black"
            text = ax.text(
                column,
                row,
                f"{value:.2f}",
                ha="center",
                va="center",
                color=color,
            )
            # A halo in the cell's color keeps the contours off the number.
            halo = withStroke(linewidth=5, foreground=image.to_rgba(value))
            text.set(size=size, path_effects=[halo])


PLOTS = {"isoefficiency": isoefficiency, "efficiency_map": efficiency_map}
