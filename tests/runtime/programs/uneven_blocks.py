"""Scatterv and Gatherv of blocks of unequal length, with a log."""

import logging
import sys

import numpy as np
from mpi4py import MPI

comm = MPI.COMM_WORLD
logging.basicConfig(stream=sys.stdout, level=logging.INFO, format=f"[{comm.rank}] %(message)s")
counts = [len(part) for part in np.array_split(range(131), comm.size)]
starts = np.cumsum([0] + counts[:-1])
data = np.arange(131.0) if comm.rank == 0 else None
mine = np.empty(counts[comm.rank])
comm.Scatterv([data, counts, starts, MPI.DOUBLE], mine, root=0)
logging.info("%d numbers from %g", len(mine), mine[0])
comm.Gatherv(mine**2, [data, counts, starts, MPI.DOUBLE], root=0)
if comm.rank == 0:
    print(data.sum())
