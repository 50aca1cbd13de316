"""Odd-even transposition sort, on the standard library's arrays."""

import sys
from array import array

import mpi4py

mpi4py.rc.threads = False
from mpi4py import MPI  # noqa: E402

comm = MPI.COMM_WORLD
rank = comm.Get_rank()
key = array("i", [(rank * 37 + 11) % 23])
for phase in range(comm.size):
    partner = rank + 1 if (rank + phase) % 2 == 0 else rank - 1
    if 0 <= partner < comm.size:
        other = array("i", key)
        comm.Sendrecv_replace([other, MPI.INT], partner, source=partner)
        key = min(key, other) if rank < partner else max(key, other)
sys.stdout.write(f"{rank} holds {key[0]}\n")
sys.stdout.flush()
