"""What `lk.check` says of MPI code. Marks are model-labelled."""

import numpy as np
import pytest
from checking.common import verdicts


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


def sizes_that_differ(comm, part):
    total = np.zeros(comm.rank + 1, int)
    comm.Allreduce(np.full(comm.rank + 1, len(part.neighbors)), total)
    return total[0] // 2


def test_a_deadlock_fails_the_exchange_too():
    passed, text = verdicts(ring_that_counts_on_buffering, lambda graph: graph.m)
    assert passed == [False, True, False] and "The exchange can deadlock" in text


def test_a_mismatch_in_which_no_rank_is_stuck_is_not_called_a_deadlock():
    passed, text = verdicts(sizes_that_differ, lambda graph: graph.m)
    assert passed == [False, None, None] and "Mismatched sizes" in text


@pytest.mark.slow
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
