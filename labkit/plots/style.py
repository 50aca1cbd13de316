"""One look for every plot: large type, Okabe and Ito's color-blind-safe palette, and a caption."""

import io
import math
import textwrap
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from functools import partial
from typing import Any

import matplotlib.pyplot as plt
from matplotlib.figure import Figure
from matplotlib.ticker import (
    EngFormatter,
    FuncFormatter,
    LogLocator,
    NullFormatter,
    NullLocator,
)

from labkit.runtime.host.machine import has_efficiency_cores

PALETTE = [
    "#0072B2",
    "#D55E00",
    "#009E73",
    "#CC79A7",
    "#E69F00",
    "#56B4E9",
    "#F0E442",
    "#000000",
]
BACKEND_COLORS = {"serial": "#000000", "threads": "#0072B2", "mpi": "#D55E00"}
ACTIVITY_COLORS = {
    "computing": "#009E73",
    "communicating": "#E69F00",
    "waiting": "#BBBBBB",
}
GREY = "#666666"
CAPTION_COLOR = "#333333"
CAPTION_LETTERS_PER_INCH = 10.8
CAPTION_LINE_INCHES = 0.2
TITLE_LETTERS = 28  # on one line, over one of three panels
LOOK = {
    "font.size": 15,
    "axes.titlesize": 17,
    "axes.titleweight": "bold",
    "legend.fontsize": 14,
    "legend.frameon": False,
    "lines.linewidth": 2.5,
    "lines.markersize": 10,
    "lines.markeredgewidth": 2,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.axisbelow": True,
    "grid.color": "#E6E6E6",
    "figure.facecolor": "white",
    "text.parse_math": False,  # a graph may have a $ in its name
}


class LabFigure(Figure):
    """Appears once in a notebook, whether or not it is the last line of its cell."""

    def _ipython_display_(self) -> None:
        from IPython.display import Image, display

        waiting = [plt.figure(number) for number in plt.get_fignums()]
        for earlier in (
            waiting[: waiting.index(self)] if self in waiting else []
        ):
            if isinstance(
                earlier, LabFigure
            ):  # drawn earlier in the cell, so shown first
                earlier._ipython_display_()
        display(
            Image(png(self), alt="; ".join(ax.get_title() for ax in self.axes))
        )


def png(figure: Figure) -> bytes:
    """Draw a figure, and be done with it."""
    figure.savefig(picture := io.BytesIO(), format="png", dpi=90)
    plt.close(figure)
    return picture.getvalue()


@contextmanager
def panels(
    count: int,
    caption: str,
    ax: Any = None,
    height: float = 5.4,
    columns: int = 3,
    width: float = 0,
    detached: bool = False,
) -> Iterator[list[Any]]:
    """Yield the axes of a new captioned figure, or the caller's own `ax`.

    A `detached` figure is unknown to pyplot, so no notebook shows it by itself.
    """
    # Made outside the context, which would undo what a notebook's first figure sets up.
    make: Any = (
        LabFigure if detached else partial(plt.figure, FigureClass=LabFigure)
    )
    figure = make(layout="constrained") if ax is None else None
    with plt.rc_context(LOOK):
        if figure is None:
            yield list(ax) if isinstance(ax, Iterable) else [ax]
            return
        columns = min(count, columns)
        rows = math.ceil(count / columns)
        width = width or max(9.5, min(5.8 * columns, 15))
        lines = _caption_lines(caption, int(CAPTION_LETTERS_PER_INCH * width))
        figure.set_size_inches(
            width, height * rows + CAPTION_LINE_INCHES * (len(lines) - 1)
        )
        figure.get_layout_engine().set(w_pad=0.1, h_pad=0.06)
        figure.supxlabel("\n".join(lines), fontsize=12, color=CAPTION_COLOR)
        try:
            yield [
                figure.add_subplot(rows, columns, i + 1) for i in range(count)
            ]
        except BaseException:
            plt.close(figure)
            raise


def _caption_lines(caption: str, letters: int) -> list[str]:
    return [
        line
        for paragraph in caption.splitlines()
        for line in textwrap.wrap(paragraph, letters)
    ]


def wrapped(title: str) -> str:
    return textwrap.fill(title, TITLE_LETTERS)


def write_below(ax: Any, text: str) -> None:
    """For what must be said about a plot that has no caption."""
    if text:
        ax.annotate(
            textwrap.fill(text, 70),
            (0.5, 0),
            (0, -6),
            xycoords=ax.xaxis.label,
            textcoords="offset points",
            ha="center",
            va="top",
            fontsize=10,
            color=CAPTION_COLOR,
        )


def efficiency_axis(ax: Any) -> None:
    """From 0 to a little over 1, or over the highest point. Call it after the data is drawn."""
    ax.set_ylim(0, max(1.15, 1.08 * ax.dataLim.y1))


def caption_for(what: str, machine: dict[str, Any]) -> str:
    cores = machine.get("usable_cores")
    usable = f", {cores} usable core{'s' * (cores != 1)}" if cores else ""
    if has_efficiency_cores(machine):
        usable += (
            " (measured points may use the slower efficiency cores among them)"
        )
    ranks = f" Ranks: {machine['cluster']}." if "cluster" in machine else ""
    return f"{what}. {machine['cpu']}{usable}.{ranks}".removeprefix(". ")


def workers_axis(
    ax: Any, counts: Iterable[int], label: str = "workers p (cores)"
) -> None:
    ticks = sorted(set(counts)) or [1]
    ax.set_xscale("log", base=2)
    ax.set_xlim(ticks[0] / 1.3, ticks[-1] * 1.3)
    ticks = ticks[:: -(-len(ticks) // 9)]
    ax.set_xticks(ticks, [str(tick) for tick in ticks])
    ax.xaxis.set_minor_locator(NullLocator())
    ax.set_xlabel(label)
    ax.grid(True)


def log_axis(ax: Any, which: str = "y", counts: bool = False) -> None:
    """A logarithmic axis with ordinary numbers on it. Call it after the data is drawn."""
    ax.set(**{f"{which}scale": "log"})
    axis = getattr(ax, f"{which}axis")
    low, high = sorted(axis.get_view_interval())
    steps = (
        (1,)
        if high > 1000 * low
        else (1, 2, 5)
        if high > 4 * low
        else (1, 1.5, 2, 3, 5, 7)
    )
    axis.set_major_locator(LogLocator(subs=steps))
    axis.set_major_formatter(
        EngFormatter(sep="") if counts else FuncFormatter(lambda x, _: f"{x:g}")
    )
    axis.set_minor_formatter(NullFormatter())


def say(ax: Any, message: str) -> None:
    """Explain an empty plot where the data would be. A lecture goes on; an error would stop it."""
    text = textwrap.fill(message, 34)
    ax.text(
        0.5,
        0.5,
        text,
        transform=ax.transAxes,
        ha="center",
        va="center",
        color=GREY,
    )


def shared_legend(axes: list[Any], own_figure: bool) -> None:
    """One legend above all the panels, where it covers no data."""
    entries = {
        label: handle
        for ax in axes
        for handle, label in zip(*ax.get_legend_handles_labels(), strict=True)
    }
    if not entries:
        return
    if not own_figure:
        axes[0].legend(entries.values(), entries.keys())
        return
    figure = axes[0].figure
    columns = max(
        1, int(figure.get_figwidth() * 9.2 // (max(map(len, entries)) + 8))
    )
    rows = -(-len(entries) // columns)
    figure.set_figheight(
        figure.get_figheight() + 0.3 * (rows - 1)
    )  # the plots keep their size
    figure.legend(
        entries.values(),
        entries.keys(),
        loc="outside upper center",
        ncols=columns,
    )
