"""Whether a run or a cell has left MPI unfit for the next one. Only ranks import this file."""

import sys
from typing import Any

from mpi4py import MPI

SPARE_COMMUNICATORS = (
    100  # that the next run can count on; MPICH has about 2,000 in all
)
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
lent: list[
    Any
] = []  # the communicator of the latest run since then, if there was one


def note_error(error: BaseException | None) -> None:
    if (
        isinstance(error, MPI.Exception)
        and error.Get_error_class() not in BAD_ARGUMENTS
    ):
        damage.append("An MPI call failed")


def report() -> tuple[str, list[int]]:
    """What is damaged here, if anything, and checksums of collectives that all ranks must share."""
    if MPI.Is_finalized():
        return "MPI.Finalize() was called", []
    note_error(
        getattr(sys, "last_value", None)
    )  # where IPython keeps the error of a %%px cell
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
    return found, checksums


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
