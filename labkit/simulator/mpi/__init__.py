"""Virtual ranks: mpi4py's interface, for ranks that take turns in one process."""
