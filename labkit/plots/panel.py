"""A live panel for a lecture: choose a run, and watch its points arrive."""

import ctypes
import functools
import operator
import threading
from dataclasses import replace
from html import escape
from typing import Any

from labkit.algorithms import ALGORITHMS, Runnable
from labkit.errors import LabError, require_choice, require_count
from labkit.files import PathLike
from labkit.graph import catalogue
from labkit.graph.graph import Graph
from labkit.graph.loading import load
from labkit.graph.partition import PARTITIONS
from labkit.lessons import lab_size
from labkit.plots import captions, figures, runs, style
from labkit.plots.sliders import has_browser
from labkit.runtime.cluster.cluster import Cluster
from labkit.runtime.problems import name_of
from labkit.runtime.result import PROJECTED, Result
from labkit.runtime.scripts import is_script
from labkit.studies.baselines import WITHOUT_SERIAL, with_baseline
from labkit.studies.scaling import scaling
from labkit.studies.study import Study

BACKENDS = ["threads", "mpi"]
WORKERS = [1, 2, 4, 8, 16, 32, 64, 128]
KEPT_RUNS = 3  # earlier ones, to compare with
LARGE_TEXT = (
    '<p style="font-size: 1.4em; line-height: 1.4">{}</p>'  # for a projector
)
WITH_TRIANGLES = ("social", "communities", "web")
SUITABLE = {  # the graphs to offer, for the algorithms that not all suit
    "centrality": ("colored", "communities"),
    **dict.fromkeys(
        ("triangles", "truss", "groups", "influencers"), WITH_TRIANGLES
    ),
}


def picture(
    study: Study, result: Result | None = None, detached: bool = False
) -> Any:
    """The speedup so far and its factors, beside the latest run's timeline or the efficiency."""
    names = ["speedup"] if result else ["speedup", "efficiency"]
    if any(point.account and point.p > 1 for point in study.points):
        names.append("factors")
    panels = figures.panels_for(study, names, efficiency=[], one_each=True)
    caption = captions.caption(
        study, [(panel.name, panel.rows) for panel in panels]
    )
    count = len(panels) + 1 if result else len(panels)
    with style.panels(
        count, caption, height=5.8, width=15, detached=detached
    ) as axes:
        figures.fill(study, panels, axes[: len(panels)])
        if result:
            has_rows = result.backend == "mpi" or result.kind == PROJECTED
            plot = runs.timeline if has_rows else runs.load_balance
            plot(result, ax=axes[-1])
            if axes[-1].get_legend():
                axes[-1].get_legend().remove()
        style.shared_legend(axes, own_figure=True)
    return axes[0].figure


class Panel:
    """`study` is the latest one, to save or plot. `earlier` has those before it, by their settings."""

    def __init__(
        self, algorithm: Runnable, problem: Any, backend: str, workers: int,
        cluster: Cluster | None, **options: Any,
    ) -> None:  # fmt: skip
        import ipywidgets as w

        require_choice("backend for the panel", backend, BACKENDS)
        workers = require_count("workers", workers)
        first = with_baseline(algorithm, [backend], options.get("serial"))
        if options.get("serial") not in WITHOUT_SERIAL:
            options.pop("serial", None)  # `first` has it now
        first.version(backend)
        self.cluster, self.first, self.options = cluster, first, options
        self.study: Study | None = None
        self.earlier: dict[tuple[Any, ...], Study] = {}
        self.thread: threading.Thread | None = None
        self.chosen = problem if isinstance(problem, str) else name_of(problem)
        self.problems = (
            {} if isinstance(problem, str) else {self.chosen: problem}
        )
        self.on_graphs = isinstance(problem, str | Graph)
        self.algorithms = (ALGORITHMS if self.on_graphs else {}) | {
            first.name: first
        }
        choices = {
            "algorithm": (list(self.algorithms), first.name),
            "graph": (self._graphs(first.name), self.chosen),
            "backend": (
                [each for each in BACKENDS if each in first.backends],
                backend,
            ),
            "partition": (PARTITIONS, "balanced"),
            "workers": (sorted({*WORKERS, workers}), workers),
        }
        self.controls = {
            name: w.Dropdown(options=o, value=v, description=name)
            for name, (o, v) in choices.items()
        }
        if not self.on_graphs:
            self.controls["graph"].description = "problem"
            self.controls["partition"].layout.display = "none"
        for control in self.controls.values():
            control.observe(self._changed, "value")
        self.status = w.HTML()
        self.explanation = w.HTML()
        self.image = w.Image(
            format="png", layout={"max_width": "100%", "display": "none"}
        )
        self.button = w.Button(description="Run", button_style="primary")
        self.cancel = w.Button(description="Cancel", disabled=True)
        self.forget = w.Button(description="Clear earlier runs")
        self.button.on_click(self._start)
        self.cancel.on_click(self._interrupt)
        self.forget.on_click(self._clear)
        buttons = [self.button, self.cancel, self.forget]
        row = w.HBox(
            [*self.controls.values(), *buttons],
            layout={"flex_flow": "row wrap"},
        )
        self.box = w.VBox([row, self.status, self.image, self.explanation])

    def _graphs(self, algorithm: str) -> list[str]:
        recipes = catalogue.entries("recipes") if self.on_graphs else {}
        kinds = SUITABLE.get(algorithm) or [
            name for name in recipes if "sizes" in recipes[name]
        ]
        names = [
            f"{kind}:{size}"
            for kind in kinds
            if recipes
            for size in ("small", "medium")
        ]
        if (
            algorithm == self.first.name
            or algorithm not in SUITABLE
            or self.chosen.startswith((*kinds,))
        ):
            names.insert(0, self.chosen)
        return list(dict.fromkeys(names))

    def _clear(self, _: Any) -> None:
        self.earlier.clear()
        self._changed()

    def _changed(self, _: Any = None) -> None:
        """What is on show belongs to other settings."""
        self.image.layout.display, self.status.value = "none", "Press Run."
        self.explanation.value = ""
        algorithm = self.controls["algorithm"].value
        backends = [
            each
            for each in BACKENDS
            if each in self.algorithms[algorithm].backends
        ]
        for name, offered in (
            ("graph", self._graphs(algorithm)),
            ("backend", backends),
        ):
            if tuple(offered) != (control := self.controls[name]).options:
                value, control.options = control.value, offered
                control.value = value if value in offered else offered[0]

    @property
    def _settings(self) -> tuple[Any, ...]:
        return tuple(control.value for control in self.controls.values())

    def _show(self, study: Study, result: Result) -> None:
        if result.backend != "serial":
            so_far = replace(
                study, complete=True
            )  # the status line tells whether more is coming
            self.earlier.pop(self._settings[:-1], None)
            self.earlier = dict(list(self.earlier.items())[-KEPT_RUNS:])
            self.earlier[self._settings[:-1]] = so_far
            everything = functools.reduce(operator.add, self.earlier.values())
            self.image.value = style.png(
                picture(everything, result, detached=True)
            )
            self.image.layout.display = None
        self.status.value = escape(
            f"Point {len(study.points)} of {len(self._counts) + 1}: {result!r}"
        )

    @property
    def _counts(self) -> list[int]:
        return [p for p in WORKERS if p < self._settings[-1]] + [
            self._settings[-1]
        ]

    def sweep(self, on_point: Any) -> Study:
        algorithm, name, backend, partition, _ = self._settings
        if name not in self.problems:
            self.problems[name] = load(name)
        if backend == "mpi" and self.cluster is None:
            self.cluster = Cluster(
                magics=False
            )  # kept for the next press of the button
        chosen = self.algorithms[algorithm]
        options: dict[str, Any] = {
            "project": True,
            "repeats": 1,
            **chosen.example,
        }
        if backend == "mpi" and self.on_graphs:
            options |= {"partition": partition, "label": partition}
        if chosen is self.first:
            options |= self.options
        self.study = scaling(
            chosen, self.problems[name], self._counts, backend, cluster=self.cluster,
            progress=False, on_point=on_point, **options,
        )  # fmt: skip
        return self.study

    def _start(self, _: Any) -> None:
        """In a thread, since the notebook must be free to hear the Cancel button."""
        if not self.button.disabled:
            self.button.disabled = True
            self.thread = threading.Thread(target=self.run, daemon=True)
            self.thread.start()

    def _interrupt(self, _: Any) -> None:
        if self.thread and not self.cancel.disabled:
            self.cancel.disabled = True
            thread, error = (
                ctypes.c_ulong(self.thread.ident or 0),
                ctypes.py_object(KeyboardInterrupt),
            )
            ctypes.pythonapi.PyThreadState_SetAsyncExc(thread, error)

    def run(self) -> None:
        self.image.layout.display, self.status.value, ending = (
            "none",
            "Warming up...",
            "Failed.",
        )
        try:
            self._set_running(True)
            self.explanation.value = ""
            study = self.sweep(self._show)
            ending = "Done." if study.complete else "Cancelled."
            self.explanation.value = LARGE_TEXT.format(escape(study.explain()))
        except LabError as error:
            ending = str(error)
        except KeyboardInterrupt:
            ending = "Cancelled."
        finally:
            self._set_running(False)
            self.status.value = f"<pre>{escape(ending)}</pre>"

    def _set_running(self, running: bool) -> None:
        self.cancel.disabled = not running
        for widget in (*self.controls.values(), self.forget, self.button):
            widget.disabled = running

    def _ipython_display_(self) -> None:
        from IPython.display import display

        display(self.box)


def panel(
    algorithm: Runnable = "colorprop", graph: Any = None, backend: str = "mpi",
    workers: int = 16, cluster: Cluster | None = None, **options: Any,
) -> Any:  # fmt: skip
    """Controls for a live scaling run, starting at these choices. With no browser, its picture.

    graph     a catalogue name, or any problem
    options   go to `lk.scaling`, as `serial=` must for a parallel function of your own

    Workers beyond the usable cores are projected.
    """
    problem = graph
    if graph is None and not is_script(algorithm):
        problem = lab_size("web:medium", "web:tiny")
    live = Panel(algorithm, problem, backend, workers, cluster, **options)
    if has_browser():
        return live
    results: list[Result] = []
    try:
        study = live.sweep(lambda _, result: results.append(result))
        print(study.explain())
        return picture(study, results[-1])
    finally:
        if live.cluster and cluster is None:
            live.cluster.stop()


def replay(study: Study | PathLike) -> Any:
    """Step through a saved study's points. It needs no cluster, and runs nothing."""
    whole = study if isinstance(study, Study) else Study.load(study)
    if not has_browser():
        return picture(whole)
    import ipywidgets as w

    serial = [point for point in whole.points if point.backend == "serial"]
    rest = [point for point in whole.points if point.backend != "serial"]
    steps = {"min": 1, "max": max(len(rest), 1), "value": max(len(rest), 1)}
    play = w.Play(interval=1200, **steps)
    slider = w.IntSlider(description="points", continuous_update=False, **steps)
    image = w.Image(format="png", layout={"max_width": "100%"})

    def show(_: Any = None) -> None:
        points = serial + rest[: slider.value]
        reached = max((point.p for point in points), default=1)
        extra = [point for point in whole.extra_points if point.p <= reached]
        so_far = Study(points, whole.machine, whole.about, extra_points=extra)
        image.value = style.png(picture(so_far, detached=True))

    w.jslink((play, "value"), (slider, "value"))
    slider.observe(show, "value")
    show()
    return w.VBox([w.HBox([play, slider]), image])
