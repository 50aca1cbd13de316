"""The notebooks of each release, and the students' copies that it made, run unchanged."""

import csv
import re
import subprocess
import sys
from pathlib import Path

import pytest
from support import ROOT, labkit, some_slow

from labkit.grading import headless

RELEASE = "513d81e"
LABS = [f"0{number}" for number in range(8)]


@pytest.fixture(scope="module")
def release(tmp_path_factory):
    """Its files, and in `copies` what its own `labkit init` writes."""
    folder = tmp_path_factory.mktemp("release")
    archive = subprocess.run(["git", "archive", RELEASE], cwd=ROOT, capture_output=True)
    if archive.returncode:
        pytest.skip("this is no clone with the project's history")
    subprocess.run(["tar", "-x"], input=archive.stdout, cwd=folder, check=True)
    subprocess.run([sys.executable, "-m", "labkit", "init", "copies"], cwd=folder, check=True)
    return folder


def run(folder: Path, lab):
    notebook = headless.read_notebook(next(folder.glob(f"{lab}-*.ipynb")))
    headless.execute(notebook, None, {"LABKIT_SMALL": "1"}, 400)
    checks = sum(cell.source.count("lk.check(") for cell in notebook.cells)
    return headless.printed(notebook), checks


@pytest.mark.parametrize("lab", some_slow(LABS, *LABS[1:]))
def test_its_notebooks_run_and_their_solutions_pass(release, lab):
    printed, checks = run(release / "notebooks", lab)
    assert len(re.findall(r"(?m)^\w+: passed", printed)) == checks > 0


@pytest.mark.slow
@pytest.mark.parametrize("lab", ["01", "07"])  # the other copies differ only in their stubs
def test_its_students_copies_run(release, lab):
    printed, checks = run(release / "copies", lab)
    assert printed.count("not solved yet") == checks > 0


@pytest.mark.slow
def test_its_notebooks_are_graded_as_before(release, tmp_path):
    done = labkit("grade", *(release / "notebooks").glob("0[047]*"), "--output", tmp_path)
    with (tmp_path / "grades.csv").open() as table:
        scores = {row["lab"][:2]: (row["score"], row["max_score"]) for row in csv.DictReader(table)}
    assert scores == {"00": ("12", "12"), "04": ("9", "9"), "07": ("18", "18")}, done.stdout


def test_its_grades_open_whole(release, tmp_path):
    old = [sys.executable, "-m", "labkit", "grade", "copies/02-speedup.ipynb", "--output", tmp_path]
    subprocess.run(old, cwd=release, check=True)

    def first_row():
        with (tmp_path / "grades.csv").open() as table:
            return next(csv.DictReader(table))

    before = first_row()
    assert labkit("marks", tmp_path).returncode == 0
    assert (before | {"format_version": "2"}).items() <= first_row().items()
