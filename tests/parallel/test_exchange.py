import numpy as np
import pytest

import labkit as lk

CLUB = lk.load("karate")


def on_two_ranks(function):
    return lk.project(function, CLUB, 2, network="ethernet").value


@pytest.mark.parametrize(
    ("numbers", "op", "expected"),
    [
        ([np.float32(0.75), np.float16(0.75)], "SUM", 1.5),
        ([0, 0.25], "SUM", 0.25),
        ([np.uint8(200), np.True_], "SUM", 201),
        ([2**62 + 1, 2**62], "SUM", 2**63 + 1),
        ([np.uint64(2**64 - 1), 3], "MAX", 2**64 - 1),
        ([1, 2j], "SUM", 1 + 2j),
        ([3, 2.5], "MIN", 2.5),
        ([-3, 2], "MIN", -3),
        ([2**70, 2], "MIN", 2),
        ([3, 0.5], "PROD", 1.5),
        ([0, 0.5], "LOR", 1),
        ([1, 4], "BOR", 5),
    ],
)
def test_allreduce_gives_what_python_would(numbers, op, expected):
    found = on_two_ranks(
        lambda comm, part: lk.allreduce(comm, numbers[comm.rank], getattr(lk.MPI, op))
    )
    assert found == expected and type(found) is type(expected)


@pytest.mark.parametrize(
    ("rows", "expected"),
    [
        ([[], [[1, 2], [3, 4]]], [[1, 2], [3, 4]]),
        ([np.array([-1], np.int32), np.array([2**40])], [-1, 2**40]),
        ([np.array([1], np.int32), np.array([0.5], np.float32)], [1, 0.5]),
    ],
)
def test_exchange_finds_a_format_for_all_ranks(rows, expected):
    def to_rank_0(comm, part):
        return lk.exchange(comm, rows[comm.rank], [0.0] * len(rows[comm.rank])).tolist()

    assert on_two_ranks(lambda comm, part: comm.bcast(to_rank_0(comm, part))) == expected


@pytest.mark.parametrize(
    ("slip", "words"),
    [
        (lambda comm, part: lk.allreduce(comm, np.ones(3)), "one number per rank"),
        (lambda comm, part: lk.exchange(comm, np.ones((1, 2 + comm.rank)), [0]), "columns"),
        (lambda comm, part: lk.exchange(comm, [[1, 0.5][comm.rank]], [0]), "holds both"),
        (lambda comm, part: lk.exchange(comm, np.ones((1, 2, 2)), [0]), "3-D"),
        (lambda comm, part: lk.exchange(comm, [1], [0.5]), "no whole number"),
        (lambda comm, part: lk.exchange(comm, [1], [2]), "no rank"),
        (lambda comm, part: lk.exchange(comm, [1, 2], [0]), "one per row"),
        (lambda comm, part: lk.Ghosts(comm, part).refresh(np.ones(3)), "slots"),
        (lambda comm, part: lk.Ghosts(comm, part).collect([1]), "slots"),
        (lambda c, part: (g := lk.Ghosts(c, part)).refresh_changed(np.ones(g.size), [1]), "own"),
    ],
)
def test_bad_input_is_refused(slip, words):
    with pytest.raises(lk.LabError, match=words):
        on_two_ranks(slip)


@pytest.mark.parametrize("step", [np.float32(0.25), np.int64(2**40), np.int8(3)])
def test_refresh_changed_keeps_the_values_of_any_type(step):
    def neighbors_values(comm, part):
        ghosts = lk.Ghosts(comm, part)
        values = np.zeros(ghosts.size, step.dtype)
        values[ghosts.own] = part.vertices.astype(step.dtype) * step
        ghosts.refresh_changed(values, np.full(len(part.vertices), 2))
        return comm.allreduce(sum(values[ghosts.neighbors].tolist()))

    assert on_two_ranks(neighbors_values) == int(CLUB.neighbors.sum()) * step.item()
