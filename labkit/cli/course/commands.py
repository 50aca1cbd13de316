"""`labkit course`: the courses' own programs, with their flags and files."""

from collections.abc import Iterable, Iterator
from pathlib import Path

import click

from labkit.cli.options import PATH
from labkit.errors import InputError
from labkit.files import atomic_write

SUPPORT_TO_K = 2  # each edge of a k-truss is in k - 2 triangles


@click.group()
def course() -> None:
    """The courses' programs.
    Run them alone, or as `mpiexec -n P labkit course ...`.

    As in the courses, the output file is replaced. It is written atomically.
    """


def _require_apart(output: Path | None, *inputs: Path) -> None:
    if output is None or not output.exists():
        return
    if any(path.exists() and output.samefile(path) for path in inputs):
        raise InputError(
            f"{output} is an input too. Name another file for the output."
        )
    if output.is_dir():
        raise InputError(f"{output} is a folder. Name a file for the output.")


def _write(output: Path, pieces: Iterable[str]) -> None:
    with atomic_write(output, overwrite=True) as draft, draft.open("w") as file:
        file.writelines(pieces)


@course.command()
@click.argument("graph", type=PATH)
@click.option(
    "--algorithm",
    type=click.Choice(["bfs", "colorprop", "unionfind"]),
    default="colorprop",
    show_default=True,
)
def connectivity(graph: Path, algorithm: str) -> None:
    """Count the components of GRAPH: `n m`, then m lines `src dst`."""
    import numpy as np

    from labkit.cli.course import mpi_job
    from labkit.cli.presenting import describe_components
    from labkit.graph.formats.course_files import stream_connectivity
    from labkit.graph.formats.source import Source

    comm = mpi_job.world()
    part = mpi_job.read_and_scatter(
        comm, lambda: stream_connectivity(Source(graph)), directed=False
    )
    labels, record = mpi_job.timed(comm, algorithm, part)
    blocks = comm.gather(labels)
    if comm.rank == 0:
        arrays = [block for block in blocks if block is not None]
        click.echo(describe_components(np.concatenate(arrays)))
    mpi_job.report(comm, f"{algorithm} time: {record.seconds:.3f}s")


@course.command()
@click.argument("graph", type=PATH)
@click.argument("output", type=PATH, required=False)
def pagerank(graph: Path, output: Path | None) -> None:
    """PageRank of GRAPH: `V E`, then each vertex's out-neighbors.
    OUTPUT gets one score per line.
    """
    from labkit.cli.course import mpi_job
    from labkit.graph.formats.course_files import stream_pagerank
    from labkit.graph.formats.source import Source

    comm = mpi_job.world()
    mpi_job.on_rank_0(comm, lambda: _require_apart(output, graph))
    part = mpi_job.read_and_scatter(
        comm, lambda: stream_pagerank(Source(graph)), directed=True
    )
    rules = {"dangling": "drop", "min_iterations": 3, "max_iterations": 100}
    scores, record = mpi_job.timed(comm, "pagerank", part, **rules)
    if output:
        mpi_job.write_in_rank_order(
            comm, scores, lambda blocks: _write(output, _score_lines(blocks))
        )
    iterations = record.details["iterations"]
    average = (record.steps[-1] - record.steps[0]) / max(iterations, 1)
    mpi_job.report(
        comm, f"Number of iterations: {iterations} average time: {average:.3f}s"
    )


def _score_lines(blocks: Iterable[Iterable[float]]) -> Iterator[str]:
    for block in blocks:
        for score in block:
            yield f"{score:0.3e}\n"


@course.command()
@click.argument("folder", type=PATH)
@click.argument("output", type=PATH)
@click.argument("k", type=click.IntRange(min=0))
def centrality(folder: Path, output: Path, k: int) -> None:
    """The top K vertices of each color.
    The graph is in FOLDER's graph_0.txt, graph_1.txt, ...
    """
    from labkit.cli.course import centrality_files, mpi_job
    from labkit.graph.formats import course_files

    comm = mpi_job.world()
    paths = mpi_job.agreed(comm, lambda: course_files.centrality_files(folder))
    mpi_job.on_rank_0(comm, lambda: _require_apart(output, *paths))
    part = centrality_files.read_own_files(comm, folder, paths)
    tops, record = mpi_job.timed(comm, "centrality", part, k=k)
    mpi_job.on_rank_0(
        comm, lambda: _write(output, centrality_files.top_lines(tops))
    )
    mpi_job.report(comm, f"Elapsed time: {1000 * record.seconds:.1f} ms")


@course.command()
@click.option(
    "--taskid",
    type=click.IntRange(1, 2),
    default=1,
    help="1: groups. 2: influencers.",
)
@click.option("--inputpath", type=PATH, required=True, help="The .gra file.")
@click.option("--headerpath", type=PATH, required=True, help="Its .dat header.")
@click.option("--outputpath", type=PATH, required=True)
@click.option("--verbose", type=click.IntRange(0, 1), default=0)
@click.option(
    "--startk", type=click.IntRange(min=0), help="For task 1. [default: endk]"
)
@click.option("--endk", type=click.IntRange(min=0), required=True)
@click.option(
    "--p", type=click.IntRange(min=0), help="For task 2: the groups to touch."
)
@click.option(
    "--threads",
    type=click.IntRange(min=1),
    envvar="OMP_NUM_THREADS",
    default=1,
    help="For each rank.",
)
def truss(
    taskid: int,
    inputpath: Path,
    headerpath: Path,
    outputpath: Path,
    verbose: int,
    startk: int | None,
    endk: int,
    p: int | None,
    threads: int,
) -> None:
    """Groups or influencers of a .gra file.
    Here k is the support: labkit's k, less 2.
    """
    from labkit.algorithms.influencers import assemble
    from labkit.cli.course import mpi_job, truss_files

    startk = endk if startk is None else startk
    if taskid == 1 and startk > endk:
        raise click.UsageError(f"--startk={startk} is above --endk={endk}.")
    if taskid == 2 and p is None:
        raise click.UsageError(
            "Task 2 needs --p, the number of groups to touch."
        )
    comm = mpi_job.world()
    mpi_job.on_rank_0(
        comm, lambda: _require_apart(outputpath, inputpath, headerpath)
    )
    part = truss_files.read_own_records(comm, inputpath, headerpath)
    if taskid == 1:
        ks = range(startk + SUPPORT_TO_K, endk + SUPPORT_TO_K + 1)
        groups, record = mpi_job.timed(
            comm, "groups", part, k=ks, threads=threads
        )
        lines = truss_files.group_lines(groups, verbose)
    else:
        k = endk + SUPPORT_TO_K
        mine, record = mpi_job.timed(
            comm, "influencers", part, k=k, min_groups=p, threads=threads
        )
        found = assemble(comm.gather(mine) or [])
        lines = truss_files.influencer_lines(
            found, record.details["groups"], verbose
        )
    mpi_job.on_rank_0(
        comm, lambda: _write(outputpath, (f"{line}\n" for line in lines))
    )
    mpi_job.report(
        comm, f"Elapsed time: {1000 * record.seconds:.1f} ms", threads
    )
