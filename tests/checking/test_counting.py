"""A limit on numbers does not depend on how they are packed."""

import collections

import numpy as np
import pytest

import labkit as lk
from labkit.checking.counting import numbers_in

PAIRS = [(v, 3 * v) for v in range(50)]
Pair = collections.namedtuple("Pair", "vertex score")


@pytest.mark.parametrize(
    "packed",
    [
        PAIRS,
        set(PAIRS),
        dict(PAIRS),
        {np.uint32(v): np.array([s]) for v, s in PAIRS},
        [Pair(*pair) for pair in PAIRS],
        np.array(PAIRS, np.uint8),
        np.array(PAIRS, object),
        np.array(PAIRS, [("vertex", "i4"), ("score", "f8")]),
        (np.arange(50), np.arange(50.0), None),
    ],
)
def test_fifty_pairs_are_a_hundred_numbers(packed):
    assert numbers_in(packed) == 100


def by_buffers(comm, n):
    return int(comm.Allreduce(lk.MPI.IN_PLACE, np.ones(n, np.int16)) is None)


def by_keywords(comm, n):
    comm.Allgather(recvbuf=np.empty(n * comm.size), sendbuf=[np.ones(n), lk.MPI.DOUBLE])
    return 1


def by_objects(comm, n):
    return len(comm.allgather([np.float64(1)] * n)) // comm.size


@pytest.mark.parametrize("function", [by_buffers, by_keywords, by_objects])
def test_each_of_three_ranks_sends_its_numbers_to_two_others(function):
    cases = [((10,), 1)]
    assert lk.check(function, cases=cases, max_numbers=60)
    report = lk.check(function, cases=cases, max_numbers=59, worth=9)
    assert report.score() == 3
    assert "sends 60 numbers, and 59 are allowed" in repr(report)
