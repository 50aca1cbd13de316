"""Whether a study gives the same curves when it is made again, on a quiet and on a busy machine."""

import contextlib
import re
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import nbformat
import numpy as np
import pandas as pd
from harness import table

import labkit as lk
from labkit.grading import headless
from labkit.studies import remarks

NOTEBOOKS = Path(__file__).resolve().parent.parent / "notebooks"
LABS = ["01", "06", "09", "10", "11"]
IS_BUSY = [False, True, False, True, False]  # for each time that a lab is run
SAME_POINT = ["backend", "label", "threads", "size", "p"]

# This runs before a lab, and saves every study that the lab makes.
KEEP_STUDIES = """
import itertools, labkit
def keeping(make, numbers=itertools.count(1)):
    def make_and_keep(*arguments, **options):
        study = make(*arguments, **options)
        study.save(f"{folder}/{{next(numbers)}}.json")
        return study
    return make_and_keep
labkit.scaling = keeping(labkit.scaling)
labkit.isoefficiency = keeping(labkit.isoefficiency)
"""

ESTIMATORS = {
    "Least": np.min,
    "Lower quartile": lambda times: np.percentile(times, 25),
    "Median": np.median,
    "Mean": np.mean,
}
STUDIES = 12  # for each estimator's spread, of five repeats each


@contextlib.contextmanager
def busy(programs: int, loop: str = "while True: pass") -> Iterator[None]:
    others = [subprocess.Popen([sys.executable, "-c", loop]) for _ in range(programs)]
    try:
        yield
    finally:
        for each in others:
            each.kill()
            each.wait()


def estimators(repeats: int) -> None:
    """All estimators get the same samples. The number of repeats is that of a study: five."""
    now_and_then = (
        "import random, time\nwhile True:\n    time.sleep(random.random() / 10)\n"
        "    end = time.time() + random.random() / 30\n    while time.time() < end: pass"
    )
    work = [
        ("colorprop", "web:medium", {}),
        ("pagerank", "roads:medium", {"max_iterations": 20}),
        ("triangles", "social:small", {}),
    ]

    def rows() -> Iterator[list[Any]]:
        for machine, programs in (("quiet", 0), ("one program, a quarter of the time", 1)):
            points = []
            with busy(programs, now_and_then):
                for name, graph, options in work:
                    loaded = lk.load(graph)
                    for _ in range(STUDIES):
                        study = lk.scaling(name, loaded, [2], cluster=cluster, **options)
                        points += study.points
            yield [machine, *(f"{_spread(points, each):.1%}" for each in ESTIMATORS.values())]

    with lk.Cluster(2) as cluster:
        title = "Estimators: the standard deviation of a measured speedup, between studies"
        table(title, ["Machine", *ESTIMATORS], rows())


def _spread(points: list[Any], estimator: Any) -> float:
    speedups: dict[tuple[str, str], list[float]] = {}
    for point in points:
        if point.backend == "serial":
            serial = estimator(point.samples)
        else:
            speedup = serial / estimator(point.samples)
            speedups.setdefault((point.algorithm, point.backend), []).append(speedup)
    return float(np.mean([np.std(np.log(each), ddof=1) for each in speedups.values()]))


def studies_of(lab: str, is_busy: bool) -> list[lk.Study]:
    """Run the lab's cells that define something or make a study, at full size."""
    notebook = headless.read_notebook(next(NOTEBOOKS.glob(f"{lab}-*.ipynb")))
    needed = re.compile(
        r"(?m)^(def |@|import |\w+ = lk\.(load|Cluster))|lk\.(scaling|isoefficiency)\("
    )
    cells = [c for c in notebook.cells if c.cell_type == "code" and needed.search(c.source)]
    for cell in cells:  # the solutions pass their checks, and the plots are not needed
        cell.source = re.sub(r"(?m)^if (all\(passed|serial_passes).*", "if True:", cell.source)
        cell.source = re.sub(r"(?m)^( *)\S.*\.plot\(.*", r"\1pass", cell.source)
    with tempfile.TemporaryDirectory() as folder:
        keep = nbformat.v4.new_code_cell(KEEP_STUDIES.format(folder=folder))
        notebook.cells = [keep, *(c for c in cells if not c.source.startswith("%%px"))]
        with busy(lk.usable_cores() if is_busy else 0):
            headless.execute(notebook, None, {}, 1800)
        return [lk.Study.load(file) for file in sorted(Path(folder).iterdir())]


def curves(repeats: int) -> None:
    """Each lab is run five times, whatever `repeats` is."""

    def rows() -> Iterator[list[Any]]:
        for lab in LABS:
            runs = [studies_of(lab, is_busy) for is_busy in IS_BUSY]
            for versions in zip(*runs, strict=True):
                for backend in ("threads", "mpi"):
                    if (versions[0].table.backend == backend).any():
                        selected = [study.select(backend=backend) for study in versions]
                        yield [lab, versions[0].points[0].algorithm, backend, *_compare(selected)]

    header = ["Lab", "Study", "Backend", "Points", "Within 0.1", "Widest gap", "Exponents"]
    header += ["Fewest crossings", "Highest efficiency"]
    table("Curves: each study five times, the second and fourth on busy cores", header, rows())


def _compare(versions: list[lk.Study]) -> list[Any]:
    """The points are the projected ones that all five studies have."""
    every = pd.concat(study.factors() for study in versions)
    at_point = every[every.kind == "projected"].groupby(SAME_POINT).efficiency
    gaps = (at_point.max() - at_point.min())[at_point.count() == len(versions)]
    agreement = [len(gaps), int((gaps <= 0.1).sum()), f"{gaps.max():.2f}"]

    growth = ["", ""]
    if versions[0].table["size"].nunique() > 1:
        fits = pd.concat(study.exponent() for study in versions)
        growth = [", ".join(f"{each:.2f}" for each in fits.exponent), fits.points.min()]

    highest = f"{every.efficiency[~every.disturbed].max():.2f}"
    for study in versions:
        drawn = study.factors().query("not disturbed")
        is_high = drawn.efficiency.max() > remarks.ABOVE_IDEAL
        if is_high and not re.search("times as fast|reaches", study.caption):
            highest += ", with no cause given"
    return [*agreement, *growth, highest]


SECTIONS = {"estimators": estimators, "curves": curves}
