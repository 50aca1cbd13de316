"""Whether a run or a cell has left MPI unfit for the next one.

Only ranks import this file.
"""

import sys

from mpi4py import MPI

from labkit.runtime.cluster.replies import Health

# How many the next run can count on. MPICH has about 2,000 in all.
SPARE_COMMUNICATORS = 100

# MPI refuses these calls before it sends anything.
BAD_ARGUMENTS = (
    MPI.ERR_RANK,
    MPI.ERR_ROOT,
    MPI.ERR_TAG,
    MPI.ERR_OP,
    MPI.ERR_TYPE,
    MPI.ERR_COUNT,
)

damage: list[str] = []  # what has gone wrong since the last report
# The communicator of the latest run since then, if there was one.
lent: list[MPI.Comm] = []


def note_error(error: BaseException | None) -> None:
    if not isinstance(error, MPI.Exception):
        return
    if error.Get_error_class() not in BAD_ARGUMENTS:
        damage.append("An MPI call failed")


def report() -> Health:
    """The state of MPI on this rank. The next report starts from nothing."""
    if MPI.Is_finalized():
        return Health("MPI.Finalize() was called", checksums=[])
    # This is where IPython keeps the error of a %%px cell.
    note_error(getattr(sys, "last_value", None))
    sys.last_value = None
    if MPI.COMM_NULL in lent:
        damage.append("The run's communicator was freed")
    if not _has_spare_communicators():
        damage.append("Too many communicators were made and never freed")
    found = damage[-1] if damage else ""
    checksums = [
        getattr(comm, "collectives", 0) for comm in (MPI.COMM_WORLD, *lent)
    ]
    damage.clear()
    lent.clear()
    return Health(found, checksums)


def _has_spare_communicators() -> bool:
    made = []
    try:
        for _ in range(SPARE_COMMUNICATORS):
            made.append(MPI.COMM_SELF.Dup())
    except MPI.Exception:
        return False
    finally:
        for comm in made:
            comm.Free()
    return True
