"""Objects of our own classes travel between ranks."""

from __future__ import annotations

import enum
from collections import namedtuple
from dataclasses import dataclass

from mpi4py import MPI

Point = namedtuple("Point", "x y")


class Kind(enum.Enum):
    LIGHT = 1
    HEAVY = 2


@dataclass
class Particle:
    at: Point
    kind: Kind

    def holder(self):
        return comm.rank


comm = MPI.COMM_WORLD
everyone = [Particle(Point(i, -i), Kind(1 + i % 2)) for i in range(comm.size)]
mine = comm.scatter(everyone if comm.rank == 0 else None)
request = comm.isend(mine, dest=(comm.rank + 1) % comm.size)
got = comm.recv(source=(comm.rank - 1) % comm.size)
request.wait()
print(got, isinstance(got, Particle), got.kind is Kind.HEAVY, got.holder(), got in everyone)
