"""Errors that name the call that a program wrote, and none of our own."""

import contextlib
import inspect
import re
from collections.abc import Iterator
from typing import Any

from labkit.errors import USE_REAL_RANKS, RunError
from labkit.simulator.mpi.real_mpi import mpi_error

WANTS_REAL_COMM = re.compile(r"expected mpi4py\.MPI\.\w+, got \S*[Cc]omm\)")


def require_arguments(
    name: str,
    signature: inspect.Signature,
    args: tuple[object, ...],
    kwargs: dict[str, object],
) -> None:
    """Raise a TypeError unless they fit. `args` begins with `self`."""
    try:
        signature.bind(*args, **kwargs)
    except TypeError as error:
        parameters = ", ".join(list(signature.parameters)[1:])
        raise TypeError(f"{name}({parameters}): {error}.") from None


def without_inner_calls(error: Any) -> Exception:
    """The same MPI error, without the real call that checked the arguments.

    MPICH lists its calls one per line, and the last line ends with the reason.
    """
    lines = str(error).splitlines()
    if len(lines) == 1:
        return error
    _, _, reason = lines[-1].partition(": ")
    return mpi_error(error.Get_error_class(), reason)


@contextlib.contextmanager
def refusing_compiled_calls() -> Iterator[None]:
    """Explain why compiled code does not take a virtual rank's communicator.

    mpi4py's classes cannot be patched, and the error that they raise has no
    fields. So only its words tell it from other TypeErrors.
    """
    try:
        yield
    except TypeError as error:
        if not WANTS_REAL_COMM.search(str(error)):
            raise
        refusal = RunError(
            "Virtual ranks do not support this call, which needs a real "
            "communicator. In place of Datatype.Pack, Unpack and Pack_size, "
            "send with the datatype itself, or use Pack_external. "
            f"{USE_REAL_RANKS}"
        )
        raise refusal.with_traceback(error.__traceback__) from None
