"""Grafting a student's answers into a clean master."""

import copy

import nbformat
import pytest
from grading.samples import FIRST, RANKS, THREADS, cell, edited

import labkit as lk
from labkit.grading import student_copies
from labkit.grading.submissions import graft


def test_the_last_attempt_counts_and_lesson_cells_do_not_leak():
    notebook = copy.deepcopy(FIRST)
    notebook.cells.append(copy.deepcopy(cell(edited((RANKS, None, "# second")), RANKS)))
    notebook.cells.append(nbformat.v4.new_code_cell("comm = lk.Cluster(99)\nunused = 1"))
    grafted, remarks = graft(FIRST, notebook)
    assert cell(grafted, RANKS).source.endswith("# second") and "several answers" in remarks[0]
    assert not any("labkit_helpers" in c.metadata for c in grafted.cells)


@pytest.mark.parametrize("way", ["second half below", "second half above", "stub left alone"])
def test_an_answer_that_lies_in_two_cells(way):
    notebook = copy.deepcopy(FIRST)
    answer, at = cell(notebook, THREADS), notebook.cells.index(cell(notebook, THREADS))
    kernel, _, rest = answer.source.partition("def threaded_peaks")
    answer.source, other = kernel, f"def threaded_peaks{rest}"
    if way == "stub left alone":
        answer.source, other = cell(student_copies.for_students(FIRST), THREADS).source, kernel
    notebook.cells.insert(at + way.endswith("below"), nbformat.v4.new_code_cell(other))
    grafted, remarks = graft(FIRST, notebook)
    graded, names = cell(grafted, THREADS), {"njit": lambda **_: lambda f: f, "prange": range}
    exec(graded.metadata.get("labkit_helpers", "") + "\n" + graded.source, names)
    assert names["threaded_peaks"](lk.Graph.from_edges([0, 2], [1, 3]), 1) == 2 and not remarks


USES = "def double(x):\n    return BY * x"
WRONG = "def double(x):\n    return x"
REARRANGED = {  # the cells above the answer, the answer, those before its test, and those below
    "an alias": ([], "def mine(x):\n    return 2 * x", ["double = mine"], []),
    "a second version": ([], WRONG, ["def v2(x):\n    return 2 * x", "double = v2"], []),
    "an old attempt below": (["BY = 2"], USES, [], [WRONG]),
    "a star": (["from math import *"], "def double(x):\n    return sqrt(4) * x", [], []),
    "a try": (["try:\n    from math import e\nexcept ImportError:\n    e = 0", "BY = int(e)"], USES, [], []),
    "a name used again": (["BY = 2"], USES, [], ["BY = 7"]),
    "a value on the way": (["a = 1", "BY = a + a", "a = 9"], USES, [], []),
    "an update": (["BY = 1", "BY *= 4", "BY = BY - 2"], USES, [], []),
    "magics": (["%%time\na = 1", "%time BY = 2 * a\n!ls"], USES, [], []),
    "a loop fills it": (["T = {}", "for i in (1, 2):\n    T[i] = i", "BY = T[2]"], USES, [], []),
    "calls fill it": (["T = []", "def f():\n    T.append(1)", "f()", "BY = 2 * sum(T)"], USES, [], []),
    "a module": (["%%writefile mine_h.py\nBY = 2", "from mine_h import BY"], USES, [], []),
    "a helper that may refuse": (["def by(x):\n    if x:\n        return 2\n    raise NotImplementedError"],
                                 "def double(x):\n    return by(x) * x", [], []),
    "a very long line": (["big = 1" + " + 1" * 1200], "def double(x):\n    return 2 * x", [], []),
    "experiments": (["BY = 1 / 0", "BY = 2\nprint(1 / 0)"], USES, ["double(1) / 0"], ["1 / 0"]),
}  # fmt: skip


@pytest.mark.parametrize("way", REARRANGED)
def test_an_answer_means_what_it_meant_to_its_test(tmp_path, monkeypatch, way):
    def marked(source, name, **flags):
        return nbformat.v4.new_code_cell(source, metadata={"nbgrader": {"grade_id": name, **flags}})

    monkeypatch.chdir(tmp_path)
    monkeypatch.syspath_prepend(tmp_path)
    above, answer, between, below = REARRANGED[way]
    test = marked("assert double(3) == 6", "test", grade=True, points=1)
    master = nbformat.v4.new_notebook(cells=[marked(USES, "double", solution=True), test])
    cells = [*above, marked(answer, "double", solution=True), *between, test, *below]
    cells = [nbformat.v4.new_code_cell(c) if isinstance(c, str) else c for c in cells]
    graded, names = graft(master, nbformat.v4.new_notebook(cells=cells))[0].cells[0], {}
    exec(graded.metadata.get("labkit_helpers", "") + "\n" + graded.source, names)
    assert names["double"](3) == 6


@pytest.mark.parametrize("path", student_copies.masters(), ids=lambda path: path.stem[:2])
def test_the_solutions_need_nothing_from_other_cells(path):
    master = student_copies.read_master(path)
    assert graft(master, master) == (master, [])


def test_an_attempt_below_the_test_counts_if_it_ran_first_and_may_use_the_lesson():
    notebook = copy.deepcopy(FIRST)
    cell(notebook, RANKS + "-check").execution_count = 9
    again = "def mpi_peaks(comm, part):\n    return ring(comm, part)"
    notebook.cells.append(nbformat.v4.new_code_cell(again, execution_count=8))
    graded = cell(graft(FIRST, notebook)[0], RANKS)
    assert graded.source == again and graded.metadata.labkit_helpers.startswith("def ring(")
    notebook.cells[-1].execution_count = 10
    assert cell(graft(FIRST, notebook)[0], RANKS).source == cell(FIRST, RANKS).source
