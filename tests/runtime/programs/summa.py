"""SUMMA, with a communicator for each row and each column."""

import mpi4py.MPI as mpi
import numpy as np


def main():
    comm = mpi.COMM_WORLD
    q = int(comm.size**0.5)
    i, j = divmod(comm.rank, q)
    row = comm.Create_cart([q, q]).Sub([False, True])
    column = comm.Split(color=j, key=i)
    a, b = np.full((3, 3), i + 2.0 * j), np.eye(3) * (i - j)
    c = np.zeros((3, 3))
    for k in range(q):
        x, y = a.copy(), b.copy()
        row.Bcast(x, root=k)
        column.Bcast(y, root=k)
        c += x @ y
    blocks = np.empty((comm.size, 3, 3)) if comm.rank == 0 else None
    comm.Gather(c, blocks)
    if comm.rank == 0:
        print(blocks.sum(axis=(1, 2)))
    row.Free()
    column.Free()


if __name__ == "__main__":
    main()
