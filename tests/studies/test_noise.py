"""Noise on the virtual clock, and other programs on the real one."""

import contextlib
import inspect
import os
import subprocess
import sys
import time
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace

import numpy as np
import pytest

import labkit as lk
from labkit.runtime.host import disturbance
from labkit.simulator import calibration, denoising
from labkit.simulator.log import Link, LogWriter
from labkit.studies import runner

FREE = lk.Network(0, 1e30, overhead=0)
needs_linux = pytest.mark.skipif(not disturbance.can_be_noticed(), reason="this needs schedstat")


def serial(counter):
    if not inspect.isbuiltin(time.sleep):
        time.sleep(400)


def this_run(comm, counter):
    """Counts the runs on four ranks, in a file."""
    if comm.rank == 0 and comm.size == 4:
        counter.write_text(counter.read_text() + "x")
    comm.Barrier()
    return len(counter.read_text())


def study_of(program, tmp_path):
    (tmp_path / "runs").touch()
    return lk.scaling(
        program, tmp_path / "runs", [], serial=serial, project=[4], network=FREE, repeats=3
    )


def test_noise_is_taken_out_of_each_burst_before_the_ranks_wait_for_each_other(tmp_path):
    def one_rank_is_late_each_time(comm, counter):
        run = this_run(comm, counter)
        for i in range(4):
            time.sleep(100 / comm.size + 50 * (comm.rank == (run + i) % 4))
            comm.Barrier()

    row = study_of(one_rank_is_late_each_time, tmp_path).table.iloc[-1]
    assert [row.seconds, row.seconds_min] == pytest.approx([100, 300], abs=0.5)


def test_bursts_are_not_mixed_where_they_may_be_different_tasks(tmp_path):
    def farm(comm, counter):
        long_task = 1 + this_run(comm, counter) % 3
        if comm.rank:
            time.sleep(300 if comm.rank == long_task else 50)
            comm.Send(np.empty(0), 0)
        for _ in range(comm.size - 1 if comm.rank == 0 else 0):
            comm.Recv(np.empty(0), lk.MPI.ANY_SOURCE)

    assert study_of(farm, tmp_path).table.seconds.iloc[-1] == pytest.approx(300, abs=0.5)


@pytest.mark.parametrize("dynamic, seconds", [(False, 2), (True, 8)])
def test_a_threads_share_is_denoised_unless_chunks_move_between_threads(dynamic, seconds):
    def log_of(shares):
        writer = LogWriter(1, Link(), threads=2)
        writer.add_region(0, "other", shares, dynamic)
        return writer.finish(["other"])

    quiet = denoising.denoise(log_of([9, 1]), [log_of([2, 8])])
    assert quiet.replay(Link()).max() == seconds


@pytest.mark.parametrize("seed", range(5))
def test_a_run_lasts_as_long_as_its_ranks_own_clocks_say(seed):
    """Random messages of both kinds, awaited in a random order."""

    def traffic(comm, seed):
        began = lk.MPI.Wtime()
        sizes = np.random.default_rng(seed).choice([10, 5000, 20_000], (comm.size, comm.size))
        random = np.random.default_rng([seed, comm.rank])
        requests = []
        for other in random.permutation(comm.size).tolist():
            time.sleep(20 * random.random())
            requests.append(comm.Isend(np.zeros(sizes[comm.rank, other], np.uint8), other))
            requests.append(comm.Irecv(np.zeros(sizes[other, comm.rank], np.uint8), other))
        for i in random.permutation(len(requests)):
            requests[i].Wait()
            time.sleep(random.random())
        return lk.MPI.Wtime() - began

    network = lk.Network(3, 500, overhead=0.5)
    run = lk.project(traffic, seed, 5, network=network, assemble="all")
    assert run.seconds == pytest.approx(max(run.value), abs=0.05)
    assert run.reprice(network).seconds == run.seconds


def burn(seconds):
    end = time.thread_time() + seconds
    while time.thread_time() < end:
        pass


def in_a_thread(task):
    with ThreadPoolExecutor(1) as pool:
        pool.submit(task).result()


ELSEWHERE = {
    "a thread computes": lambda: in_a_thread(lambda: burn(0.2)),
    "a thread sleeps": lambda: in_a_thread(lambda: time.sleep(0.2)),
    "a child computes": lambda: subprocess.run([sys.executable, "-c", "sum(range(3 * 10**7))"]),
    "a child sleeps": lambda: os.system("sleep 0.5"),
}


@pytest.mark.parametrize("where", ELSEWHERE)
def test_work_that_the_clock_cannot_see_is_never_free(where):
    def task(*_):
        ELSEWHERE[where]()

    for backend in ("threads", "mpi"):
        with pytest.raises(lk.RunError, match="cannot be projected"):
            lk.project(task, None, 2, backend=backend, network=FREE)
    study = lk.scaling(
        lambda comm, _: None, 1, [], serial=task, project=[2], network=FREE, repeats=1
    )
    assert study.table.serial.iloc[-1] > 0.1


def test_a_little_work_in_a_child_is_counted():
    def asks_a_child(comm, _):
        time.sleep(100)
        return subprocess.run(["echo", "here"], capture_output=True, text=True).stdout

    run = lk.project(asks_a_child, None, 3, network=FREE)
    assert run.value == "here\n" and run.seconds > 100


@contextlib.contextmanager
def busy_cores():
    spin = [sys.executable, "-c", "print(flush=True)\nwhile True: pass"]
    cpus = sorted(os.sched_getaffinity(0))
    others = [subprocess.Popen(spin, stdout=subprocess.PIPE) for _ in cpus * 2]
    try:
        for other, cpu in zip(others, cpus * 2, strict=True):
            os.sched_setaffinity(other.pid, [cpu])
            other.stdout.readline()
        yield
    finally:
        for other in others:
            other.kill()
            other.communicate()


@needs_linux
def test_other_programs_are_noticed_and_waiting_is_not(cluster):
    assert not lk.run(lambda _: time.sleep(1)).disturbed
    with busy_cores():
        assert lk.run(burn, 0.1).disturbed
        on_a_rank = lk.run(lambda comm, seconds: burn(seconds), 0.1, "mpi", 1, cluster=cluster)
        assert on_a_rank.disturbed and "other programs" in repr(on_a_rank)
        assert (on_a_rank.kind, on_a_rank.kind_label) == ("measured", "disturbed")
        assert not lk.project(lambda comm, seconds: burn(seconds), 0.1, 1, network=FREE).disturbed


def test_a_disturbed_bar_of_the_breakdown_is_pale(monkeypatch, cluster):
    run_measured = runner.run_measured

    def disturbing(request, problem, cluster):
        result = replace(run_measured(request, problem, cluster), kind="measured")
        return replace(result, disturbed=result.workers == 2)

    monkeypatch.setattr(runner, "run_measured", disturbing)
    study = lk.scaling("bfs", lk.load("karate"), [1, 2], "mpi", repeats=1, cluster=cluster)
    on_one_rank, on_two = study.plot("breakdown").axes[0].containers[0]
    assert on_two.get_facecolor()[3] < on_one_rank.get_facecolor()[3] == 1


@pytest.mark.parametrize("disturbed_runs, stays", [(3, False), (99, True)])
def test_a_disturbed_run_is_made_again_a_few_times(monkeypatch, disturbed_runs, stays):
    runs = []
    run_measured = runner.run_measured

    def disturbing(request, problem, cluster):
        result = replace(run_measured(request, problem, cluster), kind="measured")
        runs.append(request.backend)
        is_hit = request.backend == "threads" and runs.count("threads") <= disturbed_runs
        return replace(result, disturbed=is_hit, seconds=9.0 if is_hit else 1.0)

    monkeypatch.setattr(runner, "run_measured", disturbing)
    study = lk.scaling("bfs", lk.load("karate"), [2], "threads", repeats=2)
    assert runs.count("threads") == (6 if stays else 5)  # a warm-up, two repeats, and the retries
    assert study.table.disturbed.tolist() == [False, stays]
    assert study.amdahl().empty == stays
    assert ("Disturbed" in study.plot("speedup").get_supxlabel()) == stays


@needs_linux
def test_a_calibration_notices_other_programs():
    with busy_cores():
        assert calibration._median_of_quiet(lambda: burn(0.05), threads=1).disturbed


def test_a_disturbed_calibration_is_never_kept(cluster, tmp_path, monkeypatch):
    if lk.usable_cores() < 2:
        pytest.skip("calibrating takes two cores")
    real = calibration.ping_pong

    def always_disturbed(comm, problem):
        return real(comm, problem)[0], True

    monkeypatch.setenv("LABKIT_CACHE", str(tmp_path))
    monkeypatch.setattr(calibration, "ping_pong", always_disturbed)
    with pytest.warns(UserWarning, match="not kept"):
        assert "busy" in lk.Network.calibrate(cluster).name
    assert calibration.recall("ranks") is None
