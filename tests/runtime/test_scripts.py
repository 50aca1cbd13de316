"""Unchanged mpi4py programs. What a plain `mpiexec` makes of them is the expected value."""

import os
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from support import labkit

import labkit as lk
from labkit.runtime.cluster.launcher import find_mpiexec
from labkit.runtime.worker.supervisor import MPI_ENVIRONMENT

FOLDER = Path(__file__).parent / "programs"
PROGRAMS = sorted(file.name for file in FOLDER.glob("*.py") if file.name != "vectors.py")
SAME_ON_ANY_RANKS = ["heat_2d.py", "mandelbrot.py", "ping_pong.py", "task_farm.py", "trapezoid.py"]
START = "import sys\nfrom mpi4py import MPI\ncomm = MPI.COMM_WORLD\n"
SLOW_PROGRAMS = ("mandelbrot", "monte_carlo", "odd_even", "ping_pong", "polling", "summa")
SLOW_HABITS = ("exit", "reconfigures", "silences ranks")


def lines(text):
    return sorted(text.splitlines())


def mpiexec(ranks, *command):
    # With buffered output, each rank writes whole lines.
    environment = os.environ | MPI_ENVIRONMENT | {"PYTHONUNBUFFERED": ""}
    command = [find_mpiexec(), "-n", str(ranks), sys.executable, *command]
    return subprocess.check_output(command, env=environment, text=True, timeout=120)


@pytest.fixture
def write(tmp_path):
    def write(text, name="program.py"):
        (tmp_path / name).write_text(START + text + "\n")
        return tmp_path / name

    return write


@pytest.fixture(params=["real", "virtual"])
def run(request, cluster):
    def run(program, ranks=2, problem=None):
        if request.param == "real":
            return lk.run(program, problem, "mpi", ranks, cluster=cluster)
        return lk.project(program, problem, ranks, network="ethernet")

    return run


@pytest.mark.parametrize(
    "name",
    [
        pytest.param(name, marks=pytest.mark.slow) if name.startswith(SLOW_PROGRAMS) else name
        for name in PROGRAMS
    ],
)
def test_a_course_program_runs_unchanged(name, cluster):
    program, expected = lk.script(FOLDER / name), lines(mpiexec(4, FOLDER / name))
    assert expected
    virtual = lk.project(program, None, 4, network="ethernet")
    assert lines(virtual.value) == expected
    real = lk.run(program, None, "mpi", 4, cluster=cluster)
    assert real.value == virtual.value
    assert real.trace.bytes_sent.sum() == virtual.trace.bytes_sent.sum() > 0
    if name != "task_farm.py":  # who gets a task depends on the timing
        np.testing.assert_array_equal(real.trace.bytes_sent, virtual.trace.bytes_sent)
    many = lk.project(program, None, 64, network="ethernet")
    assert many.trace.bytes_sent.shape == (64, 64)
    assert many.trace.bytes_sent.sum() >= virtual.trace.bytes_sent.sum()
    if name in SAME_ON_ANY_RANKS:
        assert lines(many.value) == expected
    elif len(expected) >= 4:  # each rank prints a line
        assert len(set(lines(many.value))) == len(expected) + 60


def test_arguments_come_before_the_problem(write, run):
    program = lk.script(write("print(comm.rank, sys.argv[1:])"), "--steps", 3)
    assert run(program, 2, [7, "x"]).value == "".join(
        f"{rank} ['--steps', '3', '7', 'x']\n" for rank in range(2)
    )


def test_a_second_run_sees_an_edit(write, run):
    program = lk.script(write("import helper\nprint(helper.x)"))
    helper = write("x = 1", "helper.py")
    assert run(program).value == "1\n1\n"
    then = helper.stat().st_mtime
    write("x = 2", "helper.py")
    os.utime(helper, (then, then))  # Python's cache misses an edit within the same second
    assert run(program).value == "2\n2\n"
    write("import helper\nprint(-helper.x)")
    assert run(program).value == "-2\n-2\n"


def test_a_compiled_function_sees_an_edit(write, run):
    for factor in (2, 3):
        file = write(f"import numba\nK = {factor}\nprint(numba.njit(lambda x: K * x)(comm.rank))")
        assert run(lk.script(file)).value == f"0\n{factor}\n"


HABITS = {
    "silences ranks": "import os\nif comm.rank: sys.stdout = open(os.devnull, 'w')\n"
    "comm.barrier()\nprint(comm.rank)",
    "restores stdout": "sys.stdout = None\ncomm.barrier()\nsys.stdout = sys.__stdout__\nprint(comm.rank)",
    "writes bytes": "sys.stdout.buffer.write(b'%d\\n' % comm.rank)\nsys.stdout.writelines(['a\\n'])",
    "reconfigures": "sys.stdout.reconfigure(line_buffering=True)\nprint(comm.rank)",
    "atexit": "import atexit\natexit.register(lambda: print(comm.allreduce(1)))",
    "exit": "print(comm.rank)\nexit()\nprint('never')",
    "named log": "import logging\nlog = logging.getLogger('solver')\n"
    "log.addHandler(logging.StreamHandler(sys.stdout))\ncomm.barrier()\nlog.warning(comm.rank)",
    "print options": "import numpy as np\nprint(np.ones(1) / 3)\n"
    "np.set_printoptions(precision=comm.rank + 1)\ncomm.barrier()\nprint(np.ones(1) / 3)",
    "folder": "import os\nprint(os.getcwd())\nos.chdir('..')\ncomm.barrier()\nprint(os.getcwd())",
    "package": "from tools.mine import rank\ncomm.barrier()\nimport tools.mine\nprint(rank, tools.mine.rank)",
}


@pytest.mark.parametrize(
    "habit",
    [
        pytest.param(habit, marks=pytest.mark.slow) if habit in SLOW_HABITS else habit
        for habit in HABITS
    ],
)
def test_each_rank_and_each_run_is_like_a_new_process(habit, write, cluster, tmp_path):
    (tmp_path / "tools").mkdir()
    write("rank = comm.rank", "tools/mine.py")
    program = lk.script(file := write(HABITS[habit]))
    expected = lines(mpiexec(2, file))
    for _ in range(2):
        assert lines(lk.project(program, None, 2, network="ethernet").value) == expected
        assert lines(lk.run(program, None, "mpi", 2, cluster=cluster).value) == expected


@pytest.mark.parametrize(
    "where", [[], ["--project", "--network", "ethernet"]], ids=["real", "virtual"]
)
class TestCommand:
    def test_output_then_time_and_traffic(self, where):
        done = labkit(
            "script", FOLDER / "trapezoid.py", "-n", 2, *where, "--", "-n", 900, "--upper", 3
        )
        assert done.returncode == 0, done.stderr
        assert done.stdout.startswith(
            "trapezoid.py ['-n', '900', '--upper', '3'] trapezoid.py 9.0000\n"
        )
        assert done.stdout.count("9.0000") == 1
        assert "2 collectives" in done.stdout

    @pytest.mark.slow
    @pytest.mark.parametrize(
        "text, said",
        [
            (
                "print(1 / (comm.rank - 1))",
                ["Rank 1", "ZeroDivisionError", "line 4 of program.py: print"],
            ),
            ("sys.exit(3 * comm.rank)", ["Rank 1", "SystemExit: 3", "line 4"]),
            (
                "comm.recv(source=1 - comm.rank)",
                ["wait for each other", "line 4 of program.py: comm.recv"],
            ),
        ],
        ids=["error", "exit", "deadlock"],
    )
    def test_a_failure_is_explained(self, where, write, text, said):
        done = labkit("script", write(text), "-n", 2, *where)
        assert done.returncode != 0
        assert all(words in done.stderr for words in said), done.stderr
        assert "Traceback" not in done.stderr


def test_an_error_names_its_rank_and_line(write, run):
    with pytest.raises(
        lk.RunError, match=r"Rank 1 raised ZeroDiv.*\n.*line 4 of program.py: print"
    ):
        run(lk.script(write("print(1 / (comm.rank - 1))")))


def test_a_file_that_is_no_program_is_refused(write, tmp_path):
    done = labkit("script", tmp_path / "absent.py", "-n", 2)
    assert done.returncode != 0 and "There is no file" in done.stderr
    with pytest.raises(lk.InputError, match="program.py is not a Python program.*line 4"):
        lk.script(write("print 'hello'"))


@pytest.mark.slow
def test_a_study_gives_each_size_to_the_program(write, cluster, tmp_path):
    file = write("with open(sys.argv[1], 'a') as log: print(comm.size, sys.argv[2], file=log)")
    program = lk.script(file, log := tmp_path / "log")
    study = lk.scaling(program, lambda n: n, [2], sizes=[10, 20], project=[8], cluster=cluster)
    assert study.complete
    assert set(lines(log.read_text())) == {f"{p} {n}" for p in (1, 2, 8) for n in (10, 20)}


@pytest.mark.slow
def test_the_panel_takes_a_script(cluster):
    figure = lk.panel(
        lk.script(FOLDER / "trapezoid.py"), workers=4, cluster=cluster, network="ethernet"
    )
    assert "trapezoid.py" in figure.get_supxlabel()
