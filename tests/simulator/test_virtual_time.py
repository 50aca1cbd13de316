"""Virtual ranks and threads advance in the order of projected time. `sleep` stands for work."""

import time

import numpy as np
import pytest
from numba import get_thread_id, njit, prange

import labkit as lk
from labkit import MPI

IDEAL = lk.Network(0, 1e30, overhead=0)


def first_come(comm, how):
    """The higher the rank, the sooner it sends."""
    if comm.rank:
        time.sleep(100 * (comm.size - comm.rank))
        return comm.send(comm.rank, 0)
    senders, status = range(1, comm.size), MPI.Status()
    if how == "recv":
        return [comm.recv() for _ in senders]
    if how == "probe":
        return [comm.probe(status=status) and comm.recv(source=status.source) for _ in senders]
    requests = [comm.irecv(source=rank) for rank in senders]
    return [MPI.Request.waitany(requests)[1] for _ in senders]


@pytest.mark.parametrize("how", ["recv", "probe", "waitany"])
def test_the_first_to_arrive_is_seen_first(how):
    result = lk.project(first_come, how, 5, network=IDEAL)
    assert result.value == [4, 3, 2, 1] and result.seconds == pytest.approx(400, abs=5)
    with pytest.warns(UserWarning, match="depends on the network"):
        result.reprice("ethernet")


def test_the_network_decides_what_arrives_first():
    def race(comm, _):
        if comm.rank == 0:
            return [len(comm.recv()), len(comm.recv())]
        time.sleep(100 * comm.rank)
        comm.send(bytes(4 - comm.rank), 0)

    def late_large(comm, _):
        if comm.rank:
            time.sleep(100 * comm.rank)
            return comm.Send(np.zeros(1000 // comm.rank**8, np.uint8), 0)
        requests = [comm.Irecv(np.empty(1000, np.uint8), rank) for rank in (1, 2)]
        time.sleep(500)
        done = [request.Test() for request in requests]
        MPI.Request.Waitall(requests)
        return done

    assert lk.project(race, None, 3, network=IDEAL).value == [3, 2]
    assert lk.project(late_large, None, 3, network=IDEAL).value == [True, True]
    assert not lk.project(late_large, None, 3, network=lk.Network(0, 1)).value[0]


def test_every_clock_tells_the_projected_time():
    def waits(comm, _):
        clocks = MPI.Wtime, time.time, time.perf_counter, time.monotonic
        before = [clock() for clock in clocks]
        time.sleep(1000 * comm.rank)
        comm.Barrier()
        return [clock() - then for clock, then in zip(clocks, before, strict=True)]

    assert lk.project(waits, None, 4, network=IDEAL).value == pytest.approx([3000] * 4, abs=5)


@pytest.mark.slow
def test_a_search_that_polls_between_steps_is_no_deadlock():
    def search(comm, steps):
        for step in range(steps):
            if comm.Iprobe(tag=9):
                return step
        return steps

    assert lk.project(search, 40_000, 2, network=IDEAL).value == 40_000


def test_each_rank_has_random_numbers_of_its_own():
    def draws(comm, _):
        import random

        np.random.seed(comm.rank)
        random.seed(comm.rank)
        return [(np.random.randn(), random.random(), comm.Barrier())[:2] for _ in range(3)]

    for rank, drawn in enumerate(lk.project(draws, None, 3, network=IDEAL, assemble="all").value):
        assert [pair[0] for pair in drawn] == np.random.RandomState(rank).randn(3).tolist()
        python = __import__("random").Random(rank)
        assert [pair[1] for pair in drawn] == [python.random() for _ in range(3)]


@njit(parallel=True)
def owners(n):
    who, total = np.empty(n, np.int64), 0
    for i in prange(n):
        who[i] = get_thread_id()
        total += i
    return who, total


def test_virtual_threads_take_the_shares_that_real_ones_would():
    result = lk.project(lambda n, threads: owners(n), 64, 16)
    assert result.value[0].tolist() == np.repeat(range(16), 4).tolist() and result.value[1] == 2016
    assert result.backend == "threads" and "upper bound" in repr(result)
    assert result.trace.seconds.sum(axis=1) == pytest.approx([result.seconds] * 16)
    assert result.reprice("ethernet").seconds == result.seconds
    assert lk.plots.timeline(result).axes[0].get_ylabel() == "thread"
    assert len(lk.plots.load_balance(result).axes[0].patches) == 16


@pytest.mark.parametrize("name", lk.ALGORITHMS)
def test_every_algorithm_on_virtual_threads(name):
    graph, options = lk.generators.colored(300, 3000), lk.ALGORITHMS[name].example
    assert lk.project(name, graph, 7, backend="threads", **options).verify()


def test_dynamic_chunks_go_to_all_virtual_threads():
    result = lk.project("pagerank", lk.load("web:small"), 8, backend="threads", schedule="dynamic")
    assert result.trace.work.sum(axis=1).all()


def test_ranks_by_threads_and_a_study_of_both_backends():
    graph = lk.load("social:tiny")
    hybrid = lk.project("triangles", graph, 3, threads=4, network="ethernet")
    assert hybrid.verify() and len(hybrid.trace.work) == 12 and "upper bound" in repr(hybrid)
    study = lk.scaling("colorprop", graph, [64], project=True, network="ethernet", repeats=1)
    assert study.table.query("kind == 'projected'").backend.tolist() == ["threads", "mpi"]
    assert "upper bound" in study.reprice("infiniband").caption
