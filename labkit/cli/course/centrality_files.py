"""The centrality course's input and output."""

from collections.abc import Iterator
from itertools import chain
from pathlib import Path

import numpy as np

from labkit.cli.course.mpi_job import agreed
from labkit.compiling import Array
from labkit.graph.formats import course_files
from labkit.graph.formats.source import Source
from labkit.graph.partition import Part, Partition
from labkit.parallel.exchange import Comm
from labkit.parallel.scatter import PartBuilder


def read_own_files(comm: Comm, folder: Path, paths: list[Path]) -> Part:
    """Each rank reads some of the files, and sends edges to their owners."""
    mine = paths[comm.rank :: comm.size]
    read = course_files.read_centrality_file
    files = agreed(comm, lambda: [read(Source(path)) for path in mine])
    by_rank = comm.allgather([colored for colored, _ in files])
    all_colored = np.concatenate(list(chain(*by_rank)))
    colors = course_files.colors_in_order(folder, all_colored)
    n = len(colors)
    edges = agreed(
        comm, lambda: [course_files.edge_pairs(rows, n) for _, rows in files]
    )
    files.clear()  # to free their memory

    builder = PartBuilder(comm, Partition.block(n, comm.size), directed=False)
    nothing = np.empty(0, np.int64)
    # `add` is collective, so a rank with fewer files calls it as often.
    for _ in range(0, len(paths), comm.size):
        if edges:
            builder.add(*edges.pop())
        else:
            builder.add(nothing, nothing)
    part = builder.finish()
    part.colors = colors[part.vertices]
    return part


def top_lines(tops: dict[int, Array]) -> Iterator[str]:
    for top in tops.values():
        yield "".join(f"{v} " for v in top.tolist()) + "\n"
