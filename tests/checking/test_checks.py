"""The judge is called directly here. tests/classroom/test_grading.py goes through its own process."""

import re

import numpy as np
import pytest
from numba import get_num_threads, get_thread_id, njit, prange

import labkit as lk
from labkit.algorithms import colorprop
from labkit.checking.exercise import Exercise
from labkit.checking.judge import judge

CLUB = lk.load("karate")


def verdicts(function, expected="colorprop", atomics=True, max_bytes=None):
    backend = lk.Algorithm.of(function).backends[0]
    report = judge(Exercise(function, backend, expected, None, atomics, max_bytes, False))
    return [verdict.passed for verdict in report.verdicts.values()], repr(report)


def sweeping(sweep):
    def threaded(graph, threads):
        labels = np.arange(graph.n)
        while sweep(graph.offsets, graph.neighbors, labels):
            pass
        return labels

    return threaded


def pull(offsets, neighbors, labels):
    updates = 0
    for u in prange(len(labels)):
        for v in neighbors[offsets[u] : offsets[u + 1]]:
            if labels[v] < labels[u]:
                labels[u] = labels[v]
                updates += 1
    return updates


def racy_push(offsets, neighbors, labels):
    updates = 0
    for u in prange(len(labels)):
        for v in neighbors[offsets[u] : offsets[u + 1]]:
            if labels[u] < labels[v]:
                labels[v] = labels[u]
                updates += 1
    return updates


def atomic_push(offsets, neighbors, labels):
    changed = np.zeros(1)
    for u in prange(len(labels)):
        for v in neighbors[offsets[u] : offsets[u + 1]]:
            if lk.atomic_min(labels, v, labels[u]) > labels[u]:
                changed[0] = 1
    return changed[0]


parallel = njit(parallel=True)


def test_a_pull_is_benign():
    passed, text = verdicts(sweeping(parallel(pull)), atomics=False)
    assert passed == [True] * 3 and "benign" in text


def test_a_race_names_two_iterations_the_element_and_the_line():
    passed, text = verdicts(sweeping(parallel(racy_push)))
    assert passed == [True, True, False] and "A race on labels[3]" in text
    line = racy_push.__code__.co_firstlineno + 5
    assert all(
        f"iteration {i} writes it at line {line}: labels[v] = labels[u]" in text for i in (1, 2)
    )


def test_atomics_are_clean_unless_forbidden():
    function = sweeping(parallel(atomic_push))
    assert verdicts(function)[0] == [True] * 3
    passed, text = verdicts(function, atomics=False)
    assert passed == [True, True, False] and "forbids atomics" in text


def test_a_pull_is_no_answer_where_a_push_is_asked_for():
    assert verdicts(sweeping(parallel(atomic_push)), atomics="required")[0] == [True] * 3
    assert verdicts(sweeping(parallel(racy_push)), atomics="required")[0] == [True, True, False]
    passed, text = verdicts(sweeping(parallel(pull)), atomics="required")
    assert not any(passed) and "is a pull" in text


def into_rows_by_thread(offsets, neighbors, labels, queue, root):
    rows = np.full((get_num_threads(), len(labels)), -1)
    sizes = np.zeros(8 * get_num_threads(), np.int64)
    for i in prange(len(queue)):
        me = get_thread_id()
        row = rows[me]
        for v in neighbors[offsets[queue[i]] : offsets[queue[i] + 1]]:
            if lk.compare_and_swap(labels, v, -1, root):
                row[sizes[8 * me]] = v
                sizes[8 * me] += 1
    return rows.ravel()[rows.ravel() >= 0]


def by_flags(offsets, neighbors, labels, queue, root):
    flags = np.zeros(len(labels), np.bool_)
    for i in prange(len(queue)):
        for v in neighbors[offsets[queue[i]] : offsets[queue[i] + 1]]:
            if labels[v] == -1:
                labels[v], flags[v] = root, True
    return np.flatnonzero(flags)


def queued_twice(offsets, neighbors, labels, queue, root):
    following, size = np.empty(len(labels), np.int64), np.zeros(1, np.int64)
    for i in prange(len(queue)):
        for v in neighbors[offsets[queue[i]] : offsets[queue[i] + 1]]:
            if labels[v] == -1:
                labels[v] = root
                following[lk.atomic_add(size, 0, 1)] = v
    return following[: size[0]]


def into_a_shared_list(offsets, neighbors, labels, queue, root):
    following = [0][:0]
    for i in prange(len(queue)):
        for v in neighbors[offsets[queue[i]] : offsets[queue[i] + 1]]:
            if lk.compare_and_swap(labels, v, -1, root):
                following.append(v)
    return np.array(following)


@pytest.mark.parametrize(
    "level, race",
    [
        (into_rows_by_thread, ""),
        (by_flags, ""),
        (queued_twice, "A race on labels[3]"),
        (into_a_shared_list, "A race on `following`"),
    ],
)
def test_the_ways_in_which_students_write_a_level(level, race):
    kernel = parallel(level)

    def search(graph, threads):
        labels = np.full(graph.n, -1)
        for root in range(graph.n):
            if labels[root] == -1:
                labels[root], queue = root, np.array([root])
                while len(queue):
                    queue = kernel(graph.offsets, graph.neighbors, labels, queue, root)
        return labels

    passed, text = verdicts(search, "bfs")
    assert passed == [True, True, not race] and race in text, text


def test_a_lost_update_over_two_lines_is_a_race():
    @parallel
    def counts(offsets, neighbors):
        found = np.zeros(len(offsets) - 1, np.int64)
        for u in prange(len(found)):
            for v in neighbors[offsets[u] : offsets[u + 1]]:
                old = found[v]
                found[v] = old + 1
        return found

    def threaded(graph, threads):
        return counts(graph.offsets, graph.neighbors)

    passed, text = verdicts(threaded, lambda graph: graph.degrees)
    assert passed == [True, True, False] and "A race on found[" in text
    assert "A race on found[" in lk.find_races(threaded, CLUB).race


def test_beginners_slips_get_a_hint():
    def forgets(graph):
        graph.m + 0

    def swapped(part, comm):
        return 0

    text = verdicts(forgets, lambda graph: graph.m)[1]
    assert "`return` missing" in text and "colors" not in text
    assert "colors=[" in verdicts(forgets, lambda graph: graph.colors.sum())[1]
    assert "or (comm, part)" in repr(lk.check(swapped, "bfs"))


def test_prange_without_parallel_is_serial():
    assert verdicts(sweeping(njit(pull)))[0] == [True, False, False]


def test_a_token_parallel_loop_does_not_count():
    serial = njit(pull)

    @parallel
    def token(offsets, neighbors, labels):
        updates = 0
        for t in prange(2):
            if t == 0:
                updates += serial(offsets, neighbors, labels)
        return updates

    assert verdicts(sweeping(token))[0] == [True, False, False]


def test_races_through_helpers_views_and_shared_counters():
    @njit
    def bump(row):
        row[0] += 1

    @parallel
    def through_a_view(n):
        table = np.zeros((2, 2))
        for _ in prange(n):
            bump(table[1])

    @parallel
    def counter(n):
        queue, tail = np.zeros(n), 0
        for i in prange(n):
            queue[tail] = i
            tail += 1

    @parallel
    def private(n):
        for i in prange(n):
            scratch = np.zeros(1)
            scratch[0] += i

    def watching(kernel):
        def threaded(graph, threads):
            kernel(graph.n)

        return lk.find_races(threaded, CLUB)

    assert "A race on row[0]" in watching(through_a_view).race
    assert "A race on `tail`" in watching(counter).race
    assert repr(watching(private)) == "No race."


def test_a_read_that_needs_the_new_value_is_a_race():
    @parallel
    def running_total(offsets, neighbors):
        totals = np.zeros(len(offsets), np.int64)
        for u in prange(len(offsets) - 1):
            totals[u + 1] = totals[u]
            for _ in neighbors[offsets[u] : offsets[u + 1]]:
                totals[u + 1] += 1
        return totals

    def threaded(graph, threads):
        return running_total(graph.offsets, graph.neighbors)

    passed, text = verdicts(threaded, lambda graph: graph.offsets)
    assert passed == [True, True, False] and "old value gives a wrong answer" in text


def test_a_wrong_answer_is_cut_down_to_the_smallest_graph():
    def one_hop(graph):
        return np.array([min([u, *graph.neighbors_of(u)]) for u in range(graph.n)])

    passed, text = verdicts(one_hop)
    assert passed == [False] and re.search(
        r"wrong vertex: value\[[12]\] is 1, and should be 0", text
    )
    assert re.search(r"from_edges\(\[., .\], \[., .\], n=3", text)  # a path of three


def calls_run(graph):
    return lk.run("bfs", graph).value


def calls_a_kernel(graph, threads):
    labels = np.arange(graph.n, dtype=np.int32)
    while colorprop.pull(graph.offsets, graph.neighbors, labels, labels):
        pass
    return labels


def calls_in_disguise(graph):
    return next(map(colorprop.serial, [graph]))


def calls_on_ranks(comm, part):
    return colorprop.mpi(comm, part)


@pytest.mark.parametrize(
    "function", [calls_run, calls_a_kernel, calls_in_disguise, calls_on_ranks, colorprop.threaded]
)
def test_a_ready_made_solution_earns_nothing(function):
    passed, text = verdicts(function)
    assert not any(passed) and "ready-made" in text


def test_a_bad_index_and_an_endless_loop_are_caught_before_they_are_compiled():
    @njit
    def beyond(offsets):
        return offsets[len(offsets)]

    def reads_beyond(graph):
        return beyond(graph.offsets)

    assert "IndexError" in verdicts(reads_beyond)[1]
    assert (
        "A loop does not end" in verdicts(sweeping(njit(lambda offsets, neighbors, labels: 1)))[1]
    )


def edges_by_gathering(comm, part):
    return len(np.concatenate(comm.allgather(part.neighbors))) // 2


def edges_by_counting(comm, part):
    return comm.allreduce(len(part.neighbors)) // 2


SHARED = {}


def edges_through_a_global(comm, part):
    SHARED[comm.rank] = len(part.neighbors)
    comm.Barrier()
    return sum(SHARED.values()) // 2


def edges_in_a_deadlock(comm, part):
    return comm.recv(source=(comm.rank + 1) % comm.size) + len(part.neighbors)


@pytest.mark.parametrize(
    "function, max_bytes, passed, message",
    [
        (edges_by_counting, 1000, [True, True, True], "passed"),
        (edges_by_counting, 10, [True, True, False], "10 are allowed"),
        (edges_by_gathering, None, [True, False, True], "enough for a rank's"),
        (edges_through_a_global, None, [False, True, False], "neither sends nor receives"),
        (edges_in_a_deadlock, None, [False, False, False], "rank 0 waits in recv(source=1)"),
    ],
)
def test_how_ranks_got_their_answer(function, max_bytes, passed, message):
    found, text = verdicts(function, lambda graph: graph.m, max_bytes=max_bytes)
    assert found == passed and message in text


def test_a_check_survives_what_only_compiled_code_does(monkeypatch):
    @njit
    def spin(n):
        while n > 50:  # the Python form sees only small graphs
            n = n % 7 + 51
        return n

    monkeypatch.setenv("LABKIT_CHECK_SECONDS", "6")
    report = lk.check(lambda graph: spin(graph.n), lambda graph: graph.n)
    assert not report and report.score(5) == 0 and "stopped after 6 s" in repr(report)
