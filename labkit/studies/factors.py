"""Efficiency as the product of four factors, as the POP centre defines them.

Let u be each worker's computing, T the run's time, T0 its time on a network
that costs nothing, and Ts the baseline. Then

    E  =  Ts / sum(u)  *  mean(u) / max(u)  *  max(u) / T0  *  T0 / T
          computation     load balance        serialization   transfer
"""

import math
from typing import NamedTuple

import pandas as pd

from labkit.studies.points import Point
from labkit.studies.tables import CONFIGURATION, SERIES


class Factors(NamedTuple):
    """NaN stands for what is not known."""

    computation: float = math.nan
    load_balance: float = math.nan
    serialization: float = math.nan
    transfer: float = math.nan
    # serialization * transfer, which a measured run has too
    communication: float = math.nan


def factors_of(point: Point) -> Factors:
    account = point.account
    if account is None or point.baseline is None:
        return Factors()
    if not account.total("busiest"):
        return Factors()
    computing = account.total("computing")
    busiest = account.total("busiest")
    known = Factors(
        computation=point.baseline.seconds / computing,
        load_balance=computing / point.p / busiest,
        communication=busiest / point.seconds,
    )
    if not account.replayed:
        return known
    on_free_network = busiest + account.total("waiting")
    return known._replace(
        serialization=busiest / on_free_network,
        transfer=on_free_network / point.seconds,
    )


def factors(table: pd.DataFrame) -> pd.DataFrame:
    """A row for each parallel point of a full table."""
    order = [*SERIES, "size", "graph", "kind", "p"]
    rows = table[table.backend != "serial"].sort_values(order)
    found = map(factors_of, rows.point)
    values = pd.DataFrame(found, rows.index, Factors._fields, float)
    shown = rows[[*CONFIGURATION, "disturbed", "efficiency"]]
    return shown.join(values).reset_index(drop=True)
