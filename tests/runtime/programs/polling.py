"""Rank 0 takes replies as they come, and the others poll for a message of unknown length."""

import numpy as np
from mpi4py import MPI

comm = MPI.COMM_WORLD
if comm.rank == 0:
    replies = np.zeros((comm.size, 1), int)
    requests = [comm.Irecv(replies[r], source=r) for r in range(1, comm.size)]
    for r in range(1, comm.size):
        comm.Send(np.arange(r + 1), dest=r)
    done = [MPI.Request.Waitany(requests) for _ in requests]
    print(sorted(done), replies.ravel())
else:
    status = MPI.Status()
    while not comm.Iprobe(source=0, status=status):
        pass
    numbers = np.empty(status.Get_count(MPI.INT64_T), int)
    comm.Recv(numbers, source=0)
    request = comm.Isend(numbers.sum(keepdims=True), dest=0)
    while not request.Test():
        pass
