"""What `lk.check` and `lk.find_races` say of threaded code. Marks are model-labelled."""

import re

import numpy as np
import pytest
from checking.common import pull, sweeping, verdicts
from numba import get_num_threads, get_thread_id, njit, prange

import labkit as lk

CLUB = lk.load("karate")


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
    assert f"line {line}: labels[v] = labels[u]" in text
    assert re.search(r"thread 0, iteration 1 +\| thread 1, iteration 2", text)
    assert f"writes labels[3] = 2 (line {line})" in text


def test_a_plain_write_must_not_undo_an_atomic():
    @parallel
    def push(offsets, neighbors, labels):
        updates = 0
        for u in prange(len(labels)):
            mine = labels[u]
            for v in neighbors[offsets[u] : offsets[u + 1]]:
                if lk.atomic_min(labels, v, mine) > mine:
                    labels[v] = mine
                    updates += 1
        return updates

    assert verdicts(sweeping(push))[0] == [True, True, False]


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
        (queued_twice, "A race on labels["),
        (into_a_shared_list, "A race on following"),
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


def test_a_plain_update_beside_atomic_ones_is_a_race():
    @parallel
    def corners(offsets, neighbors):
        counts = np.zeros(len(offsets) - 1, np.int64)
        for u in prange(len(counts)):
            for v in neighbors[offsets[u] : offsets[u + 1]]:
                if v > u:
                    counts[u] += 1
                    lk.atomic_add(counts, v, 1)
        return counts

    def threaded(graph, threads):
        return corners(graph.offsets, graph.neighbors)

    assert verdicts(threaded, lambda graph: graph.degrees)[0] == [True, True, False]


def test_prange_without_parallel_is_serial():
    assert verdicts(sweeping(njit(pull)))[0] == [True, False, None]


def test_a_token_parallel_loop_does_not_count():
    serial = njit(pull)

    @parallel
    def token(offsets, neighbors, labels):
        updates = 0
        for t in prange(2):
            if t == 0:
                updates += serial(offsets, neighbors, labels)
        return updates

    assert verdicts(sweeping(token))[0] == [True, False, None]


def test_races_through_helpers_views_and_shared_counters():
    @njit
    def bump(row):
        row[0] += 1

    @parallel
    def through_a_view(n):
        table = np.zeros((2, 2))
        for _ in prange(n):
            bump(table[1])
        return table

    @parallel
    def counter(n):
        queue, tail = np.zeros(n), 0
        for i in prange(n):
            queue[tail] = i
            tail += 1
        return queue

    @parallel
    def private(n):
        for i in prange(n):
            scratch = np.zeros(1)
            scratch[0] += i

    def watching(kernel):
        def threaded(graph, threads):
            return kernel(graph.n)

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
    assert passed == [True, True, False] and "A race on totals[" in text


def racy_histogram(values, bins):
    counts = np.zeros(bins, np.int64)
    for i in prange(len(values)):
        counts[values[i]] += 1
    return counts


def histogram_under_a_lock(values, bins):
    counts, lock = np.zeros(bins, np.int64), np.zeros(1, np.int64)
    for t in prange(4):
        mine = np.zeros(bins, np.int64)
        for value in values[np.int64(t) :: 4]:
            mine[value] += 1
        while not lk.compare_and_swap(lock, 0, 0, 1):
            pass
        counts[:] += mine
        lk.atomic_add(lock, 0, -1)
    return counts


def histogram_merged_with_no_lock(values, bins):
    counts = np.zeros(bins, np.int64)
    for t in prange(4):
        counts[:] += np.bincount(values[np.int64(t) :: 4], minlength=bins)
    return counts


@pytest.mark.parametrize(
    "function, safe",
    [
        (racy_histogram, False),
        (histogram_under_a_lock, True),
        (histogram_merged_with_no_lock, False),
    ],
)
def test_cases_on_threads(function, safe):
    values = np.random.default_rng(0).integers(8, size=200)
    cases = [((values, 8), np.bincount(values))]
    assert verdicts(parallel(function), cases=cases, backend="threads")[0] == [True, True, safe]


def test_a_running_maximum_in_a_scalar_is_a_race_and_a_reduction_is_none():
    @parallel
    def widest(degrees, reducing):
        lost = kept = -1
        for v in prange(len(degrees)):
            kept = max(kept, degrees[v])
            if degrees[v] > lost:
                lost = degrees[v]
        return kept if reducing else lost

    def largest_degree(graph, threads, reducing):
        return widest(graph.degrees, reducing)

    assert "A race on `lost`" in lk.find_races(largest_degree, CLUB, reducing=False).race
    assert not lk.find_races(largest_degree, CLUB, reducing=True).race


def test_an_error_with_no_message_is_still_wrong():
    def raises(graph):
        raise lk.InputError()

    assert lk.check(raises, "bfs", worth=5).score() == 0
