"""Isoefficiency curves: read off a study's full table, and then fitted."""

import pandas as pd

from labkit.runtime.result import MEASURED, PROJECTED
from labkit.studies import metrics
from labkit.studies.laws import fit_power_law
from labkit.studies.tables import (
    SERIES,
    basis,
    for_fits,
    groups,
    measured_first,
    reliable,
)

CROSSING = [
    "p",
    "efficiency",
    "size",
    "status",
    "smallest",
    "largest",
    "kind",
    "network",
]
FEWEST_FOR_GROWTH = 3  # crossings


def crossings(table: pd.DataFrame, target: float) -> pd.DataFrame:
    """A row for each series, p and kind (measured or projected)."""
    rows = reliable(table).query("p > first_p")
    rows = rows.drop_duplicates([*SERIES, "graph", "size", "p", "kind"])
    found = []
    for key, at_p in groups(rows, [*SERIES, "p", "kind"]):
        sizes = at_p["size"]
        crossing = metrics.isoefficient_size(sizes, at_p.efficiency, target)
        span = {"smallest": sizes.min(), "largest": sizes.max()}
        about = {"efficiency": target, "network": at_p.network.max()}
        found.append(key | crossing._asdict() | span | about)
    return pd.DataFrame(found, columns=[*SERIES, *CROSSING, "steepness"])


def isoefficiency(table: pd.DataFrame, target: float) -> pd.DataFrame:
    """A row for each series and p that the study lists."""
    found = crossings(table[table.listed], target).drop(columns="steepness")
    return measured_first(found, [*SERIES, "p"]).reset_index(drop=True)


def growth(table: pd.DataFrame, target: float) -> pd.DataFrame:
    reached = measured_first(crossings(for_fits(table), target), [*SERIES, "p"])
    fits = []
    for key, rows in groups(reached.dropna(subset="size"), SERIES):
        if len(rows) >= FEWEST_FOR_GROWTH:
            for fit in metrics.fit_growth(rows.p, rows["size"]):
                fits.append([*key.values(), *fit, len(rows), basis(rows)])
    return pd.DataFrame(
        fits, columns=[*SERIES, *metrics.Growth._fields, "points", "kind"]
    )


def longest_curve(series: pd.DataFrame) -> pd.DataFrame:
    """Of one series' crossings, those of the kind that has most.

    No law holds across two kinds.
    """
    reached = series.dropna(subset="size").sort_values("p")
    measured = reached[reached.kind == MEASURED]
    projected = reached[reached.kind == PROJECTED]
    return projected if len(projected) > len(measured) else measured


def exponent(table: pd.DataFrame, target: float) -> pd.DataFrame:
    fits = []
    for key, series in groups(crossings(table, target), SERIES):
        curve = longest_curve(series)
        fit = fit_power_law(curve.p, curve["size"], curve.steepness)
        kind = basis(curve if len(curve) else series)
        fits.append(key | fit._asdict() | {"points": len(curve), "kind": kind})
    shown = ["exponent", "low", "high", "law"]
    return pd.DataFrame(fits, columns=[*SERIES, *shown, "points", "kind"])
