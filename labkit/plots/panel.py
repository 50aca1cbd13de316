"""A live panel for a lecture: choose a run, and watch its points arrive."""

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
from labkit.plots import runs, style
from labkit.plots.sliders import has_browser
from labkit.runtime.cluster.cluster import Cluster
from labkit.runtime.job import is_script
from labkit.runtime.problems import name_of
from labkit.runtime.result import Result
from labkit.studies.planning import with_baseline
from labkit.studies.study import Study
from labkit.studies.sweep import scaling

BACKENDS = ["threads", "mpi"]
WORKERS = [1, 2, 4, 8, 16, 32, 64, 128]


def picture(study: Study, result: Result | None = None) -> Any:
    """The speedup so far, beside the latest run's timeline or the study's breakdown."""
    with style.panels(2, study.caption, height=5.8, width=15) as (left, right):
        study.plot("speedup", ax=left)
        if result is None:
            study.plot("breakdown", ax=right)
        else:
            has_rows = result.backend == "mpi" or result.kind == "projected"
            (runs.timeline if has_rows else runs.load_balance)(result, ax=right)
        for axis in (left, right):
            if axis.get_legend():
                axis.get_legend().remove()
        style.shared_legend([left, right], own_figure=True)
    return left.figure


class Panel:
    """`study` is the latest one, to save or plot."""

    def __init__(
        self, algorithm: Runnable, problem: Any, backend: str, workers: int,
        cluster: Cluster | None, **options: Any,
    ) -> None:  # fmt: skip
        import ipywidgets as w

        require_choice("backend for the panel", backend, BACKENDS)
        workers = require_count("workers", workers)
        first = with_baseline(algorithm, [backend], options.pop("serial", None))
        self.cluster, self.first, self.options = cluster, first, options
        self.study: Study | None = None
        self.algorithms, names = {first.name: first}, []
        chosen = problem if isinstance(problem, str) else name_of(problem)
        self.problems = {} if isinstance(problem, str) else {chosen: problem}
        if isinstance(problem, str | Graph):
            self.algorithms = ALGORITHMS | self.algorithms
            sized = [n for n, recipe in catalogue.entries("recipes").items() if "sizes" in recipe]
            names = [f"{name}:{size}" for name in sized for size in ("small", "medium")]
        first.version(backend)
        choices = {
            "algorithm": (list(self.algorithms), first.name),
            "graph": (list(dict.fromkeys([chosen, *names])), chosen),
            "backend": ([each for each in BACKENDS if names or each in first.backends], backend),
            "partition": (PARTITIONS, "balanced"),
            "workers": (sorted({*WORKERS, workers}), workers),
        }
        self.controls = {
            name: w.Dropdown(options=o, value=v, description=name)
            for name, (o, v) in choices.items()
        }
        if not names:
            self.controls["graph"].description = "problem"
            self.controls["partition"].layout.display = "none"
        self.status = w.HTML()
        self.image = w.Image(format="png", layout={"max_width": "100%", "display": "none"})
        self.button = w.Button(description="Run", button_style="primary")
        self.button.on_click(lambda _: self.run())
        row = w.HBox([*self.controls.values(), self.button], layout={"flex_flow": "row wrap"})
        self.box = w.VBox([row, self.status, self.image])

    def _show(self, study: Study, result: Result) -> None:
        if result.backend != "serial":
            so_far = replace(study, complete=True)  # the status line tells whether more is coming
            self.image.value, self.image.layout.display = style.png(picture(so_far, result)), None
        self.status.value = escape(repr(result))

    def sweep(self, on_point: Any) -> Study:
        algorithm, name, backend, partition, workers = (
            control.value for control in self.controls.values()
        )
        if name not in self.problems:
            self.problems[name] = load(name)
        if backend == "mpi" and self.cluster is None:
            self.cluster = Cluster(magics=False)  # kept for the next press of the button
        counts = [p for p in WORKERS if p < workers] + [workers]
        how: dict[str, Any] = {
            "project": True,
            "partition": partition if backend == "mpi" else None,
        }
        chosen = self.algorithms[algorithm]
        options: dict[str, Any] = {
            "repeats": 1,
            **chosen.example,
            **(self.options if chosen is self.first else {}),
        }
        self.study = scaling(
            chosen, self.problems[name], counts, backend, cluster=self.cluster,
            progress=False, on_point=on_point, **how | options,
        )  # fmt: skip
        return self.study

    def run(self) -> None:
        self.button.disabled, self.status.value = True, "Warming up..."
        try:
            ending = "Done." if self.sweep(self._show).complete else "Interrupted."
        except LabError as error:
            ending = str(error)
        except KeyboardInterrupt:
            ending = "Interrupted."
        finally:
            self.button.disabled = False
        self.status.value = f"<pre>{escape(ending)}</pre>"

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
        return picture(live.sweep(lambda _, result: results.append(result)), results[-1])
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
    steps = {"min": 1, "max": max(len(rest), 1), "value": 1}
    play = w.Play(interval=1200, **steps)
    slider = w.IntSlider(description="points", continuous_update=False, **steps)
    image = w.Image(format="png", layout={"max_width": "100%"})

    def show(_: Any = None) -> None:
        image.value = style.png(
            picture(Study(serial + rest[: slider.value], whole.machine, whole.about))
        )

    w.jslink((play, "value"), (slider, "value"))
    slider.observe(show, "value")
    show()
    return w.VBox([w.HBox([play, slider]), image])
