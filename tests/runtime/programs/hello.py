"""Greetings, with the names imported one by one."""

from mpi4py.MPI import COMM_WORLD, PROD, Get_processor_name, Intracomm

rank = COMM_WORLD.Get_rank()
print("Hello from", rank, "of", COMM_WORLD.Get_size(), end=" ")
hosts = COMM_WORLD.allgather(Get_processor_name())
print("on", len(set(hosts)), "host", isinstance(COMM_WORLD, Intracomm), COMM_WORLD.scan(2, PROD))
