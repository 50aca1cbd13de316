"""Fits to a study's full table: Amdahl, Gustafson, and the overhead's line."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from labkit.runtime.result import PROJECTED
from labkit.studies import metrics
from labkit.studies.tables import SERIES, basis, for_fits, groups

WEAK_TOLERANCE = 0.1  # by which a size may miss p times the smallest


class Quality(NamedTuple):
    r_squared: float
    points: int
    kind: str


QUALITY = Quality._fields


def _quality(rows: pd.DataFrame, column: str, fitted: pd.Series) -> Quality:
    r_squared = metrics.r_squared(rows[column], fitted)
    return Quality(r_squared, len(rows), basis(rows))


def amdahl(table: pd.DataFrame) -> pd.DataFrame:
    fits = []
    usable = for_fits(table).query("p > first_p")
    for key, rows in groups(usable, [*SERIES, "graph"]):
        fraction = metrics.fit_amdahl(rows.p, rows.speedup)
        limit = 1 / fraction if fraction > 0 else np.inf
        quality = _quality(rows, "speedup", metrics.amdahl(fraction, rows.p))
        fits.append([*key.values(), fraction, limit, *quality])
    return pd.DataFrame(
        fits, columns=[*SERIES, "graph", "serial_fraction", "limit", *QUALITY]
    )


def overhead_line(table: pd.DataFrame) -> pd.DataFrame:
    fits = []
    for key, rows in groups(for_fits(table), [*SERIES, "graph"]):
        if len(rows) > 1:
            slope, intercept = np.polyfit(rows.p, rows.overhead, 1)
            quality = _quality(rows, "overhead", intercept + slope * rows.p)
            fits.append([*key.values(), intercept, slope, *quality])
    return pd.DataFrame(
        fits, columns=[*SERIES, "graph", "intercept", "slope", *QUALITY]
    )


def weak(table: pd.DataFrame) -> pd.DataFrame:
    """The points whose size is p times the smallest size."""
    smallest = table.groupby("algorithm")["size"].transform("min")
    share = (table["size"] / (table.p * smallest)).astype(float)
    in_proportion = (share - 1).abs() <= WEAK_TOLERANCE
    rows = table[in_proportion & (table.backend != "serial")]
    one_share = table[table["size"] == smallest]
    serial = [
        _serial_time_of_one_share(row, one_share) for _, row in rows.iterrows()
    ]
    return rows.assign(weak_efficiency=np.array(serial, float) / rows.seconds)


def _serial_time_of_one_share(row: pd.Series, one_share: pd.DataFrame) -> float:
    """That time on the row's own clock.

    Its own study and its own backend come before the others.
    """
    found = one_share[one_share.algorithm == row.algorithm]
    found = found.dropna(subset="serial")
    if row.point.baseline is not None:
        found = found[(found.kind == PROJECTED) == (row.kind == PROJECTED)]
    for column in ("study", "backend"):
        if column in found and (found[column] == row[column]).any():
            found = found[found[column] == row[column]]
    return found.serial.iloc[0] if len(found) else np.nan


def gustafson(table: pd.DataFrame) -> pd.DataFrame:
    fits = []
    for key, rows in groups(for_fits(weak(table)).query("p > first_p"), SERIES):
        fraction = metrics.fit_gustafson(rows.p, rows.speedup)
        quality = _quality(rows, "speedup", metrics.gustafson(fraction, rows.p))
        fits.append([*key.values(), fraction, *quality])
    return pd.DataFrame(fits, columns=[*SERIES, "serial_fraction", *QUALITY])
