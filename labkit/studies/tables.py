"""From a study's points to its table, and to the rows that a fit may use."""

from collections import defaultdict
from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd

from labkit.runtime.result import MEASURED, OVERSUBSCRIBED, PROJECTED
from labkit.studies import metrics
from labkit.studies.points import Point

PROBLEM = ["algorithm", "graph", "size"]  # what shares one serial time
# What one line of a plot follows as p grows.
SERIES = ["algorithm", "backend", "label", "threads"]
CONFIGURATION = [
    *PROBLEM,
    "backend",
    "label",
    "workers",
    "threads",
    "p",
    "kind",
]
TIMES = ["seconds", "seconds_min", "seconds_max"]
METRICS = ["speedup", "efficiency", "overhead", "karp_flatt"]
COLUMNS = [
    *CONFIGURATION,
    *TIMES,
    *METRICS,
    "serial",
    "repeats",
    "verified",
    "network",
]


def tabulate(points: list[Point]) -> pd.DataFrame:
    rows = []
    for point, serial in zip(points, _serial_times(points), strict=True):
        derived = {
            "p": point.p,
            "seconds": point.seconds,
            "seconds_min": min(point.samples),
            "seconds_max": max(point.samples),
            "serial": serial,
            "repeats": len(point.samples),
        }
        rows.append(vars(point) | derived)
    table = pd.DataFrame(rows, columns=COLUMNS)
    serial = table.serial.astype(float)
    seconds = table.seconds.astype(float)
    p = table.p.astype(float)
    table["speedup"] = metrics.speedup(serial, seconds)
    table["efficiency"] = metrics.efficiency(serial, seconds, p)
    table["overhead"] = metrics.overhead(serial, seconds, p)
    table["karp_flatt"] = metrics.karp_flatt(table.speedup, p)
    if len({point.study for point in points}) > 1:
        table["study"] = [point.study for point in points]
    table = table.join(pd.DataFrame([point.breakdown for point in points]))
    table["disturbed"] = np.array(
        [_is_disturbed(point) for point in points], bool
    )
    return table


def _is_disturbed(point: Point) -> bool:
    """A speedup is only as good as both of its times."""
    if point.baseline is not None and point.baseline.disturbed:
        return True
    return point.disturbed


def _serial_times(points: list[Point]) -> list[float]:
    """The time that each point is compared with.

    Without a baseline, that is its own study's serial time, or else another's.
    """
    samples: dict[tuple[object, ...], list[float]] = defaultdict(list)
    for point in points:
        if point.backend == "serial":
            problem = (point.algorithm, point.graph, point.size)
            samples[problem] += point.samples
            samples[point.study, *problem] += point.samples
    times = []
    for point in points:
        if point.baseline is not None:
            times.append(point.baseline.seconds)
            continue
        problem = (point.algorithm, point.graph, point.size)
        found = samples[point.study, *problem] or samples[problem] or [np.nan]
        times.append(float(np.median(found)))
    return times


def full_table(listed: list[Point], extra: list[Point]) -> pd.DataFrame:
    """For plots and fits: all points, with these further columns.

    point      the Point itself
    listed     whether `study.table` has the row
    first_p    the workers of its baseline, which are usually 1
    """
    points = listed + extra
    table = tabulate(points)
    table["point"] = pd.Series(points, dtype=object)
    table["listed"] = table.index < len(listed)
    table["first_p"] = [
        point.baseline.workers if point.baseline else 1 for point in points
    ]
    return table


def reliable(table: pd.DataFrame) -> pd.DataFrame:
    """The parallel points whose workers had their cores to themselves."""
    is_parallel = table.backend != "serial"
    return table[
        is_parallel & (table.kind != OVERSUBSCRIBED) & ~table.disturbed
    ]


def for_fits(table: pd.DataFrame) -> pd.DataFrame:
    """One curve per series: the measured, unless the projected goes further.

    Somebody's own timings and old files have no two whole curves, so their
    kinds are fitted together. At one p, a measurement then beats a projection.
    """
    rows = reliable(table)
    keep = pd.Series(True, rows.index)
    for _, series in groups(rows, SERIES):
        if all(point.baseline for point in series.point):
            keep[series.index] = series.kind == furthest_kind(series)
    return measured_first(rows[keep], [*SERIES, "graph", "size", "p"])


def furthest_kind(series: pd.DataFrame) -> str:
    furthest = series.kind[series.p == series.p.max()]
    return MEASURED if (furthest == MEASURED).any() else PROJECTED


def measured_first(rows: pd.DataFrame, same: list[str]) -> pd.DataFrame:
    """Of rows that agree in those columns, keep one: a measured one, if any."""
    ordered = rows.sort_values(
        "kind", key=lambda kind: kind != MEASURED, kind="stable"
    )
    return ordered.drop_duplicates(same).sort_index()


def groups(
    table: pd.DataFrame, by: list[str]
) -> Iterator[tuple[dict[str, Any], pd.DataFrame]]:
    for key, rows in table.groupby(by, sort=False):
        yield (
            dict(zip(by, key, strict=True)),
            rows.sort_values("p", kind="stable"),
        )


def basis(rows: pd.DataFrame) -> str:
    """A fit that rests on any projected point is a projection."""
    return PROJECTED if (rows.kind == PROJECTED).any() else MEASURED


def series_name(row: dict[str, Any]) -> str:
    """For example `MPI, cyclic, 2 threads per rank`.

    `row` has the columns of SERIES.
    """
    words = ["MPI" if row["backend"] == "mpi" else row["backend"]]
    if row["label"]:
        words.append(row["label"])
    if row["threads"] > 1:
        words.append(f"{row['threads']} threads per rank")
    return ", ".join(words)
