import re

import numpy as np
import pytest
from numba import njit, prange

import labkit as lk
from labkit import atomic_add, atomic_min, chunks, compare_and_swap


@njit(parallel=True)
def contend(n):
    total, real, least = np.zeros(1, np.int64), np.zeros(1), np.full(1, n, np.int32)
    owner, wins = np.full(n // 50, -1, np.int32), np.zeros(1, np.int64)
    for i in prange(n):
        atomic_add(total, 0, 1)
        atomic_add(real, 0, 0.5)
        atomic_min(least, 0, 5 - np.int64(i))
        if compare_and_swap(owner, np.int64(i) % len(owner), -1, i):
            atomic_add(wins, 0, 1)
    return total[0], real[0], least[0], wins[0]


def test_no_update_is_lost_under_contention():
    assert contend(2_000_000) == (2_000_000, 1_000_000.0, 5 - 1_999_999, 40_000)
    assert contend.py_func(100) == (100, 50.0, -94, 2)


def test_atomics_are_machine_instructions():
    all_three = njit(
        lambda a: (atomic_add(a, 0, 7), atomic_min(a, 1, 7), compare_and_swap(a, 2, 9, 7))
    )
    assert all_three(np.full(3, 9, np.int32)) == (9, 9, True)
    code = all_three.inspect_llvm(all_three.signatures[0])
    # x86 has no instruction for min, and gets a loop around a compare-and-swap.
    for instruction in ("atomicrmw add .* i32 7", r"atomicrmw( min|\.start)", "cmpxchg .* i32 7"):
        assert re.search(instruction, code)


@njit(parallel=True)
def visit(plan, threads, n):
    visits, visitor = np.zeros(n, np.int64), np.zeros(n, np.int64)
    for t in prange(threads):
        for first, end in chunks(plan, t):
            for u in range(first, end):
                atomic_add(visits, u, 1)
                visitor[u] = t
    return visits, visitor


@pytest.mark.parametrize("schedule", ["static", "balanced", "dynamic"])
@pytest.mark.parametrize("threads", [1, 2, 8])
@pytest.mark.parametrize("n", [0, 3, 1000])
def test_every_iteration_runs_once(schedule, threads, n):
    offsets = np.arange(n + 1) ** 2
    visits, _ = visit(lk.make_plan(offsets, threads, schedule), threads, n)
    assert visits.tolist() == [1] * n


def test_static_shares_vertices_and_balanced_shares_edges():
    offsets = np.arange(1001) ** 2
    static, balanced = (
        visit(lk.make_plan(offsets, 4, s), 4, 1000)[1] for s in ("static", "balanced")
    )
    assert np.bincount(static).tolist() == [250] * 4
    assert np.bincount(balanced, np.diff(offsets)) == pytest.approx([250_000] * 4, rel=0.01)


@pytest.mark.parametrize("schedule", ["static", "balanced", "dynamic"])
def test_a_plan_serves_many_passes_and_spare_threads(schedule):
    plan = lk.make_plan(np.arange(1001), 3, schedule)
    for threads in (3, 3, 8, 3):
        assert visit(plan, threads, 1000)[0].tolist() == [1] * 1000


def test_a_dynamic_plan_survives_missing_threads_and_an_unfinished_pass():
    plan = lk.make_plan(np.arange(1001), 4, "dynamic")
    next(chunks(plan, 0))
    for threads in (1, 4, 2, 4):
        assert visit(plan, threads, 1000)[0].tolist() == [1] * 1000


@pytest.mark.parametrize(
    "slip",
    [
        lambda a: atomic_add(a, 0, 0.5),
        lambda a: atomic_min(a, 0, -0.5),
        lambda a: compare_and_swap(a, 0, 0.5, 1),
    ],
)
def test_an_atomic_refuses_a_float_for_integers(slip):
    for version in (slip, njit(slip)):
        with pytest.raises(Exception, match="float for an array of integers"):
            version(np.zeros(1, np.int64))


def test_a_value_too_large_for_the_array_lowers_nothing():
    least = np.array([7], np.int32)
    assert njit(lambda a, value: atomic_min(a, 0, value))(least, 2**32 + 1) == least[0] == 7
