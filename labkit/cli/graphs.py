"""Commands for graphs: info, convert and data."""

from typing import Any

import click

import labkit as lk
from labkit.cli import options


@click.command()
@click.argument("graph")
@options.graph_options
def info(graph: str, **flags: Any) -> None:
    """Describe GRAPH: a file, or a catalogue name such as web or web:small."""
    loaded = lk.load(graph, **options.loading(flags))
    click.echo(repr(loaded))


@click.command()
@click.argument("graph")
@click.argument("output", type=click.Path(dir_okay=False))
@options.overwrite
@options.graph_options
def convert(graph: str, output: str, overwrite: bool, **flags: Any) -> None:
    """Save GRAPH as OUTPUT.
    That is a .lkg, which opens at once, or the truss course's .gra with its
    .dat.
    """
    loaded = lk.load(graph, **options.loading(flags))
    lk.save(loaded, output, overwrite=overwrite)


@click.group()
def data() -> None:
    """The catalogue of graphs."""


@data.command("list")
def list_graphs() -> None:
    """Show the recipes, and the published graphs with their citations."""
    from labkit.graph import catalogue

    click.echo(
        "Recipes, which need no network. Add :tiny, :small, :large or a "
        "number of vertices."
    )
    for name, recipe in catalogue.entries("recipes").items():
        click.echo(f"  {name:<15}{recipe['about']}")
    click.echo("\nPublished by SNAP. Get one with `labkit data fetch NAME`.")
    for name, entry in catalogue.entries("published").items():
        try:
            where = f"here: {catalogue.locate(name)[0]}"
        except FileNotFoundError:
            where = entry["urls"][0]
        size = f"{entry['n']:,} vertices, {entry['m']:,} edges"
        click.echo(f"  {name:<15}{entry['about']}: {size}")
        click.echo(f"{'':<17}{entry['citation']}")
        click.echo(f"{'':<17}{where}")


@data.command()
@click.argument("names", nargs=-1, required=True, metavar="NAME...")
def fetch(names: tuple[str, ...]) -> None:
    """Download published graphs into the cache, and check them."""
    from labkit.graph import fetching

    for name in names:
        click.echo(f"{name}: {fetching.fetch(name)}")


COMMANDS = (info, convert, data)
