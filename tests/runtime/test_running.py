import numpy as np
import pytest
from numba import njit

import labkit as lk

GRAPH = lk.Graph.from_edges([0, 2], [1, 3])


@pytest.mark.parametrize(
    "arguments, options, message",
    [
        (("bsf", GRAPH), {}, "Did you mean 'bfs'"),
        ((GRAPH, "bfs"), {}, "algorithm comes first"),
        (("bfs", "web"), {}, "Expected a Graph"),
        (("bfs", GRAPH, "openmp"), {}, "serial, threads, mpi"),
        (("bfs", GRAPH), {"workers": 4}, 'choose backend="threads"'),
        (("bfs", GRAPH, "threads", 0), {}, "at least 1"),
        (("bfs", GRAPH, "threads", 2), {"damping": 1}, "options are: schedule"),
        (("bfs", GRAPH, "mpi", 2), {"partition": "metis"}, "block, balanced"),
        (("bfs", GRAPH, "mpi", 2), {"threads": 2}, "use no threads"),
        (("bfs", GRAPH), {"timeout": -1}, "positive"),
    ],
)
def test_bad_arguments_say_how_to_fix_them(arguments, options, message):
    with pytest.raises(lk.InputError, match=message):
        lk.run(*arguments, **options)


def test_more_ranks_than_engines(cluster):
    with pytest.raises(lk.InputError, match=r"lk.Cluster\(9\)"):
        lk.run("bfs", GRAPH, "mpi", 9, cluster=cluster)


def test_more_workers_than_cores_is_labelled():
    cores = lk.usable_cores()
    kinds = [lk.run("bfs", GRAPH, "threads", workers).kind for workers in (cores, cores + 1)]
    assert kinds == ["measured", "oversubscribed"]


def test_a_run_that_compiled_is_repeated_and_not_counted():
    add, calls = njit(lambda x: x + 1), []

    def mine(graph):
        calls.append(add(graph.n))
        return len(calls)

    assert [lk.run(mine, GRAPH).value for _ in "ab"] == [2, 3]


def test_a_timeout_stops_a_compiled_loop_on_threads():
    @njit
    def endless(x):
        while x > 0:
            x = x % 5 + 1
        return x

    with pytest.raises(lk.RunTimeout, match="after 2 s"):
        lk.run(lambda graph, threads: endless(threads), GRAPH, workers=2, timeout=2)
    assert lk.run("bfs", GRAPH, "threads", 2, timeout=60).value.tolist() == [0, 0, 2, 2]


def test_values_for_own_vertices_come_back_in_vertex_order(cluster):
    graph = lk.load("web:tiny")
    result = lk.run(lambda comm, part: part.degrees, graph, cluster=cluster, partition="random")
    assert np.array_equal(result.value, graph.degrees)
