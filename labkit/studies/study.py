"""`lk.Study`: timings over backends, workers and sizes, and all that follows from them."""

from __future__ import annotations

import pkgutil
import uuid
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import pandas as pd

from labkit.errors import InputError, LabError
from labkit.files import PathLike, whole_file, write_csv
from labkit.runtime.virtual.network import Network, resolve_network
from labkit.studies import analysis, timings
from labkit.studies.points import Point, decode, encode


def _from_plots(name: str) -> Any:
    """As in pandas, the plotting code is looked up by name: the numbers do not depend on it."""
    return pkgutil.resolve_name(f"labkit.plots.scaling:{name}")


@dataclass(repr=False)
class Study:
    """Get one from `lk.scaling`, `Study.load` or `Study.from_timings`. Join two with `+`."""

    points: list[Point]
    machine: dict[str, Any]
    about: dict[str, Any] = field(default_factory=dict)  # size_unit, options, baseline, credit
    complete: bool = True
    id: str = field(default_factory=lambda: uuid.uuid4().hex)

    @classmethod
    def from_timings(
        cls,
        times: Mapping[int, Any] | pd.DataFrame | list[dict[str, Any]],
        *,
        cores: int,
        serial: float | str | None = None,
        machine: str = "your machine",
        **columns: Any,
    ) -> Study:
        """Make a study of your own timings.

        times    {workers: seconds}, or a table with the columns `workers` and `seconds`, and any of
                 `size`, `graph`, `backend`, `algorithm`, `label`, `threads` and `kind`
        cores    how many the machine had: points with more workers are marked oversubscribed
        serial   the serial version's seconds. Leave it out if the table has rows with the backend
                 "serial". "one worker" gives relative speedup, and the plots say so.
        columns  a value for a column that the table lacks, such as `backend="threads"`

        >>> study = Study.from_timings({2: 6.0, 4: 4.0}, serial=10.0, cores=4)
        >>> study.table.speedup.round(2).tolist()
        [1.0, 1.67, 2.5]
        """
        points = timings.to_points(times, cores, serial, columns)
        about = {"baseline": "one worker"} if serial == "one worker" else {}
        return cls(points, {"cpu": machine, "usable_cores": int(cores)}, about)

    @classmethod
    def load(cls, path: PathLike) -> Study:
        return cls(**decode(path))

    def save(self, path: PathLike, overwrite: bool = False) -> None:
        """Write JSON. An earlier save of this same study is replaced; any other file is kept."""
        try:
            overwrite = overwrite or (Path(path).is_file() and decode(path)["id"] == self.id)
        except LabError:
            pass
        text = encode(**{name: getattr(self, name) for name in self.__dataclass_fields__})
        with whole_file(path, overwrite) as draft:
            draft.write_text(text, encoding="utf-8")

    def to_csv(self, path: PathLike, overwrite: bool = False) -> None:
        table = self.table
        write_csv(path, list(table.columns), table.itertuples(index=False), overwrite)

    def to_metrics_csv(self, path: PathLike, overwrite: bool = False) -> None:
        """The truss course's table: four metrics for each number of ranks and threads."""
        rows = self.table.query("backend == 'mpi'")
        names = {"workers": "ranks", "karp_flatt": "serial_fraction"}
        wanted = ["algorithm", "graph", "workers", "threads", "kind", "seconds"]
        wanted += ["speedup", "efficiency", "overhead", "karp_flatt"]
        header = [names.get(column, column) for column in wanted]
        write_csv(path, header, rows[wanted].itertuples(index=False), overwrite)

    @property
    def table(self) -> pd.DataFrame:
        """A row for each point: its median time with the least and most, and its metrics."""
        return analysis.tabulate(self.points)

    def select(self, **wanted: Any) -> Study:
        """The points that match, such as `backend="mpi"`, with the serial times that they need."""
        table = self.table
        keep = pd.Series(True, table.index)
        for column, value in wanted.items():
            if column not in table:
                raise InputError(f"There is no column {column!r}. See `study.table.columns`.")
            keep &= table[column].isin(
                value if isinstance(value, list | tuple | range) else [value]
            )
        studies = [point.study for point in self.points]
        problems = pd.MultiIndex.from_frame(table[analysis.PROBLEM].assign(study=studies))
        keep |= (table.backend == "serial") & problems.isin(problems[keep])
        points = [point for point, kept in zip(self.points, keep, strict=True) if kept]
        return Study(points, self.machine, self.about, self.complete)

    def __add__(self, other: Study) -> Study:
        """Both studies' points. Each point keeps the serial time that it was measured against."""
        if any(self.machine.get(k) != other.machine.get(k) for k in ("cpu", "usable_cores")):
            raise InputError("These studies ran on different machines. Plot each by itself.")
        shift = 1 + max((point.study for point in self.points), default=-1)
        points = self._labelled_against(other)
        points += [replace(p, study=p.study + shift) for p in other._labelled_against(self)]
        about = other.about | self.about
        if "options" in self.about and "options" in other.about:
            about["options"] = dict(
                item for item in about["options"].items() if item in other.about["options"].items()
            )
        return Study(points, self.machine, about, self.complete and other.complete)

    def _labelled_against(self, other: Study) -> list[Point]:
        """Copies of the points. Those that would be drawn in one line with the other study's,
        though their options or networks differ, get these as their label.
        """
        ours, theirs = self.about.get("options", {}), other.about.get("options", {})
        label = ", ".join(f"{k}={v}" for k, v in ours.items() if theirs.get(k) != v)
        networks = [
            {p.network for p in s.points if p.network and p.backend == "mpi"} for s in (self, other)
        ]
        if all(networks) and networks[0] != networks[1]:
            label = ", ".join(filter(None, [label, *sorted(networks[0])]))
        shared = {(p.algorithm, p.backend) for p in other.points if p.backend != "serial"}
        return [
            replace(p, label=p.label or label) if (p.algorithm, p.backend) in shared else replace(p)
            for p in self.points
        ]

    def reprice(self, network: Network | str) -> Study:
        """The same study with its projected points modelled for another network. Nothing runs."""
        network = resolve_network(network)
        points = [point.repriced(network) for point in self.points]
        return Study(points, self.machine, self.about, self.complete)

    def amdahl(self) -> pd.DataFrame:
        """For each series and graph, the serial fraction that fits best, and the limit it sets."""
        return analysis.amdahl(self.table)

    def gustafson(self) -> pd.DataFrame:
        """For each series, the serial fraction that best fits its weak scaling."""
        return analysis.gustafson(self.table)

    def weak(self) -> pd.DataFrame:
        """The points whose size is p times the smallest, with their weak-scaling efficiency."""
        return analysis.weak(self.table)

    def overhead_line(self) -> pd.DataFrame:
        """A straight line through overhead against p, at one size. This is not isoefficiency."""
        return analysis.overhead_line(self.table)

    def isoefficiency(self, efficiency: float = 0.5) -> pd.DataFrame:
        """For each p, the size that holds this efficiency, or why the grid does not show it."""
        return analysis.isoefficiency(self.table, efficiency)

    def growth(self, efficiency: float = 0.5) -> pd.DataFrame:
        """How well p, p log p, p^1.5 and p^2 fit the isoefficiency curve: the best comes first."""
        return analysis.growth(self.table, efficiency)

    def plot(self, *which: str, efficiency: float | list[float] = 0.5, ax: Any = None) -> Any:
        """Draw plots side by side, and return the matplotlib Figure.

        which: "speedup", "efficiency", "isoefficiency", "time", "overhead", "karp_flatt", "amdahl",
        "gustafson", "strong", "weak", "efficiency_map", "breakdown", "overhead_line",
        "hybrid_speedup" or "hybrid_efficiency". By default, the first three;
        or with only one size, the first two and "time".
        """
        return _from_plots("draw")(self, which, efficiency, ax)

    @property
    def caption(self) -> str:
        """What was run, where and how."""
        return _from_plots("caption")(self, self.table, None)

    def _summary(self) -> pd.DataFrame:
        table = self.table
        dull = [c for c in ("algorithm", "size", "label", "threads", "p") if table[c].nunique() < 2]
        dull += ["p"] * table.p.equals(table.workers)
        return table.loc[:, :"efficiency"].drop(columns=list(set(dull)))

    def __repr__(self) -> str:
        note = "" if self.complete else "Unfinished study\n"
        return note + self._summary().to_string(index=False, float_format="{:.3g}".format)

    def _repr_html_(self) -> str:
        note = "" if self.complete else "<p><b>Unfinished study</b></p>"
        return note + self._summary().to_html(index=False, float_format="{:.3g}".format)
