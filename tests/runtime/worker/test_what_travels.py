"""What a notebook makes at its top level reaches the worker and the ranks, or is refused."""

import subprocess
import sys

import numba
import numpy as np
import pytest
from numba import njit, prange
from numba.experimental import jitclass
from numba.extending import overload, overload_method, register_jitable

import labkit as lk
from labkit.runtime.worker import pickling  # noqa: F401 (as lk.protect() imports it)


def parallel_ufunc():
    twice = numba.vectorize(["f8(f8)"], target="parallel")(lambda x: 2 * x)
    return lambda a: twice(a)


def parallel_gufunc():
    @numba.guvectorize(["void(f8[:], f8[:])"], "(n)->(n)", target="parallel")
    def twice(a, out):
        out[:] = 2 * a

    return lambda a: twice(a)


def stencil():
    twice = numba.stencil(lambda a: 2 * a[0])
    return njit(lambda a: twice(a))


def cfunc():
    twice = numba.cfunc("f8(f8)")(lambda x: 2 * x)
    return lambda a: a * twice.ctypes(1.0)


def nested_jitclasses():
    @jitclass([("factor", numba.float64)])
    class Scale:
        def __init__(self, factor):
            self.factor = factor

        def doubled(self):
            return Scale(2 * self.factor)

    @jitclass([("scale", numba.extending.as_numba_type(Scale))])
    class Holder:
        def __init__(self):
            self.scale = Scale(1.0).doubled()

    return lambda a: a * Holder().scale.factor


def jitable():
    twice = register_jitable(lambda a: 2 * a)
    return njit(lambda a: twice(a))


def overload_of_a_library():
    overload(np.ediff1d)(lambda a, b: (lambda a, b: a * b) if b == numba.complex128 else None)
    return njit(lambda a: np.ediff1d(a, 2 + 0j).real)


def method_of_arrays():
    overload_method(numba.types.Array, "twice_over")(lambda a: lambda a: 2 * a)
    return njit(lambda a: a.twice_over())


@pytest.mark.usefixtures("protected")
@pytest.mark.parametrize(
    "make",
    [
        parallel_ufunc,
        nested_jitclasses,
        jitable,
        pytest.param(parallel_gufunc, marks=pytest.mark.slow),
        pytest.param(stencil, marks=pytest.mark.slow),
        pytest.param(cfunc, marks=pytest.mark.slow),
        pytest.param(overload_of_a_library, marks=pytest.mark.slow),
        pytest.param(method_of_arrays, marks=pytest.mark.slow),
    ],
)
def test_what_numbas_decorators_make_travels(make, cluster):
    twice = make()
    values = np.arange(3.0)

    def on_ranks(comm, values):
        return comm.allreduce(twice(values)).tolist()

    assert lk.run(twice, values).value.tolist() == [0, 2, 4]
    assert lk.run(on_ranks, values, workers=2, cluster=cluster).value == [0, 4, 8]
    assert lk.project(on_ranks, values, 2, network="ethernet").value == [0, 4, 8]


AT_THE_TOP = """
import multiprocessing, numba
early = numba.vectorize(["f8(f8)"], target="parallel")(lambda x: x)
globals()[early.__name__] = early
import labkit as lk
MPI = lk.MPI
status, kind, op, dims = MPI.Status(), MPI.DOUBLE, MPI.MAX, MPI.Compute_dims

def swap(comm, _):
    comm.sendrecv(1, 1 - comm.rank, status=status)
    return status.source, kind.size, comm.allreduce(comm.rank, op), dims(6, 2)

def square(x):
    return x * x

def pooled(n):
    with multiprocessing.Pool(1) as pool:
        return pool.map(square, range(n))

print(lk.project(swap, None, 2, network="ethernet").value)
print(lk.run(swap, None, "mpi", 2).value)
lk.protect()
for refused in (
    lambda: kind.Create_vector(2, 1, 2),
    lambda: kind.size,
    lambda: MPI.Op.Create(max),
    lambda: dims(6, 2),
    lambda: lk.run(lambda x: early(x), 1.0),
    lambda: lk.run(pooled, 2),
):
    try:
        refused()
    except lk.LabError as error:
        print(" ".join(str(error).split()))
"""


@pytest.mark.slow
def test_the_top_of_a_program_is_never_ended_by_what_it_makes():
    done = subprocess.run([sys.executable, "-c", AT_THE_TOP], capture_output=True, text=True)
    lines = done.stdout.splitlines()
    assert lines[:2] == ["(1, 8, 1, [3, 2])"] * 2, done.stderr
    ways_out = ["inside a function"] * 4 + ["defines it again", "lk.protect(False)"]
    for line, way_out in zip(lines[2:], ways_out, strict=True):
        assert way_out in line


@njit(parallel=True)
def total(n):
    s = 0
    for i in prange(n):
        s += i
    return s


@pytest.mark.parametrize(
    "call",
    [
        lambda: lk.run(total, 9, workers=2),
        lambda: lk.run(total, 9, "threads", 2),
        lambda: lk.project(total, 9, 4),
        lambda: lk.find_races(total, 9),
    ],
)
def test_a_prange_function_of_one_parameter_is_told_how_to_get_threads(call):
    with pytest.raises(lk.InputError, match=r"def total\(n, threads\)"):
        call()


def test_a_study_of_such_a_function_says_that_it_has_one_worker():
    with pytest.warns(UserWarning, match="one worker only.*second parameter"):
        lk.scaling(total, 9, [1, 2], repeats=1, progress=False)


@njit
def endless(n):
    return n if n < 0 else 1 + np.int64(endless(n + 1)) * endless(n + 2)


@pytest.mark.slow
@pytest.mark.usefixtures("protected")
def test_a_crash_with_no_bad_index_is_not_blamed_on_one():
    with pytest.raises(lk.RunError, match="race.*recursion that never ends"):
        lk.run(endless, 0)
