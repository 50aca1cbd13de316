import os
import re

import nbformat
import pytest
from support import labkit

import labkit as lk


@pytest.fixture
def edges(tmp_path):
    (tmp_path / "g.txt").write_text("10 20\n20 10\n40 30\n30 50\n")
    return tmp_path / "g.txt"


def test_info(edges):
    assert "5 vertices, 3 undirected edges" in labkit("info", edges).stdout


def test_run_writes_the_files_own_ids_and_never_overwrites(edges, tmp_path):
    out = tmp_path / "out.csv"
    done = labkit("run", "colorprop", edges, "--backend", "mpi", "-n", 2, "--output", out)
    assert "2 components, 0 of them single vertices, the largest of 3" in done.stdout
    assert out.read_text() == "vertex,component\n10,10\n20,10\n30,30\n40,30\n50,30\n"
    again = labkit("run", "bfs", "web:tiny", "--output", out)
    assert again.returncode == 1 and "--overwrite" in again.stderr and "50,30" in out.read_text()


def test_a_mistake_gets_one_line_and_no_traceback():
    done = labkit("run", "bfs", "nowhere.txt")
    assert done.returncode == 1 and len(done.stderr.splitlines()) == 1


def test_scaling_writes_a_study_and_its_plots(tmp_path):
    flags = ["--workers", "1,2", "--repeats", 1, "--output", tmp_path, "--set", "schedule=static"]
    done = labkit("scaling", "colorprop", "web:500", "web:tiny", *flags)
    assert done.returncode == 0, done.stderr
    assert len(lk.Study.load(tmp_path / "study.json").table) == 10
    assert done.stdout.count("\n\ncolorprop on web") == 4  # each backend on each graph is explained
    assert {"study.csv", "factors.png", "speedup.png", "efficiency.png", "isoefficiency.png"} < set(
        os.listdir(tmp_path)
    )


@pytest.mark.slow
def test_doctor_on_one_core_with_the_slow_threading_layer():
    one_core = ["taskset", "-c", min(os.sched_getaffinity(0))]
    done = labkit("doctor", launcher=one_core, env={"NUMBA_THREADING_LAYER": "workqueue"})
    assert done.returncode == 0 and "right answer" in done.stdout
    assert "affinity 1" in done.stdout and "libgomp1" in done.stdout


def test_without_an_mpi_library_the_rest_works():
    broken = {"MPI4PY_LIBMPI": "/nowhere/libmpi.so"}
    done = labkit("doctor", env=broken)
    assert done.returncode == 1 and "pip install" in done.stdout
    assert labkit("run", "bfs", "web:tiny", "--backend", "threads", env=broken).returncode == 0


def test_init_keeps_a_students_edits(tmp_path):
    labkit("init", tmp_path)
    first, second = sorted(tmp_path.glob("*.ipynb"))[:2]
    first.write_text("my work")
    second.unlink()
    assert f"kept  {first}" in labkit("init", tmp_path).stdout
    assert first.read_text() == "my work" and second.exists()


@pytest.mark.slow
def test_check_tells_what_the_exercises_earned_and_writes_slides(tmp_path):
    code = (
        "import labkit as lk\ndef blank(x): raise NotImplementedError()\n"
        "def wrong(x): return x\nfor f in blank, wrong: lk.check(f, cases=[((1,), 2)])"
    )
    cell = nbformat.v4.new_code_cell(code, metadata={"slideshow": {"slide_type": "slide"}})
    nbformat.write(nbformat.v4.new_notebook(cells=[cell]), tmp_path / "a.ipynb")
    done = labkit("check", tmp_path, "--html", tmp_path, "--slides")
    assert "not there yet: wrong\n" in done.stdout and "not solved yet: blank\n" in done.stdout
    slides = (tmp_path / "a.slides.html").read_text()
    assert (
        "ArrowRight" in slides and "is 1, and should be 2" in slides and 'src="http' not in slides
    )


def test_check_names_the_failing_cell_and_goes_on(tmp_path):
    for name, code in (("a", "1 / 0"), ("b", "import os; os._exit(1)"), ("c", "print(6 * 7)")):
        notebook = nbformat.v4.new_notebook(cells=[nbformat.v4.new_code_cell(code)])
        nbformat.write(notebook, tmp_path / f"{name}.ipynb")
    (tmp_path / "d.ipynb").write_text("no notebook")
    done = labkit("check", tmp_path, "--html", tmp_path / "pages")
    assert done.returncode == 1
    for text in (
        "ZeroDivisionError",
        "kernel died",
        "ok      c.ipynb",
        "d.ipynb is not a notebook",
    ):
        assert text in done.stdout
    assert ">42\n" in (tmp_path / "pages" / "c.html").read_text()


def test_notebooks_are_read_without_the_slow_parser_of_addresses(tmp_path):
    done = labkit("init", tmp_path / "labs", env={"PYTHONPROFILEIMPORTTIME": "1"})
    assert done.returncode == 0 and "jsonschema._format" in done.stderr
    assert "rfc3987_syntax.syntax_helpers" not in done.stderr


def test_every_link_of_the_guide_and_the_labs_can_be_reached_from_jupyter(tmp_path):
    labkit("init", tmp_path)
    links = []
    for page in [*tmp_path.rglob("*.md"), *tmp_path.glob("*.ipynb")]:
        names = re.findall(r"\]\((\S+\.md)[#)]", page.read_text())
        links += [page.parent / name for name in names]
    assert links.count(tmp_path / "guide/glossary.md") >= 3
    assert [link for link in links if not link.is_file()] == []


def test_check_names_the_written_answers_that_are_still_empty(tmp_path):
    answers = {"untouched": "YOUR ANSWER HERE", "erased": " ", "done": "It waits.", None: ""}
    cells = []
    for name, text in answers.items():
        role = {"grade_id": name, "solution": True, "grade": True, "points": 1}
        cells.append(nbformat.v4.new_markdown_cell(text, metadata={"nbgrader": role}))
    nbformat.write(nbformat.v4.new_notebook(cells=cells), tmp_path / "a.ipynb")
    printed = labkit("check", tmp_path).stdout
    assert "written answers still empty: untouched, erased, cell 4\n" in printed
