import contextlib
import os
import re
import sys
import threading

import nbformat
import psutil
import pytest
from support import shared

from labkit.grading import headless, pages, student_copies

SMALL = {"LABKIT_SMALL": "1"}
LABS = {path.stem[:2]: path for path in student_copies.masters()}
CURVES = {"01": 4, "03": 5, "06": 1, "09": 2, "10": 2, "11": 2}  # on isoefficiency plots
# This runs before a lab. It fails on a placeholder, and prints what each isoefficiency curve holds.
# It also notes the kinds of the points in the lab's studies.
SPY = """
from labkit.plots import isoefficiency, style
def no_placeholder(ax, message): raise AssertionError(message)
def counted(ax, table, targets, unit, draw=isoefficiency.isoefficiency):
    draw(ax, table, targets, unit)
    for _, rows in isoefficiency.curves.isoefficiency(table, min(targets)).groupby(["backend", "label"]):
        print(f"curve at {min(targets)}: {rows['size'].count()} points of {len(rows)}")
style.say, isoefficiency.PLOTS["isoefficiency"] = no_placeholder, counted

from labkit.studies.study import Study
kinds_of_points = set()
def noted(study, *arguments, make=Study.__init__, **more):
    make(study, *arguments, **more)
    kinds_of_points.update(point.kind for point in study.points)
Study.__init__ = noted
"""
LAST_CELL = 'print("projected points:", "projected" in kinds_of_points)'
SMALL_MACHINE_BYTES = 2 * 10**9  # what Binder gives
SERVER_BYTES = 200 * 10**6  # of those, what JupyterLab itself may take
WITHOUT_CURVES = {"00", "05", "07"}  # these plot no speedup over the number of workers


@contextlib.contextmanager
def one_core():
    """The processes that start meanwhile inherit the affinity."""
    allowed = os.sched_getaffinity(0)
    os.sched_setaffinity(0, [max(allowed)])
    try:
        yield
    finally:
        os.sched_setaffinity(0, allowed)


def bytes_of(processes):
    """A page that several processes share counts once in all."""
    total = 0
    for process in processes:
        with contextlib.suppress(psutil.Error):  # it has ended
            total += process.memory_full_info().pss
    return total


@contextlib.contextmanager
def memory_samples():
    """Yield a list that fills with the memory of the processes that start meanwhile."""
    earlier = set(psutil.Process().children(recursive=True))
    samples = []
    ended = threading.Event()

    def sample():
        while not ended.wait(0.5):
            now = set(psutil.Process().children(recursive=True))
            samples.append(bytes_of(now - earlier))

    sampler = threading.Thread(target=sample)
    sampler.start()
    try:
        yield samples
    finally:
        ended.set()
        sampler.join()


def curves_of(lab, environment):
    notebook = headless.read_notebook(LABS[lab])
    nbformat.validate(notebook)
    assert not any(cell.get("outputs") for cell in notebook.cells)
    notebook.cells.insert(2, nbformat.v4.new_code_cell(SPY))
    notebook.cells.append(nbformat.v4.new_code_cell(LAST_CELL))
    headless.execute(notebook, None, environment, 500)
    printed, sources = headless.printed(notebook), "".join(cell.source for cell in notebook.cells)
    assert len(re.findall(r"(?m)^\w+: passed", printed)) == sources.count("lk.check(") > 0, printed
    outputs = [output for cell in notebook.cells for output in cell.get("outputs", [])]
    assert [output.text for output in outputs if output.get("name") == "stderr"] == []
    assert "projected points: True" in printed or lab in WITHOUT_CURVES
    curves = re.findall(r"curve at (.*): (\d+) points of (\d+)", printed)
    assert len(curves) == CURVES.get(lab, 0)
    return [(float(target), int(points), int(tried)) for target, points, tried in curves]


@pytest.mark.parametrize(
    "lab", ["00", *(pytest.param(lab, marks=pytest.mark.slow) for lab in LABS if lab != "00")]
)
@pytest.mark.skipif(sys.platform != "linux", reason="only Linux can pin a process to a core")
def test_on_one_core_and_2_gb_every_cell_runs_quietly_and_every_plot_holds_data(lab):
    with memory_samples() as samples, one_core():
        curves = curves_of(lab, SMALL)
    assert all(target >= 0.5 and tried >= 4 for target, _, tried in curves)
    print(f"lab {lab} took at most {max(samples) / 10**6:.0f} MB")
    assert 0 < max(samples) < SMALL_MACHINE_BYTES - SERVER_BYTES


@pytest.mark.sites
@pytest.mark.parametrize("lab", CURVES)
def test_at_full_size_on_a_quiet_machine_every_curve_has_four_points(lab):
    assert all(points >= 4 for _, points, _ in curves_of(lab, {}))


@pytest.mark.parametrize(
    "lab",
    [
        pytest.param("01", marks=pytest.mark.slow),
        "09",
        pytest.param("10", marks=pytest.mark.slow),
        pytest.param("11", marks=pytest.mark.slow),
    ],
)
def test_an_untouched_copy_runs_from_top_to_bottom(lab):
    """These labs have cells that need the answers."""
    notebook = student_copies.for_students(student_copies.read_master(LABS[lab]))
    sources = "".join(cell.source for cell in notebook.cells)
    assert "SOLUTION" not in sources
    headless.execute(notebook, None, SMALL, 400)
    assert headless.printed(notebook).count("not solved yet") == sources.count("lk.check(")


@pytest.mark.parametrize("slides", [False, True])
def test_a_page_has_its_formulas_and_fetches_nothing(tmp_path, slides):
    pages.write_html(headless.read_notebook(LABS["03"]), tmp_path / "a.html", False, slides)
    page = (tmp_path / "a.html").read_text()
    assert "<mfrac>" in page and "\\frac" not in page
    assert not re.search(r"""(src=|href=|import\(|url\()\s*["']?(https?:)?//""", page)


@pytest.mark.slow
def test_the_connectivity_lab_on_enron():
    notebook = headless.read_notebook(LABS["01"])
    del notebook.cells[
        [c.source.startswith("## Which version") for c in notebook.cells].index(True) :
    ]
    graph = {"LABKIT_GRAPH": str(shared("real/email-Enron.txt.gz"))}
    headless.execute(notebook, None, SMALL | graph, 400)
    assert "1,065 components" in headless.printed(notebook)
    assert "the largest has 33,696 vertices" in headless.printed(notebook)
