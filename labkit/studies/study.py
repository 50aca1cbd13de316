"""`lk.Study`: timings over backends, workers and sizes, and their analysis."""

from __future__ import annotations

import contextlib
import pkgutil
import uuid
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

import pandas as pd

from labkit.errors import InputError, LabError
from labkit.files import PathLike, atomic_write, write_csv
from labkit.runtime.simulation import simulator
from labkit.studies import (
    curves,
    explanation,
    factors,
    fits,
    storage,
    tables,
    timings,
)
from labkit.studies.points import Point

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


class NotGiven(float):
    """A default that can be told from the same number, given by a caller."""


# Of isoefficiency, unless `lk.isoefficiency` was given another.
USUAL_TARGET = NotGiven(0.5)
INTERNAL_COLUMNS = ["point", "listed", "first_p"]  # from `tables.full_table`
THREE_DIGITS = "{:.3g}".format


def _from_plots(name: str) -> Any:
    """Look plotting code up by name, so the numbers do not depend on it."""
    return pkgutil.resolve_name(f"labkit.plots.{name}")


@dataclass(repr=False)
class Study:
    """Timings over backends, workers and sizes.

    Get one from `lk.scaling`, `lk.isoefficiency`, `Study.load` or
    `Study.from_timings`. Join two with `+`.
    """

    points: list[Point]
    machine: dict[str, Any]
    # Its keys include size_unit, options, baseline and credit.
    about: dict[str, Any] = field(default_factory=dict)
    complete: bool = True
    id: str = field(default_factory=lambda: uuid.uuid4().hex)
    # Drawn and fitted, but not in `table`: the projected curve where there is a
    # measured one.
    extra_points: list[Point] = field(default_factory=list)

    @classmethod
    def from_timings(
        cls,
        times: timings.Times,
        *,
        cores: int,
        serial: float | str | None = None,
        machine: str = "your machine",
        **columns: Any,
    ) -> Study:
        """Make a study of your own timings.

        times    {workers: seconds}, or a table with the columns `workers` and
                 `seconds`, and any of `size`, `graph`, `backend`, `algorithm`,
                 `label`, `threads` and `kind`
        cores    how many the machine had: points with more workers are marked
                 oversubscribed
        serial   the serial version's seconds. Leave it out if the table has
                 rows with the backend "serial". "one worker" gives relative
                 speedup, and the plots say so.
        columns  a value for a column that the table lacks, such as
                 `backend="threads"`

        >>> study = Study.from_timings({2: 6.0, 4: 4.0}, serial=10.0, cores=4)
        >>> study.table.speedup.round(2).tolist()
        [1.0, 1.67, 2.5]
        """
        points = timings.to_points(times, cores, serial, columns)
        about = {"baseline": "one worker"} if serial == "one worker" else {}
        return cls(points, {"cpu": machine, "usable_cores": int(cores)}, about)

    @classmethod
    def load(cls, path: PathLike) -> Study:
        return cls(**storage.decode(path))

    def save(self, path: PathLike, overwrite: bool = False) -> None:
        """Write the study as JSON.

        An earlier save of this same study is replaced; any other file is kept.
        """
        if not overwrite and Path(path).is_file():
            with contextlib.suppress(LabError):  # it is no study
                overwrite = storage.decode(path)["id"] == self.id
        text = storage.encode(vars(self))
        with atomic_write(path, overwrite) as draft:
            draft.write_text(text, encoding="utf-8")

    def to_csv(self, path: PathLike, overwrite: bool = False) -> None:
        table = self.table
        write_csv(
            path, list(table.columns), table.itertuples(index=False), overwrite
        )

    def to_metrics_csv(self, path: PathLike, overwrite: bool = False) -> None:
        """The truss course's table: four metrics, by ranks and threads."""
        rows = self.table.query("backend == 'mpi'")
        names = {"workers": "ranks", "karp_flatt": "serial_fraction"}
        wanted = ["algorithm", "graph", "workers", "threads", "kind", "seconds"]
        wanted += ["speedup", "efficiency", "overhead", "karp_flatt"]
        header = [names.get(column, column) for column in wanted]
        write_csv(path, header, rows[wanted].itertuples(index=False), overwrite)

    @property
    def table(self) -> pd.DataFrame:
        """A row for each point, with its time and its metrics.

        It also has the least and the most seconds among the point's repeats.
        """
        return tables.tabulate(self.points)

    @property
    def _full_table(self) -> pd.DataFrame:
        return tables.full_table(self.points, self.extra_points)

    def _with(self, points: list[Point], extra_points: list[Point]) -> Study:
        return Study(
            points,
            self.machine,
            self.about,
            self.complete,
            extra_points=extra_points,
        )

    def select(self, **wanted: Any) -> Study:
        """The points that match, such as `backend="mpi"`.

        The serial times that they need are kept too.
        """
        table = self._full_table
        keep = pd.Series(True, table.index)
        for column, value in wanted.items():
            if column not in table:
                raise InputError(
                    f"There is no column {column!r}. See `study.table.columns`."
                )
            is_several = isinstance(value, list | tuple | range)
            keep &= table[column].isin(value if is_several else [value])
        studies = [point.study for point in table.point]
        problems = pd.MultiIndex.from_frame(
            table[tables.PROBLEM].assign(study=studies)
        )
        is_needed = problems.isin(problems[keep & table.listed])
        keep |= (table.backend == "serial") & is_needed
        kept = table[keep]
        return self._with(
            list(kept.point[kept.listed]), list(kept.point[~kept.listed])
        )

    def __add__(self, other: Study) -> Study:
        """Both studies' points, each with the serial time that it had."""
        for key in ("cpu", "usable_cores"):
            if self.machine.get(key) != other.machine.get(key):
                raise InputError(
                    "These studies ran on different machines. "
                    "Plot each by itself."
                )
        shift = 1 + max((point.study for point in self.points), default=-1)
        first = self._relabelled(other, shift=0)
        second = other._relabelled(self, shift)
        about = other.about | self.about
        if "options" in self.about and "options" in other.about:
            theirs = other.about["options"].items()
            about["options"] = dict(
                item for item in about["options"].items() if item in theirs
            )
        if "remarks" in about:
            remarks = list(self.about.get("remarks", []))
            remarks += other.about.get("remarks", [])
            about["remarks"] = list(dict.fromkeys(remarks))
        return Study(
            first.points + second.points,
            self.machine,
            about,
            self.complete and other.complete,
            extra_points=first.extra_points + second.extra_points,
        )

    def _relabelled(self, other: Study, shift: int) -> Study:
        """A copy to join with the other.

        Points that would be drawn in one line with the other's, though their
        options or networks differ, get these as their label.
        """
        theirs = other.about.get("options", {})
        ours = self.about.get("options", {}).items()
        words = [
            f"{name}={value}"
            for name, value in ours
            if theirs.get(name) != value
        ]
        if other._networks() and other._networks() != self._networks():
            words += sorted(self._networks())
        shared = {(each.algorithm, each.backend) for each in other.points}

        def copy(point: Point) -> Point:
            label = point.label
            is_shared = (point.algorithm, point.backend) in shared
            if is_shared and point.backend != "serial" and not label:
                label = ", ".join(words)
            return replace(point, label=label, study=point.study + shift)

        return self._with(
            [*map(copy, self.points)], [*map(copy, self.extra_points)]
        )

    def _networks(self) -> set[str]:
        return {
            each.network
            for each in self.points
            if each.network and each.backend == "mpi"
        }

    def reprice(self, network: Any) -> Study:
        """The same study, with its projections modelled for another network.

        Nothing runs.
        """
        network = simulator("network").resolve_network(network)
        points = [point.repriced(network) for point in self.points]
        # A saved study whose own rows are all measured can be repriced: its
        # extra points cannot.
        extra = [
            each
            for each in self.extra_points
            if each.repeats or each.backend != "mpi"
        ]
        return self._with(points, [point.repriced(network) for point in extra])

    def amdahl(self) -> pd.DataFrame:
        """The serial fraction that fits best, and the limit that it sets.

        There is a row for each series and graph.
        """
        return fits.amdahl(self._full_table)

    def gustafson(self) -> pd.DataFrame:
        """For each series, the serial fraction that fits weak scaling best."""
        return fits.gustafson(self._full_table)

    def weak(self) -> pd.DataFrame:
        """The points whose size is p times the smallest.

        Each has its weak-scaling efficiency.
        """
        rows = fits.weak(self._full_table)
        return rows[rows.listed].drop(columns=INTERNAL_COLUMNS)

    def overhead_line(self) -> pd.DataFrame:
        """A straight line through overhead against p, at one size.

        This is not isoefficiency.
        """
        return fits.overhead_line(self._full_table)

    def _target(self, efficiency: Any) -> Any:
        if isinstance(efficiency, NotGiven):
            return self.about.get("efficiency", float(efficiency))
        return efficiency

    def isoefficiency(self, efficiency: float = USUAL_TARGET) -> pd.DataFrame:
        """For each p, the size that holds this efficiency.

        Where the grid of sizes does not show it, the row says why. A study
        from `lk.isoefficiency` has its own target as the default, here and in
        its plots.
        """
        return curves.isoefficiency(self._full_table, self._target(efficiency))

    def growth(self, efficiency: float = USUAL_TARGET) -> pd.DataFrame:
        """How well p, p log p, p^1.5 and p^2 fit the isoefficiency curve.

        The best comes first.
        """
        return curves.growth(self._full_table, self._target(efficiency))

    def exponent(self, efficiency: float = USUAL_TARGET) -> pd.DataFrame:
        """To hold the efficiency, the size must grow as p ** exponent.

        There is a row for each series. `low` and `high` bound the exponent
        with 95% confidence. `law` names one of the laws of `growth`, if the
        data rule out the others.
        """
        return curves.exponent(self._full_table, self._target(efficiency))

    def factors(self) -> pd.DataFrame:
        """Efficiency as a product of four factors.

        There is a row for each parallel point that a plot draws. The factors
        are `computation`, `load_balance`, `serialization` and `transfer`. Of
        the last two, a measured run on ranks has only the product,
        `communication`. Real threads have none.
        """
        return factors.factors(self._full_table)

    def explain(self) -> str:
        """The largest loss, the phase that it is in, and what to try.

        It looks at the largest size and p.
        """
        return explanation.explain(self._full_table)

    def plot(
        self,
        *which: str,
        efficiency: float | list[float] = USUAL_TARGET,
        ax: Axes | None = None,
    ) -> Figure:
        """Draw plots side by side, and return the matplotlib Figure.

        which: "speedup", "efficiency", "isoefficiency", "factors", "time",
        "overhead", "karp_flatt", "amdahl", "gustafson", "strong", "weak",
        "efficiency_map", "breakdown", "overhead_line", "hybrid_speedup" or
        "hybrid_efficiency". By default, the first three; or with only one size,
        the first two and "time".
        """
        draw = _from_plots("figures:draw")
        return draw(self, which, self._target(efficiency), ax)

    @property
    def caption(self) -> str:
        """What was run, where and how; and what to beware of."""
        return _from_plots("captions:caption")(self)

    def _summary(self) -> pd.DataFrame:
        table = self.table
        optional = ("algorithm", "size", "label", "threads", "p")
        dull = {column for column in optional if table[column].nunique() < 2}
        if table.p.equals(table.workers):
            dull.add("p")
        summary = table.loc[:, :"efficiency"].drop(columns=list(dull))
        if table.disturbed.any():
            summary["disturbed"] = table.disturbed
        return summary

    def __repr__(self) -> str:
        note = "" if self.complete else "Unfinished study\n"
        summary = self._summary()
        return note + summary.to_string(index=False, float_format=THREE_DIGITS)

    def _repr_html_(self) -> str:
        note = "" if self.complete else "<p><b>Unfinished study</b></p>"
        summary = self._summary()
        return note + summary.to_html(index=False, float_format=THREE_DIGITS)
