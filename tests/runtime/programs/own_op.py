"""A reduction with an operation of our own, and one with MAXLOC."""

import numpy as np
from mpi4py import MPI


def gcd(incoming, result, datatype):
    a, b = np.frombuffer(incoming, np.int64), np.frombuffer(result, np.int64)
    b[:] = np.gcd(a, b)


comm = MPI.COMM_WORLD
op = MPI.Op.Create(gcd, commute=True)
numbers = np.array([6, 35], np.int64) * (comm.rank + 2)
comm.Allreduce(MPI.IN_PLACE, numbers, op=op)
op.Free()
best = comm.reduce((comm.rank * 7 % 5, comm.rank), op=MPI.MAXLOC)
if not comm.rank:
    print(numbers, best)
