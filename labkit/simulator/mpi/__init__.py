"""Virtual ranks: mpi4py's interface, for ranks that take turns in one process.

Start with `world.py`, the scheduler, and `comm.py`, the communicator.
"""
