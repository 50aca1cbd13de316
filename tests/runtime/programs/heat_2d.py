"""The heat equation on a Cartesian grid. A column is sent as a derived datatype."""

import numpy as np
from mpi4py import MPI

N = 32
dims = MPI.Compute_dims(MPI.COMM_WORLD.Get_size(), 2)
grid = MPI.COMM_WORLD.Create_cart(dims, periods=[False, False], reorder=False)
up, down = grid.Shift(0, 1)
left, right = grid.Shift(1, 1)
rows, columns = N // dims[0], N // dims[1]
u = np.zeros((rows + 2, columns + 2))
if grid.Get_coords(grid.rank)[1] == 0:
    u[:, 0] = 100.0
column = MPI.DOUBLE.Create_vector(rows, 1, columns + 2).Commit()
flat = u.ravel()
first = columns + 2
for _ in range(5):
    grid.Sendrecv(u[1, 1:-1], up, recvbuf=u[-1, 1:-1], source=down)
    grid.Sendrecv(u[-2, 1:-1], down, recvbuf=u[0, 1:-1], source=up)
    grid.Sendrecv(
        [flat[first + 1 :], 1, column], left, 0, [flat[first + columns + 1 :], 1, column], right
    )
    grid.Sendrecv([flat[first + columns :], 1, column], right, 1, [flat[first:], 1, column], left)
    u[1:-1, 1:-1] = (u[:-2, 1:-1] + u[2:, 1:-1] + u[1:-1, :-2] + u[1:-1, 2:]) / 4
column.Free()
heat = grid.reduce(u[1:-1, 1:-1].sum())
if grid.rank == 0:
    print(f"heat {heat:.6f}")
