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
    degrees = agreed(comm, records.degrees)
    partition = Partition.of(degrees, comm.size, "cyclic")
    mine = partition.vertices(comm.rank)
    tails, heads = agreed(comm, lambda: records.arcs(mine))
    no_loop = tails != heads
    part = part_of(partition, comm.rank, tails[no_loop], heads[no_loop])
    # No rank sees both lists of an edge. But if every u->v has its v->u, their
    # digests cancel.
    u = np.repeat(part.vertices, part.degrees).astype(np.uint64)
    v = part.neighbors.astype(np.uint64)
    if comm.allreduce(_digest(u, v) - _digest(v, u)) % 2**64:
        raise records.one_sided()
    return part


def _digest(tails: Array, heads: Array) -> int:
    """The sum of a hash of each arc, in which their order does not matter."""
    mixed = (tails << np.uint64(32)) | heads
    mixed *= np.uint64(0x9E3779B97F4A7C15)
    mixed ^= mixed >> np.uint64(29)
    mixed *= np.uint64(0xBF58476D1CE4E5B9)
    return int(mixed.sum())


def _spaced(numbers: Iterable[int]) -> str:
    return " ".join(map(str, numbers))


def group_lines(groups: Groups, verbose: int) -> Iterator[object]:
    if not verbose:
        yield _spaced(1 if found else 0 for found in groups.values())
        return
    for found in groups.values():
        if not found:
            yield 0
            continue
        yield 1
        yield len(found)
        for group in found:
            yield _spaced(group.tolist())


def influencer_lines(
    found: Influencers, groups: list[Array], verbose: int
) -> Iterator[object]:
    yield len(found)
    if verbose:
        for vertex, positions in found.items():
            members = []
            for position in positions:
                members += groups[position].tolist()
            yield vertex
            yield _spaced(sorted(members))
    elif found:
        yield _spaced(found)
