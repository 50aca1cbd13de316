import nbformat
import pytest
from support import shared, some_slow

from labkit.grading import copies, headless

SMALL = {"LABKIT_SMALL": "1"}


@pytest.mark.parametrize("path", copies.masters(), ids=lambda path: path.stem)
def test_a_students_copy_runs_quietly_from_top_to_bottom(path):
    """The solutions are run by the grading tests."""
    master = headless.read_notebook(path)
    nbformat.validate(master)
    assert not any(cell.get("outputs") for cell in master.cells)
    notebook = copies.for_students(master)
    sources = "".join(cell.source for cell in notebook.cells)
    assert not any(secret in sources for secret in ("SOLUTION", "HIDDEN"))
    assert sources.count("YOUR ANSWER HERE") == sum(
        "nbgrader" in cell.metadata for cell in master.cells if cell.cell_type == "markdown"
    )
    headless.execute(notebook, None, SMALL, 400)
    outputs = [output for cell in notebook.cells for output in cell.get("outputs", [])]
    assert headless.printed(notebook).count("not solved yet") == sources.count("lk.check(") > 0
    assert outputs and [o.text for o in outputs if o.get("name") == "stderr"] == []


@pytest.mark.parametrize(
    "until", some_slow(["## Which version", "## What to take"], "## What to take")
)
def test_the_connectivity_lab_on_enron(until):
    notebook = headless.read_notebook(copies.masters()[1])
    del notebook.cells[[cell.source.startswith(until) for cell in notebook.cells].index(True) :]
    headless.execute(
        notebook, None, SMALL | {"LABKIT_GRAPH": str(shared("real/email-Enron.txt.gz"))}, 400
    )
    assert "1,065 components" in headless.printed(notebook)
    assert "the largest has 33,696 vertices" in headless.printed(notebook)
