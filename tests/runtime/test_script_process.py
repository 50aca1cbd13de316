"""A script starts and ends as a process does. A plain `mpiexec` gives the expected values."""

import gzip
import io
import os
import subprocess
import sys
import time

import pytest
from support import labkit

import labkit as lk
from labkit.runtime.cluster.launcher import find_mpiexec
from labkit.runtime.worker import progress
from labkit.runtime.worker.supervisor import MPI_ENVIRONMENT

START = "import os, sys, time\nfrom mpi4py import MPI\ncomm = MPI.COMM_WORLD\nrank = comm.rank\n"


@pytest.fixture
def write(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)

    def write(text, name="program.py"):
        (tmp_path / name).write_text(START + text + "\n")
        return tmp_path / name

    return write


@pytest.fixture(scope="module")
def two_ranks():
    with lk.Cluster(2) as cluster:
        yield cluster


@pytest.fixture(params=["real", "virtual"])
def run(request, two_ranks):
    if request.param == "real":
        return lambda program: lk.run(program, None, "mpi", 2, cluster=two_ranks, timeout=60).value
    return lambda program: lk.project(program, None, 2, network="ethernet", timeout=60).value


HABITS = {
    "pyplot": """
from matplotlib import pyplot as plt
print(plt.get_fignums(), plt.rcParams["font.size"])
plt.rcParams["font.size"] = 20 + rank
plt.plot([rank])
comm.barrier()
print(len(plt.gca().lines), plt.rcParams["font.size"])
""",
    "pandas": """
import pandas as pd
print(pd.get_option("display.precision"))
pd.set_option("display.precision", rank)
comm.barrier()
print(pd.get_option("display.precision"))
""",
    "settings": """
import builtins, decimal, gc, multiprocessing, warnings, numpy as np
def show():
    print(os.getenv("MINE"), getattr(builtins, "mine", None), sys.getrecursionlimit() in (900, 901),
          np.geterr(), decimal.getcontext().prec, gc.isenabled(), sys.path.count("mine"))
show()
os.environ["MINE"] = str(rank)
builtins.mine = np.arange(2) + rank
sys.setrecursionlimit(900 + rank)
sys.path.append("mine")
np.seterr(all="raise")
decimal.getcontext().prec = 5 + rank
gc.disable()
multiprocessing.set_start_method("spawn")
warnings.simplefilter("error" if rank else "ignore")
comm.barrier()
show()
try:
    warnings.warn("careful")
except UserWarning:
    print(rank, "raised")
""",
    "del": """
class Noisy:
    def __del__(self):
        print(WORD, rank)
alone = Noisy()
in_a_list = [Noisy()]
in_a_list.append(in_a_list)
WORD = "gone"
comm.barrier()
""",
    "atexit": """
import atexit
@atexit.register
def never():
    print("never")
atexit.register(print, "last", rank)
atexit.register(lambda: 1 / 0)
atexit.unregister(never)
""",
    "threads": """
import threading
from concurrent.futures import ThreadPoolExecutor
comm.barrier()
threading.Timer(0.002, lambda: print("late", rank)).start()
pool = ThreadPoolExecutor(1)
pool.submit(abs, -rank)
""",
}


@pytest.mark.slow
@pytest.mark.parametrize("habit", HABITS)
def test_two_runs_print_what_mpiexec_does(habit, write, run):
    file = write(HABITS[habit])
    expected = subprocess.check_output(
        [find_mpiexec(), "-n", "2", sys.executable, file],
        env=os.environ | MPI_ENVIRONMENT | {"PYTHONUNBUFFERED": ""},
        text=True,
    )
    assert expected
    for _ in range(2):
        assert sorted(run(lk.script(file)).splitlines()) == sorted(expected.splitlines())


def test_a_seed_does_not_last_into_the_next_run(write, run):
    text = "import random, numpy as np\nprint(random.random(), np.random.rand())\n"
    program = lk.script(write(text + "random.seed(1)\nnp.random.seed(1)"))
    numbers = "".join(run(program) for _ in range(3)).split()
    assert len(set(numbers)) == 12


UNCLOSED = """
import gzip, helper, numba
class Holder:
    pass
holder = Holder()
holder.itself = holder
holder.file = gzip.open(f"cycle{rank}.gz", "wt")
packed = gzip.open(f"global{rank}.gz", "wt")
plain = open(f"global{rank}", "w")
sys.stdout = open(f"stdout{rank}", "w")
for file in holder.file, packed, plain, helper.file, sys.stdout:
    file.write("42")
comm.barrier()
"""


@pytest.mark.parametrize("more", ["", "numba.njit(lambda: 1)()"], ids=["plain", "compiled"])
def test_files_that_are_never_closed_are_complete(write, run, tmp_path, more):
    write("file = open(f'module{rank}', 'w')", "helper.py")
    run(lk.script(write(UNCLOSED + more)))
    for rank in range(2):
        for name in ("global", "module", "stdout"):
            assert (tmp_path / f"{name}{rank}").read_text() == "42"
        for name in ("global", "cycle"):
            assert gzip.decompress((tmp_path / f"{name}{rank}.gz").read_bytes()) == b"42"


def test_a_program_that_fails_keeps_what_it_wrote(write, run, tmp_path):
    with pytest.raises(lk.RunError, match="ZeroDivisionError"):
        run(lk.script(write("log = open(f'log{rank}', 'w')\nlog.write('42')\n1 / 0")))
    assert (tmp_path / "log0").read_text() == "42"


def test_a_daemon_thread_ends_with_its_program(write, run, tmp_path):
    text = """
import threading
def tick(path):
    while True:
        threading.Event().wait(0.005)  # `sleep` would count as work that is not projected
        with open(path, "a") as file:
            file.write("x")
open("ticks", "a").close()
threading.Thread(target=tick, args=[os.path.abspath("ticks")], daemon=True).start()
"""
    run(lk.script(write(text)))
    time.sleep(0.2)
    ticks = (tmp_path / "ticks").read_text()
    time.sleep(0.2)
    assert (tmp_path / "ticks").read_text() == ticks


def test_rank_0_reads_the_same_input_in_every_run(write, run, monkeypatch):
    monkeypatch.setattr(sys, "stdin", io.StringIO("7\n" + "x\n" * 100_000))
    program = lk.script(write("print(input('n? ') if rank == 0 else '', len(sys.stdin.read()))"))
    assert [run(program), run(program)] == ["n? 7 200000\n 0\n"] * 2


def test_input_that_cannot_be_had_is_explained(write, run, monkeypatch):
    monkeypatch.setattr(sys, "stdin", None)
    with pytest.raises(lk.RunError, match="standard input.*arguments"):
        run(lk.script(write("sys.stdin.read()")))


@pytest.mark.slow
def test_the_command_reads_a_pipe_that_stays_open(write):
    file = write("print('twice', 2 * comm.bcast(int(input()) if rank == 0 else None))")
    command = [sys.executable, "-m", "labkit", "script", file, "-n", "2"]
    with subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE) as process:
        process.stdin.write(b"7\n")
        process.stdin.flush()
        assert process.wait(120) == 0
        assert process.stdout.read().startswith(b"twice 14\ntwice 14\n")


@pytest.mark.slow
def test_a_pipe_gets_no_progress_notes(write):
    text = "while time.process_time() - began < 0.5:\n    pass\ncomm.barrier()"
    file = write("began = time.process_time()\n" + text)
    done = labkit("script", file, "-n", 8, "--project", "--network", "ethernet")
    assert (done.returncode, done.stderr) == (0, "")


def test_progress_notes_end_when_the_program_prints(write, monkeypatch, capsys):
    monkeypatch.setattr(progress, "is_live", lambda: True)
    monkeypatch.setattr(progress, "QUIET_SECONDS", 0)
    monkeypatch.setattr(progress, "UPDATE_SECONDS", 0)
    program = write("time.sleep(1)\nprint('hello', file=sys.stderr)\ntime.sleep(0.3)")
    lk.run(lk.script(program), None, "serial")
    before, after = capsys.readouterr().err.split("hello\n")
    assert "Running for" in before and "Running for" not in after


def test_a_script_is_not_told_to_print_in_color(write, run):
    names = ["FORCE_COLOR", "CLICOLOR_FORCE", "TERM"]
    program = lk.script(write(f"print([os.environ.get(name) for name in {names}])"))
    assert run(program) == f"{[os.environ.get(name) for name in names]}\n" * 2


def test_a_real_rank_can_terminate_its_child(write, two_ranks):
    program = write("""
import multiprocessing
child = multiprocessing.get_context("fork").Process(target=time.sleep, args=[20])
child.start()
time.sleep(0.2)
child.terminate()
child.join()
print(child.exitcode)""")
    assert (
        lk.run(lk.script(program), None, "mpi", 2, cluster=two_ranks, timeout=60).value
        == "-15\n-15\n"
    )


@pytest.mark.slow
def test_a_figure_can_be_saved_after_it_was_shown(tmp_path, monkeypatch):
    monkeypatch.delenv("MPLBACKEND")
    file = tmp_path / "draw.py"
    file.write_text(
        "import matplotlib.pyplot as plt\nplt.plot([1, 2])\nplt.show()\nprint(len(plt.gcf().axes))"
    )
    assert lk.run(lk.script(file), None, "mpi", 1).value == "1\n"
