"""Commands for the notebooks: lab, init and check."""

import json
import os
import sys
import time
from pathlib import Path

import click

from labkit.cli import options
from labkit.cli.options import FOLDER
from labkit.errors import LabError
from labkit.files import atomic_write, cache_folder, refuse_existing


@click.command(context_settings={"ignore_unknown_options": True})
@click.argument(
    "arguments",
    nargs=-1,
    type=click.UNPROCESSED,
    metavar="[DIR] [JUPYTER OPTION...]",
)
def lab(arguments: tuple[str, ...]) -> None:
    """Open JupyterLab on a working copy of the labs in DIR (default: my-labs)."""
    from labkit.grading.student_copies import write_copies

    named = bool(arguments) and not arguments[0].startswith("-")
    folder = Path(arguments[0] if named else "my-labs").resolve()
    first = next(iter(write_copies(folder)))
    command = [
        sys.executable,
        "-m",
        "jupyterlab",
        f"--ServerApp.root_dir={folder}",
    ]
    command += [
        f"--LabApp.default_url=/lab/tree/{first.name}",
        *arguments[named:],
    ]
    if os.geteuid() == 0:  # as in a container
        command.append("--allow-root")
    # The kernel must be this Python, even if the user has registered another as "python3".
    os.environ["JUPYTER_PREFER_ENV_PATH"] = "1"
    os.environ["PATH"] = (
        f"{Path(sys.executable).parent}{os.pathsep}{os.environ.get('PATH', '')}"
    )
    os.environ["JUPYTER_CONFIG_PATH"] = os.pathsep.join(
        filter(None, [os.environ.get("JUPYTER_CONFIG_PATH"), _tidy_page()])
    )
    os.execv(sys.executable, command)


def _tidy_page() -> str:
    """Jupyter with the line numbers that feedback names, and no news pop-up or nbgrader menus."""
    folder = cache_folder("jupyter")
    hidden = {
        "@jupyter/nbgrader": True,
        "@jupyterlab/apputils-extension:announcements": True,
    }
    numbered = {
        "@jupyterlab/notebook-extension:tracker": {
            "codeCellConfig": {"lineNumbers": True}
        }
    }
    files = {
        "page_config": {"disabledExtensions": hidden},
        "default_setting_overrides": numbered,
    }
    for name, settings in files.items():
        with atomic_write(
            folder / "labconfig" / f"{name}.json", overwrite=True
        ) as draft:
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
    type=click.Path(path_type=Path),
    help="Copy this master of your own, and not the labs. Give it once for each.",
)
def init(folder: Path, solutions: bool, own: tuple[Path, ...]) -> None:
    """Write a working copy of the labs to DIR. Notebooks that are there are left as they are."""
    from labkit.grading.student_copies import write_copies

    for path, new in write_copies(folder, solutions, own).items():
        click.echo(
            f"wrote {path}"
            if new
            else f"kept  {path} (rename it to get a fresh copy)"
        )


@click.command()
@click.argument(
    "notebooks",
    nargs=-1,
    type=click.Path(path_type=Path),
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
    notebooks: tuple[Path, ...], html: Path | None, slides: bool, small: bool,
    graph: str | None, timeout: int, overwrite: bool,
) -> None:  # fmt: skip
    """Execute notebooks headless, leaving their files unchanged. By default: all the labs.

    "ok" says that every cell ran. What the exercises' checks found is listed below it.
    """
    from labkit.checking import report
    from labkit.grading import headless, pages, student_copies

    if slides and not html:
        raise click.UsageError(
            "--slides needs a folder to write to: add --html DIR."
        )
    ending = ".slides.html" if slides else ".html"
    paths = [
        p
        for n in notebooks
        for p in (sorted(n.glob("*.ipynb")) if n.is_dir() else [n])
    ]
    if notebooks and not paths:
        raise click.UsageError(f"There is no notebook in {notebooks[0]}.")
    choices = {"LABKIT_SMALL": "1"} if small else {}
    if graph := graph or os.environ.get(
        "LABKIT_GRAPH"
    ):  # a notebook runs in another folder
        choices["LABKIT_GRAPH"] = (
            os.path.abspath(graph) if os.path.exists(graph) else graph
        )
    failures = 0
    for path in paths or student_copies.masters():
        began = time.monotonic()
        try:
            if html and not overwrite:
                refuse_existing(html / f"{path.stem}{ending}")
            notebook = headless.read_notebook(path)
            folder = path.parent if paths else None
            headless.execute(notebook, folder, choices, timeout)
            if html:
                pages.write_html(
                    notebook, html / f"{path.stem}{ending}", overwrite, slides
                )
            click.echo(
                f"ok      {path.name} ({time.monotonic() - began:.0f} s)"
            )
            for line in report.summary(headless.printed(notebook)):
                click.echo(f"          exercises {line}")
        except LabError as error:
            failures += 1
            click.echo(f"FAILED  {path.name}: {error}")
    sys.exit(1 if failures else 0)


COMMANDS = (lab, init, check)
