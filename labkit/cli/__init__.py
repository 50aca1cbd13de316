"""The `labkit` command.

Each command imports what it needs when it runs, so --help is instant.
"""

import sys

import click

from labkit import __version__
from labkit.cli import grades, graphs, labs, runs
from labkit.cli.course.commands import course
from labkit.cli.options import INTERRUPTED, in_flags
from labkit.errors import LabError
from labkit.parallel.mpi_loader import launched_by_mpiexec, load_mpi


@click.group(context_settings={"help_option_names": ["-h", "--help"]})
@click.version_option(__version__)
def labkit() -> None:
    """A lab for teaching parallel computing with graph algorithms."""


for _command in (
    *labs.COMMANDS,
    *runs.COMMANDS,
    *graphs.COMMANDS,
    *grades.COMMANDS,
    course,
):
    labkit.add_command(_command)


def main() -> None:
    # If it can, jsonschema imports this parser of web addresses, which takes
    # seconds. Notebooks are validated without it, and None makes the import
    # fail.
    sys.modules.setdefault("rfc3987_syntax", None)  # type: ignore[arg-type]
    try:
        sys.exit(labkit(prog_name="labkit", standalone_mode=False))
    except click.Abort:
        sys.exit(INTERRUPTED)
    except (LabError, click.ClickException) as error:
        if launched_by_mpiexec() and sys.argv[1:2] == ["course"]:
            # The ranks of a course command all fail alike. One prints the
            # error, and the others wait for it.
            comm = load_mpi(initialize=True).COMM_WORLD
            if comm.rank == 0:
                _show(error)
            comm.Barrier()
        else:
            _show(error)
        sys.exit(getattr(error, "exit_code", 1))


def _show(error: LabError | click.ClickException) -> None:
    if isinstance(error, click.ClickException):
        error.show()
    else:
        click.echo(f"labkit: {in_flags(str(error))}", err=True)
