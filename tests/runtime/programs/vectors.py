"""A module, not a program: it has its own communicator and globals. See power_method.py."""

from mpi4py import MPI

comm = MPI.COMM_WORLD
rank = comm.Get_rank()
calls = 0


def dot(x, y):
    global calls
    calls += 1
    return comm.allreduce(float(x @ y))
