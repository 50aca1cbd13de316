"""What a reader must be told about some rows, or their plot would mislead."""

import numpy as np
import pandas as pd

from labkit.runtime.result import MEASURED, OVERSUBSCRIBED, PROJECTED
from labkit.studies.tables import SERIES, groups, reliable, series_name

ABOVE_IDEAL = 1.1  # a higher efficiency is more than noise, and needs a cause
LESS_WORK = 0.9  # of the baseline's counted work
CURVES_DIFFER = 1.2  # the ratio between a measured point and its projection
MOST_NAMED = 3  # series in one sentence


def disturbed(rows: pd.DataFrame) -> list[str]:
    if not rows.disturbed[rows.kind == MEASURED].any():
        return []
    return [
        "Disturbed: other programs took a core in every run of that point or "
        "of its baseline, so its speedup may be too low or too high, and no "
        "fit uses it."
    ]


def above_ideal(rows: pd.DataFrame) -> list[str]:
    """A sentence for each series that passes ABOVE_IDEAL, with the cause."""
    several = rows.algorithm.nunique() > 1
    sentences = []
    for key, series in groups(reliable(rows), SERIES):
        name = series_name(key)
        if several:
            name = f"{key['algorithm']}, {name}"
        high = series[series.efficiency > ABOVE_IDEAL]
        alone = series[series.p == 1]
        # Where both clocks have timed it, both must agree that it is faster.
        head_start = alone.groupby("graph").efficiency.min().max()
        if head_start > ABOVE_IDEAL:
            sentences.append(
                f"On one worker, the version for {name} is already "
                f"{head_start:.1f} times as fast as the serial one. That gain "
                'is not parallelism: compare with serial="fastest".'
            )
            high = high[
                (high.p > 1) & (high.efficiency > ABOVE_IDEAL * head_start)
            ]
        if len(high):
            highest = high.loc[high.efficiency.idxmax()]
            sentences.append(
                f"The efficiency of {name} reaches {highest.efficiency:.1f} "
                f"at p = {highest.p}: {_superlinear_cause(highest)}."
            )
    return sentences


def _superlinear_cause(row: pd.Series) -> str:
    point = row.point
    if point.baseline is None:
        return (
            "usually the shares fit the caches, or the serial version is slow"
        )
    if point.p == 1:
        return "probably noise, since the other clock does not show it"
    if point.baseline.workers > 1:
        return (
            f"it is relative to {point.baseline.workers} workers, which were "
            "not all busy"
        )
    if point.account and point.baseline.account and point.account.total("work"):
        serial_work = point.baseline.account.total("work")
        if point.account.total("work") < LESS_WORK * serial_work:
            share = point.account.total("work") / serial_work
            return (
                f"the workers do only {share:.0%} of the baseline's counted "
                "work"
            )
    return (
        "together the workers compute for less time than the baseline. "
        "Smaller shares fit the caches better, or they need less work"
    )


def curves_differ(rows: pd.DataFrame, column: str) -> list[str]:
    """Where a column's measured and projected values are furthest apart."""
    usable = rows[(rows.backend != "serial") & (rows.kind != OVERSUBSCRIBED)]
    same = [*SERIES, "graph", "size", "p"]
    measured = usable[(usable.kind == MEASURED) & ~usable.disturbed]
    pairs = measured.merge(
        usable[usable.kind == PROJECTED], on=same, suffixes=("", "_projected")
    )
    ratios = pairs[column] / pairs[f"{column}_projected"]
    pairs["ratio"] = ratios.astype(float)
    pairs["gap"] = np.maximum(pairs.ratio, 1 / pairs.ratio)
    found = []
    for key, series in groups(pairs[pairs.gap > CURVES_DIFFER], SERIES):
        widest = series.loc[series.gap.idxmax()]
        found.append(
            f"{widest.ratio:.2f} times the projected for {series_name(key)} "
            f"at p = {widest.p}"
        )
    if not found:
        return []
    what = "time" if column == "seconds" else column
    named = "; ".join(found[:MOST_NAMED])
    more = ", among others" if len(found) > MOST_NAMED else ""
    return [
        f"The curves differ by over 20%: the measured {what} is "
        f"{named}{more}. They come from two machines: this one, and an ideal "
        "one."
    ]
