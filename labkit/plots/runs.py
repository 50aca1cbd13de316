"""Pictures of one run, such as `lk.plots.timeline(result)`.

Each function returns its Figure.
"""

import textwrap
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.colors import ListedColormap, LogNorm
from matplotlib.figure import Figure
from matplotlib.ticker import EngFormatter, MaxNLocator

from labkit.errors import InputError, require_choice
from labkit.plots import style
from labkit.runtime.host import machine
from labkit.runtime.problems import name_of
from labkit.runtime.result import PROJECTED, Result
from labkit.runtime.tracing.timeline import ACTIVITIES

MOST_WITH_GAPS = 32  # bars of a timeline: more leave no room for gaps


class TimeUnit(NamedTuple):
    name: str
    per_second: int


def _time_unit(seconds: float) -> TimeUnit:
    if seconds >= 1:
        return TimeUnit("seconds", 1)
    return TimeUnit("milliseconds", 1000)


def _caption(results: Sequence[Result]) -> str:
    if not results or not all(isinstance(r, Result) for r in results):
        raise InputError("Give one or more results of lk.run or lk.project.")
    subjects = [f"{r.algorithm.name} on {name_of(r.graph)}" for r in results]
    what = "; ".join(dict.fromkeys(subjects))
    caption = style.caption_for(what, machine.describe())
    networks = dict.fromkeys(r.model for r in results if r.kind == PROJECTED)
    if networks:
        caption += f" Projected for {'; '.join(networks)}."
    return caption


def _facts(result: Result) -> dict[str, str | None]:
    """What may tell a result from others, in the words for a title."""
    network = result.network if result.kind == PROJECTED else None
    facts = {
        "algorithm": result.algorithm.name,
        "graph": name_of(result.graph),
        "partition": result.partition.kind if result.partition else None,
        "network": network.name if network else None,
    }
    for name, value in result.options.items():
        facts[name] = f"{name}={value}"
    return facts


def _title(result: Result, among: Sequence[Result]) -> str:
    """Its workers and kind, after whatever else tells it from the others."""
    own = _facts(result)
    all_facts = [_facts(each) for each in among]
    words = []
    for name in all_facts[0]:
        values = {facts.get(name) for facts in all_facts} - {None}
        if len(values) > 1 and own.get(name):
            words.append(str(own[name]))
    return f"{', '.join(words)}\n{result.team} ({result.kind_label})".strip()


def _whole_numbers(axis: Axis) -> None:
    axis.set_major_locator(
        MaxNLocator(8, integer=True, min_n_ticks=1, steps=[1, 2, 4, 8, 10])
    )


def _row_name(result: Result) -> str:
    if result.backend == "mpi":
        return "rank"
    return "thread" if result.kind == PROJECTED else "all threads together"


def timeline(*results: Result, ax: Axes | None = None) -> Figure:
    """A bar for each rank or virtual thread.

    Activities that alternate too fast to draw are stacked.
    """
    caption = _caption(results)
    with style.panels(len(results), caption, ax, height=4.4, columns=1) as axes:
        longest = max(result.seconds for result in results)
        unit = _time_unit(longest)
        for axis, result in zip(axes, results, strict=True):
            _draw_activities(axis, result, unit)
            axis.set(
                title=_title(result, results).replace("\n", ", "),
                xlabel=unit.name,
                ylabel=_row_name(result),
                xlim=(0, longest * unit.per_second),
                ylim=(len(result.trace.slices) - 0.5, -0.5),
            )
            _whole_numbers(axis.yaxis)
        style.shared_legend(axes, own_figure=ax is None)
    return axes[0].figure


def _draw_activities(ax: Axes, result: Result, unit: TimeUnit) -> None:
    trace = result.trace
    shares = trace.slices.sum(axis=1) / trace.slice_width
    ranks, slices, _ = shares.shape  # the last is for the activities
    borders = np.arange(slices + 1) * trace.slice_width
    times = np.minimum(borders, result.seconds) * unit.per_second
    thickness = 0.84 if ranks <= MOST_WITH_GAPS else 1.0
    # Pad with an empty slice that ends the bar, and with a level 0 to stack on.
    levels = np.pad(shares.cumsum(axis=2) * thickness, [(0, 0), (0, 1), (1, 0)])
    for rank in range(ranks):
        y = rank + thickness / 2 - levels[rank]  # the y axis points down
        for i, activity in enumerate(ACTIVITIES):
            ax.fill_between(
                times,
                y[:, i],
                y[:, i + 1],
                step="post",
                label=activity,
                color=style.ACTIVITY_COLORS[activity],
                linewidth=0,
                antialiased=False,
            )


def traffic(*results: Result, ax: Axes | None = None) -> Figure:
    """The bytes that each rank sent to each other rank."""
    with style.panels(len(results), _caption(results), ax) as axes:
        tables = [result.trace.bytes_sent for result in results]
        most = max(1, *(sent.max() for sent in tables))
        least = min(sent[sent > 0].min(initial=most) for sent in tables)
        scale = LogNorm(min(least, most / 10), most)
        oranges = colormaps["Oranges"](np.linspace(0.15, 1))
        colors = ListedColormap(oranges).with_extremes(bad="white")
        for axis, result, sent in zip(axes, results, tables, strict=True):
            nonzero = np.ma.masked_equal(sent, 0)
            image = axis.imshow(nonzero, colors, scale, aspect="auto")
            total = EngFormatter("B", places=1)(sent.sum())
            axis.set_title(_title(result, results))
            axis.set(xlabel=f"receiver\n{total} in all", ylabel="sender")
            axis.spines[:].set_visible(True)
            _whole_numbers(axis.xaxis)
            _whole_numbers(axis.yaxis)
        axes[0].figure.colorbar(
            image, ax=axes, label="bytes (white: none)", format=EngFormatter()
        )
    return axes[0].figure


def load_balance(*results: Result, ax: Axes | None = None) -> Figure:
    """Each rank's or thread's counted work.

    Where none was counted, each rank's computing time.
    """
    with style.panels(len(results), _caption(results), ax) as axes:
        for axis, result in zip(axes, results, strict=True):
            work = result.trace.work.sum(axis=1)
            what = "counted work"
            if not work.any():
                work = result.trace.seconds[:, 0]
                what = "seconds of computing"
            mean = work.mean()
            color = style.BACKEND_COLORS[result.backend]
            axis.bar(range(len(work)), work, color=color)
            axis.axhline(mean, ls=":", color="black", label="ideal: the mean")
            are_ranks = result.backend == "mpi" and result.threads == 1
            who = "rank" if are_ranks else "thread"
            axis.set(title=_title(result, results), ylabel=what)
            axis.set_xlabel(f"{who}\nbusiest / mean = {work.max() / mean:.2f}")
            axis.yaxis.set_major_formatter(EngFormatter(sep=""))
            _whole_numbers(axis.xaxis)
        top = max(axis.get_ylim()[1] for axis in axes)
        for axis in axes:
            axis.set_ylim(0, top)
        style.shared_legend(axes, own_figure=ax is None)
    return axes[0].figure


def phases(*results: Result, ax: Axes | None = None) -> Figure:
    """The mean time that a rank spends in each phase."""
    with style.panels(len(results), _caption(results), ax) as axes:
        unit = _time_unit(max(result.seconds for result in results))
        for axis, result in zip(axes, results, strict=True):
            seconds = result.trace.slices.sum(axis=2).mean(axis=0)
            # The first phase is "other", which goes last.
            names = np.roll(result.trace.phases, -1)
            times = np.roll(seconds, -1, axis=0) * unit.per_second
            for i, activity in enumerate(ACTIVITIES):
                axis.barh(
                    names,
                    times[:, i],
                    left=times[:, :i].sum(axis=1),
                    color=style.ACTIVITY_COLORS[activity],
                    label=activity,
                )
            axis.set(title=_title(result, results), xlabel=unit.name)
            axis.invert_yaxis()
        longest = max(axis.dataLim.x1 for axis in axes)
        for axis in axes:
            axis.set_xlim(0, 1.03 * longest)
        style.shared_legend(axes, own_figure=ax is None)
    return axes[0].figure


def bars(
    values: Mapping[str, float],
    label: str,
    title: str = "",
    log: bool = False,
    ax: Axes | None = None,
    backends: Sequence[str] | str = (),
) -> Figure:
    """Any few numbers of your own, side by side.

    `label` says what they are, with the unit. `backends` gives the bars their
    backends' colors: one for all, or one for each.
    """
    if isinstance(backends, str):
        backends = [backends]
    colors = []
    for backend in backends:
        require_choice("backend", backend, style.BACKEND_COLORS)
        colors.append(style.BACKEND_COLORS[backend])
    names = [textwrap.fill(str(name), 30) for name in values]
    numbers = list(values.values())
    caption = style.caption_for("", machine.describe())
    with style.panels(1, caption, ax, height=1.9 + 0.6 * len(values)) as axes:
        axis = axes[0]
        drawn = axis.barh(names, numbers, color=colors or style.PALETTE[2])
        texts = [f"{v:,.0f}" if v >= 100 else f"{v:.3g}" for v in numbers]
        axis.bar_label(drawn, texts, padding=5)
        axis.set(title=title, xlabel=label)
        axis.invert_yaxis()
        axis.margins(x=0.15)
        if log:
            axis.set_xlabel(f"{label}, on a logarithmic scale")
            style.log_axis(axis, "x")
    return axis.figure
