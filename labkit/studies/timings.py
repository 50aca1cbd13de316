"""Turning a table of somebody's own timings into the points of a study."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import pandas as pd

from labkit.errors import InputError, require_choice, require_count
from labkit.runtime.result import MEASURED, OVERSUBSCRIBED
from labkit.studies.points import Point
from labkit.studies.tables import PROBLEM

DEFAULTS = {
    "algorithm": "timings", "graph": "", "size": 1, "backend": "mpi",
    "threads": 1, "label": "", "kind": MEASURED,
}  # fmt: skip


def to_points(
    times: Any, cores: int, serial: float | str | None, columns: dict[str, Any]
) -> list[Point]:
    cores = require_count("cores", cores)
    for name in columns:
        require_choice("column", name, DEFAULTS)
    if isinstance(times, Mapping) and "seconds" not in times:
        times = pd.DataFrame(
            {"workers": times.keys(), "seconds": times.values()}
        )
        times = times.explode(
            "seconds"
        )  # a list of repeats becomes a row for each
    table = pd.DataFrame(times)
    if table.empty or not {"workers", "seconds"} <= set(table):
        raise InputError(
            "Give {workers: seconds}, or a table with columns `workers` and `seconds`."
        )
    for name, default in (DEFAULTS | columns).items():
        table[name] = table[name].fillna(default) if name in table else default
    for name in ("workers", "threads", "size", "seconds"):
        numbers = pd.to_numeric(table[name], errors="coerce")
        whole = name in ("workers", "threads")
        if (bad := ~(numbers > 0) | (whole & (numbers % 1 != 0))).any():
            raise InputError(
                f"The column {name!r} holds {table[name][bad].tolist()[0]!r}. "
                f"Give positive {'whole ' * whole}numbers."
            )
        table[name] = numbers.astype(int) if whole else numbers
    if "graph" not in columns and table["size"].nunique() > 1:
        table["graph"] = table.graph.where(
            table.graph != "", table["size"].map("size {:g}".format)
        )
    crowded = (table.kind == MEASURED) & (table.workers * table.threads > cores)
    table.loc[crowded, "kind"] = OVERSUBSCRIBED

    names = [*DEFAULTS, "workers"]
    table = table.astype(
        {name: str for name in DEFAULTS if isinstance(DEFAULTS[name], str)}
    )
    merged = (
        table.groupby(names, sort=False)
        .seconds.agg(lambda s: [*map(float, s)])
        .reset_index()
    )
    points = [
        Point(samples=row.pop("seconds"), **row)
        for row in merged.to_dict("records")
    ]
    return _baselines(points, serial) + points


def _baselines(points: list[Point], serial: float | str | None) -> list[Point]:
    problems: dict[tuple[Any, ...], list[Point]] = {}
    for point in points:
        problems.setdefault(
            tuple(getattr(point, name) for name in PROBLEM), []
        ).append(point)
    added = []
    for its in problems.values():
        alone = [point for point in its if point.workers * point.threads == 1]
        if any(point.backend == "serial" for point in its):
            continue
        if serial == "one worker" and alone:
            samples = alone[0].samples
        elif (
            serial is not None
            and not isinstance(serial, str)
            and len(problems) == 1
        ):
            samples = [float(serial)]
        else:
            raise InputError(
                "Speedup needs a serial time for each graph and size. Give serial=SECONDS for a "
                'single one, or rows with the backend "serial", or serial="one worker" to compare '
                "with the run on one worker."
            )
        plain = {
            "backend": "serial",
            "workers": 1,
            "threads": 1,
            "label": "",
            "kind": MEASURED,
        }
        added.append(replace(its[0], samples=samples, **plain))  # type: ignore[arg-type]
    return added
