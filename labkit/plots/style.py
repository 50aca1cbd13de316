"""One look for every plot: large type, a palette, and a caption.

The palette is Okabe and Ito's, which is safe for color-blind readers.
"""

import io
import math
import textwrap
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from typing import Any

import matplotlib.pyplot as plt
from matplotlib.artist import Artist
from matplotlib.axes import Axes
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
LEGEND_LETTERS_PER_INCH = 9.2
LEGEND_KEY_LETTERS = 8  # the width of an entry's marker and of the gap after it
LEGEND_LINE_INCHES = 0.3
MOST_TICKS = 9  # on the axis of workers: more would overlap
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
    """Appears once in a notebook, whether or not it ends its cell."""

    def _ipython_display_(self) -> None:
        from IPython.display import Image, display

        not_shown = [plt.figure(number) for number in plt.get_fignums()]
        if self in not_shown:
            # Those that the cell drew earlier are shown first.
            for earlier in not_shown[: not_shown.index(self)]:
                if isinstance(earlier, LabFigure):
                    earlier._ipython_display_()
        picture = png(self)
        titles = "; ".join(ax.get_title() for ax in self.axes)
        display(Image(picture, alt=titles))


def png(figure: Figure) -> bytes:
    """Draw a figure, and close it."""
    picture = io.BytesIO()
    figure.savefig(picture, format="png", dpi=90)
    plt.close(figure)
    return picture.getvalue()


@contextmanager
def panels(
    count: int,
    caption: str,
    ax: Axes | None = None,
    height: float = 5.4,
    columns: int = 3,
    width: float = 0,
    detached: bool = False,
) -> Iterator[list[Axes]]:
    """Yield the axes of a new captioned figure, or the caller's own `ax`.

    A `detached` figure is unknown to pyplot, so no notebook shows it by
    itself.
    """
    if ax is not None:
        with plt.rc_context(LOOK):
            yield list(ax) if isinstance(ax, Iterable) else [ax]
        return
    # The figure is made outside `rc_context`, which would undo what a
    # notebook's first figure sets up.
    if detached:
        figure = LabFigure(layout="constrained")
    else:
        figure = plt.figure(FigureClass=LabFigure, layout="constrained")
    with plt.rc_context(LOOK):
        columns = min(count, columns)
        rows = math.ceil(count / columns)
        width = width or max(9.5, min(5.8 * columns, 15))
        lines = _caption_lines(caption, int(CAPTION_LETTERS_PER_INCH * width))
        caption_height = CAPTION_LINE_INCHES * (len(lines) - 1)
        figure.set_size_inches(width, height * rows + caption_height)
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
    lines = []
    for paragraph in caption.splitlines():
        lines += textwrap.wrap(paragraph, letters)
    return lines


def wrapped(title: str) -> str:
    return textwrap.fill(title, TITLE_LETTERS)


def write_below(ax: Axes, text: str) -> None:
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


def efficiency_axis(ax: Axes) -> None:
    """Go from 0 to a little over 1, or over the highest point.

    Call it after the data is drawn.
    """
    ax.set_ylim(0, max(1.15, 1.08 * ax.dataLim.y1))


def caption_for(what: str, machine: dict[str, Any]) -> str:
    caption = f"{what}. " if what else ""
    caption += str(machine["cpu"])
    cores = machine.get("usable_cores")
    if cores == 1:
        caption += ", 1 usable core"
    elif cores:
        caption += f", {cores} usable cores"
    if has_efficiency_cores(machine):
        caption += (
            " (measured points may use the slower efficiency cores among them)"
        )
    if "cluster" in machine:
        caption += f". Ranks: {machine['cluster']}"
    return caption + "."


def workers_axis(
    ax: Axes, counts: Iterable[int], label: str = "workers p (cores)"
) -> None:
    ticks = sorted(set(counts)) or [1]
    ax.set_xscale("log", base=2)
    ax.set_xlim(ticks[0] / 1.3, ticks[-1] * 1.3)
    stride = math.ceil(len(ticks) / MOST_TICKS)
    ticks = ticks[::stride]
    ax.set_xticks(ticks, [str(tick) for tick in ticks])
    ax.xaxis.set_minor_locator(NullLocator())
    ax.set_xlabel(label)
    ax.grid(True)


def log_axis(ax: Axes, which: str = "y", counts: bool = False) -> None:
    """Make an axis logarithmic, with ordinary numbers on it.

    Call it after the data is drawn.
    """
    if which == "x":
        ax.set_xscale("log")
        axis = ax.xaxis
    else:
        ax.set_yscale("log")
        axis = ax.yaxis
    # The wider the range, the fewer ticks each power of ten has room for.
    low, high = sorted(axis.get_view_interval())
    steps: list[float]
    if high > 1000 * low:
        steps = [1]
    elif high > 4 * low:
        steps = [1, 2, 5]
    else:
        steps = [1, 1.5, 2, 3, 5, 7]
    axis.set_major_locator(LogLocator(subs=steps))
    if counts:
        axis.set_major_formatter(EngFormatter(sep=""))
    else:
        axis.set_major_formatter(FuncFormatter(lambda x, _: f"{x:g}"))
    axis.set_minor_formatter(NullFormatter())


def say(ax: Axes, message: str) -> None:
    """Explain an empty plot where the data would be.

    A lecture then goes on, where an error would stop it.
    """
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


def shared_legend(axes: list[Axes], own_figure: bool) -> None:
    """One legend above all the panels, where it covers no data."""
    entries: dict[str, Artist] = {}
    for ax in axes:
        handles, labels = ax.get_legend_handles_labels()
        entries.update(zip(labels, handles, strict=True))
    if not entries:
        return
    if not own_figure:
        axes[0].legend(entries.values(), entries.keys())
        return
    figure = axes[0].figure
    letters = figure.get_figwidth() * LEGEND_LETTERS_PER_INCH
    letters_per_entry = max(map(len, entries)) + LEGEND_KEY_LETTERS
    columns = max(1, int(letters // letters_per_entry))
    rows = math.ceil(len(entries) / columns)
    # The figure grows, so that the plots keep their size.
    extra_height = LEGEND_LINE_INCHES * (rows - 1)
    figure.set_figheight(figure.get_figheight() + extra_height)
    figure.legend(
        entries.values(),
        entries.keys(),
        loc="outside upper center",
        ncols=columns,
    )
