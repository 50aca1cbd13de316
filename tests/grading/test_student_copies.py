"""What is handed out: students' copies, and releases."""

import copy

import nbformat
import pytest
from grading.samples import (
    LAB,
    MASTER,
    put,
)
from support import ROOT, labkit

import labkit as lk
from labkit.grading import student_copies


@pytest.mark.parametrize(
    "marker",
    [
        "### BEGIN HIDDEN TEST",
        "# begin hidden tests",
        "## START_SOLUTION",
        "=== Begin marking scheme ===",
    ],
)
def test_a_misspelt_marker_hands_nothing_out(marker):
    own = copy.deepcopy(MASTER)
    own.cells[2].source += "\n## Start solutions early"
    assert "Start solutions" in student_copies.for_students(own).cells[2].source
    own.cells[1].source += f"\n{marker}\nassert double(771) == 1542"
    with pytest.raises(lk.InputError, match=f"Cell 2 .*{marker}"):
        student_copies.for_students(own)


@pytest.mark.slow
def test_a_release_has_no_answers_and_takes_more_labs_later(tmp_path):
    own = copy.deepcopy(MASTER)
    own.cells[
        1
    ].source += "\n### BEGIN HIDDEN TESTS\nassert double(771) == 1542\n### END HIDDEN TESTS"
    put(tmp_path, {"own.ipynb": nbformat.writes(own)})
    assert labkit("release", "class", "00", "own.ipynb", cwd=tmp_path).returncode == 0
    folder = tmp_path / "class"
    everything = b"".join(path.read_bytes() for path in folder.rglob("*") if path.is_file())
    for secret in (
        "BEGIN SOLUTION",
        "larger += v > u",
        "waits forever",
        "== 1542",
        "By definition.",
    ):
        assert secret.encode() not in everything
    assert labkit("init", "my-labs", cwd=folder, env={"PYTHONPATH": str(folder)}).returncode == 0
    assert "def threaded_peaks" in (work := folder / "my-labs" / f"{LAB}.ipynb").read_text()
    put(folder, {f"my-labs/{LAB}.ipynb": "my work", "README.md": "our course"})
    assert "kept README.md" in labkit("release", "class", "02", cwd=tmp_path).stdout
    labkit("init", "my-labs", cwd=folder, env={"PYTHONPATH": str(folder)})
    assert len(list(work.parent.glob("*.ipynb"))) == 3 and work.read_text() == "my work"
    assert "holds other files" in labkit("release", ROOT).stderr


@pytest.mark.slow
def test_an_instructors_own_master_gets_a_students_copy(tmp_path, own_master):
    assert labkit("init", tmp_path / "out", "--master", own_master).returncode == 0
    [made] = (tmp_path / "out").iterdir()
    assert "sqrt" not in made.read_text() and "NotImplementedError" in made.read_text()
    assert "master itself" in labkit("init", tmp_path, "--master", own_master).stderr
