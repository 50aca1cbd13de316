"""Commands for the notebooks: lab, init and check."""

import json
import os
import sys
import time
from pathlib import Path

import click

from labkit.cli import options
from labkit.cli.options import FOLDER, PATH
from labkit.errors import LabError
from labkit.files import atomic_write, cache_folder, refuse_existing

NBGRADER_SERVERS = (
    "formgrader",
    "validate_assignment",
    "assignment_list",
    "course_list",
)


@click.command(context_settings={"ignore_unknown_options": True})
@click.argument(
    "arguments",
    nargs=-1,
    type=click.UNPROCESSED,
    metavar="[DIR] [JUPYTER OPTION...]",
)
def lab(arguments: tuple[str, ...]) -> None:
    """Open JupyterLab on a working copy of the labs in DIR (default:
    my-labs).
    """
    from labkit.grading.student_copies import START_PAGE, write_copies

    folder = Path("my-labs")
    if arguments and not arguments[0].startswith("-"):
        folder = Path(arguments[0])
        arguments = arguments[1:]
    folder = folder.resolve()
    write_copies(folder)
    command = [
        sys.executable,
        "-m",
        "jupyterlab",
        f"--ServerApp.root_dir={folder}",
        f"--LabApp.default_url=/lab/tree/{START_PAGE}",
        *arguments,
    ]
    if os.geteuid() == 0:  # as in a container
        command.append("--allow-root")
    # Jupyter's kernel must be this Python, even if the user has registered
    # another as "python3".
    os.environ["JUPYTER_PREFER_ENV_PATH"] = "1"
    programs = [str(Path(sys.executable).parent), os.environ.get("PATH", "")]
    os.environ["PATH"] = os.pathsep.join(programs)
    settings = [os.environ.get("JUPYTER_CONFIG_PATH"), write_settings()]
    os.environ["JUPYTER_CONFIG_PATH"] = os.pathsep.join(filter(None, settings))
    os.execv(sys.executable, command)


def write_settings() -> str:
    """Write settings for Jupyter, and return their folder.

    They show the line numbers that feedback names, and pages as formatted text.
    They turn off the news pop-up, and nbgrader's menus and servers.
    """
    folder = cache_folder("jupyter")
    hidden = {
        "@jupyter/nbgrader": True,
        "@jupyterlab/apputils-extension:announcements": True,
    }
    defaults = {
        "@jupyterlab/notebook-extension:tracker": {
            "codeCellConfig": {"lineNumbers": True}
        },
        "@jupyterlab/docmanager-extension:plugin": {
            "defaultViewers": {"markdown": "Markdown Preview"}
        },
    }
    turned_off = {
        f"nbgrader.server_extensions.{name}": False for name in NBGRADER_SERVERS
    }
    files = {
        "labconfig/page_config": {"disabledExtensions": hidden},
        "labconfig/default_setting_overrides": defaults,
        "jupyter_server_config": {
            "ServerApp": {"jpserver_extensions": turned_off}
        },
    }
    for name, settings in files.items():
        path = folder / f"{name}.json"
        with atomic_write(path, overwrite=True) as draft:
            draft.write_text(json.dumps(settings))
    return str(folder)


@click.command()
@click.argument("folder", type=FOLDER, metavar="DIR")
@click.option(
    "--solutions", is_flag=True, help="Include the solutions and hidden tests."
)
@click.option(
    "--master",
    "own",
    multiple=True,
    type=PATH,
    help="Copy this master of your own, and not the labs. "
    "Give it once for each.",
)
def init(folder: Path, solutions: bool, own: tuple[Path, ...]) -> None:
    """Write a working copy of the labs to DIR. Notebooks that are there are
    left as they are.
    """
    from labkit.grading import lab_files
    from labkit.grading.student_copies import write_copies

    for path, is_new in write_copies(folder, solutions, own).items():
        if is_new:
            click.echo(f"wrote {path}")
        else:
            click.echo(f"kept  {path} (rename it to get a fresh copy)")
    for line in lab_files.notices(own, is_for_class=True):
        click.echo(line)


@click.command()
@click.argument(
    "notebooks",
    nargs=-1,
    type=PATH,
    metavar="[NOTEBOOK...]",
)
@click.option(
    "--html", type=FOLDER, help="Write each executed notebook to this folder."
)
@click.option(
    "--slides", is_flag=True, help="With --html: as slides, NAME.slides.html."
)
@click.option("--small", is_flag=True, help="Use small graphs, as CI does.")
@click.option(
    "--graph",
    help="The file or catalogue name for the labs that let you choose.",
)
@click.option(
    "--timeout", default=600, show_default=True, help="Seconds for each cell."
)
@options.overwrite
def check(
    notebooks: tuple[Path, ...],
    html: Path | None,
    slides: bool,
    small: bool,
    graph: str | None,
    timeout: int,
    overwrite: bool,
) -> None:
    """Execute notebooks headless, leaving their files unchanged. By default:
    all the labs.

    "ok" says that every cell ran. What the exercises' checks found is listed
    below it, with the written answers that are still empty.
    """
    from labkit.checking import report
    from labkit.grading import headless, pages, student_copies
    from labkit.grading.written_answers import empty_places

    if slides and not html:
        raise click.UsageError(
            "--slides needs a folder to write to: add --html DIR."
        )
    ending = ".slides.html" if slides else ".html"
    paths = _notebooks_in(notebooks) or student_copies.masters()
    environment = _environment(small, graph)
    failed = False
    for path in paths:
        began = time.monotonic()
        page = html / f"{path.stem}{ending}" if html else None
        folder = path.parent if notebooks else None
        try:
            if page and not overwrite:
                refuse_existing(page)
            notebook = headless.read_notebook(path)
            if sys.stderr.isatty():
                click.echo(f"running {path.name} (a few minutes)", err=True)
            headless.execute(notebook, folder, environment, timeout)
            if page:
                pages.write_html(notebook, page, overwrite, slides)
            seconds = time.monotonic() - began
            click.echo(f"ok      {path.name} ({seconds:.0f} s)")
            for line in report.summary(headless.printed(notebook)):
                click.echo(f"          exercises {line}")
            empty = ", ".join(empty_places(notebook))
            if empty:
                click.echo(f"          written answers still empty: {empty}")
        except LabError as error:
            failed = True
            click.echo(f"FAILED  {path.name}: {error}")
    sys.exit(1 if failed else 0)


def _notebooks_in(given: tuple[Path, ...]) -> list[Path]:
    paths = []
    for path in given:
        if path.is_dir():
            paths += sorted(path.glob("*.ipynb"))
        else:
            paths.append(path)
    if given and not paths:
        raise click.UsageError(f"There is no notebook in {given[0]}.")
    return paths


def _environment(small: bool, graph: str | None) -> dict[str, str]:
    """Return the variables that tell a notebook which graphs to use."""
    environment = {}
    if small:
        environment["LABKIT_SMALL"] = "1"
    graph = graph or os.environ.get("LABKIT_GRAPH")
    if graph:
        if os.path.exists(graph):  # a notebook runs in another folder
            graph = os.path.abspath(graph)
        environment["LABKIT_GRAPH"] = graph
    return environment


COMMANDS = (lab, init, check)
