"""A student's working copy of the labs."""

import copy
from pathlib import Path
from typing import Any

import nbformat

from labkit.errors import InputError
from labkit.files import PathLike, bundled, whole_file


def masters() -> list[Path]:
    """The labs, with their solutions."""
    return sorted(bundled("notebooks").glob("*.ipynb"))


def for_students(master: Any) -> Any:
    """The master without its solutions and hidden tests, as nbgrader would release it."""
    from nbgrader.preprocessors import ClearHiddenTests, ClearSolutions, LockCells

    notebook = copy.deepcopy(master)
    for step in (ClearSolutions(), ClearHiddenTests(), LockCells(lock_readonly_cells=False)):
        notebook, _ = step.preprocess(notebook, {})
    return notebook


def write_copies(folder: PathLike, solutions: bool = False) -> dict[Path, bool]:
    """Write the labs that `folder` lacks. Return each path, and whether it is new.

    A notebook that is there is never touched: to get a fresh one, rename or delete it first.
    """
    if Path(folder).is_file():
        raise InputError(f"{folder} is a file. Name a folder for the labs.")
    written = {}
    for master in masters():
        target = Path(folder) / master.name
        written[target] = not target.exists() and not target.is_symlink()
        if written[target]:
            notebook = nbformat.read(master, as_version=4)
            with whole_file(target) as draft:
                nbformat.write(notebook if solutions else for_students(notebook), draft)
    return written
