"""Rank 0 hands out tasks to whoever is free."""

from time import sleep

from mpi4py import MPI

WORK, STOP = 1, 2
comm = MPI.COMM_WORLD
status = MPI.Status()
if comm.rank == 0:
    tasks, total, working = list(range(70)), 0, comm.size - 1
    while working:
        total += comm.recv(source=MPI.ANY_SOURCE, tag=MPI.ANY_TAG, status=status)
        if tasks:
            comm.send(tasks.pop(), dest=status.Get_source(), tag=WORK)
        else:
            comm.send(None, dest=status.source, tag=STOP)
            working -= 1
    print("sum of squares:", total)
else:
    comm.send(0, 0)
    while True:
        task = comm.recv(source=0, status=status)
        if status.Get_tag() == STOP:
            break
        sleep(0.001 * (task % 3))
        comm.send(task**2, 0)
