"""The truss course's input and output."""

from collections.abc import Iterable, Iterator
from pathlib import Path

import numpy as np

from labkit.algorithms.groups import Groups
from labkit.algorithms.influencers import Influencers
from labkit.cli.course.mpi_job import agreed
from labkit.compiling import Array
from labkit.graph.formats.gra import Records
from labkit.graph.formats.source import Source
from labkit.graph.partition import Part, Partition
from labkit.parallel.exchange import Comm
from labkit.parallel.scatter import part_of


def read_own_records(comm: Comm, graph: Path, header: Path) -> Part:
    records = agreed(comm, lambda: Records(Source(graph), Source(header)))
    partition = Partition.of(agreed(comm, records.degrees), comm.size, "cyclic")
    tails, heads = agreed(
        comm, lambda: records.arcs(partition.vertices(comm.rank))
    )
    part = part_of(
        partition, comm.rank, tails[tails != heads], heads[tails != heads]
    )
    # No rank sees both lists of an edge. But if every u->v has its v->u, their digests cancel.
    u = np.repeat(part.vertices, part.degrees).astype(np.uint64)
    v = part.neighbors.astype(np.uint64)
    if comm.allreduce(_digest(u, v) - _digest(v, u)) % 2**64:
        raise records.one_sided()
    return part


def _digest(tails: Array, heads: Array) -> int:
    mixed = (tails << np.uint64(32) | heads) * np.uint64(0x9E3779B97F4A7C15)
    return int(
        ((mixed ^ mixed >> np.uint64(29)) * np.uint64(0xBF58476D1CE4E5B9)).sum()
    )


def _spaced(numbers: Iterable[int]) -> str:
    return " ".join(map(str, numbers))


def group_lines(groups: Groups, verbose: int) -> Iterator[object]:
    if not verbose:
        yield _spaced(int(bool(found)) for found in groups.values())
        return
    for found in groups.values():
        yield from (
            [1, len(found), *(_spaced(group.tolist()) for group in found)]
            if found
            else [0]
        )


def influencer_lines(
    found: Influencers, groups: list[Array], verbose: int
) -> Iterator[object]:
    yield len(found)
    if found and not verbose:
        yield _spaced(found)
    for vertex, positions in found.items() if verbose else ():
        yield vertex
        yield _spaced(
            sorted(
                v for position in positions for v in groups[position].tolist()
            )
        )
