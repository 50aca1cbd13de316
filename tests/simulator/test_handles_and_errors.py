"""Null handles, unusual buffers and wrong arguments, with real ranks as the oracle."""

import copy
import re
import warnings

import numpy as np
import pytest

import labkit as lk
from labkit import MPI


def project(function, **options):
    return lk.project(function, None, 2, network="ethernet", **options).value


def raised(call):
    try:
        call()
    except MPI.Exception as error:
        return error.Get_error_class()
    except (TypeError, ValueError, UserWarning) as error:
        return type(error).__name__
    return "nothing"


def null_handles(comm, problem):
    seen = [isinstance(comm.Split(MPI.UNDEFINED), MPI.Comm), raised(lambda: MPI.Intracomm(3))]
    for kind in (MPI.Comm, MPI.Intracomm, MPI.Cartcomm, MPI.Distgraphcomm):
        for null in (kind(), kind(MPI.COMM_NULL), kind(kind())):
            seen += [bool(null), null == MPI.COMM_NULL, MPI.COMM_NULL != null]
            seen += [null == comm, comm == null, null == kind()]
    group = MPI.Group(MPI.GROUP_NULL)
    seen += [bool(group), group == MPI.GROUP_NULL]
    message = MPI.Message(MPI.MESSAGE_NO_PROC)
    seen += [bool(message), copy.copy(message) == MPI.MESSAGE_NO_PROC]
    seen += [message.recv(), message == MPI.MESSAGE_NULL]
    request = comm.isend(1, comm.rank)
    message = comm.mprobe(comm.rank)
    seen += [raised(lambda: copy.copy(request)), raised(lambda: copy.copy(message))]
    return [*seen, message.recv(), request.wait()]


def padded_numbers(comm, problem):
    """A long double has bytes that MPI does not copy."""
    seen = []
    for length in range(1, 9):
        mine = np.full(length, comm.rank + 1, np.longdouble)
        everyone = np.zeros(4 * length, np.longdouble)
        request = comm.Iallgatherv(mine, [everyone, (length, 2 * length)])
        np.full(32 * length, 255, np.uint8)  # leave other bytes in free memory
        request.Wait()
        seen.append(everyone.astype(int).tolist())
    return seen


class DeviceArray:
    """Has only the interface of an array on a GPU, over ordinary memory."""

    def __init__(self, array):
        self.array = array
        self.__cuda_array_interface__ = array.__array_interface__


class Tensor:
    """Has only DLPack's interface, in the version with no flag for writing."""

    def __init__(self, array):
        self.array = array
        self.__dlpack_device__ = array.__dlpack_device__

    def __dlpack__(self, stream=None):
        return self.array.__dlpack__()


def foreign_arrays(comm, problem):
    seen = []
    for kind in (DeviceArray, Tensor):
        total = kind(np.zeros(3))
        comm.Allreduce(kind(np.arange(3.0)), total)
        seen.append(total.array.tolist())
    return seen


def receives_into_a_buffer(comm, problem):
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        return raised(lambda: comm.recv(bytearray(9), MPI.PROC_NULL))


@pytest.fixture(scope="module")
def cluster():
    with lk.Cluster(2) as started:
        yield started


@pytest.mark.parametrize(
    "program", [null_handles, padded_numbers, foreign_arrays, receives_into_a_buffer]
)
def test_virtual_ranks_do_as_real_ones(program, cluster):
    assert project(program) == lk.run(program, None, "mpi", 2, cluster=cluster).value


def test_a_changed_send_buffer_with_gaps_is_still_reported():
    def program(comm, problem):
        blocks = np.zeros(8, np.longdouble)
        request = comm.Ialltoallv([blocks, (2, 4)], np.zeros(4, np.longdouble))
        blocks[5] = 1
        request.Wait()

    with pytest.raises(lk.LabError, match=r"Ialltoallv\(\) was changed before Wait"):
        project(program)


def evaluate(comm, problem, source):
    names = {"comm": comm, "MPI": MPI, "a": np.zeros(2), "b": np.zeros(2)}
    exec(source, names)


@pytest.mark.parametrize(
    ("source", "words"),
    [
        ("comm.Allreduce(a)", "Allreduce(sendbuf, recvbuf, op): missing a required argument"),
        ("comm.Iallreduce(a, b, root=0)", "Iallreduce(sendbuf, recvbuf, op): got an unexpected"),
        ("comm.Allreduce_init(a)", "Allreduce_init(sendbuf, recvbuf, op, info): missing"),
        ("comm.Iscan(a, b, MPI.SUM, True)", "Iscan(sendbuf, recvbuf, op): too many"),
        ("comm.Rsend(a)", "Rsend(buf, dest, tag): missing"),
        ("comm.Send(a, 0, status=None)", "Send(buf, dest, tag): got an unexpected"),
        ("comm.recv(dest=0)", "recv(buf, source, tag, status): got an unexpected"),
        ("comm.barrier(0)", "barrier(): too many"),
        ("comm.iprobe(dest=0)", "iprobe(source, tag, status): got an unexpected"),
        ("comm.Clone(1, 2)", "Clone(info): too many"),
        ("comm.Allreduce(a, b, MPI.BAND)", "Invalid MPI_Op"),
        ("comm.Send([a, 1, MPI.DOUBLE.Create_contiguous(2)], 0)", "Invalid datatype"),
        ("r = comm.Recv_init(a, 0); r.Start(); r.Wait()", "waits in Recv_init(source=0)"),
        ("MPI.Intracomm(MPI.COMM_NULL).Barrier()", "is MPI.COMM_NULL"),
        ("MPI.Intracomm().Get_rank()", "is MPI.COMM_NULL"),
        ("MPI.DOUBLE.Pack(a, bytearray(16), 0, comm)", "use Pack_external"),
        ("MPI.DOUBLE.Pack_size(2, comm.Create_cart([2]))", "use Pack_external"),
        ("from mpi4py.util import pkl5; pkl5.Intracomm(comm)", "not support mpi4py.util.pkl5"),
    ],
)
def test_an_error_names_only_the_call_that_was_written(source, words):
    with pytest.raises(lk.LabError) as caught:
        project(evaluate, source=source)
    assert words in str(caught.value)
    assert not re.search("start_|<locals>|Send_init|Reduce_local|internal_", str(caught.value))
