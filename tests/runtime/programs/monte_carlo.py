"""Pi from the global random generators, seeded by rank."""

import random

import numpy as np
from mpi4py import MPI
from numpy.random import rand

comm = MPI.COMM_WORLD
np.random.seed(comm.rank)
random.seed(100 + comm.rank)
hits = 0
for _ in range(3):
    comm.Barrier()
    hits += int(np.sum(np.random.random(500) ** 2 + rand(500) ** 2 < 1))
    hits += sum(random.random() ** 2 + random.uniform(0, 1) ** 2 < 1 for _ in range(500))
total = comm.allreduce(hits, op=MPI.SUM)
print(comm.rank, hits, 4 * total / (3000 * comm.size))
