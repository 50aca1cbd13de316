"""What `lk.check` and `lk.find_races` say of right and wrong answers. Marks are model-labelled."""

import re
import subprocess
import sys

import numpy as np
import pytest
from numba import get_num_threads, get_thread_id, njit, prange
from support import shared

import labkit as lk
from labkit.algorithms import colorprop

CLUB = lk.load("karate")


def verdicts(function, expected="colorprop", **how):
    report = lk.check(function, None if "cases" in how else expected, **how)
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


def test_a_wrong_answer_is_cut_down_to_the_smallest_graph():
    def one_hop(graph):
        return np.array([min([u, *graph.neighbors_of(u)]) for u in range(graph.n)])

    passed, text = verdicts(one_hop)
    assert passed == [False] and re.search(r"entry result\[[12]\] is 1, and should be 0", text)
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
        (edges_by_gathering, None, [True, False, True], "as if the graph were gathered"),
        (edges_through_a_global, None, [False, True, False], "neither sends nor receives"),
        (edges_in_a_deadlock, None, [False, None, None], "rank 0 waits in recv("),
    ],
)
def test_how_ranks_got_their_answer(function, max_bytes, passed, message):
    found, text = verdicts(function, lambda graph: graph.m, max_bytes=max_bytes)
    assert found == passed and message in text


def test_a_check_survives_what_only_compiled_code_does(monkeypatch):
    @njit
    def spin(n):
        while n > 2000:  # the Python form sees only smaller graphs
            n = n % 7 + 2001
        return n

    monkeypatch.setenv("LABKIT_CHECK_SECONDS", "6")
    report = lk.check(lambda graph: spin(graph.n), lambda graph: graph.n)
    assert not report and report.score(5) == 0 and "stopped after 6 s" in repr(report)


def test_wrong_on_one_worker_earns_nothing_for_its_structure():
    def constant(comm, part):
        return comm.allreduce(len(part.neighbors)) * 0 + 1

    passed, text = verdicts(constant, lambda graph: graph.m)
    assert passed == [False, None, None] and text.count("not tested") == 2


def ring_that_counts_on_buffering(comm, part):
    total = passing = len(part.neighbors)
    for _ in range(comm.size - 1):
        comm.send(passing, dest=(comm.rank + 1) % comm.size)
        total += (passing := comm.recv(source=(comm.rank - 1) % comm.size))
    return total // 2


def buffer_used_again_too_soon(comm, part):
    mine, total = np.array([len(part.neighbors)]), len(part.neighbors)
    if comm.rank:
        request = comm.Isend(mine, 0)
        mine[0] = -1
        return request.Wait()
    for source in range(1, comm.size):
        comm.Recv(mine, source)
        total += mine[0]
    return total // 2


def counts_on_the_order_of_arrival(comm, part):
    if comm.rank:
        return comm.send(part.degrees, 0)
    return np.concatenate([part.degrees, *(comm.recv() for _ in range(comm.size - 1))])


@pytest.mark.parametrize(
    "function, expected, message",
    [
        (ring_that_counts_on_buffering, lambda graph: graph.m, "only if MPI buffers"),
        (buffer_used_again_too_soon, lambda graph: graph.m, "Wait"),
        (counts_on_the_order_of_arrival, lambda graph: graph.degrees, "should be"),
    ],
)
def test_what_mpi_does_not_promise(function, expected, message):
    passed, text = verdicts(function, expected)
    assert passed[0] is False and message in text


def test_gathering_in_small_pieces_shares_no_work():
    def piece_by_piece(comm, part):
        lists = []
        for u in range(part.n):
            owner = int(part.owner(u))
            mine = part.neighbors_of(part.local(u)) if owner == comm.rank else None
            lists.append(comm.bcast(mine, owner))
        return sum(v > u for u, its in enumerate(lists) for v in its)

    assert verdicts(piece_by_piece, lambda graph: graph.m)[0] == [True, False, True]


def midpoints(n, first=0, step=1):
    x = (np.arange(first, n, step) + 0.5) / n
    return float((4 / (1 + x * x)).sum() / n)


def shared_pi(comm, n):
    return comm.allreduce(midpoints(n, comm.rank, comm.size))


def repeated_pi(comm, n):
    return comm.allreduce(midpoints(n)) / comm.size


def uneven_pi(comm, n):
    parts = 2 * comm.size - 1
    mine = [0] if comm.rank == 0 else [2 * comm.rank - 1, 2 * comm.rank]
    return comm.allreduce(sum(midpoints(n, first, parts) for first in mine))


@pytest.mark.parametrize(
    "function, limits, passed",
    [
        (shared_pi, {"max_collectives": 1, "max_imbalance": 1.1}, [True, True, True]),
        (shared_pi, {"max_collectives": 0}, [True, True, False]),
        (repeated_pi, {}, [True, False, True]),
        (uneven_pi, {}, [True, True, True]),
        (uneven_pi, {"max_imbalance": 1.1}, [True, False, True]),
    ],
)
def test_an_exercise_without_a_graph(function, limits, passed):
    cases = [((n,), np.pi + 1 / (12 * n * n)) for n in (1000, 5000)]  # the midpoint rule's error
    assert verdicts(function, cases=cases, **limits)[0] == passed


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


def test_large_and_long_graphs_break_shortcuts():
    serial = njit(pull)

    def sixteen_bits(graph):
        labels = np.arange(graph.n).astype(np.uint16)
        while serial(graph.offsets, graph.neighbors, labels):
            pass
        return labels

    def a_hundred_sweeps(graph):
        labels = np.arange(graph.n)
        for _ in range(100):
            serial(graph.offsets, graph.neighbors, labels)
        return labels

    assert verdicts(sixteen_bits)[0] == verdicts(a_hundred_sweeps)[0] == [False]


def test_feedback_has_points_and_keeps_text_as_text(capsys):
    import ipykernel  # noqa: F401  (as any script does that starts a cluster)

    def shouts(graph):
        print("<script>")
        return graph.m
        raise NotImplementedError()

    report = lk.check(shouts, lambda graph: graph.m, worth=4)
    assert report.score() == 4 and capsys.readouterr().out.startswith(
        "shouts: passed (4 of 4 points)"
    )
    assert "&lt;script&gt;" in report.html() and "<script>" not in report.html()


@pytest.mark.slow
@pytest.mark.timeout(1200)
def test_the_shared_answers_are_judged_rightly():
    cases = shared("..").resolve() / "cases" / "answers.py"
    if not cases.exists():
        pytest.skip("../shared/cases has no answers.py")
    done = subprocess.run([sys.executable, cases], capture_output=True, text=True)
    assert done.returncode == 0, done.stdout
