import numpy as np
import pytest
from numba import njit

import labkit as lk
from labkit.runtime.host import machine
from labkit.runtime.host import threads as team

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
def test_bad_arguments_name_the_cure(arguments, options, message):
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


@pytest.mark.parametrize(
    "membership, files, quota",
    [
        ("0::/a/b", {"a/b/cpu.max": "max 100000\n", "a/cpu.max": "50000 100000\n"}, 0.5),
        ("0::/", {"cpu.max": "max 100000\n"}, None),
        (
            "3:cpu:/docker/x",
            {"cpu/cpu.cfs_quota_us": "300000\n", "cpu/cpu.cfs_period_us": "100000\n"},
            3,
        ),
        ("3:cpu:/", {"cpu/cpu.cfs_quota_us": "-1\n", "cpu/cpu.cfs_period_us": "100000\n"}, None),
    ],
)
def test_container_quotas(tmp_path, membership, files, quota):
    for name, text in (files | {"membership": membership}).items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text)
    assert machine.cgroup_quota(tmp_path, tmp_path / "membership") == quota


def test_a_rank_that_shares_a_cpu_moves_to_a_free_one_and_stays_unbound(monkeypatch):
    moves, team = [], [("a", 2), ("b", 2), ("a", 2), ("a", 0), ("a", 2), ("a", 0)]
    monkeypatch.setattr(machine.os, "sched_getaffinity", lambda _: {0, 1, 2, 3})
    monkeypatch.setattr(
        machine.os, "sched_setaffinity", lambda _, cpus: moves.append((me, {*cpus}))
    )
    for me in range(len(team)):
        machine.move_to_free_cpu(team, me)
    assert moves == [(2, {1}), (2, {0, 1, 2, 3}), (4, {3}), (4, {0, 1, 2, 3})]


def test_threads_are_woken_before_the_clock_starts_and_the_function_runs_once(monkeypatch):
    events, delays = [], [1e-3, 1e-3, 1e-6, 1e-6]  # what empty regions take: two are slow

    def empty_regions(regions):
        events.append("wake")
        return delays.pop(0)

    monkeypatch.setattr(team, "fork_and_join_seconds", empty_regions)
    monkeypatch.setattr(team, "LONGEST_WAKING", 60)
    monkeypatch.setattr(team.numba, "get_num_threads", lambda: 2)
    lk.run(lambda problem, threads: events.append("run"), None, "threads", 2)
    assert events == ["wake"] * 4 + ["run"]
