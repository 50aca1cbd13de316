"""Commands that run algorithms: run, scaling, script, doctor and compile."""

import sys
from pathlib import Path
from typing import Any

import click

import labkit as lk
from labkit.cli import options
from labkit.files import atomic_write, refuse_existing, write_csv

PLOTS_OF_ONE_SIZE = [
    "speedup",
    "efficiency",
    "time",
    "overhead",
    "karp_flatt",
    "amdahl",
    "breakdown",
    "factors",
]
PLOTS_OVER_SIZES = ["isoefficiency", "efficiency_map"]


@click.command()
@click.argument("algorithm")
@click.argument("graph")
@click.option(
    "--backend",
    default="serial",
    show_default=True,
    help="serial, threads or mpi.",
)
@click.option(
    "-n",
    "--workers",
    type=int,
    help="Threads or ranks. [default: the usable cores]",
)
@click.option(
    "--threads", default=1, help="Threads for each rank, in a hybrid run."
)
@click.option(
    "--output",
    type=click.Path(dir_okay=False),
    help="Write the answer, as CSV.",
)
@options.partition
@options.timeout
@options.settings
@options.overwrite
@options.graph_options
def run(
    algorithm: str,
    graph: str,
    output: str | None,
    overwrite: bool,
    settings: dict[str, Any],
    **flags: Any,
) -> None:
    """Run ALGORITHM on GRAPH once, verify the answer, and report the time."""
    from labkit.algorithms import resolve
    from labkit.cli.presenting import present

    resolve(algorithm)
    if output and not overwrite:
        refuse_existing(output)
    loaded = lk.load(graph, **options.loading(flags))
    result = lk.run(algorithm, loaded, **flags | settings)
    result.verify()
    summary, header, rows = present(result)
    click.echo(f"{result}\n{summary} (verified)")
    if output:
        write_csv(output, header, rows, overwrite)


@click.command()
@click.argument("algorithm")
@click.argument("graphs", nargs=-1, required=True, metavar="GRAPH...")
@click.option("--workers", callback=options.numbers, help="Such as 1,2,4.")
@click.option(
    "--backend",
    "backends",
    multiple=True,
    help="threads or mpi. [default: both]",
)
@click.option(
    "--threads",
    callback=options.numbers,
    default="1",
    help="For each rank: 1,2.",
)
@click.option(
    "--project",
    callback=options.numbers,
    help="Virtual threads and ranks to add: 8,64,256.",
)
@click.option(
    "--network",
    default="local",
    help="For virtual ranks: local, ethernet or infiniband.",
)
@click.option("--repeats", default=5, show_default=True)
@click.option(
    "--efficiency",
    default=0.5,
    show_default=True,
    help="The isoefficiency target.",
)
@click.option(
    "--output",
    type=click.Path(file_okay=False, path_type=Path),
    help="A folder.",
)
@options.partition
@options.timeout
@options.settings
@options.overwrite
@options.graph_options
def scaling(
    algorithm: str,
    graphs: tuple[str, ...],
    backends: tuple[str, ...],
    efficiency: float,
    output: Path | None,
    overwrite: bool,
    settings: dict[str, Any],
    **flags: Any,
) -> None:
    """Study how ALGORITHM scales, and explain its largest loss.
    Several graphs give isoefficiency too.

    The output folder gets study.json, study.csv and a PNG of each plot.
    """
    plots = list(PLOTS_OF_ONE_SIZE)
    if len(graphs) > 1:
        plots += PLOTS_OVER_SIZES
    if output and not overwrite:
        refuse_existing(output / "study.json")
        refuse_existing(output / "study.csv")
        for plot in plots:
            refuse_existing(output / f"{plot}.png")
    loading = options.loading(flags)
    loaded = [lk.load(graph, **loading) for graph in graphs]
    # Points are saved as they arrive, but an earlier study is replaced only by
    # a finished one.
    flags["save"] = None
    if output and not (output / "study.json").exists():
        flags["save"] = output / "study.json"
    study = lk.scaling(
        algorithm, loaded, backends=backends or None, **flags | settings
    )
    click.echo(repr(study))
    for graph in study.table.graph.unique():
        for paragraph in study.select(graph=graph).explain().split("\n\n"):
            click.echo(f"\n{click.wrap_text(paragraph, 100)}")
    if output and (flags["save"] or study.complete):
        study.save(output / "study.json", overwrite)
        study.to_csv(output / "study.csv", overwrite)
        for plot in plots:
            with atomic_write(output / f"{plot}.png", overwrite) as draft:
                study.plot(plot, efficiency=efficiency).savefig(draft, dpi=110)
        click.echo(f"Wrote the study and its plots to {output}")
    sys.exit(0 if study.complete else options.INTERRUPTED)


@click.command()
@click.argument("file", type=click.Path(path_type=Path))
@click.argument("arguments", nargs=-1, metavar="[-- ARGUMENT...]")
@click.option(
    "-n", "--workers", type=int, help="Ranks. [default: the usable cores]"
)
@click.option(
    "--project", is_flag=True, help="Use virtual ranks, and project the time."
)
@click.option(
    "--network", help="For virtual ranks: local, ethernet or infiniband."
)
@options.timeout
def script(
    file: Path,
    arguments: tuple[str, ...],
    workers: int | None,
    project: bool,
    network: str | None,
    timeout: float | None,
) -> None:
    """Run an unchanged mpi4py program.
    Show its output, and then its time and traffic.
    """
    if network and not project:
        raise click.UsageError("--network is for virtual ranks: add --project.")
    program = lk.script(file, *arguments)
    if workers is None:
        workers = lk.usable_cores()
    result: lk.Result
    if project:
        result = lk.project(
            program, None, workers, network=network or "local", timeout=timeout
        )
    else:
        result = lk.run(program, None, "mpi", workers, timeout=timeout)
    click.echo(f"\n{result}\n{result.trace}")


@click.command()
def doctor() -> None:
    """Check cores, threads and MPI here, and say how to fix what is wrong."""
    from labkit.cli.doctor import FAULT, examine

    status = 0
    for name, finding in examine():
        click.echo(f"{finding.status:<6}{name:<17}{finding.fact}")
        if finding.fix:
            click.echo(f"{'':<23}{finding.fix}")
        if finding.status == FAULT:
            status = 1
    sys.exit(status)


@click.command("compile")
def compile_kernels() -> None:
    """Compile every kernel now, so that no later run waits.
    `./lab` does this when it sets up.
    """
    from tqdm import tqdm

    from labkit.cli import precompile

    total = len(precompile.steps())
    with tqdm(total=total, desc="Compiling kernels", unit="step") as bar:
        for name in precompile.warm():
            bar.set_postfix_str(f"{name} done", refresh=False)
            bar.update()


COMMANDS = (run, scaling, script, doctor, compile_kernels)
