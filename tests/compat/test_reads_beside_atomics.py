import subprocess
import sys

import numpy as np
import pytest
from numba import njit, prange

import labkit as lk
from labkit import atomic_add


@njit
def count(total):
    atomic_add(total, 0, 1)


@njit
def count_through_helper(total):
    count(total)


def test_a_read_stays_after_the_loop_whose_helper_adds():
    @njit(parallel=True)
    def peaks(values):
        total = np.zeros(1, np.int64)
        for u in prange(len(values)):
            if (values[: u + 1] <= values[u]).all():
                count_through_helper(total)
        found, others = total[0], np.zeros(3)
        return found, others

    assert peaks(np.array([1, 3, 2, 4]))[0] == 3


def test_a_read_inside_the_loop_sees_the_atomics():
    @njit(parallel=True)
    def largest(values):
        best = np.zeros(1, np.int64)
        for i in prange(len(values)):
            for _ in range(10_000):
                seen = best[0]
                if values[i] <= seen or lk.compare_and_swap(best, 0, seen, values[i]):
                    break
        return best[0]

    assert largest(np.arange(50)) == 49


@pytest.mark.parametrize("dtype", [np.int32, np.int64])
def test_a_negated_loop_index_is_negative(dtype):
    @njit(parallel=True)
    def lower(smallest):
        for u in prange(9):
            lk.atomic_min(smallest, 0, -u)

    lower(smallest := np.ones(1, dtype))
    assert smallest[0] == -8


def test_code_without_atomics_compiles_and_is_still_fused():
    @njit(parallel=True)
    def peaks(values):
        found = np.zeros(len(values), np.int64)
        for u in prange(len(values)):
            if (values[: u + 1] <= values[u]).all():
                found[u] += 1
        return found.sum()

    assert peaks(np.array([1, 3, 2, 4])) == 3
    plain = njit(parallel=True)(lambda a: (a + 1).sum())
    assert plain(np.ones(3)) == 6
    assert plain.get_metadata(plain.signatures[0])["parfor_diagnostics"].fusion_info


def test_an_atomic_may_be_first_used_inside_compiled_code():
    code = (
        "import labkit as lk, numba, numpy as np; a = np.zeros(1); "
        "numba.njit(lambda a: lk.atomic_add(a, 0, 2))(a); assert a[0] == 2"
    )
    subprocess.run([sys.executable, "-c", code], check=True)
