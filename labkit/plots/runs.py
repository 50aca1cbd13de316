"""Pictures of one run, as `lk.plots.timeline(result)` and so on. Each returns its Figure."""

import textwrap
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from matplotlib import colormaps
from matplotlib.colors import ListedColormap, LogNorm
from matplotlib.ticker import EngFormatter, MaxNLocator

from labkit.errors import InputError, require_choice
from labkit.plots import style
from labkit.runtime.host import machine
from labkit.runtime.problems import name_of
from labkit.runtime.result import PROJECTED, Result
from labkit.runtime.tracing.timeline import ACTIVITIES


def _panels(results: tuple[Result, ...], ax: Any, **layout: Any) -> Any:
    if not results or not all(isinstance(result, Result) for result in results):
        raise InputError("Give one or more results of lk.run or lk.project.")
    what = "; ".join(
        dict.fromkeys(
            f"{r.algorithm.name} on {name_of(r.graph)}" for r in results
        )
    )
    networks = dict.fromkeys(r.model for r in results if r.kind == PROJECTED)
    caption = style.caption_for(what, machine.describe())
    if networks:
        caption += f" Projected for {'; '.join(networks)}."
    return style.panels(len(results), caption, ax, **layout)


def _titles(results: tuple[Result, ...]) -> list[str]:
    """Each result's workers and kind, after whatever else tells it from the others."""
    facts = [
        {
            "algorithm": r.algorithm.name,
            "graph": name_of(r.graph),
            "partition": r.partition and r.partition.kind,
        }
        | {
            "network": r.network.name
            if r.kind == PROJECTED and r.network
            else None
        }
        | {name: f"{name}={value}" for name, value in r.options.items()}
        for r in results
    ]
    varying = [
        k for k in facts[0] if len({fact.get(k) for fact in facts} - {None}) > 1
    ]
    lines = [
        ", ".join(str(fact[k]) for k in varying if fact.get(k))
        for fact in facts
    ]
    return [
        f"{line}\n{r.team} ({r.kind})".strip()
        for line, r in zip(lines, results, strict=True)
    ]


def _whole_numbers(*axes: Any) -> None:
    for axis in axes:
        axis.set_major_locator(
            MaxNLocator(8, integer=True, min_n_ticks=1, steps=[1, 2, 4, 8, 10])
        )


def _row_name(result: Result) -> str:
    if result.backend == "mpi":
        return "rank"
    return "thread" if result.kind == PROJECTED else "all threads together"


def _time_unit(seconds: float) -> tuple[float, str]:
    return (1, "seconds") if seconds >= 1 else (1000, "milliseconds")


def timeline(*results: Result, ax: Any = None) -> Any:
    """A bar for each rank or virtual thread. Activities that alternate too fast to draw are stacked."""
    with _panels(results, ax, height=4.4, columns=1) as axes:
        longest = max(result.seconds for result in results)
        scale, unit = _time_unit(longest)
        for axis, result, title in zip(
            axes, results, _titles(results), strict=True
        ):
            trace = result.trace
            shares = trace.slices.sum(axis=1) / trace.slice_width
            edges = np.minimum(
                np.arange(shares.shape[1] + 1) * trace.slice_width,
                result.seconds,
            )
            thickness = 0.84 if len(shares) <= 32 else 1.0
            tops = np.pad(
                shares.cumsum(axis=2) * thickness, [(0, 0), (0, 1), (1, 0)]
            )
            for rank, levels in enumerate(tops):
                for i, activity in enumerate(ACTIVITIES):
                    low, high = rank + thickness / 2 - levels[:, i : i + 2].T
                    look = {
                        "color": style.ACTIVITY_COLORS[activity],
                        "linewidth": 0,
                        "antialiased": False,
                    }
                    axis.fill_between(
                        edges * scale,
                        low,
                        high,
                        step="post",
                        label=activity,
                        **look,
                    )
            axis.set(
                title=title.replace("\n", ", "),
                xlabel=unit,
                ylabel=_row_name(result),
            )
            axis.set(xlim=(0, longest * scale), ylim=(len(shares) - 0.5, -0.5))
            _whole_numbers(axis.yaxis)
        style.shared_legend(axes, ax is None)
    return axes[0].figure


def traffic(*results: Result, ax: Any = None) -> Any:
    """The bytes that each rank sent to each other rank."""
    with _panels(results, ax) as axes:
        most = max(1, *(result.trace.bytes_sent.max() for result in results))
        least = min(
            r.trace.bytes_sent[r.trace.bytes_sent > 0].min(initial=most)
            for r in results
        )
        scale = LogNorm(min(least, most / 10), most)
        colors = ListedColormap(
            colormaps["Oranges"](np.linspace(0.15, 1))
        ).with_extremes(bad="white")
        for axis, result, title in zip(
            axes, results, _titles(results), strict=True
        ):
            sent = result.trace.bytes_sent
            image = axis.imshow(
                np.ma.masked_equal(sent, 0), colors, scale, aspect="auto"
            )
            total = EngFormatter("B", places=1)(sent.sum())
            axis.set(
                title=title, xlabel=f"receiver\n{total} in all", ylabel="sender"
            )
            axis.spines[:].set_visible(True)
            _whole_numbers(axis.xaxis, axis.yaxis)
        axes[0].figure.colorbar(
            image, ax=axes, label="bytes (white: none)", format=EngFormatter()
        )
    return axes[0].figure


def load_balance(*results: Result, ax: Any = None) -> Any:
    """Each rank's or thread's counted work. Where none was counted, each rank's computing time."""
    with _panels(results, ax) as axes:
        for axis, result, title in zip(
            axes, results, _titles(results), strict=True
        ):
            work, what = result.trace.work.sum(axis=1), "counted work"
            if not work.any():
                work, what = result.trace.seconds[:, 0], "seconds of computing"
            axis.bar(
                range(len(work)),
                work,
                color=style.BACKEND_COLORS[result.backend],
            )
            axis.axhline(
                work.mean(),
                linestyle=":",
                color="black",
                label="ideal: the mean",
            )
            who = (
                "rank"
                if result.backend == "mpi" and result.threads == 1
                else "thread"
            )
            axis.set(title=title, ylabel=what)
            axis.set_xlabel(
                f"{who}\nbusiest / mean = {work.max() / work.mean():.2f}"
            )
            axis.yaxis.set_major_formatter(EngFormatter(sep=""))
            _whole_numbers(axis.xaxis)
        for axis in axes:
            axis.set_ylim(0, max(each.get_ylim()[1] for each in axes))
        style.shared_legend(axes, ax is None)
    return axes[0].figure


def phases(*results: Result, ax: Any = None) -> Any:
    """The mean time that a rank spends in each phase."""
    with _panels(results, ax) as axes:
        scale, unit = _time_unit(max(result.seconds for result in results))
        for axis, result, title in zip(
            axes, results, _titles(results), strict=True
        ):
            seconds = (
                np.roll(
                    result.trace.slices.sum(axis=2).mean(axis=0), -1, axis=0
                )
                * scale
            )
            names = np.roll(result.trace.phases, -1)  # "other" goes last
            for i, activity in enumerate(ACTIVITIES):
                look = {
                    "color": style.ACTIVITY_COLORS[activity],
                    "label": activity,
                }
                axis.barh(
                    names,
                    seconds[:, i],
                    left=seconds[:, :i].sum(axis=1),
                    **look,
                )
            axis.set(title=title, xlabel=unit)
            axis.invert_yaxis()
        for axis in axes:
            axis.set_xlim(0, 1.03 * max(each.dataLim.x1 for each in axes))
        style.shared_legend(axes, ax is None)
    return axes[0].figure


def bars(
    values: Mapping[str, float], label: str, title: str = "", log: bool = False, ax: Any = None,
    backends: Sequence[str] | str = (),
) -> Any:  # fmt: skip
    """Any few numbers of your own, side by side. `label` says what they are, with the unit.

    `backends` gives the bars their backends' colors: one for all, or one for each.
    """
    backends = [backends] if isinstance(backends, str) else backends
    for backend in backends:
        require_choice("backend", backend, style.BACKEND_COLORS)
    colors = [
        style.BACKEND_COLORS[backend] for backend in backends
    ] or style.PALETTE[2]
    names = [textwrap.fill(str(name), 30) for name in values]
    caption = style.caption_for("", machine.describe())
    with style.panels(1, caption, ax, height=1.9 + 0.6 * len(values)) as (
        axis,
        *_,
    ):
        drawn = axis.barh(names, list(values.values()), color=colors)
        axis.bar_label(
            drawn,
            [f"{v:,.0f}" if v >= 100 else f"{v:.3g}" for v in values.values()],
            padding=5,
        )
        axis.set(
            title=title,
            xlabel=f"{label}, on a logarithmic scale" if log else label,
        )
        axis.invert_yaxis()
        axis.margins(x=0.15)
        if log:
            style.log_axis(axis, "x")
    return axis.figure
