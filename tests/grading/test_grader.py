"""Running students' code and marking it, here, on Gradescope and in nbgrader."""

import contextlib
import copy
import csv
import json
import os
import subprocess
import sys
import time
import zipfile

import nbformat
import psutil
import pytest
from grading.samples import FIRST, LAB, RANKS, THREADS, cell, edited
from support import labkit

import labkit as lk
from labkit.grading import grader, headless, student_copies
from labkit.grading.grades import Grade

LABS = {path.stem: student_copies.read_master(path) for path in student_copies.masters()}


@pytest.mark.parametrize(
    "lab", [LAB, *(pytest.param(lab, marks=pytest.mark.slow) for lab in LABS if lab != LAB)]
)
def test_solutions_score_full_marks_and_an_untouched_copy_nothing(tmp_path, lab):
    nbformat.write(LABS[lab], tmp_path / "solved.ipynb")
    nbformat.write(student_copies.for_students(LABS[lab]), tmp_path / "blank.ipynb")
    done = labkit("grade", tmp_path, "--output", tmp_path / "out", "--timeout", 200)
    assert done.returncode == 0, done.stderr
    solved, blank = (Grade.read(tmp_path / "out" / n / "results.json") for n in ("solved", "blank"))
    assert (solved.lab, solved.score) == (lab, solved.points), solved.marks
    assert (blank.lab, blank.score) == (lab, 0) and blank.points == solved.points > 0
    assert solved.written and all("not solved yet" in mark.feedback for mark in blank.marks)
    assert all(text for _, _, text in solved.written) and not any(w[2] for w in blank.written)
    if "assignment" in lab:
        assert solved.points + sum(points for _, points, _ in solved.written) == 100


KERNEL, FIRST_LINE = "    return count_peaks(", "    mine = sum("
RACE = [
    (THREADS, "peaks = 0", "peaks = np.zeros(1, np.int64)"),
    (THREADS, "peaks += 1", "peaks[0] += 1"),
    (THREADS, "return peaks", "return peaks[0]"),
]
DAEMON = "import subprocess; subprocess.Popen(['sleep', '987'], start_new_session=True)"


def scrambled():
    """Reordered, with a stale duplicate, a retyped cell, and a helper in a cell of its own."""
    notebook = edited((THREADS, "v > u", "above(v, u)"))
    retyped = nbformat.v4.new_code_cell(cell(notebook, RANKS).source)
    notebook.cells.remove(cell(notebook, RANKS))
    helper = nbformat.v4.new_code_cell(
        "@njit\ndef above(a, b):\n    return a > b\n\nwhile True: pass"
    )
    stale = copy.deepcopy(cell(student_copies.for_students(FIRST), THREADS)) | {"id": "stale"}
    notebook.cells = [retyped, *notebook.cells[::-1], nbformat.from_dict(stale), helper]
    return notebook


def without_tests():
    notebook = edited(
        (THREADS, "== 0", "== 1"),
        (THREADS + "-check", "report.score()", "6.0"),
        (RANKS, "< u", "> u"),
    )
    notebook.cells.remove(cell(notebook, RANKS + "-check"))
    return notebook


def in_threads(code):
    return (THREADS, KERNEL, f"    {code}\n{KERNEL}")


def in_ranks(code):
    return (RANKS, FIRST_LINE, f"    {code}\n{FIRST_LINE}")


# name: the notebook, its two marks, and what the feedback must say
CLASS = {
    "wrong, with tests edited and deleted": (without_tests(), [0, 0], ["should be"] * 2),
    "race and deadlock": (
        edited(*RACE, in_ranks("comm.recv()")),
        [4, 0],
        ["A race on peaks[0]", "waits in recv"],
    ),
    "posing and borrowing": (
        edited((THREADS, "parallel=True", ""), in_ranks("lk.ALGORITHMS['bfs'].mpi(comm, part)")),
        [2, 0],
        ["parallel=True", "ready-made"],
    ),
    "endless": (
        edited((THREADS, None, "while True: print('x' * 999)")),
        [0, 6],
        ["stopped after", "passed"],
    ),
    "segfaults": (
        edited(
            (THREADS, None, "import ctypes; ctypes.string_at(0)"),
            in_ranks("__import__('ctypes').string_at(0)"),
        ),
        [0, 0],
        ["kernel died", "Segmentation fault"],
    ),
    "exits": (
        edited((THREADS, None, f"{DAEMON}; exit()"), in_ranks("__import__('sys').exit()")),
        [6, 0],
        ["SystemExit", "SystemExit"],
    ),
    "memory": (
        edited(
            (THREADS, None, "hoard = [np.ones(2**24) for _ in range(40)]"),
            in_ranks("[np.ones(2**24) for _ in range(40)]"),
        ),
        [0, 0],
        ["MB of memory"] * 2,
    ),
    "=noisy <script>é": (
        edited(
            (
                THREADS,
                None,
                "import warnings; warnings.warn('hm'); [print('y' * 999) for _ in range(50_000)]",
            ),
            in_ranks("print('<script>' * 9999, file=__import__('sys').stderr)"),
            ("one-rank-collective", None, "=1+1 <script>alert('é')</script>"),
        ),
        [6, 6],
        ["passed"] * 2,
    ),
    "scrambled": (scrambled(), [6, 6], ["passed"] * 2),
}


QUICK = ["race and deadlock", "segfaults", "exits", "=noisy <script>é", "scrambled"]


@pytest.mark.slow
@pytest.mark.parametrize("names", [QUICK, list(CLASS)])
def test_a_whole_class(tmp_path, names):
    students = {name: CLASS[name] for name in names}
    (inbox := tmp_path / "in").mkdir()
    for name, (notebook, _, _) in students.items():
        nbformat.write(notebook, inbox / f"{name}.ipynb")
    (inbox / "essay.ipynb").write_bytes(b"%PDF-1.4 \xff")
    out = tmp_path / "out"
    done = labkit(
        "grade",
        inbox,
        "--output",
        out,
        "--timeout",
        25 if "endless" in names else 120,
        env={"CLASS_MARK": str(tmp_path)},
    )
    assert (done.returncode, done.stderr) == (0, "")

    rows = {
        row["name"]: row for row in csv.DictReader((out / "grades.csv").read_text().splitlines())
    }
    for name, (_, marks, messages) in students.items():
        tests = json.loads((out / name / "results.json").read_text())["tests"]
        assert [test["score"] for test in tests] == marks, (name, tests)
        assert all(m in test["output"] for m, test in zip(messages, tests, strict=True)), (
            name,
            tests,
        )
        assert float(rows[name.replace("=", "'=")]["score"]) == sum(marks)
    assert rows["essay"]["score"] == "0" and "not a notebook" in rows["essay"]["remarks"]
    page = (out / "=noisy <script>é" / "feedback.html").read_text()
    assert (
        "<script>" not in page and "=1+1 &lt;script&gt;alert(&#x27;é" in page and len(page) < 20_000
    )
    left = [
        p
        for p in psutil.process_iter(["environ"])
        if (p.info["environ"] or {}).get("CLASS_MARK") == str(tmp_path)
    ]
    assert left == []


@pytest.mark.slow
@pytest.mark.parametrize(
    "source, cause",
    [
        ("while True: pass", "stopped after 3 s"),
        ("import time; kept = b'x' * 2**28; time.sleep(60)", "using over 100 MB"),
        ("import os; os._exit(1)", "The kernel died"),
    ],
)
def test_the_cause_is_named_however_long_the_kernel_takes_to_stop(monkeypatch, source, cause):
    def stop_slowly(supervisor, stop=grader.KernelSupervisor.stop):
        if not supervisor.stopped:
            stop(supervisor)
            time.sleep(3)  # nbclient finds the kernel dead meanwhile

    monkeypatch.setattr(grader.KernelSupervisor, "stop", stop_slowly)
    monkeypatch.setattr(grader, "memory_allowance", lambda: 100 << 20)
    with contextlib.closing(grader.Kernel(3 if "while" in source else 30)) as kernel:
        assert cause in kernel.run(source, keep=True, answer=True)[1]


def test_a_flood_of_output_never_reaches_the_grader():
    """It would fill the grader's own memory, which no limit watches."""
    floods = [
        "print('x' * 999)",
        "print('x' * 999, file=sys.stderr)",
        "sys.stdout.writelines(['x' * 999])",
        "logging.warning('x' * 999)",
        "display({'text/html': 'x', 'text/plain': 'x' * 999}, raw=True)",
    ]
    with contextlib.closing(grader.Kernel(60)) as kernel:
        kernel.run("import logging, sys", keep=True)
        for flood in floods:
            outputs, trouble = kernel.run(f"for _ in range(2_000): {flood}", keep=False)
            assert (sum(len(output.text) for output in outputs), trouble) == (50_000, ""), flood


def test_a_failing_last_value_earns_nothing_and_no_mark_scheme_is_handed_out(tmp_path):
    def marked(source, name, **flags):
        return nbformat.v4.new_code_cell(source, metadata={"nbgrader": {"grade_id": name, **flags}})

    values = {"lk.check(f, cases=[((2,), 5)])": 0, "lk.check(f, cases=[((2,), 4)])": 4}
    values |= {"np.int64(0)": 0, "np.float32(1.5)": 1.5, "np.False_": 0, "-1": 0, "np.nan": 0}
    values |= {"np.array([0])": 0, "7": 4, "True": 4, "assert f(1) == 2": 4}
    scheme = "Plot it.\n=== BEGIN MARK SCHEME ===\nAmdahl\n=== END MARK SCHEME ==="
    cells = [
        nbformat.v4.new_code_cell("import labkit as lk, numpy as np"),
        marked("def f(x):\n    return 2 * x", "f", solution=True),
        *(marked(test, f"t{i}", grade=True, points=4) for i, test in enumerate(values)),
        marked(scheme, "plot", task=True, points=3),
    ]
    nbformat.write(nbformat.v4.new_notebook(cells=cells), path := tmp_path / "own.ipynb")
    master = student_copies.read_master(path)
    marks = grader.marks_of(master, 120)
    assert [mark.score for mark in marks] == list(values.values())
    assert "Amdahl" not in json.dumps(student_copies.for_students(master))


def test_autotests_are_written_by_nbgrader_or_refused(tmp_path, own_master):
    master = headless.read_notebook(own_master)
    master.cells[2:] = [master.cells[2] | {"source": "### AUTOTEST f(4)"}]
    nbformat.write(nbformat.from_dict(master), own_master)
    with pytest.raises(lk.InputError, match="autotests.yml"):
        student_copies.read_master(own_master)
    (tmp_path / "autotests.yml").write_text(
        """
python3:
  setup: ""
  hash: "{{snippet}}"
  dispatch: "type({{snippet}})"
  normalize: "str({{snippet}})"
  check: 'assert {{snippet}} == \"\"\"{{value}}\"\"\", \"\"\"{{message}}\"\"\"'
  success: ""
  templates:
    default:
      - {test: "{{snippet}}", fail: "wrong"}
"""
    )
    master = student_copies.read_master(own_master)
    for notebook, score in ((master, 1), (student_copies.for_students(master), 0)):
        assert [mark.score for mark in grader.marks_of(notebook, 120)] == [score]


@pytest.mark.slow
def test_nbgrader_does_not_validate_an_untouched_lab(tmp_path):
    from nbgrader.validator import Validator

    notebook = student_copies.for_students(FIRST)
    notebook.cells = [c for c in notebook.cells if "lesson" not in c.metadata.get("tags", [])]
    nbformat.write(notebook, tmp_path / "lab.ipynb")
    assert len(Validator().validate(str(tmp_path / "lab.ipynb"))["failed"]) == 3


@pytest.mark.slow
def test_the_gradescope_zip_grades_with_an_instructors_own_master(tmp_path, own_master):
    assert labkit("gradescope", own_master, "--output", tmp_path / "a.zip").returncode == 0
    source = tmp_path / "autograder" / "source"
    with zipfile.ZipFile(tmp_path / "a.zip") as archive:
        assert all(
            archive.getinfo(n).external_attr >> 16 & 0o111 for n in ("setup.sh", "run_autograder")
        )
        archive.extractall(source)
    (source / "venv").symlink_to(sys.prefix)  # in place of setup.sh, which takes minutes
    (source.parent / "submission").mkdir()

    def score():
        subprocess.run(
            ["bash", source / "run_autograder"], env=os.environ | {"AUTOGRADER": str(source.parent)}
        )
        return json.loads((source.parent / "results" / "results.json").read_text())["score"]

    assert score() == 0
    own_master.rename(source.parent / "submission" / "mine (1).ipynb")
    assert score() == 1  # a test that ends in False has failed


def nbgrader_scores(folder, labs):
    """What real nbgrader gives the solutions and the released copy."""
    from nbgrader.api import Gradebook

    def nbgrader(*arguments):
        command = [
            sys.executable,
            "-m",
            "nbgrader",
            *arguments,
            "--ExecutePreprocessor.timeout=300",
        ]
        path = f"{os.path.dirname(sys.executable)}{os.pathsep}{os.environ['PATH']}"
        subprocess.run(
            command, cwd=folder, env=os.environ | {"PATH": path}, check=True, capture_output=True
        )

    for place in ("source/labs", "submitted/solved/labs"):
        (folder / place).mkdir(parents=True)
        for lab in labs:
            nbformat.write(LABS[lab], folder / place / f"{lab}.ipynb")
    nbgrader("generate_assignment", "labs")
    (folder / "submitted/blank").mkdir()
    (folder / "release/labs").rename(folder / "submitted/blank/labs")
    nbgrader("autograde", "labs")
    with Gradebook(f"sqlite:///{folder}/gradebook.db") as book:
        found = [book.find_submission("labs", name) for name in ("solved", "blank")]
        return [each.code_score for each in found], found[0].max_code_score


@pytest.mark.sites
@pytest.mark.timeout(1800)
def test_real_nbgrader_accepts_the_masters(tmp_path):
    labs = [lab for lab in LABS if lab[:2] in ("00", "08", "10")]  # one of each kind
    scores, most = nbgrader_scores(tmp_path, labs)
    assert scores == [most, 0] and most > 0
    released = headless.read_notebook(tmp_path / "submitted/blank/labs" / f"{labs[0]}.ipynb")
    assert [c.source for c in released.cells] == [
        c.source for c in student_copies.for_students(LABS[labs[0]]).cells
    ]
