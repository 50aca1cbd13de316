"""The notebooks and stored files of each release work unchanged."""

import csv
import json
import re
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from support import ROOT, labkit

import labkit as lk
from labkit.grading import headless

FIRST = "513d81e"
SECOND = "23ec200"
LABS = [(FIRST, "00"), (FIRST, "01"), *((SECOND, f"{n:02}") for n in range(12))]
# CI has no time for these, and runs their later forms.
LABS += [pytest.param(FIRST, f"{n:02}", marks=pytest.mark.sites) for n in range(2, 8)]

pytestmark = pytest.mark.slow


@pytest.fixture(scope="module")
def releases(tmp_path_factory):
    """Each one's files, and in `copies` what its own `labkit init` writes."""
    folders = {}
    for commit in (FIRST, SECOND):
        archive = subprocess.run(["git", "archive", commit], cwd=ROOT, capture_output=True)
        if archive.returncode:
            pytest.skip("this is no clone with the project's history")
        folders[commit] = tmp_path_factory.mktemp(commit)
        subprocess.run(["tar", "-x"], input=archive.stdout, cwd=folders[commit], check=True)
        released(folders[commit], "init", "copies")
    return folders


def released(folder, *arguments):
    """Run that release's own command."""
    subprocess.run([sys.executable, "-m", "labkit", *arguments], cwd=folder, check=True)


def run(folder: Path, lab):
    notebook = headless.read_notebook(next(folder.glob(f"{lab}-*.ipynb")))
    headless.execute(notebook, None, {"LABKIT_SMALL": "1"}, 400)
    checks = sum(cell.source.count("lk.check(") for cell in notebook.cells)
    return headless.printed(notebook), checks


def rows_of(file):
    with file.open(encoding="utf-8-sig") as table:
        return list(csv.DictReader(table))


@pytest.mark.parametrize("commit, lab", LABS)
def test_its_notebooks_run_and_their_solutions_pass(releases, commit, lab):
    printed, checks = run(releases[commit] / "notebooks", lab)
    assert len(re.findall(r"(?m)^\w+: passed", printed)) == checks > 0


# The other copies differ from their masters only in their stubs.
@pytest.mark.parametrize("commit, lab", [(FIRST, "01"), (FIRST, "07"), (SECOND, "09")])
def test_its_students_copies_run(releases, commit, lab):
    printed, checks = run(releases[commit] / "copies", lab)
    assert printed.count("not solved yet") == checks > 0


@pytest.mark.parametrize(
    "commit, pattern, points",
    [(FIRST, "0[047]*", {"00": "12", "04": "9", "07": "18"}), (SECOND, "09*", {"09": "80"})],
)
def test_its_notebooks_are_graded_as_before(releases, commit, pattern, points, tmp_path):
    done = labkit("grade", *(releases[commit] / "notebooks").glob(pattern), "--output", tmp_path)
    rows = rows_of(tmp_path / "grades.csv")
    assert {row["lab"][:2]: row["score"] for row in rows} == points, done.stdout
    assert all(row["score"] == row["max_score"] for row in rows)


@pytest.mark.parametrize("commit", [FIRST, SECOND])
def test_its_grades_open_whole(releases, commit, tmp_path):
    released(releases[commit], "grade", "copies/02-speedup.ipynb", "--output", tmp_path)
    [before] = rows_of(tmp_path / "grades.csv")
    [results] = tmp_path.glob("*/results.json")
    stored = json.loads(results.read_text())
    assert labkit("marks", tmp_path).returncode == 0
    [after] = rows_of(tmp_path / "grades.csv")
    assert (before | {"format_version": "2"}).items() <= after.items()
    assert json.loads(results.read_text()) == stored


def test_marks_that_were_typed_for_the_second_release_count(releases, tmp_path):
    shutil.copy(releases[SECOND] / "notebooks" / "02-speedup.ipynb", tmp_path / "ann.ipynb")
    released(releases[SECOND], "grade", tmp_path / "ann.ipynb", "--output", tmp_path / "grades")
    marks = tmp_path / "grades" / "marks.csv"
    [row] = rows_of(marks)
    with marks.open("w", newline="") as table:
        writer = csv.DictWriter(table, list(row))
        writer.writeheader()
        writer.writerow(row | {"mark": "4", "comment": "Nearly."})
    assert labkit("marks", tmp_path / "grades").returncode == 0
    assert rows_of(tmp_path / "grades" / "grades.csv")[0]["total"] == "9"
    assert rows_of(marks)[0]["comment"] == "Nearly."


def test_the_second_releases_roster_due_time_and_edits_still_count(releases, tmp_path):
    grades = tmp_path / "grades"
    master = releases[SECOND] / "notebooks" / "02-speedup.ipynb"
    ann = shutil.copy(master, tmp_path / "Lab_alee_poging_2025-03-02-10-00-00_a.ipynb")
    roster = tmp_path / "class.csv"
    roster.write_text("name,username\nAnn Lee,alee\nBo Kim,bkim\n")
    options = ["--roster", roster, "--due", "2025-03-01 12:00", "--output", grades]
    released(releases[SECOND], "grade", ann, *options)
    before = rows_of(grades / "grades.csv")
    before[0]["marked"] = "3"
    with (grades / "grades.csv").open("w", newline="") as table:
        writer = csv.DictWriter(table, list(before[0]))
        writer.writeheader()
        writer.writerows(before)
    assert labkit("marks", grades).returncode == 0
    assert rows_of(grades / "grades.csv") == [before[0] | {"total": "8"}, *before[1:]]

    # That release did not understand the file's name. Its row stays the same one.
    assert labkit("grade", ann, "--output", grades).returncode == 0
    after = rows_of(grades / "grades.csv")
    assert [(row["student"], row["total"], row["remarks"]) for row in after] == [
        ("alee", "8", "Late: handed in 2025-03-02 10:00."),
        ("Bo Kim", "0", "Handed in nothing."),
    ]


def test_a_folder_that_the_second_release_handed_out_is_updated_and_loses_no_edit(
    releases, tmp_path
):
    released(releases[SECOND], "release", tmp_path / "class", "00")
    mine = tmp_path / "class" / "README.md"
    mine.write_text("My own words")
    done = labkit("release", tmp_path / "class", "00", "02")
    assert done.returncode == 0, done.stderr
    assert mine.read_text() == "My own words"
    assert (tmp_path / "class" / "labkit" / "simulator").is_dir()
    assert list((tmp_path / "class").glob("labkit/runtime/virtual/*.py")) == []


SAVE_A_STUDY_AND_A_GRAPH = """
import sys, labkit as lk
times = {2: [6.0, 6.5, 9.0], 4: [4.0, 4.2, 4.1]}
lk.Study.from_timings(times, serial=10.0, cores=4).save(sys.argv[1] + "/study.json")
lk.save(lk.Graph.from_edges([0, 1, 3], [1, 2, 0], colors=[5, 5, 7, 7]), sys.argv[1] + "/graph.lkg")
"""


@pytest.mark.parametrize("commit", [FIRST, SECOND])
def test_its_studies_and_graphs_open_whole(releases, commit, tmp_path):
    command = [sys.executable, "-c", SAVE_A_STUDY_AND_A_GRAPH, tmp_path]
    subprocess.run(command, cwd=releases[commit], check=True)
    speedups = lk.Study.load(tmp_path / "study.json").table.speedup
    assert np.allclose(speedups, [1, 10 / 6.5, 10 / 4.1])
    graph = lk.load(tmp_path / "graph.lkg")
    assert graph.edges().tolist() == [[0, 1], [0, 3], [1, 2]]
    assert graph.colors.tolist() == [5, 5, 7, 7]
