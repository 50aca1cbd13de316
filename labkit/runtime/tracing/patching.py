"""Putting other things under mpi4py's names, for the length of one run."""

import contextlib
from collections.abc import Callable, Iterator
from contextvars import ContextVar
from typing import NoReturn

from labkit.errors import Aborted
from labkit.parallel.mpi_loader import MPI, load_mpi
from labkit.runtime.tracing.traffic import pickle_message

# Each virtual rank has a context of its own.
finalized = ContextVar("finalized", default=False)


def abort(comm: object, errorcode: int = 0) -> NoReturn:
    raise Aborted(f"comm.Abort({errorcode}) was called.")


def pickle_communicator(comm: object) -> tuple[Callable, tuple[str]]:
    """As in mpi4py, the two that have names can be sent or copied."""
    for name in ("COMM_WORLD", "COMM_SELF"):
        if comm == _named(name):
            return _named, (name,)
    raise ValueError(
        "Only MPI.COMM_WORLD and MPI.COMM_SELF can be pickled or copied."
    )


def _named(name: str) -> object:
    return getattr(MPI, name)


@contextlib.contextmanager
def replaced(module: object, **attributes: object) -> Iterator[None]:
    usual = {name: getattr(module, name) for name in attributes}
    vars(module).update(attributes)
    try:
        yield
    finally:
        vars(module).update(usual)


@contextlib.contextmanager
def as_a_whole_program() -> Iterator[None]:
    """Let a program start and finalize MPI, which stays in use all the same."""
    module = load_mpi(initialize=True)
    module.pickle.__init__(pickle_message, protocol=5)
    finalized.set(False)
    with replaced(
        module,
        Init=lambda: None,
        Init_thread=lambda required=None: module.Query_thread(),
        Finalize=_finalize,
        Is_finalized=finalized.get,
    ):
        yield


def _finalize() -> None:
    finalized.set(True)


def stand_in(real: type, **members: object) -> type:
    """A subclass with other members. Objects of `real` count as instances."""

    class Like(type):
        def __instancecheck__(cls, thing: object) -> bool:
            return isinstance(thing, real)

    return Like(real.__name__, (real,), members)
