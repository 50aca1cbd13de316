"""Clusters and `%%px` in a real notebook kernel."""

import subprocess

import nbformat
import pytest
from jupyter_client.manager import start_new_kernel

import labkit as lk
from labkit.grading import headless

PX = "%%px\nfrom mpi4py import MPI\nc = MPI.COMM_WORLD\n"
COUNT = (
    "print(sum('mpiexec' in ' '.join(p.cmdline()) for p in children() if p.status() != 'zombie'))"
)


@pytest.fixture(scope="module")
def cell():
    """Runs a cell and returns what it showed. Presses the stop button on seeing `stop_at`."""
    manager, client = start_new_kernel(stderr=subprocess.DEVNULL)

    def execute(source, stop_at=None):
        shown = []

        def note(message):
            content = message["content"]
            shown.append(content.get("text", "") + "\n".join(content.get("traceback", [])))
            shown.append(content.get("data", {}).get("text/plain", ""))
            if stop_at and stop_at in content.get("text", ""):
                manager.interrupt_kernel()

        client.execute_interactive(source, output_hook=note, timeout=120, stop_on_error=False)
        return "".join(shown)

    execute("import labkit as lk, psutil, sys\nchildren = psutil.Process().children")
    execute.before_any_cluster = execute("print('ipyparallel' in sys.modules)") + execute(PX)
    lines = ["%pxresult", "%pxconfig --block", "%autopx"]
    execute.lines_before_any_cluster = [execute(line) for line in lines]
    execute.px_was_defined = execute("print(get_ipython().find_line_magic('px'))")
    yield execute
    client.stop_channels()
    manager.shutdown_kernel()


def test_px_says_what_it_needs(cell):
    assert cell.before_any_cluster.startswith("False")
    assert "lk.Cluster(2)" in cell.before_any_cluster
    assert "first line of its cell" in cell("# a ring\n\n" + PX)
    assert all("lk.Cluster(2)" in shown for shown in cell.lines_before_any_cluster)
    assert cell.px_was_defined == "None\n"  # or the user's own Client would not take it


STUCK = "from mpi4py import MPI; print('in'); MPI.COMM_WORLD.recv()"
RANK = "from mpi4py import MPI; print('rank', MPI.COMM_WORLD.rank)"
WAYS_TO_WAIT = {
    "pxresult": ["%%px --noblock\n" + STUCK, "%pxresult"],
    "get": ["%%px --noblock -o later\n" + STUCK, "later.get()"],
    "local": ["%%px --local\n" + STUCK],
    "grouped": ["%%px --no-stream --group-outputs=engine\n" + STUCK],
    "autopx": ["%autopx", STUCK, "%autopx"],
    "pxconfig": ["%pxconfig --noblock", "%px " + STUCK, "%pxresult", "%pxconfig --block"],
    "activate": ["cluster.client[:].activate()", "%%px --block\n" + STUCK],
    "suffix": ["cluster.client.activate(suffix='_all')", "%px_all " + STUCK],
}


@pytest.mark.slow
@pytest.mark.parametrize("way", WAYS_TO_WAIT)
def test_a_deadlock_is_explained_however_the_cell_is_waited_for(cell, way):
    cell("cluster = lk.Cluster(2)")
    shown = "".join(map(cell, WAYS_TO_WAIT[way]))
    assert "each of ranks 0, 1 waits in recv(source=any)" in shown
    assert "[stdout:1] in" in shown


@pytest.mark.slow
def test_targets_are_watched_and_outlast_a_restart(cell):
    cell("cluster = lk.Cluster(2, magics=False)\nview = cluster.client[1]\nview.activate('_one')")
    cell("%pxconfig_one --block")
    shown = cell("%%px_one --targets 0\n" + STUCK)
    assert "rank 0 waits in recv" in shown and "ran only on rank 0" in shown
    for _ in range(2):
        shown = cell("%px_one " + RANK)
        assert "[stdout:1] rank 1" in shown and "rank 0" not in shown
        cell("view.activate('_one')")  # its engines are gone
        cell("%pxconfig_one --block")
    cell("cluster.stop()")
    for source in ("%%px_one -t 0\n1", "%px_one 1", "%autopx_one", "%pxconfig_one -t 0"):
        assert "lk.Cluster(" in cell(source)


@pytest.mark.slow
def test_waiting_for_a_rank_that_works_in_the_background_is_no_deadlock(cell):
    cell("cluster = lk.Cluster(2)")
    cell(PX + "import time")
    cell("%%px --noblock --targets 1\ntime.sleep(4)\nc.send('late', 0)")
    assert cell("%%px --targets 0\nprint(c.recv())") == "[stdout:0] late\n"
    cell("%%px --noblock\ntime.sleep(1)\nprint(c.allreduce(21))")
    assert cell("%pxresult").count("42") == 2
    cell("%%px --noblock\n1 / c.rank\nc.Barrier()")
    assert "ZeroDivisionError" in cell("%pxresult")
    assert "were stopped before" in cell("%pxresult")


def test_px_cells_explain_failures_and_recover(cell):
    cell("cluster = lk.Cluster(2)")
    deadlock = cell(PX + "print('in')\nif c.rank: c.allreduce(1)")
    assert "[stdout:1] in" in deadlock and "rank 1 waits in allreduce()" in deadlock
    assert "line 4 of the cell: if c.rank: c.allreduce(1)" in deadlock
    error = cell(PX + "1 / c.rank\nc.Barrier()")
    assert "are gone" in error and "Rank 0 raised" in error and "ZeroDivisionError" in error
    assert "same collectives" in cell(PX + "c.bcast('stale', root=c.rank)")
    assert cell(PX + "print(c.bcast('fresh'))\nkept = 7").count("fresh") == 2
    assert "Invalid rank" in cell(PX + "c.send(1, dest=5)")
    fine = cell("\n%%px\ndisplay(kept * 2)\nkept * 3")
    assert "are gone" not in fine and fine.count("14") == fine.count("21") == 2
    local = cell("from mpi4py import MPI\nprint(MPI.Is_initialized())\nMPI.COMM_WORLD.rank")
    assert local.startswith("False") and "not an MPI rank" in local


@pytest.mark.slow
def test_output_streams_from_a_cell_or_a_run_that_never_ends(cell):
    cell("cluster = lk.Cluster(2)")
    shown = cell(PX + "print('begun')\nwhile True: pass", stop_at="[stdout:1] begun")
    assert "KeyboardInterrupt" in shown
    cell("def forever(comm, part):\n    print('begun')\n    while True: pass")
    shown = cell("lk.run(forever, lk.load('karate'), cluster=cluster)", stop_at="[rank 1] begun")
    assert "KeyboardInterrupt" in shown


@pytest.mark.slow
def test_a_cluster_lives_as_long_as_it_is_wanted(cell):
    cell("cluster = lk.Cluster(1)\ncluster")  # IPython keeps the value of a cell
    cell("cluster = lk.Cluster(1)\n(lambda held: 1 / 0)(cluster)")  # and the last traceback
    cell("cluster = lk.Cluster(1)")
    assert cell(COUNT) == "1\n"
    cell("lk.Cluster(1)")
    assert "[stdout:0] 1" in cell(PX + "print(c.size)")
    assert cell(COUNT) == "2\n"
    cell("other = lk.Cluster(1)")
    assert cell(COUNT) == "2\n"
    cell("del cluster, other")
    assert cell(COUNT) == "0\n"


@pytest.mark.slow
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
    printed = ["".join(out.text for out in each.outputs) for each in notebook.cells]
    assert printed[1].count("sum 42") == 3
    assert printed[2] == "2\n"
