"""`study.plot`: which plots go side by side, on which rows, and under what caption."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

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
    fill: Callable[[Any, pd.DataFrame], None]  # takes the axes and those rows


def draw(
    study: Study, which: Sequence[str], efficiency: float | list[float], ax: Any
) -> Any:
    """Return the Figure: a new one, or that of the caller's `ax`."""
    panels = panels_for(study, which, efficiency, one_each=ax is not None)
    drawn = [(panel.name, panel.rows) for panel in panels]
    columns = 2 if len(panels) == 4 else 3
    caption = captions.caption(study, drawn)
    with style.panels(len(panels), caption, ax, columns=columns) as axes:
        fill(study, panels, axes)
        style.shared_legend(axes, own_figure=ax is None)
        if (
            ax is not None
        ):  # the figure is the caller's, and has no caption of ours
            style.write_below(
                axes[0], " ".join(captions.warnings(study, drawn))
            )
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
    names = which or (
        "speedup",
        "efficiency",
        "isoefficiency" if has_sizes else "time",
    )
    largest = table[table["size"] == table["size"].max()]
    # Beside a plot over all sizes, the others show the largest: a line per size would crowd them.
    beside_all_sizes = any(name in isoefficiency.PLOTS for name in names)
    panels = []
    for name in names:
        require_choice("plot", name, NAMES)
        at_one_size = name in ALWAYS_ONE_SIZE or (
            beside_all_sizes and name not in ALWAYS_ALL_SIZES
        )
        rows = largest if at_one_size else table
        if name == "factors":
            shown = factors.series_to_draw(table, one_each)
            panels += [
                Panel(name, each, partial(factors.factors, title=title))
                for title, each in shown
            ]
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


def fill(study: Study, panels: list[Panel], axes: list[Any]) -> None:
    for panel, ax in zip(panels, axes, strict=True):
        if (panel.rows.backend == "serial").all():
            style.say(ax, "This study has no parallel points.")
        else:
            panel.fill(ax, panel.rows)
            _name_the_baseline(
                ax, panel.name, study.about.get("baseline", baselines.SERIAL)
            )


def _name_the_baseline(ax: Any, plot: str, baseline: str) -> None:
    if baseline == baselines.SERIAL:
        return
    if plot == "speedup":
        is_fastest = baseline == baselines.FASTEST
        ax.set_ylabel(
            "speedup over the fastest version"
            if is_fastest
            else "relative speedup"
        )
    for line in ax.lines:
        if line.get_label() == scaling.BASELINE_LABEL:
            line.set_label(baseline)


def _size_label(study: Study) -> str:
    unit = study.about.get("size_unit", "as given")
    return "problem size" if unit == "as given" else f"problem size ({unit})"
