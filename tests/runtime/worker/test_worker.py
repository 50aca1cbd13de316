"""A slip in a protected run is explained, and costs nothing."""

import importlib
import os
import signal
import sys
import threading
import time

import numpy as np
import psutil
import pytest
from numba import njit, prange
from support import survivors

import labkit as lk
from labkit.runtime.worker.client import the_worker
from labkit.runtime.worker.supervisor import Supervisor

CLUB = lk.load("karate")
pytestmark = pytest.mark.usefixtures("protected")


@njit(parallel=True)
def far_write(neighbors):
    counts = np.zeros(10, np.int64)
    for e in prange(len(neighbors)):
        counts[-(10**9) * (neighbors[e] == 5)] += 1
    return counts


@njit
def far_atomic(neighbors):
    counts = np.zeros(7, np.int64)
    lk.atomic_add(counts, len(neighbors) * 10**9, 1)
    return counts


@njit
def endless(x):
    while x > 0:
        x = x % 5 + 1
    return x


def test_a_bad_index_is_shown_with_its_line_and_the_size():
    shown = (
        r"Index -1,000,000,000 is outside an array of size 10, at line \d+ of far_write.*counts\[-"
    )
    with pytest.raises(lk.RunError, match=shown):
        lk.run(lambda graph, threads: far_write(graph.neighbors), CLUB, workers=2)
    assert lk.run("triangles", CLUB).value == 45


@pytest.mark.parametrize("ranks", ["virtual", pytest.param("real", marks=pytest.mark.slow)])
def test_a_bad_index_on_a_rank_is_found_inside_a_helper(ranks):
    def mine(comm, n):
        return far_atomic(np.zeros(n)) if comm.rank else None

    with pytest.raises(lk.RunError, match="Index 3,000,000,000 .* size 7.*lk.atomic_add"):
        lk.run(mine, 3, "mpi", 2) if ranks == "real" else lk.project(mine, 3, 2, network="ethernet")


def test_an_interrupt_ends_a_compiled_loop_and_says_where(capsys):
    def mine(n):
        endless(0)
        print("started")
        return endless(n)

    def press_stop():  # only once the output has streamed
        while "started" not in capsys.readouterr().out:
            time.sleep(0.05)
        os.kill(os.getpid(), signal.SIGINT)

    signal.signal(signal.SIGINT, signal.default_int_handler)  # a background job ignores it
    worker = psutil.Process(lk.run(lambda _: os.getpid(), 0).value)
    threading.Thread(target=press_stop, daemon=True).start()
    with pytest.raises(KeyboardInterrupt) as caught:
        lk.run(mine, 1, timeout=60)
    assert "return endless(n)" in caught.value._render_traceback_()[0]
    assert not survivors([worker])


def test_errors_and_exits_are_explained():
    with pytest.raises(lk.RunError, match=r"(?s)ZeroDivisionError.*1 / n"):
        lk.run(lambda n: 1 / n, 0)
    with pytest.raises(lk.RunError, match="SystemExit: 3"):
        lk.run(lambda n: sys.exit(n), 3)
    with pytest.raises(lk.InputError, match="cannot go to another process"):
        lk.run(lambda n: (i for i in range(n)), 3)


def test_compiled_code_stays_compiled_until_a_helper_changes():
    names = {"njit": njit, "__name__": "__main__"}
    exec("@njit\ndef helper(x): return x + 1\n@njit\ndef outer(x): return helper(x)", names)
    outer = names["outer"]

    def mine(n):
        return len(outer.signatures), outer(n)

    lk.run(mine, 1)
    assert lk.run(lambda n: len(outer.signatures), 1).value == 1
    exec("@njit\ndef helper(x): return x + 2", names)
    assert lk.run(lambda n: len(outer.signatures), 1).value == 0
    assert lk.run(mine, 1).value == (1, 3)


def test_a_problem_goes_there_once_and_again_when_it_changes(monkeypatch):
    sent, call = [], the_worker().call

    def spy(function, *limits):
        sent.append(function.func.__name__)
        return call(function, *limits)

    monkeypatch.setattr(the_worker(), "call", spy)
    numbers, graph = np.arange(5), lk.generators.colored(9, 12)
    assert [lk.run(lambda a: a.sum(), numbers).value for _ in "ab"] == [10, 10]
    assert sent.count("hold") == 1
    numbers[0] = 7
    assert lk.run(lambda a: a.sum(), numbers).value == 17
    lk.run(lambda g: g.colors.fill(3), graph)
    assert lk.run(lambda g: g.colors.tolist(), graph).value == graph.colors.tolist()
    graph.colors[:] = 8
    assert lk.run(lambda g: g.colors.sum(), graph).value == 72


def test_a_helper_file_is_used_as_it_is_now(tmp_path, monkeypatch):
    monkeypatch.syspath_prepend(tmp_path)
    (file := tmp_path / "my_helper.py").write_text("STEP = 1\ndef add(x): return x + STEP\n")
    helper = importlib.import_module("my_helper")

    def imports_it(n):
        import my_helper

        return my_helper.add(n)

    def changes_it(n):
        helper.STEP += 1
        return helper.add(n)

    helper.STEP = 10
    assert (lk.run(changes_it, 1).value, lk.run(imports_it, 1).value) == (12, 2)
    file.write_text("def add(x): return x + 500\n")
    os.utime(file, (0, 1))
    assert lk.run(imports_it, 1).value == 501
    del sys.modules["my_helper"]


def test_a_value_of_ones_own_class_comes_back_and_the_class_is_unharmed():
    names = {"SCALE": 2, "__name__": "__main__"}
    exec("class Box:\n    def size(self): return SCALE", names)
    value = lk.run(lambda box: box, names["Box"]()).value
    names["SCALE"] = 3
    assert type(value) is names["Box"] and value.size() == 3


def test_only_an_unprotected_function_changes_its_callers_variables():
    seen = []
    lk.run(lambda n: seen.append(n), 1)
    lk.protect(False)
    lk.run(lambda n: seen.append(n), 2)
    assert seen == [2]


def test_each_virtual_rank_has_globals_of_its_own():
    seen = []

    def mine(comm, n):
        seen.append(comm.rank)
        return comm.gather(seen)

    assert lk.project(mine, 0, 3, network="ethernet").value == [[0], [1], [2]] and not seen


@pytest.mark.parametrize("grandchild", [False, True])
def test_a_limit_on_memory_covers_processes_that_start_later(grandchild):
    hungry = "import time; time.sleep(1.5); kept = b'x' * 2**28; time.sleep(60)"
    child = [sys.executable, "-c", hungry]
    parent = [
        sys.executable,
        "-c",
        f"import subprocess, time; time.sleep(1); subprocess.run({child})",
    ]
    supervisor = Supervisor()
    command = supervisor.command(*(parent if grandchild else child))
    supervisor.reapers.append(psutil.Popen(command))
    with pytest.raises(lk.RunError, match="using over 100 MB"):
        supervisor.wait(time.sleep, timeout=50, memory=100 << 20)
    assert not supervisor.alive
