"""A ring that reuses its requests."""

import numpy
from mpi4py import MPI

comm = MPI.COMM_WORLD.Dup()
out, into = numpy.array([comm.rank], "d"), numpy.zeros(1)
requests = [
    comm.Send_init(out, (comm.rank + 1) % comm.size, 7),
    comm.Recv_init(into, (comm.rank - 1) % comm.size, 7),
]
for _ in range(6):
    MPI.Prequest.Startall(requests)
    MPI.Request.Waitall(requests)
    out[:] = 2 * into + 1
for request in requests:
    request.Free()
print(comm.rank, out)
