import nbformat
import pytest
from support import shared, some_slow

import labkit as lk
from labkit.grading import copies, headless

SMALL = {"LABKIT_SMALL": "1"}


def printed(cells):
    outputs = [output for cell in cells for output in cell.get("outputs", [])]
    return "".join(o.get("text", "") + "\n".join(o.get("traceback", [])) for o in outputs)


@pytest.mark.parametrize("path", copies.masters(), ids=lambda path: path.stem)
def test_a_students_copy_runs_quietly_from_top_to_bottom(path):
    """The solutions are run by the grading tests."""
    master = headless.read_notebook(path)
    nbformat.validate(master)
    assert not any(cell.get("outputs") for cell in master.cells)
    notebook = copies.for_students(master)
    sources = "".join(cell.source for cell in notebook.cells)
    assert not any(secret in sources for secret in ("SOLUTION", "HIDDEN", "report.score"))
    assert sources.count("YOUR ANSWER HERE") == sum(
        "nbgrader" in cell.metadata for cell in master.cells if cell.cell_type == "markdown"
    )
    headless.execute(notebook, None, SMALL, 400)
    outputs = [output for cell in notebook.cells for output in cell.get("outputs", [])]
    assert printed(notebook.cells).count("not solved yet") == sources.count("lk.check(") > 0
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
    assert "1,065 components" in printed(notebook.cells)
    assert "the largest has 33,696 vertices" in printed(notebook.cells)


def test_px_cells_explain_failures_and_recover():
    sources = [
        "import labkit as lk\ncluster = lk.Cluster(2)",
        "%%px\nfrom mpi4py import MPI\nc = MPI.COMM_WORLD\nprint('in')\nc.recv(source=1 - c.rank)",
        "%%px\nfrom mpi4py import MPI\nc = MPI.COMM_WORLD\n1 / c.rank\nc.Barrier()",
        "%%px\nfrom mpi4py import MPI\nprint('sum', MPI.COMM_WORLD.allreduce(21))",
        "from mpi4py import MPI\nprint(MPI.Is_initialized())\nMPI.COMM_WORLD.rank",
    ]
    notebook = nbformat.v4.new_notebook(cells=[*map(nbformat.v4.new_code_cell, sources)])
    with headless.kernel_for(notebook, None, {}) as client:
        client.allow_errors = True
        for index, cell in enumerate(notebook.cells):
            client.execute_cell(cell, index)
    _, deadlock, error, fine, local = (printed([cell]) for cell in notebook.cells)
    assert "[stdout:1] in" in deadlock and "rank 1 waits in recv(source=0)" in deadlock
    assert "line 4 of the cell: c.recv(source=1 - c.rank)" in deadlock
    assert "Rank 0 raised" in error and "ZeroDivisionError" in error
    assert fine.count("sum 42") == 2
    assert local.startswith("False") and "not an MPI rank" in local


def test_px_cells_reach_the_whole_world_of_an_attached_cluster():
    sources = [
        "import labkit as lk\ncluster = lk.Cluster(2)",
        "%%px\nfrom mpi4py import MPI\nprint('sum', MPI.COMM_WORLD.allreduce(14))",
        "print(lk.run(lambda comm, part: comm.size, lk.load('karate'), cluster=cluster).value)",
    ]
    notebook = nbformat.v4.new_notebook(cells=[*map(nbformat.v4.new_code_cell, sources)])
    with lk.Cluster(3) as theirs:
        connection = theirs.engines.folder / "security" / "ipcontroller-labkit-client.json"
        headless.execute(notebook, None, {"LABKIT_ATTACH": str(connection)}, 200)
    assert printed(notebook.cells[1:2]).count("sum 42") == 3
    assert printed(notebook.cells[2:]) == "2\n"
