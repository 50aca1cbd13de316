import time
import tracemalloc

import numpy as np
import pytest

import labkit as lk
from labkit.runtime.tracing.recorder import Recorder
from labkit.runtime.tracing.trace import Trace

GRAPH = lk.generators.grid(25)


def test_a_students_function_is_traced_unchanged(cluster):
    def mine(comm, part):
        comm.Bcast(np.zeros(10), root=1)
        comm.Gather(np.zeros(3, np.int32), np.zeros(9, np.int32), root=2)
        if comm.rank == 0:
            comm.Send(np.zeros(5, np.uint8), dest=1)
        if comm.rank == 1:
            comm.Recv(np.zeros(5, np.uint8), source=0)

    result = lk.run(mine, GRAPH, workers=3, cluster=cluster)
    assert result.trace.bytes_sent.tolist() == [[0, 5, 12], [80, 0, 92], [0, 0, 0]]
    assert result.trace.collectives == 2
    assert result.trace.seconds.sum(axis=1).max() == pytest.approx(result.seconds)


def test_a_late_rank_makes_the_others_wait(cluster):
    def late(comm, part):
        with lk.phase("meet"):
            time.sleep(0.5 * comm.rank)
            comm.Barrier()
        with lk.phase("post"):
            lk.count(7)
            comm.recv(source=0) if comm.rank else comm.send(time.sleep(0.5), dest=1)

    table = lk.run(late, GRAPH, workers=2, cluster=cluster).trace.table
    longest = table[["computing", "communicating", "waiting"]].idxmax(axis=1)
    assert [longest[r, "meet"] for r in (0, 1)] == ["waiting", "computing"]
    assert [longest[r, "post"] for r in (0, 1)] == ["computing", "waiting"]
    assert table.work.tolist() == [0, 0, 7] * 2


def test_waiting_is_exact_over_many_batches():
    """Rank 0 enters each collective 2 ms before rank 1, and both leave 1 ms later."""
    recorders = [Recorder(latest=lambda t, r=r: t + 0.002 * (1 - r)) for r in (0, 1)]
    for rank, recorder in enumerate(recorders):
        recorder.began = 0
        for i in range(5000):
            recorder.record(i / 100 + 0.007 + 0.002 * rank, (i + 1) / 100, "Barrier")
        recorder.fold()
    assert Trace.of(recorders, np.zeros((2, 2))).seconds == pytest.approx(
        np.array([[35, 5, 10], [45, 5, 0]])
    )


@pytest.mark.slow
@pytest.mark.parametrize("ranks", [1, 2])
def test_memory_stays_bounded_over_many_collectives(cluster, ranks):
    def chatter(comm, part):
        tracemalloc.start()
        for _ in range(200_000):
            comm.Barrier()
        peak = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        return peak

    result = lk.run(chatter, GRAPH, workers=ranks, cluster=cluster)
    # Keeping four numbers for every call would take 6.4 MB. The engine's other threads count too.
    assert result.trace.collectives == 200_000 and result.value < 3_000_000
    assert result.trace.slices.nbytes < 100_000


def test_threads_record_their_work():
    star = lk.Graph.from_edges([0] * 99, range(1, 100))
    result = lk.run("colorprop", star, "threads", 2, schedule="static")
    assert (result.trace.work.sum(axis=1) / len(result.trace.steps)).tolist() == [99 + 49, 50]
    assert lk.run("colorprop", star, "threads", 2, schedule="balanced").trace.imbalance == 1


def test_watching_a_search_gives_its_levels():
    path = lk.Graph.from_edges([0, 1, 2], [1, 2, 3])
    states = lk.project("bfs", path, 2, partition="cyclic", watch=True, network="ethernet").states
    assert [(state == 0).sum() for state in states] == [1, 2, 3, 4]


@pytest.mark.parametrize(
    "plot", ["timeline", "traffic", "load_balance", "phases", "owners", "steps"]
)
def test_pictures_of_a_run(cluster, plot):
    real = lk.run("colorprop", GRAPH, workers=2, cluster=cluster, watch=True)
    virtual = lk.project("bfs", GRAPH, 5, watch=True, network="ethernet")
    for result in (real, virtual):
        figure = getattr(lk.plots, plot)(result)
        figure.canvas.draw()
        assert GRAPH.name in figure.get_supxlabel()
        assert plot in ("owners", "steps") or result.kind_label in figure.axes[0].get_title()
