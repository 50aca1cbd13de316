"""One slip is paid once, and no answer costs another its marks."""

import csv
import json

import nbformat
import pytest
from grading.samples import FIRST, THREADS, cell, edited, marked, put
from nbformat.v4 import new_code_cell, new_notebook
from support import labkit

from labkit.grading import grader, review, second_try, student_copies
from labkit.grading.grades import Grade, Mark
from labkit.grading.submissions import attempted, graft


def lab(*cells):
    """Each cell is given code, (name, answer), or (name, test, points)."""
    made = []
    for each in cells:
        if isinstance(each, str):
            made.append(new_code_cell(each))
        elif len(each) == 2:
            made.append(marked(new_code_cell, each[1], each[0], solution=True))
        else:
            made.append(marked(new_code_cell, each[1], each[0], grade=True, points=each[2]))
    return new_notebook(cells=made)


def marks(master, submission, files=None):
    return second_try.best_marks(graft(master, submission)[0], master, 60, files or {})


SQUARES = "def squares(n):\n    return [secret * secret for secret in range(n)]"
TOTAL = "def total(n):\n    return sum(squares(n))"
FASTER = "def faster(n):\n    return [i**2 for i in range(n) if i >= 0]"
SLIP = "def squares(n):\n    return [i + i for i in range(n)]"
STUB = "def {}(n):\n    raise NotImplementedError()"


def steps(squares=SQUARES, total=TOTAL, faster=FASTER):
    return lab(
        ("squares", squares),
        ("squares-test", "assert squares(4) == [0, 1, 4, 9]\nSIZE = 4", 1),
        ("total", total),
        ("total-test", "assert total(SIZE) == 14", 2),
        ("faster", faster),
        ("faster-test", "assert faster(4) == [0, 1, 4, 9]", 4),
    )


HELPER = "\nimport math\ndef add(numbers):\n    return math.fsum(numbers)"
RETRIED = {
    "a slip": steps(SLIP),
    "an unsolved step": steps(STUB.format("squares")),
    "a syntax error": steps("def squares(n:"),
    "a crash": steps(f"{SQUARES}\nimport os; os._exit(1)"),
    "a helper in the earlier answer": steps(SLIP + HELPER, TOTAL.replace("sum", "add")),
    "a stub left below": steps(SLIP, f"{TOTAL}\n    raise NotImplementedError()"),
}


@pytest.mark.slow
@pytest.mark.parametrize("way", RETRIED)
def test_a_later_step_earns_its_points_on_top_of_the_masters(way):
    found = marks(steps(), RETRIED[way])
    assert [mark.score for mark in found] == [0, 2, 4]
    assert "instructor's earlier steps" in found[1].feedback
    assert found[1].is_passed and found[2].feedback == ""


@pytest.mark.slow
def test_an_answer_that_overwrites_a_given_name_costs_only_its_own_step():
    def notebook(first):
        return lab(
            "passed = {}",
            ("a", first),
            ("a-test", "passed['a'] = a", 1),
            ("b", "b = 2"),
            ("b-test", "passed['b'] = b", 1),
        )

    found = marks(notebook("a = 1"), notebook("a = passed = 1"))
    assert [mark.score for mark in found] == [0, 1]


NOT_RETRIED = {
    "no earlier slip": steps(total="def total(n):\n    return max(squares(n))"),
    "unsolved": steps(SLIP, STUB.format("total")),
    "empty": steps(SLIP, ""),
    "only a call": steps(SLIP, "", "def faster(n):\n    return squares(n)"),
    "a converted call": steps(SLIP, "", "def faster(n):\n    x = squares(n)\n    return list(x)"),
    "an alias": steps(SLIP, "", "faster = squares"),
    "a slip of its own": steps(SLIP, "", "def faster(n):\n    return [1] * n"),
}


@pytest.mark.parametrize("way", NOT_RETRIED)
def test_the_masters_code_is_not_tried_for_a_step_that_cannot_deserve_it(monkeypatch, way):
    runs = []

    def first_try(notebook, *_):
        runs.append(notebook)
        yield Mark("squares-test", int(way == "no earlier slip"), 1, "")
        yield Mark("total-test", 0, 2, "")
        yield Mark("faster-test", 0, 4, "")

    monkeypatch.setattr(grader, "marks_of", first_try)
    marks(steps(), NOT_RETRIED[way])
    assert len(runs) == 1


@pytest.mark.slow
def test_a_second_try_shows_nothing_of_the_master():
    def partly(squares):
        test = "import inspect\nprint(inspect.getsource(squares))\ntotal(4) / 14"
        notebook = steps(squares)
        cell(notebook, "total-test").source = test
        return notebook

    found = marks(partly(SQUARES), partly(SLIP))
    assert found[1].score == 1 and "i + i" in found[1].feedback
    assert "secret" not in repr(found)


@pytest.mark.slow
def test_a_new_kernel_has_the_names_and_files_of_the_old_one(tmp_path):
    put(tmp_path, {"data.txt": "given"})
    notebook = lab(
        "import os\nos.mkdir('out')\npassed = {}",
        ("a", "print('a', file=open('out/log', 'a'), flush=True)"),
        ("a-test", "passed['a'] = True\nopen('kept', 'w').close()\ndef one(): return 1", 1),
        ("b", "os.remove('data.txt'); os._exit(1)"),
        ("b-test", "def two(): return 2\nTHREE = 3\nos._exit(1)", 1),
        ("names", "assert passed['a'] and one() + two() == THREE", 1),
        ("files", "assert open('out/log').read() == 'a\\n' and os.path.exists('kept')", 1),
        ("data", "assert open('data.txt').read() == 'given'", 1),
    )
    found = grader.marks_of(notebook, 60, {"data.txt": tmp_path / "data.txt"})
    assert [mark.score for mark in found] == [1, 0, 1, 1, 1]


@pytest.mark.slow
def test_a_student_leaves_nothing_for_the_next(tmp_path):
    put(tmp_path, {"data.txt": "given"})
    places = "[Path.home() / 'left-by-ann', Path(tempfile.gettempdir()) / 'left-by-ann']"
    setup = f"import subprocess, sys, tempfile\nfrom pathlib import Path\nplaces = {places}"
    installs = [
        "%pip --version",
        "!pip --version",
        "!pip3 --version",
        "!{sys.executable} -m pip --version",
        "%conda --version",
        "print(subprocess.check_output([sys.executable, '-m', 'pip', '--version']))",
    ]
    ann = lab(
        setup,
        ("a", "for place in [*places, Path('data.txt')]:\n    place.write_text('x')"),
        *((f"t{i}", line, 1) for i, line in enumerate(installs)),
    )
    test = "assert not any(map(Path.exists, places)) and open('data.txt').read() == 'given'"
    files = {"data.txt": tmp_path / "data.txt"}
    for mark in grader.marks_of(ann, 60, files):
        assert "No package is installed" in mark.feedback and mark.score == 1
    assert [m.score for m in grader.marks_of(lab(setup, ("t", test, 1)), 60, files)] == [1]


@pytest.mark.parametrize(
    "body, is_answered",
    [
        ("raise NotImplementedError()", False),
        ("x = 1\n    raise NotImplementedError\n    return x", False),
        ("raise NotImplementedError(", False),
        ("# raise NotImplementedError()\n    return 1", True),
        ("return 1  # raise NotImplementedError()", True),
        ("'''raise NotImplementedError()'''\n    return 1", True),
        ("return 1\n    raise NotImplementedError()", True),
        ("# YOUR ANSWER HERE\n    return 1", True),
    ],
)
def test_only_a_stub_that_would_run_is_no_answer(body, is_answered):
    master = lab(("f", "def f():\n    return 1"))
    assert bool(attempted(master, lab(("f", f"def f():\n    {body}")))) == is_answered


@pytest.mark.parametrize(
    "magic", ["%%time", "\n%%time", "%%timeit -n 1", "%%capture out", "%%capture\n%%time"]
)
def test_an_answer_under_a_measuring_magic_is_plain_code_on_the_same_lines(magic):
    source = cell(FIRST, THREADS).source
    grafted, _ = graft(FIRST, edited((THREADS, source, f"{magic}\n{source}")))
    assert cell(grafted, THREADS).source == "\n" * (magic.count("\n") + 1) + source


UNCHECKED = """\
told = {"is_started": True, "unchecked": ["races handled"]}
display({"text/html": "", "text/plain": "no idea"}, metadata={"labkit": told}, raw=True)
2"""


@pytest.mark.slow
def test_the_marker_sees_what_earned_nothing_or_was_not_checked(tmp_path):
    def notebook(wrong, blank):
        return lab(
            "import labkit as lk",
            ("wrong", f"def wrong(n):\n    {wrong}"),
            ("wrong-test", "lk.check(wrong, cases=[((777,), 778)], worth=1).score()", 1),
            ("blank", f"def blank(n):\n    {blank}"),
            ("blank-test", "lk.check(blank, cases=[((1,), 1)], worth=1).score()", 1),
            ("odd", "odd = '<odd>'"),
            ("odd-test", UNCHECKED, 3),
            ("free-raises", "assert False", 0),
            ("free-false", "1 == 2", 0),
            ("free-passes", "assert True", 0),
        )

    nbformat.write(notebook("return n + 1", "return n"), tmp_path / "lab.ipynb")
    ann = notebook("return n - 1", "raise NotImplementedError()")
    nbformat.write(ann, tmp_path / "ann.ipynb")
    out = tmp_path / "out"
    done = labkit(
        "grade", tmp_path / "ann.ipynb", "--master", tmp_path / "lab.ipynb", "--output", out
    )
    assert review.PAGE in done.stdout, done.stderr
    page = (out / review.PAGE).read_text()
    assert "return n - 1" in page and "777" in page and "&lt;odd&gt;" in page
    assert "blank" not in page
    results = json.loads((out / "ann" / "results.json").read_text())
    assert [test["status"] for test in results["tests"][3:]] == ["failed", "failed", "passed"]
    assert "free-false: 0 of 0, failed" in (out / "ann" / "feedback.html").read_text()

    def row():
        return next(csv.DictReader((out / "grades.csv").read_text().splitlines()))

    remark = "odd-test could not be checked for: races handled."
    assert remark in results["output"] and remark in row()["remarks"] and row()["score"] == "2"
    table = (out / "marks.csv").read_text()
    (out / "marks.csv").write_text(table.replace("ann,odd-test,3,,", "ann,odd-test,3,3,"))
    assert labkit("marks", out).returncode == 0
    assert row()["score"] == "3" and remark not in row()["remarks"]


def test_results_of_version_2_open_whole(tmp_path):
    test = {"name": "t", "score": 1, "max_score": 2, "status": "failed", "output": "Half."}
    ours = {"format": "labkit-grades", "version": 2, "lab": "own", "answers": {"f": "f = 1"}}
    put(tmp_path, {"ann/results.json": json.dumps({"tests": [test], "extra_data": ours})})
    grade = Grade.read(tmp_path / "ann" / "results.json")
    assert grade.marks == [Mark("t", 1, 2, "Half.", has_failed=True)]
    assert (grade.version, grade.lab, grade.answers) == (2, "own", {"f": "f = 1"})


@pytest.mark.slow
def test_a_wrong_plan_costs_only_its_own_step_of_the_pagerank_assignment():
    master = student_copies.read_master(student_copies.masters()[9])
    slip = ("pagerank-plan", "targets.dtype", "np.int64")
    found = marks(master, edited(slip, start=master))
    assert [mark.is_passed for mark in found] == [True, True, False, True, True]
