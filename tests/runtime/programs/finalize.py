"""A program in the style of C: it initializes, finalizes and exits by itself."""

import sys

import mpi4py

mpi4py.rc.initialize = False
mpi4py.rc.finalize = False
from mpi4py import MPI  # noqa: E402


def main():
    MPI.Init()
    rank = MPI.COMM_WORLD.rank
    ranks = MPI.COMM_WORLD.gather(rank)
    MPI.Finalize()
    if rank != 0:
        sys.exit()
    print(ranks, MPI.Is_initialized(), MPI.Is_finalized())
    return 0


if __name__ == "__main__":
    sys.exit(main())
