"""A live panel for a lecture: choose a run, and watch its points arrive."""

import ctypes
import functools
import operator
import threading
from collections.abc import Callable
from dataclasses import replace
from html import escape
from typing import Any, NamedTuple

from matplotlib.figure import Figure

from labkit.algorithms import ALGORITHMS, Runnable
from labkit.errors import LabError, require_choice, require_count
from labkit.files import PathLike
from labkit.graph import catalogue
from labkit.graph.graph import Graph
from labkit.graph.loading import load
from labkit.graph.partition import PARTITIONS
from labkit.lessons import lab_size
from labkit.plots import captions, figures, runs, style
from labkit.plots.sliders import Widget, has_browser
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
PROJECTOR_TEXT = '<p style="font-size: 1.4em; line-height: 1.4">{}</p>'
WITH_TRIANGLES = ("social", "communities", "web")
# The graphs to offer for the algorithms that need a special kind.
SUITABLE = {
    "centrality": ("colored", "communities"),
    "triangles": WITH_TRIANGLES,
    "truss": WITH_TRIANGLES,
    "groups": WITH_TRIANGLES,
    "influencers": WITH_TRIANGLES,
}


class Selection(NamedTuple):
    """What the controls say, apart from the number of workers."""

    algorithm: str
    graph: str
    backend: str
    partition: str


def picture(
    study: Study, result: Result | None = None, detached: bool = False
) -> Figure:
    """The speedup so far, and its factors.

    Beside them is the latest run's timeline, or else the efficiency.
    """
    names = ["speedup"] if result else ["speedup", "efficiency"]
    if any(point.account and point.p > 1 for point in study.points):
        names.append("factors")
    panels = figures.panels_for(study, names, efficiency=[], one_each=True)
    drawn = [captions.Drawn(panel.name, panel.rows) for panel in panels]
    caption = captions.caption(study, drawn)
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
    """The controls, and the studies that they have run.

    `study` is the latest one, to save or plot. `earlier` has those before it,
    by their settings.
    """

    def __init__(
        self,
        algorithm: Runnable,
        problem: object,
        backend: str,
        workers: int,
        cluster: Cluster | None,
        **options: Any,
    ) -> None:
        require_choice("backend for the panel", backend, BACKENDS)
        workers = require_count("workers", workers)
        self.first = with_baseline(algorithm, [backend], options.get("serial"))
        if options.get("serial") not in WITHOUT_SERIAL:
            options.pop("serial", None)  # it is a part of `self.first`
        self.first.version(backend)  # raises if there is none
        self.cluster = cluster
        self.options = options
        self.study: Study | None = None
        self.earlier: dict[Selection, Study] = {}
        self.thread: threading.Thread | None = None
        self.problems: dict[str, object] = {}
        if isinstance(problem, str):
            self.first_problem = problem
        else:
            self.first_problem = name_of(problem)
            self.problems[self.first_problem] = problem
        self.on_graphs = isinstance(problem, str | Graph)
        self.algorithms = dict(ALGORITHMS) if self.on_graphs else {}
        self.algorithms[self.first.name] = self.first
        self._make_widgets(backend, workers)

    def _make_widgets(self, backend: str, workers: int) -> None:
        import ipywidgets as w

        self.controls: dict[str, Widget] = {}
        algorithm = self.first.name
        for name, offered, value in (
            ("algorithm", list(self.algorithms), algorithm),
            ("graph", self._graphs(algorithm), self.first_problem),
            ("backend", self._backends(algorithm), backend),
            ("partition", PARTITIONS, "balanced"),
            ("workers", sorted({*WORKERS, workers}), workers),
        ):
            control = w.Dropdown(options=offered, value=value, description=name)
            control.observe(self._changed, "value")
            self.controls[name] = control
        if not self.on_graphs:
            self.controls["graph"].description = "problem"
            self.controls["partition"].layout.display = "none"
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
        row = w.HBox(
            [*self.controls.values(), self.button, self.cancel, self.forget],
            layout={"flex_flow": "row wrap"},
        )
        self.box = w.VBox([row, self.status, self.image, self.explanation])

    def _backends(self, algorithm: str) -> list[str]:
        available = self.algorithms[algorithm].backends
        return [backend for backend in BACKENDS if backend in available]

    def _graphs(self, algorithm: str) -> list[str]:
        if not self.on_graphs:
            return [self.first_problem]
        if algorithm in SUITABLE:
            kinds = SUITABLE[algorithm]
            is_suitable = self.first_problem.startswith(kinds)
        else:
            recipes = catalogue.entries("recipes")
            kinds = tuple(name for name in recipes if "sizes" in recipes[name])
            is_suitable = True
        names = []
        if is_suitable or algorithm == self.first.name:
            names.append(self.first_problem)
        for kind in kinds:
            names += [f"{kind}:small", f"{kind}:medium"]
        return list(dict.fromkeys(names))

    def _clear(self, _: object) -> None:
        self.earlier.clear()
        self._changed()

    def _changed(self, _: object = None) -> None:
        """Hide what belongs to other settings, and offer what fits these."""
        self.image.layout.display = "none"
        self.status.value = "Press Run."
        self.explanation.value = ""
        algorithm = self.controls["algorithm"].value
        _offer(self.controls["graph"], self._graphs(algorithm))
        _offer(self.controls["backend"], self._backends(algorithm))

    @property
    def _selection(self) -> Selection:
        values = [self.controls[name].value for name in Selection._fields]
        return Selection(*values)

    @property
    def _worker_counts(self) -> list[int]:
        most = self.controls["workers"].value
        return [p for p in WORKERS if p < most] + [most]

    def _show(self, study: Study, result: Result) -> None:
        if result.backend != "serial":
            self.earlier.pop(self._selection, None)
            self.earlier = dict(list(self.earlier.items())[-KEPT_RUNS:])
            # The status line, not the caption, tells whether more is coming.
            self.earlier[self._selection] = replace(study, complete=True)
            everything = functools.reduce(operator.add, self.earlier.values())
            figure = picture(everything, result, detached=True)
            self.image.value = style.png(figure)
            self.image.layout.display = None
        total = len(self._worker_counts) + 1  # with the serial point
        status = f"Point {len(study.points)} of {total}: {result!r}"
        self.status.value = escape(status)

    def sweep(self, on_point: Callable[[Study, Result], None]) -> Study:
        name, graph, backend, partition = self._selection
        if graph not in self.problems:
            self.problems[graph] = load(graph)
        if backend == "mpi" and self.cluster is None:
            # It is kept for the next press of the button.
            self.cluster = Cluster(magics=False)
        algorithm = self.algorithms[name]
        options: dict[str, Any] = {"project": True, "repeats": 1}
        options |= algorithm.example
        if backend == "mpi" and self.on_graphs:
            options |= {"partition": partition, "label": partition}
        if algorithm is self.first:
            options |= self.options
        self.study = scaling(
            algorithm,
            self.problems[graph],
            self._worker_counts,
            backend,
            cluster=self.cluster,
            progress=False,
            on_point=on_point,
            **options,
        )
        return self.study

    def _start(self, _: object) -> None:
        """Run in a thread, so that the notebook can hear the Cancel button."""
        if not self.button.disabled:
            self.button.disabled = True
            self.thread = threading.Thread(target=self.run, daemon=True)
            self.thread.start()

    def _interrupt(self, _: object) -> None:
        if self.thread and not self.cancel.disabled:
            self.cancel.disabled = True
            thread = ctypes.c_ulong(self.thread.ident or 0)
            error = ctypes.py_object(KeyboardInterrupt)
            ctypes.pythonapi.PyThreadState_SetAsyncExc(thread, error)

    def run(self) -> None:
        self.image.layout.display = "none"
        self.status.value = "Warming up..."
        ending = "Failed."
        try:
            self._set_running(True)
            self.explanation.value = ""
            study = self.sweep(self._show)
            ending = "Done." if study.complete else "Cancelled."
            text = escape(study.explain())
            self.explanation.value = PROJECTOR_TEXT.format(text)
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


def _offer(dropdown: Widget, options: list[str]) -> None:
    """Replace its options, and keep its value if that is among them."""
    if tuple(options) != dropdown.options:
        value = dropdown.value
        dropdown.options = options
        dropdown.value = value if value in options else options[0]


def panel(
    algorithm: Runnable = "colorprop",
    graph: object = None,
    backend: str = "mpi",
    workers: int = 16,
    cluster: Cluster | None = None,
    **options: Any,
) -> Panel | Figure:
    """Controls for a live scaling run, starting at these choices.

    graph     a catalogue name, or any problem
    options   go to `lk.scaling`. A parallel function of your own needs
              `serial=` among them

    Workers beyond the usable cores are projected. With no browser, it returns
    the run's picture.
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


def replay(study: Study | PathLike) -> Widget | Figure:
    """Step through a saved study's points, with no cluster and no new runs."""
    whole = study if isinstance(study, Study) else Study.load(study)
    if not has_browser():
        return picture(whole)
    import ipywidgets as w

    serial = [point for point in whole.points if point.backend == "serial"]
    rest = [point for point in whole.points if point.backend != "serial"]
    last = max(len(rest), 1)
    steps = {"min": 1, "max": last, "value": last}
    play = w.Play(interval=1200, **steps)
    slider = w.IntSlider(description="points", continuous_update=False, **steps)
    image = w.Image(format="png", layout={"max_width": "100%"})

    def show(_: object = None) -> None:
        points = serial + rest[: slider.value]
        reached = max((point.p for point in points), default=1)
        extra = [point for point in whole.extra_points if point.p <= reached]
        so_far = Study(points, whole.machine, whole.about, extra_points=extra)
        image.value = style.png(picture(so_far, detached=True))

    w.jslink((play, "value"), (slider, "value"))
    slider.observe(show, "value")
    show()
    return w.VBox([w.HBox([play, slider]), image])
