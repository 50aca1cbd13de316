"""Giving a user's program other things under mpi4py's names, for the length of one run."""

import contextlib
from collections.abc import Iterator
from contextvars import ContextVar
from typing import Any, NoReturn

from labkit.errors import Aborted
from labkit.parallel.mpi_loader import MPI, load_mpi
from labkit.runtime.tracing.traffic import pickle_message

finalized = ContextVar(
    "finalized", default=False
)  # a virtual rank has a context of its own


def abort(comm: Any, errorcode: int = 0) -> NoReturn:
    raise Aborted(f"comm.Abort({errorcode}) was called.")


def pickle_communicator(comm: Any) -> tuple[Any, ...]:
    """As in mpi4py, the two that have names can be part of a message, or of an object's copy."""
    for name in ("COMM_WORLD", "COMM_SELF"):
        if comm == _named(name):
            return _named, (name,)
    raise ValueError(
        "Only MPI.COMM_WORLD and MPI.COMM_SELF can be pickled or copied."
    )


def _named(name: str) -> Any:
    return getattr(MPI, name)


@contextlib.contextmanager
def replaced(module: Any, **attributes: Any) -> Iterator[None]:
    usual = {name: getattr(module, name) for name in attributes}
    vars(module).update(attributes)
    try:
        yield
    finally:
        vars(module).update(usual)


@contextlib.contextmanager
def as_a_whole_program() -> Iterator[None]:
    """A program may start and finalize MPI, though this process must use it before and after."""
    module = load_mpi(initialize=True)
    module.pickle.__init__(pickle_message, protocol=5)
    finalized.set(False)
    with replaced(
        module,
        Init=lambda: None,
        Init_thread=lambda required=None: module.Query_thread(),
        Finalize=lambda: finalized.set(True) and None,
        Is_finalized=finalized.get,
    ):
        yield


def stand_in(real: type, **members: Any) -> type:
    """A subclass with other members, of which the real class's objects still count as instances."""

    class Like(type):
        def __instancecheck__(cls, thing: Any) -> bool:
            return isinstance(thing, real)

    return Like(real.__name__, (real,), members)
