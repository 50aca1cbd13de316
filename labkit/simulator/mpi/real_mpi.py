"""The real mpi4py, its errors, and the names that virtual ranks lack.

Importing this file starts MPI. The worker is then an MPI world of one rank.
"""

from typing import Any

from labkit.errors import USE_REAL_RANKS, RunError
from labkit.parallel.mpi_loader import load_mpi
from labkit.simulator.mpi.other_threads import require_main_thread

MPI = load_mpi(initialize=True)
SELF = MPI.COMM_SELF.Dup()

# mpi4py's objects, whose types mypy does not know.
BufferSpec = Any  # an array, or a list such as [array, count, datatype]
Datatype = Any
Op = Any  # in an object call, it may also be a function of two values
Status = Any


def mpi_error(code: int, explanation: str) -> Exception:
    """The error that mpi4py would raise, with our words after its own."""
    error = MPI.Exception(code)
    error.add_note(explanation)
    return error


class Unsupported(RunError, AttributeError, NotImplementedError):
    """A program that looks for a feature expects one of the last two."""

    def __init__(self, what: str) -> None:
        require_main_thread()  # or nobody might hear of this error
        super().__init__(
            f"Virtual ranks do not support {what}. They have no one-sided "
            "or partitioned calls, MPI-IO, spawning, intercommunicators, "
            f"handles or stored attributes. {USE_REAL_RANKS}"
        )


class Imitation(type):
    """The type of a class that stands for mpi4py's class of the same name.

    It tells a method that only we lack from one that does not exist.
    """

    real_classes = dict(vars(MPI), Comm=MPI.Intracomm)

    def __instancecheck__(cls, thing: object) -> bool:
        if thing is MPI.COMM_NULL:
            return cls.__name__ == "Comm"
        return super().__instancecheck__(thing)

    def __getattr__(cls, name: str) -> object:
        real = Imitation.real_classes.get(cls.__name__)
        if not name.startswith("_") and hasattr(real, name):
            raise Unsupported(f"MPI.{cls.__name__}.{name}")
        raise AttributeError(f"MPI.{cls.__name__} has no attribute {name!r}.")
