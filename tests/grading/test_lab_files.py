"""Files beside a master reach the class and the grader, but solutions do not."""

import zipfile

import nbformat
import pytest
from grading.samples import marked, put, zipped
from nbformat.v4 import new_code_cell, new_notebook
from support import labkit

import labkit as lk
from labkit.grading import lab_files
from labkit.grading.grades import Grade
from labkit.grading.student_copies import write_copies

SETUP = "import glob, tools\nparts = glob.glob('part*.txt')\nmore = open('data/more.txt').read()"
TEST = """assert x == 6
### BEGIN HIDDEN TESTS
assert x == int(open('expected.txt').read())
### END HIDDEN TESTS"""
PUBLIC = {
    "tools.py": "ONE = int(open('one.txt').read())",
    "one.txt": "1",
    "part1.txt": "",
    "part2.txt": "",
    "data/more.txt": "3",
}
SECRET = {
    "data/marked.py": "### BEGIN SOLUTION\nx = 6\n### END SOLUTION",
    "data/other.ipynb": "{}",
    "data/solutions.pdf": "6",
    "data/all.zip": zipped({"master/lab.ipynb": "{}"}),
    "autotests.yml": "",
    "lab.html": "x = 6",
    "roster.csv": "name\nAnn",
}


def master_in(folder):
    cells = [
        new_code_cell(SETUP),
        marked(new_code_cell, "x = tools.ONE + len(parts) + int(more)", "x", solution=True),
        marked(new_code_cell, TEST, "x-test", grade=True, points=2),
    ]
    hidden = {"expected.txt": "6", ".ipynb_checkpoints/lab-checkpoint.ipynb": "{}"}
    put(folder, PUBLIC | SECRET | hidden)
    nbformat.write(new_notebook(cells=cells), folder / "lab.ipynb")
    return folder / "lab.ipynb"


def files_in(folder):
    return {str(path.relative_to(folder)) for path in folder.rglob("*") if path.is_file()}


@pytest.mark.parametrize("place, unnamed", [("source/ps1", {"notes.txt"}), ("desk", set())])
def test_a_file_that_is_not_named_goes_along_only_in_a_source_folder(tmp_path, place, unnamed):
    master = master_in(put(tmp_path / place, {"notes.txt": ""}))
    found = lab_files.beside(master)
    assert set(found.for_class) == {*PUBLIC, *unnamed}
    assert set(found.for_grader) == {*PUBLIC, *unnamed, "expected.txt"}
    assert set(found.left_out) == {*SECRET, "expected.txt", "notes.txt"} - unnamed


@pytest.mark.parametrize("command, inside", [("release", "notebooks"), ("init", "")])
def test_the_class_gets_the_files_and_the_rest_is_named(tmp_path, command, inside):
    done = labkit(command, tmp_path / "class", "--master", master_in(tmp_path / "own"))
    assert files_in(tmp_path / "class" / inside) == {*PUBLIC, "lab.ipynb"}
    assert all(name in done.stdout for name in [*SECRET, "expected.txt"])


def test_a_students_working_copy_has_the_released_files(tmp_path, monkeypatch):
    labkit("release", tmp_path / "class", master_in(tmp_path / "own"))
    monkeypatch.setattr("labkit.files.PACKAGE", tmp_path / "class" / "labkit")
    write_copies(tmp_path / "my-labs")
    files = {name for name in files_in(tmp_path / "my-labs") if not name.startswith("guide/")}
    assert files == {*PUBLIC, "lab.ipynb", "START.md"}


def test_gradescope_gets_what_the_grader_gets(tmp_path):
    master = master_in(tmp_path / "own")
    labkit("gradescope", master, "--output", tmp_path / "a.zip")
    with zipfile.ZipFile(tmp_path / "a.zip") as archive:
        archive.extractall(tmp_path / "source")
    unpacked = tmp_path / "source" / "master"
    assert files_in(unpacked) == {*PUBLIC, "expected.txt", "lab.ipynb"}
    assert set(lab_files.beside(unpacked / "lab.ipynb").for_grader) == {*PUBLIC, "expected.txt"}


def test_a_module_that_only_a_solution_imports_is_not_for_the_class(tmp_path):
    put(tmp_path, {"mine.py": "def read(name): return 6", "numbers.txt": "6"})
    answer = "### BEGIN SOLUTION\nimport mine\nx = mine.read('numbers.txt')\n### END SOLUTION"
    nbformat.write(new_notebook(cells=[new_code_cell(answer)]), tmp_path / "lab.ipynb")
    found = lab_files.beside(tmp_path / "lab.ipynb")
    assert (set(found.for_class), set(found.left_out)) == ({"numbers.txt"}, {"mine.py"})


def test_two_labs_cannot_have_different_files_of_one_name(tmp_path):
    masters = [master_in(tmp_path / "a"), master_in(tmp_path / "b")]
    assert set(lab_files.for_class(masters)) == set(PUBLIC)
    put(tmp_path / "b", {"one.txt": "2"})
    with pytest.raises(lk.InputError, match="one.txt differ"):
        lab_files.for_class(masters)


@pytest.mark.slow
def test_the_grader_uses_the_files_and_grades_again_when_one_changes(tmp_path):
    master = master_in(tmp_path / "own")
    put(tmp_path, {"ann.ipynb": master.read_bytes()})

    def score():
        labkit("grade", tmp_path / "ann.ipynb", "--master", master, "--output", tmp_path / "out")
        return Grade.read(tmp_path / "out" / "ann" / "results.json").score

    assert score() == 2
    put(master.parent, {"expected.txt": "7"})
    assert score() == 0
