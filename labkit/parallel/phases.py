"""What an algorithm may say while it runs: phases, work, steps and facts.

`lk.run` listens, and puts it all in the result. Anywhere else, as under plain
`mpiexec`, nobody listens and these calls do nothing.
"""

from contextvars import ContextVar
from typing import Any, Protocol

from labkit.compiling import Array


class Listener(Protocol):
    details: dict[str, Any]

    def switch(self, phase: str) -> str: ...
    def count(self, work: int | Array) -> None: ...
    def step(self, values: Array | None) -> None: ...


listener: ContextVar[Listener | None] = ContextVar("listener", default=None)


class phase:
    """`with phase("exchange"):` books a block's time and work to that name."""

    __slots__ = ("name", "outer", "listener")

    def __init__(self, name: str) -> None:
        self.name = name
        self.listener = listener.get()

    def __enter__(self) -> None:
        if self.listener:
            self.outer = self.listener.switch(self.name)

    def __exit__(self, *exception: object) -> None:
        if self.listener:
            self.listener.switch(self.outer)


def count(work: int | Array) -> None:
    """Add to the work done, which is usually the edges looked at.

    Give a number, or an array with one per thread.
    """
    hearing = listener.get()
    if hearing:
        hearing.count(work)


def step(values: Array | None = None) -> None:
    """Mark the moment between two rounds.

    `values`, one for each own vertex, can be drawn step by step.
    """
    hearing = listener.get()
    if hearing:
        hearing.step(values)


def tell(**details: Any) -> None:
    """Put facts in `result.details`, such as `tell(iterations=12)`."""
    hearing = listener.get()
    if hearing:
        hearing.details.update(details)
