"""The even ranks form a communicator of their own."""

from mpi4py import MPI

world = MPI.COMM_WORLD
everyone = world.Get_group()
even = everyone.Incl(list(range(0, world.size, 2)))
comm = world.Create(even)
if comm != MPI.COMM_NULL:
    print(world.rank, "is", even.Get_rank(), "of", comm.size, "sum", comm.allreduce(world.rank))
    comm.Free()
else:
    print(world.rank, "is left out", even.Get_rank() == MPI.UNDEFINED, MPI.COMM_SELF.size)
even.Free()
everyone.Free()
