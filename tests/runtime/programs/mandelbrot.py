"""Rows of the Mandelbrot set, computed by a compiled function."""

import numpy as np
from mpi4py import MPI
from numba import njit

comm = MPI.COMM_WORLD
RANK, SIZE = comm.rank, comm.size


@njit
def count():
    inside = 0
    for row in range(RANK, 64, SIZE):
        for column in range(64):
            z = c = complex(column / 21 - 2, row / 32 - 1)
            for _ in range(6):
                z = z * z + c
            inside += abs(z) < 2
    return inside


total = np.zeros(1, int)
comm.Reduce(np.array([count()]), total, MPI.SUM, root=0)
if RANK == 0:
    print(total[0], "points are inside")
