"""From a study's points to its tables. Oversubscribed points enter no fit."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd

from labkit.runtime.result import MEASURED, OVERSUBSCRIBED, PROJECTED
from labkit.studies import metrics
from labkit.studies.points import Point

PROBLEM = ["algorithm", "graph", "size"]  # what shares one serial time
SERIES = ["algorithm", "backend", "label", "threads"]  # what one line of a plot follows as p grows
COLUMNS = [*PROBLEM, "backend", "label", "workers", "threads", "p", "kind"]
TIMES = ["seconds", "seconds_min", "seconds_max"]


def tabulate(points: list[Point]) -> pd.DataFrame:
    serial: dict[tuple[Any, ...], list[float]] = {}
    for point in points:
        if point.backend == "serial":
            problem = point.algorithm, point.graph, point.size
            serial.setdefault((point.study, *problem), []).extend(point.samples)
            serial.setdefault(problem, []).extend(point.samples)

    def baseline(point: Point) -> Any:
        """The serial time from the point's own study. Only if that has none, from the others."""
        problem = point.algorithm, point.graph, point.size
        return np.median(serial.get((point.study, *problem)) or serial.get(problem, [np.nan]))

    rows = [
        vars(point)
        | {"p": point.workers * point.threads, "repeats": len(point.samples)}
        | dict(zip(TIMES, np.percentile(point.samples, [50, 0, 100]), strict=True))
        | {"serial": baseline(point)}
        for point in points
    ]
    table = pd.DataFrame(
        rows, columns=[*COLUMNS, *TIMES, "serial", "repeats", "verified", "network"]
    )
    base, seconds, p = (table[name].astype(float) for name in ("serial", "seconds", "p"))
    table["speedup"] = metrics.speedup(base, seconds)
    table["efficiency"] = metrics.efficiency(base, seconds, p)
    table["overhead"] = metrics.overhead(base, seconds, p)
    table["karp_flatt"] = metrics.karp_flatt(table["speedup"], p)
    order = [*COLUMNS, *TIMES, "speedup", "efficiency", "overhead", "karp_flatt"]
    table = table[[*order, "serial", "repeats", "verified", "network"]]
    if len({point.study for point in points}) > 1:
        table = table.assign(study=[point.study for point in points])
    return table.join(pd.DataFrame([point.breakdown for point in points]))


def trusted(table: pd.DataFrame) -> pd.DataFrame:
    """The parallel points that a fit may use. At one p, a measurement beats a projection."""
    rows = table[(table.backend != "serial") & (table.kind != OVERSUBSCRIBED)]
    rows = rows.sort_values("kind", key=lambda kind: kind != MEASURED, kind="stable")
    return rows.drop_duplicates([*SERIES, "graph", "size", "p"]).sort_index()


def groups(table: pd.DataFrame, by: list[str]) -> Iterator[tuple[dict[str, Any], pd.DataFrame]]:
    for key, rows in table.groupby(by, sort=False):
        yield dict(zip(by, key, strict=True)), rows.sort_values("p", kind="stable")


def basis(rows: pd.DataFrame) -> str:
    """A fit that rests on any projected point is a projection."""
    return PROJECTED if (rows.kind == PROJECTED).any() else MEASURED


def amdahl(table: pd.DataFrame) -> pd.DataFrame:
    fits = []
    for key, rows in groups(trusted(table).query("p > 1"), [*SERIES, "graph"]):
        fraction = metrics.fit_amdahl(rows.p, rows.speedup)
        limit = 1 / fraction if fraction > 0 else np.inf
        quality = metrics.r_squared(rows.speedup, metrics.amdahl(fraction, rows.p))
        fits.append([*key.values(), fraction, limit, quality, len(rows), basis(rows)])
    names = ["serial_fraction", "limit", "r_squared", "points", "kind"]
    return pd.DataFrame(fits, columns=[*SERIES, "graph", *names])


def overhead_line(table: pd.DataFrame) -> pd.DataFrame:
    fits = []
    for key, rows in groups(trusted(table), [*SERIES, "graph"]):
        if len(rows) > 1:
            slope, intercept = np.polyfit(rows.p, rows.overhead, 1)
            quality = metrics.r_squared(rows.overhead, intercept + slope * rows.p)
            fits.append([*key.values(), intercept, slope, quality, len(rows), basis(rows)])
    names = ["intercept", "slope", "r_squared", "points", "kind"]
    return pd.DataFrame(fits, columns=[*SERIES, "graph", *names])


def weak(table: pd.DataFrame) -> pd.DataFrame:
    """The points whose size is p times the smallest size, to within 10%."""
    smallest = table.groupby("algorithm")["size"].transform("min")
    first = table.serial.where(table["size"] == smallest)
    base = first.groupby(table.algorithm).transform("first")
    if "study" in table:  # a joined study's own serial time comes before the others'
        base = first.groupby([table.algorithm, table.study]).transform("first").fillna(base)
    near = ((table["size"] / (table.p * smallest)).astype(float) - 1).abs() <= 0.1
    rows = table[near & (table.backend != "serial")]
    return rows.assign(weak_efficiency=base[rows.index] / rows.seconds)


def gustafson(table: pd.DataFrame) -> pd.DataFrame:
    fits = []
    for key, rows in groups(trusted(weak(table)).query("p > 1"), SERIES):
        fraction = metrics.fit_gustafson(rows.p, rows.speedup)
        quality = metrics.r_squared(rows.speedup, metrics.gustafson(fraction, rows.p))
        fits.append([*key.values(), fraction, quality, len(rows), basis(rows)])
    return pd.DataFrame(fits, columns=[*SERIES, "serial_fraction", "r_squared", "points", "kind"])


def isoefficiency(table: pd.DataFrame, target: float) -> pd.DataFrame:
    found = []
    for key, rows in groups(trusted(table).query("p > 1"), [*SERIES, "p"]):
        size, status = metrics.isoefficient_size(rows["size"], rows.efficiency, target)
        tried = rows["size"].min(), rows["size"].max()
        found.append([*key.values(), target, size, status, *tried, basis(rows), rows.network.max()])
    names = ["p", "efficiency", "size", "status", "smallest", "largest", "kind", "network"]
    return pd.DataFrame(found, columns=[*SERIES, *names])


def growth(table: pd.DataFrame, target: float) -> pd.DataFrame:
    fits = [
        [*key.values(), *fit, len(rows), basis(rows)]
        for key, rows in groups(isoefficiency(table, target).dropna(subset="size"), SERIES)
        if len(rows) >= 3
        for fit in metrics.fit_growth(rows.p, rows["size"])
    ]
    return pd.DataFrame(fits, columns=[*SERIES, *metrics.Growth._fields, "points", "kind"])
