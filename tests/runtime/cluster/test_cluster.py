import contextlib
import ctypes
import os
import platform
import signal
import subprocess
import sys
import threading
import time
from pathlib import Path

import numpy as np
import psutil
import pytest
from numba import njit
from support import survivors

import labkit as lk

GRAPH = lk.Graph.from_edges([0, 2], [1, 3])


@njit
def spin(x):
    while x > 0:
        x = x % 5 + 1
    return x


def raises(comm, part):
    if comm.rank == 1:
        print("about to fail")
        {}["missing"]
    comm.Barrier()


def exits(comm, part):
    if comm.rank == 1:
        sys.exit(3)


def segfaults(comm, part):
    if comm.rank == 1:
        ctypes.string_at(0)
    comm.Barrier()


def is_killed(comm, part):
    if comm.rank == 1:
        os.kill(os.getpid(), signal.SIGKILL)
    comm.Barrier()


def spins(comm, part):
    spin(comm.rank)
    comm.Barrier()


def deadlocks(comm, part):
    comm.recv(source=1 - comm.rank)


def reduces_alone(comm, part):
    if comm.rank == 0:
        comm.allreduce(1)


def stuck_on_a_grid(comm, part):
    grid = comm.Split(0, -comm.rank).Create_cart([2])
    grid.Sendrecv_replace(np.zeros(1), 1 - grid.rank, 1, 1 - grid.rank, 2)


def leaves_one_waiting(comm, part):
    if comm.rank == 0:
        comm.Irecv(np.empty(1), source=1).Wait()


def mismatches(comm, part):
    if comm.rank == 0:
        comm.Bcast(np.zeros(1))


@pytest.fixture(scope="module")
def pair():
    with lk.Cluster(2) as cluster:
        yield cluster


def works(cluster):
    return lk.run("unionfind", GRAPH, "mpi", cluster=cluster).value.tolist() == [0, 0, 2, 2]


@pytest.mark.parametrize(
    "function, error, message",
    [
        (raises, lk.RunError, r'Rank 1 raised KeyError.*of raises.*\{\}\["missing"\]'),
        pytest.param(exits, lk.RunError, "Rank 1 raised SystemExit: 3", marks=pytest.mark.slow),
        pytest.param(
            segfaults,
            lk.RunError,
            r"Rank 1 crashed \(Segmentation fault\).*of segfaults",
            marks=pytest.mark.slow,
        ),
        pytest.param(is_killed, lk.RunError, "Rank 1 died.*memory", marks=pytest.mark.slow),
        (deadlocks, lk.Deadlock, r"rank 0 waits in recv\(source=1\).*1 - comm.rank.*rank 1"),
        pytest.param(
            leaves_one_waiting,
            lk.Deadlock,
            r"rank 0 waits in Irecv.*rank 1 has finished",
            marks=pytest.mark.slow,
        ),
        pytest.param(
            reduces_alone,
            lk.Deadlock,
            "rank 0 waits in allreduce.*rank 1 has finished",
            marks=pytest.mark.slow,
        ),
        pytest.param(
            stuck_on_a_grid,
            lk.Deadlock,
            r"rank 0 waits in Sendrecv_replace.*from rank 1",
            marks=pytest.mark.slow,
        ),
        pytest.param(
            mismatches,
            lk.Deadlock,
            "rank 0 called Bcast, rank 1 called nothing",
            marks=pytest.mark.slow,
        ),
    ],
)
def test_a_failure_is_explained_and_the_next_run_works(pair, function, error, message):
    with pytest.raises(error, match=f"(?s){message}"):
        lk.run(function, GRAPH, cluster=pair)
    assert works(pair)


@pytest.mark.slow
def test_a_timeout_says_where_each_rank_is_and_the_next_run_works(pair):
    # On a busy machine, both ranks would still be compiling when the time is up.
    lk.run(lambda comm, part: spin(0), GRAPH, cluster=pair)
    with pytest.raises(lk.RunTimeout, match="(?s)stopped after 3 s.*rank 0 .*rank 1 is"):
        lk.run(spins, GRAPH, cluster=pair, timeout=3)
    assert works(pair)


@pytest.mark.parametrize(
    "damages",
    [
        pytest.param(
            lambda comm, part: len([comm.Split(0) for _ in range(2000)]), marks=pytest.mark.slow
        ),
        lambda comm, part: (comm.send("stale", 1 - comm.rank), comm.Free()),
        pytest.param(
            lambda comm, part: comm.bcast("stale", root=comm.rank), marks=pytest.mark.slow
        ),
        lambda comm, part: [lk.MPI.Op.Create(max) for _ in range(30)] and lk.MPI.Finalize(),
    ],
    ids=["leaks", "frees", "two_roots", "finalizes"],
)
def test_a_run_that_damages_mpi_does_not_harm_later_ones(pair, damages):
    def correct(comm, part):
        for each in [comm.Dup() for _ in range(60)]:
            each.Free()
        return comm.allgather((comm.bcast("fresh"), comm.sendrecv("fresh", 1 - comm.rank)))

    with contextlib.suppress(lk.RunError):
        lk.run(damages, GRAPH, cluster=pair)
    for _ in range(4):  # MPI gives a freed communicator's number out again
        assert lk.run(correct, GRAPH, cluster=pair).value == [("fresh", "fresh")] * 2


def test_harmless_runs_keep_their_engines(pair):
    def compiles(comm, part):  # and so is run a second time
        return comm.bcast(njit(lambda x: x + 1)(comm.rank), root=1)

    engines = pair.engines
    assert lk.run(compiles, GRAPH, cluster=pair).value == 2
    with pytest.raises(lk.RunError, match="ZeroDivisionError"):
        lk.run(lambda comm, part: comm.allreduce(1) / 0, GRAPH, cluster=pair)
    assert works(pair) and pair.engines is engines


def test_an_interrupt_ends_a_compiled_loop(pair):
    ranks = pair.engines.ranks
    signal.signal(signal.SIGINT, signal.default_int_handler)  # a background job ignores it
    threading.Timer(2, os.kill, [os.getpid(), signal.SIGINT]).start()
    with pytest.raises(KeyboardInterrupt):
        lk.run(spins, GRAPH, cluster=pair, timeout=60)
    assert not survivors(ranks)
    assert works(pair)


def test_waiting_for_a_slow_rank_is_no_deadlock(pair):
    def slow(comm, part):
        time.sleep(3.5 * comm.rank)
        return comm.allreduce(1)

    assert lk.run(slow, GRAPH, cluster=pair).value == 2


def test_a_slow_op_is_no_deadlock(pair):
    def slow_sum(a, b):
        time.sleep(3)
        return a + b

    assert lk.run(lambda comm, n: comm.allreduce(n, slow_sum), 1, cluster=pair).value == 2


def test_engines_never_compile_what_is_cached(pair):
    def cache_counts(comm, part):
        from labkit.algorithms.centrality import score

        return sum(score.stats.cache_hits.values()), sum(score.stats.cache_misses.values())

    lk.run("centrality", club := lk.load("karate"), k=1)
    lk.run("centrality", club, cluster=pair, k=1)
    assert lk.run(cache_counts, club, cluster=pair).value == (1, 0)


def test_a_stray_message_does_not_reach_a_later_run(pair):
    def litter(comm, part):
        comm.send("stale", dest=1 - comm.rank)

    def talk(comm, part):
        return comm.sendrecv("fresh", dest=1 - comm.rank)

    lk.run(litter, GRAPH, cluster=pair)
    assert [lk.run(talk, GRAPH, cluster=pair).value for _ in range(3)] == ["fresh"] * 3


def test_a_function_travels_with_what_it_uses(cluster, capsys):
    table = np.arange(5)

    @njit
    def double(x):
        return 2 * x

    def mine(comm, part, extra):
        table[0] = comm.rank  # arrays arrive writable
        print("hello")
        return comm.gather((double(table[0]) + extra, lk.allreduce(comm, comm.rank, lk.MPI.MAX)))

    assert lk.run(mine, GRAPH, workers=2, cluster=cluster, extra=10).value == [(10, 1), (12, 1)]
    assert sorted(capsys.readouterr().out.splitlines()) == ["[rank 0] hello", "[rank 1] hello"]


@pytest.mark.slow
def test_a_graph_is_sent_once_and_dropped_with_its_object(cluster):
    def visits(comm, part):
        from labkit.runtime.problems import held

        part.visits = getattr(part, "visits", 0) + 1
        return part.visits, [each.graph.n for each in held.values() if each.graph]

    assert works(cluster)  # the first run on new engines may be made twice
    graph = lk.generators.grid(77)
    assert [lk.run(visits, graph, workers=2, cluster=cluster).value[0] for _ in "abc"] == [1, 2, 3]
    del graph
    assert 77 not in lk.run(visits, GRAPH, workers=2, cluster=cluster).value[1]


def test_engines_outside_a_run_sleep(cluster):
    def busy(comm, part):
        while time.thread_time() < part.__dict__.setdefault("began", time.thread_time()) + 1:
            pass

    assert works(cluster)
    ranks = cluster.engines.ranks
    before = np.array([sum(rank.cpu_times()[:2]) for rank in ranks])
    lk.run(busy, lk.generators.grid(4), workers=1, cluster=cluster)
    used = np.array([sum(rank.cpu_times()[:2]) for rank in ranks]) - before
    assert used[1:].max() < used[0] / 5


def test_only_loopback_is_listened_on(cluster):
    assert works(cluster)
    family = [p for reaper in cluster.engines.reapers for p in reaper.children(recursive=True)]
    sockets = [s for process in family for s in process.net_connections() if s.status == "LISTEN"]
    assert {socket.laddr.ip for socket in sockets} == {"127.0.0.1"}


def test_engines_are_light_and_the_client_is_no_rank(cluster):
    assert works(cluster)
    loaded = cluster.client[:].apply_sync(eval, "list(__import__('sys').modules)")
    assert "numba" in loaded[0] and not {"pandas", "matplotlib"} & set(loaded[0])
    assert not lk.MPI.Is_initialized()
    with pytest.raises(lk.RunError, match="%%px"):
        lk.MPI.COMM_WORLD.Get_rank()


@pytest.mark.slow
def test_nothing_outlives_a_killed_owner_even_inside_a_batch_job():
    script = (
        "import labkit as lk\nc = lk.Cluster(2)\nprint(c.engines.folder, flush=True)\n"
        "def forever(comm, part):\n    while True: pass\n"
        "lk.run(forever, lk.load('web:tiny'), cluster=c)"
    )
    env = os.environ | {"SLURM_JOBID": "1", "SLURM_NODELIST": "none", "PMI_SIZE": "7"}
    with subprocess.Popen([sys.executable, "-c", script], stdout=subprocess.PIPE, env=env) as owner:
        folder = Path(owner.stdout.readline().decode().strip())
        time.sleep(3)
        family = psutil.Process(owner.pid).children(recursive=True)
        segments = (folder / "rank-0.shm").read_text().split()
        owner.kill()
    assert len(family) >= 6 and not survivors(family)
    assert not any(map(os.path.exists, [folder, *segments]))


def test_a_foreign_launcher_is_found_out(tmp_path, monkeypatch):
    launcher = tmp_path / "mpiexec"
    launcher.write_text('#!/bin/sh\nshift 2\n"$@" &\n"$@"\n')  # two worlds of one
    launcher.chmod(0o755)
    monkeypatch.setenv("LABKIT_MPIEXEC", str(launcher))
    with pytest.raises(lk.RunError, match="each sees a world of 1"):
        lk.Cluster(2)


def test_a_launcher_that_fails_is_quoted(tmp_path, monkeypatch):
    launcher = tmp_path / "mpiexec"
    launcher.write_text("#!/bin/sh\necho 'all nodes are down' >&2\nexit 1\n")
    launcher.chmod(0o755)
    monkeypatch.setenv("LABKIT_MPIEXEC", str(launcher))
    with pytest.raises(lk.RunError, match="all nodes are down"):
        lk.Cluster(2)


@pytest.mark.skipif((sys.platform, platform.machine()) != ("linux", "x86_64"), reason="seccomp")
@pytest.mark.slow
def test_large_messages_arrive_where_process_vm_readv_is_forbidden():
    def forbid():
        """A seccomp filter, as containers have: system call 310 fails with EPERM."""
        steps = [(0x20, 0, 0, 0), (0x15, 0, 1, 310), (6, 0, 0, 0x50001), (6, 0, 0, 0x7FFF0000)]
        code = np.array(steps, "u2, u1, u1, u4")
        header = (ctypes.c_size_t * 2)(len(code), code.ctypes.data)
        no_new_privileges, seccomp, prctl = 38, 22, ctypes.CDLL(None).prctl
        assert prctl(no_new_privileges, 1, 0, 0, 0) == prctl(seccomp, 2, header, 0, 0) == 0

    command = [sys.executable, "-m", "labkit", "doctor"]
    shown = subprocess.run(command, preexec_fn=forbid, capture_output=True, text=True).stdout
    assert "8 MB (through shared memory: process_vm_readv is forbidden) arrived" in shown


def test_without_a_cluster_a_run_starts_and_stops_its_own():
    before = set(psutil.Process().children())
    assert lk.run("bfs", GRAPH, backend="mpi", workers=2).value.tolist() == [0, 0, 2, 2]
    assert not survivors(set(psutil.Process().children()) - before)
