"""The `labkit` command. Each command imports what it needs when it runs, so --help is instant."""

import sys

import click

from labkit import __version__
from labkit.cli import labs, runs
from labkit.errors import LabError


@click.group(context_settings={"help_option_names": ["-h", "--help"]})
@click.version_option(__version__)
def labkit() -> None:
    """A lab for teaching parallel computing with graph algorithms."""


for _command in (*labs.COMMANDS, *runs.COMMANDS):
    labkit.add_command(_command)


def main() -> None:
    try:
        labkit(prog_name="labkit")
    except LabError as error:
        click.echo(f"labkit: {error}", err=True)
        sys.exit(1)
