"""`MPI.Op` for virtual ranks, and the order in which an op is applied."""

from __future__ import annotations

from collections.abc import Callable, Hashable
from typing import Any, TypeVar

from labkit.runtime.tracing.patching import stand_in
from labkit.simulator.mpi.buffers import READ, WRITE, Buffer
from labkit.simulator.mpi.real_mpi import MPI, BufferSpec, Op

T = TypeVar("T")
RealOp: Any = MPI.Op


class UserOp(RealOp):
    """What `MPI.Op.Create` gives on a virtual rank.

    mpi4py has room for only 32 real ones in a process, and ranks may be many.
    """

    function: Any
    is_predefined = False

    def __new__(cls, function: Any, commute: bool = False) -> UserOp:
        op = super().__new__(cls)
        op.function = function
        op.commute = commute
        return op

    def __bool__(self) -> bool:
        return self.function is not None

    def __call__(self, a: object, b: object) -> object:
        return self.function(a, b, None)

    def Reduce_local(self, inbuf: BufferSpec, inoutbuf: BufferSpec) -> None:
        first = Buffer(inbuf, READ)
        second = Buffer(inoutbuf, WRITE)
        length = first.count * first.datatype.extent
        a = MPI.buffer(first.memory)[first.start :][:length]
        b = MPI.buffer(second.memory)[second.start :][:length]
        if length:
            self.function(a, b, first.datatype)

    def Is_commutative(self) -> bool:
        return self.commute

    def Free(self) -> None:
        self.function = None

    is_commutative = property(Is_commutative)
    free = Free


def _copy_op(cls: type, op: Op = None) -> Op:
    return op if type(op) is UserOp else RealOp(op)


VirtualOp = stand_in(RealOp, Create=UserOp, __new__=_copy_op)


def name_of_op(op: Op) -> Hashable:
    """A name that is the same on all ranks, if they mean the same op."""
    if isinstance(op, RealOp) and op.is_predefined:
        return op.handle
    return "the user's"


def in_pairs(items: list[T], combine: Callable[[T, T], T]) -> T:
    """Reduce in a binomial tree, so that floats round as on real ranks."""
    while len(items) > 1:
        pairs = zip(items[::2], items[1::2], strict=False)
        combined = [combine(a, b) for a, b in pairs]
        if len(items) % 2:
            combined.append(items[-1])
        items = combined
    return items[0]
