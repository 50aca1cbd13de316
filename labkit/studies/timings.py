"""Turning a table of somebody's own timings into the points of a study."""

from collections import defaultdict
from collections.abc import Mapping
from dataclasses import replace
from typing import Any, TypeAlias

import pandas as pd

from labkit.errors import InputError, require_choice, require_count
from labkit.runtime.result import MEASURED, OVERSUBSCRIBED
from labkit.studies.points import Point

# The columns that a table may leave out.
DEFAULTS = {
    "algorithm": "timings",
    "graph": "",
    "size": 1,
    "backend": "mpi",
    "threads": 1,
    "label": "",
    "kind": MEASURED,
}

Times: TypeAlias = Mapping[int, Any] | pd.DataFrame | list[dict[str, Any]]


def to_points(
    times: Times,
    cores: int,
    serial: float | str | None,
    columns: dict[str, object],
) -> list[Point]:
    """The arguments are those of `Study.from_timings`."""
    cores = require_count("cores", cores)
    for name in columns:
        require_choice("column", name, DEFAULTS)
    table = _as_table(times)
    for name, default in (DEFAULTS | columns).items():
        table[name] = table[name].fillna(default) if name in table else default
    for name in ("workers", "threads"):
        table[name] = _positive_numbers(table[name], whole=True)
    for name in ("size", "seconds"):
        table[name] = _positive_numbers(table[name], whole=False)
    if "graph" not in columns and table["size"].nunique() > 1:
        by_size = table["size"].map("size {:g}".format)
        table["graph"] = table.graph.where(table.graph != "", by_size)
    crowded = (table.kind == MEASURED) & (table.workers * table.threads > cores)
    table.loc[crowded, "kind"] = OVERSUBSCRIBED
    for name, default in DEFAULTS.items():
        if isinstance(default, str):
            table[name] = table[name].astype(str)

    # Rows that differ only in their seconds are the repeats of one point.
    repeats = table.groupby([*DEFAULTS, "workers"], sort=False).seconds
    samples = repeats.agg(lambda seconds: list(map(float, seconds)))
    rows = samples.reset_index(name="samples").to_dict("records")
    points = [Point(**row) for row in rows]
    return _missing_serial_points(points, serial) + points


def _as_table(times: Times) -> pd.DataFrame:
    if isinstance(times, Mapping) and "seconds" not in times:
        columns = {"workers": times.keys(), "seconds": times.values()}
        # A list of repeats becomes one row per repeat.
        table = pd.DataFrame(columns).explode("seconds")
    else:
        table = pd.DataFrame(times)
    if table.empty or not {"workers", "seconds"} <= set(table):
        raise InputError(
            "Give {workers: seconds}, or a table with columns `workers` and "
            "`seconds`."
        )
    return table


def _positive_numbers(column: pd.Series, whole: bool) -> pd.Series:
    numbers = pd.to_numeric(column, errors="coerce")
    bad = ~(numbers > 0)  # what is no number has become NaN, and is bad too
    if whole:
        bad |= numbers % 1 != 0
    if bad.any():
        wanted = "whole numbers" if whole else "numbers"
        raise InputError(
            f"The column {column.name!r} holds {column[bad].tolist()[0]!r}. "
            f"Give positive {wanted}."
        )
    return numbers.astype(int) if whole else numbers


def _missing_serial_points(
    points: list[Point], serial: float | str | None
) -> list[Point]:
    by_problem = defaultdict(list)
    for point in points:
        by_problem[point.algorithm, point.graph, point.size].append(point)
    added = []
    for of_problem in by_problem.values():
        if any(point.backend == "serial" for point in of_problem):
            continue
        alone = [point for point in of_problem if point.p == 1]
        if serial == "one worker" and alone:
            samples = alone[0].samples
        elif serial is None or isinstance(serial, str) or len(by_problem) > 1:
            raise InputError(
                "Speedup needs a serial time for each graph and size. Give "
                "serial=SECONDS for a single one, or rows with the backend "
                '"serial", or serial="one worker" to compare with the run on '
                "one worker."
            )
        else:
            samples = [float(serial)]
        serial_point = replace(
            of_problem[0],
            backend="serial",
            workers=1,
            threads=1,
            label="",
            kind=MEASURED,
            samples=samples,
        )
        added.append(serial_point)
    return added
