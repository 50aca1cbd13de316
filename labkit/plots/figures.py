"""`study.plot`: which plots go side by side, and which rows each draws."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import partial
from typing import NamedTuple

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from labkit.errors import require_choice
from labkit.plots import captions, factors, isoefficiency, scaling, style
from labkit.studies import baselines
from labkit.studies.study import Study

NAMES = [*scaling.PLOTS, *isoefficiency.PLOTS, "factors"]
ALWAYS_ONE_SIZE = ("breakdown", "hybrid_speedup", "hybrid_efficiency")
ALWAYS_ALL_SIZES = ("weak", "gustafson", *isoefficiency.PLOTS)


class Panel(NamedTuple):
    name: str
    rows: pd.DataFrame
    fill: Callable[[Axes, pd.DataFrame], None]  # takes the axes and those rows


def draw(
    study: Study,
    which: Sequence[str],
    efficiency: float | list[float],
    ax: Axes,
) -> Figure:
    """Return the Figure: a new one, or that of the caller's `ax`."""
    panels = panels_for(study, which, efficiency, one_each=ax is not None)
    drawn = [captions.Drawn(panel.name, panel.rows) for panel in panels]
    columns = 2 if len(panels) == 4 else 3
    caption = captions.caption(study, drawn)
    with style.panels(len(panels), caption, ax, columns=columns) as axes:
        fill(study, panels, axes)
        style.shared_legend(axes, own_figure=ax is None)
        if ax is not None:  # the caller's figure has no caption of ours
            warnings = captions.warnings(study, drawn)
            style.write_below(axes[0], " ".join(warnings))
    return axes[0].figure


def panels_for(
    study: Study,
    which: Sequence[str],
    efficiency: float | list[float],
    one_each: bool,
) -> list[Panel]:
    """With `one_each`, the factors are shown for one series only."""
    table = study._full_table
    has_sizes = table["size"].nunique() > 1
    third = "isoefficiency" if has_sizes else "time"
    names = which or ("speedup", "efficiency", third)
    largest = table[table["size"] == table["size"].max()]
    # Beside a plot over all sizes, the others show the largest: a line per size
    # would crowd them.
    beside_all_sizes = any(name in isoefficiency.PLOTS for name in names)
    panels = []
    for name in names:
        require_choice("plot", name, NAMES)
        rows = table
        if name in ALWAYS_ONE_SIZE:
            rows = largest
        elif beside_all_sizes and name not in ALWAYS_ALL_SIZES:
            rows = largest
        if name == "factors":
            for title, its_rows in factors.series_to_draw(table, one_each):
                plot = partial(factors.factors, title=title)
                panels.append(Panel(name, its_rows, plot))
        elif name in isoefficiency.PLOTS:
            targets = np.atleast_1d(efficiency).tolist()
            plot = partial(
                isoefficiency.PLOTS[name],
                targets=targets,
                unit=_size_label(study),
            )
            panels.append(Panel(name, rows, plot))
        else:
            panels.append(Panel(name, rows, scaling.PLOTS[name]))
    return panels


def fill(study: Study, panels: list[Panel], axes: list[Axes]) -> None:
    baseline = study.about.get("baseline", baselines.SERIAL)
    for panel, ax in zip(panels, axes, strict=True):
        if (panel.rows.backend == "serial").all():
            style.say(ax, "This study has no parallel points.")
        else:
            panel.fill(ax, panel.rows)
            _name_the_baseline(ax, panel.name, baseline)


def _name_the_baseline(ax: Axes, plot: str, baseline: str) -> None:
    if baseline == baselines.SERIAL:
        return
    if plot == "speedup" and baseline == baselines.FASTEST:
        ax.set_ylabel("speedup over the fastest version")
    elif plot == "speedup":
        ax.set_ylabel("relative speedup")
    for line in ax.lines:
        if line.get_label() == scaling.BASELINE_LABEL:
            line.set_label(baseline)


def _size_label(study: Study) -> str:
    unit = study.about.get("size_unit", "as given")
    return "problem size" if unit == "as given" else f"problem size ({unit})"
