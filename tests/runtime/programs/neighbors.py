"""Neighborhood collectives on a ring and on a directed graph."""

import numpy as np
from mpi4py import MPI

world = MPI.COMM_WORLD
me, p = world.rank, world.size
ring = world.Create_cart([p], periods=[True])
around = np.zeros(2, int)
ring.Neighbor_allgather(np.array([me * me]), around)
graph = world.Create_dist_graph_adjacent([(me - 1) % p, (me - 2) % p], [(me + 1) % p, (me + 2) % p])
print(me, around, graph.neighbor_alltoall([f"near {me}", f"far {me}"]))
