"""A check follows what Numba accepts, and never passes what it cannot follow."""

import numba
import numpy as np
import pytest
from checking.common import verdicts
from numba import njit, prange
from numba.experimental import jitclass
from numba.extending import overload

import labkit as lk


def degrees(graph):
    return graph.degrees


def on_threads(count):
    def threaded(graph, threads):
        return count(graph.offsets, graph.neighbors)

    return threaded


@njit(parallel=True)
def racy_with_numbas_types(offsets, neighbors):
    seen = np.zeros(len(offsets) - 1, dtype=numba.types.int32)
    for e in prange(len(neighbors)):
        seen[numba.intp(neighbors[e])] += 1
    return seen.astype(numba.int64)


@njit
def serial_with_numbas_types(offsets, neighbors):
    seen = np.full(len(offsets) - 1, 0, numba.float64)
    for v in neighbors:
        seen[v] += 1
    return seen


@njit(parallel=True)
def right_only_by_numbas_rules(offsets, neighbors):
    seen = np.zeros(len(offsets) - 1, numba.uint32)
    for u in prange(len(seen)):
        degree = offsets[u + 1] - offsets[u]
        share = 1.0 / degree  # a lone vertex divides by zero
        total = 0.0
        for _ in neighbors[offsets[u] : offsets[u + 1]]:
            total += share
        seen[u] = np.uint32(round(total * degree) - 2**32)  # it wraps around
    return seen


@pytest.mark.parametrize(
    "count, passed",
    [
        (racy_with_numbas_types, [True, True, False]),
        (serial_with_numbas_types, [True, False, None]),
        (right_only_by_numbas_rules, [True, True, True]),
    ],
)
def test_what_numba_accepts_is_followed(count, passed):
    found, text = verdicts(on_threads(count), degrees)
    assert found == passed, text


def only_compiled(x):
    raise RuntimeError("this has only a compiled form")


@overload(only_compiled)
def _(x):
    return lambda x: x


@njit
def serial_and_not_python(offsets, neighbors):
    return only_compiled(offsets[1:] - offsets[:-1])


@jitclass([("seen", numba.int64[:])])
class Tally:
    def __init__(self, n):
        self.seen = np.zeros(n, np.int64)

    def add(self, v):
        self.seen[v] += 1


@njit(parallel=True)
def racy_inside_a_jitclass(offsets, neighbors):
    tally = Tally(len(offsets) - 1)
    for e in prange(len(neighbors)):
        tally.add(neighbors[e])
    return tally.seen


@pytest.mark.parametrize("count", [serial_and_not_python, racy_inside_a_jitclass])
def test_what_cannot_be_followed_earns_nothing_and_says_so(count):
    report = lk.check(on_threads(count), degrees, worth=9)
    assert report.score() == 3, report
    assert [each.is_unchecked for each in report.verdicts.values()] == [False, True, True]
    assert "? races handled: could not be checked" in repr(report)
    assert "a person can give these points" in report.html()


def test_no_atomic_is_advised_where_atomics_are_forbidden():
    _, text = verdicts(on_threads(racy_with_numbas_types), degrees, atomics=False)
    assert "A race on seen[" in text and "+= 1" in text
    assert "atomic" not in text
