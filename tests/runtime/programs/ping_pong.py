"""Ping-pong between ranks 0 and 1, timed with Wtime."""

import time

import numpy as np
from mpi4py import MPI

comm = MPI.COMM_WORLD
comm.barrier()
start, wall = MPI.Wtime(), time.perf_counter()
for size in (1, 1000, 100_000):
    ball = np.zeros(size, np.uint8)
    if comm.rank == 0:
        comm.Ssend([ball, MPI.BYTE], 1)
        comm.Recv([ball, MPI.BYTE], 1)
        print(size, "bytes came back as", ball.sum())
    elif comm.rank == 1:
        comm.Recv([ball, MPI.BYTE], 0)
        comm.Send([ball + 1, MPI.BYTE], 0)
time.sleep(0.02)
longest = comm.reduce(MPI.Wtime() - start, MPI.MAX)
if comm.rank == 0:
    print("the clocks ran:", 0.019 < longest < 100, time.perf_counter() - wall > 0.019)
