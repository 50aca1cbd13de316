"""Cannon's matrix product."""

import math

import numpy as np
from mpi4py import MPI

world = MPI.COMM_WORLD
q = math.isqrt(world.size)
torus = world.Create_cart((q, q), periods=(True, True))
i, j = torus.coords
A, B = np.random.default_rng(0).integers(0, 9, (2, 16, 16))
k = 16 // q
block = np.s_[i * k : (i + 1) * k, j * k : (j + 1) * k]
a, b, c = A[block].copy(), B[block].copy(), np.zeros((k, k), int)


def shift(matrix, direction, steps):
    source, dest = torus.Shift(direction, -steps)
    torus.Sendrecv_replace(matrix, dest=dest, source=source)


shift(a, 1, i)
shift(b, 0, j)
for _ in range(q):
    c += a @ b
    shift(a, 1, 1)
    shift(b, 0, 1)
assert (c == (A @ B)[block]).all()
print("block", (i, j), "sums to", c.sum())
