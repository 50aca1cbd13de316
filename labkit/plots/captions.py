"""The text under a study's plots: what was run, and what to beware of."""

from typing import NamedTuple

import pandas as pd

from labkit.plots import style
from labkit.runtime.result import MEASURED, PROJECTED
from labkit.studies import baselines, remarks
from labkit.studies.study import Study

MOST_GRAPHS = 3  # that are named one by one
NOISY = 2  # the slowest repeat over the fastest
SHORT_RUN = 0.005  # seconds: shorter runs always vary
SHOW_TIMES = ("time", "strong", "breakdown")
SHOW_NO_SPEEDUP = ("isoefficiency", *SHOW_TIMES)


class Drawn(NamedTuple):
    """A plot's name, and the rows that it draws."""

    name: str
    rows: pd.DataFrame


def caption(study: Study, drawn: list[Drawn] | None = None) -> str:
    """Each warning has a line of its own."""
    table = study._full_table
    if drawn is None:
        drawn = [Drawn("speedup", table)]
    sentences = [style.caption_for(_subject(table, drawn), study.machine)]
    sentences += _method(table)
    sentences += _baseline(study, table)
    if not study.complete:
        sentences.append("Unfinished study.")
    return "\n".join([" ".join(sentences), *warnings(study, drawn)])


def _subject(table: pd.DataFrame, drawn: list[Drawn]) -> str:
    subject = ", ".join(table.algorithm.unique())
    graphs = [name for name in table.graph.unique() if name]
    if len(graphs) > MOST_GRAPHS:
        subject += f" on {graphs[0]} to {graphs[-1]}"
    elif graphs:
        subject += f" on {', '.join(graphs)}"
    sizes = table["size"].nunique()
    fixed = []
    for plot in drawn:
        if 0 < plot.rows["size"].nunique() < sizes:
            fixed.append(plot.rows.graph.iloc[0])
    if fixed:
        names = ", ".join(dict.fromkeys(fixed))
        subject += f" (plots at a fixed size: {names})"
    return subject


def _method(table: pd.DataFrame) -> list[str]:
    sentences = []
    if len(table) and table.repeats.max() > 1:
        are_medians = all(point.estimate is None for point in table.point)
        estimator = "Medians" if are_medians else "Shortest times"
        sentences.append(
            f"{estimator} of up to {table.repeats.max()} runs; whiskers go "
            "from the fastest run to the slowest."
        )
        if not are_medians and (table.kind == PROJECTED).any():
            sentences.append(
                "A projected point joins the fastest parts of its runs."
            )
    lasting = table[(table.kind == MEASURED) & (table.seconds > SHORT_RUN)]
    spread = (lasting.seconds_max / lasting.seconds_min).max()
    if spread >= NOISY:
        sentences.append(
            "A noisy machine: repeats of a measured point differ by up to "
            f"{spread:.1f} times."
        )
    projected = table[table.kind == PROJECTED]
    networks = [name for name in projected.network.unique() if name]
    if networks:
        sentences.append(f"Projected for {'; '.join(networks)}.")
    return sentences


def _baseline(study: Study, table: pd.DataFrame) -> list[str]:
    baseline = study.about.get("baseline")
    if baseline == baselines.ONE_WORKER:
        return ["Relative speedup: against one worker."]
    if baseline == baselines.FEWEST_WORKERS:
        fewest = table.first_p.max()
        return [
            f"Relative speedup: against {fewest} workers, whose efficiency "
            "counts as 1."
        ]
    if baseline == baselines.FASTEST:
        return ["Speedup is against the fastest version on one worker."]
    return []


def _rows_of(table: pd.DataFrame, plots: list[Drawn]) -> pd.DataFrame:
    indices = {index for plot in plots for index in plot.rows.index}
    return table.loc[sorted(indices)]


def warnings(study: Study, drawn: list[Drawn]) -> list[str]:
    table = study._full_table
    of_ratios = [plot for plot in drawn if plot.name not in SHOW_NO_SPEEDUP]
    of_times = [plot for plot in drawn if plot.name in SHOW_TIMES]
    ratios = _rows_of(table, of_ratios)
    found = remarks.above_ideal(ratios)
    differences = remarks.curves_differ(ratios, "speedup")
    if not differences:
        times = _rows_of(table, of_times)
        differences = remarks.curves_differ(times, "seconds")
    found += differences
    found += remarks.disturbed(_rows_of(table, drawn))
    if not study.machine.get("notices_other_programs", True):
        found.append(
            "On this system, labkit cannot notice other programs that take a "
            "core."
        )
    found += study.about.get("remarks", [])
    return found
