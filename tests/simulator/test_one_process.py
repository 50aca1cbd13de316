"""Virtual ranks share a process, and that does not show."""

import datetime
import os
import random
import resource
import threading
import time
import timeit
from concurrent.futures import ThreadPoolExecutor

import numba
import numpy as np
import pytest

import labkit as lk
from labkit import MPI
from labkit.runtime.worker.client import stop_workers


def project(function, problem=None, ranks=2):
    options = {"network": "ethernet", "assemble": "all", "timeout": 60}
    return lk.project(function, problem, ranks, **options).value


@numba.njit
def compiled_draw(seed):
    if seed >= 0:
        np.random.seed(seed)
    return np.random.randn()


class Dice:
    def throw(self, comm):
        random.seed(comm.rank)
        np.random.seed(comm.rank)
        drawn = [compiled_draw(comm.rank)]
        for _ in range(5):  # every second normal number is a spare one
            comm.Barrier()
            drawn += [random.gauss(0, 1), np.random.randn(), compiled_draw(-1)]
        return drawn


def test_seeded_ranks_draw_and_hash_as_real_ones_do(cluster):
    def play(comm, dice):
        return dice.throw(comm), hash("word")

    real = lk.run(play, Dice(), "mpi", 3, cluster=cluster, assemble="all").value
    assert project(play, Dice(), 3) == real
    assert len({word for _, word in real}) == 1


def test_unseeded_ranks_draw_different_numbers():
    def draw(comm, _):
        comm.Barrier()
        return random.random(), np.random.rand(), compiled_draw(-1)

    assert len(np.unique(project(draw, ranks=5))) == 15


@pytest.mark.slow
def test_a_library_that_a_rank_imports_is_each_ranks_own():
    def plot(comm, _):
        import matplotlib.pyplot as plt

        size = plt.rcParams["font.size"]
        plt.rcParams["font.size"] = 20 + comm.rank
        plt.plot([comm.rank])
        comm.Barrier()
        return size, plt.rcParams["font.size"], len(plt.gca().lines)

    stop_workers()  # the next one has not imported Matplotlib
    for _ in range(2):
        assert project(plot) == [(10, 20, 1), (10, 21, 1)]


def test_all_clocks_agree_and_cpu_time_leaves_out_sleep():
    def wait(comm, _):
        wall = [
            MPI.Wtime,
            timeit.default_timer,
            lambda: datetime.datetime.now().timestamp(),
            lambda: datetime.datetime.now(datetime.UTC).timestamp(),
            lambda: datetime.datetime.today().timestamp(),
            lambda: time.mktime(time.localtime()),
            lambda: time.clock_gettime_ns(time.CLOCK_MONOTONIC) / 1e9,
            lambda: os.times().elapsed,
        ]
        cpu = [
            time.process_time,
            time.thread_time,
            lambda: os.times().user,
            lambda: resource.getrusage(resource.RUSAGE_SELF).ru_utime,
        ]
        before = [clock() for clock in wall + cpu]
        timed = timeit.timeit(lambda: (time.sleep(1000 * comm.rank), comm.Barrier()), number=1)
        return [timed] + [clock() - then for clock, then in zip(wall + cpu, before, strict=True)]

    waiter, sleeper = project(wait)
    assert waiter == pytest.approx([1000] * 13, abs=3)
    assert sleeper == pytest.approx([1000] * 9 + [0] * 4, abs=3)


def joins(comm, _):
    thread = threading.Thread(target=lambda: comm.allreduce(1))
    thread.start()
    thread.join()


def waits_for_ever(comm, _):
    done = threading.Event()
    threading.Thread(target=lambda: (comm.Barrier(), done.set())).start()
    done.wait()


def hides_the_error(comm, _):
    with ThreadPoolExecutor(1) as pool:
        try:
            return pool.submit(comm.bcast, 1).result()
        except BaseException:
            return 0


def spawns(comm, _):
    from mpi4py.futures import MPIPoolExecutor

    with MPIPoolExecutor(1) as pool:
        return list(pool.map(abs, [-1]))


@pytest.mark.parametrize("function", [joins, waits_for_ever, hides_the_error, spawns])
def test_mpi_from_another_thread_is_refused(function):
    with pytest.raises(lk.RunError, match="MPI calls from another thread"):
        project(function)
    assert project(lambda comm, _: comm.allreduce(1)) == [2, 2]
