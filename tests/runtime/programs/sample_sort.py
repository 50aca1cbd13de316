"""Sample sort."""

import numpy as np
from mpi4py import MPI

comm = MPI.COMM_WORLD
p, rank = comm.Get_size(), comm.Get_rank()
keys = np.sort(np.random.RandomState(rank).randint(0, 10**6, 256).astype("i"))
samples = np.empty(4 * p, "i")
comm.Allgather(keys[::64].copy(), samples)
cuts = np.searchsorted(keys, np.sort(samples)[4::4])
sent = np.diff([0, *cuts, len(keys)]).astype("i")
received = np.empty_like(sent)
comm.Alltoall(sent, received)
mine = np.empty(received.sum(), "i")
comm.Alltoallv([keys, sent, MPI.INT], [mine, (received, None), MPI.INT])
mine.sort()
before = comm.exscan(len(mine)) or 0
print(f"rank {rank} starts at {before} with {mine[:3]}")
