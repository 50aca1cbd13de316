"""A student's working copy of the labs."""

import copy
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import nbformat

from labkit.errors import InputError
from labkit.files import PathLike, bundled, whole_file
from labkit.grading.headless import read_notebook
from labkit.grading.submissions import role


def masters() -> list[Path]:
    """The labs, with their solutions."""
    return sorted(bundled("notebooks").glob("*.ipynb"))


def read_master(path: Path) -> Any:
    master = read_notebook(path)
    if not any(role(cell).get("grade") for cell in master.cells):
        raise InputError(
            f"{path} has no graded cell. A test cell needs nbgrader's metadata, as in: "
            '"nbgrader": {"grade": true, "grade_id": "my-test", "points": 5}. See docs/instructors.md.'
        )
    return master


def for_students(master: Any) -> Any:
    """The master without its solutions and hidden tests, as nbgrader would release it."""
    from nbgrader.preprocessors import ClearHiddenTests, ClearOutput, ClearSolutions, LockCells

    notebook = copy.deepcopy(master)
    steps = (
        ClearOutput(),
        ClearSolutions(),
        ClearHiddenTests(),
        LockCells(lock_readonly_cells=False),
    )
    for step in steps:
        try:
            notebook, _ = step.preprocess(notebook, {})
        except RuntimeError as error:  # a marker with no end, or in a cell without its metadata
            raise InputError(f"No students' copy can be made of this master: {error}") from None
    return notebook


def write_copies(
    folder: PathLike, solutions: bool = False, own: Sequence[Path] = ()
) -> dict[Path, bool]:
    """Write the labs, or `own` masters, that `folder` lacks. Return each path, and whether it is new.

    A notebook that is there is never touched: to get a fresh one, rename or delete it first.
    """
    if Path(folder).is_file():
        raise InputError(f"{folder} is a file. Name a folder for the labs.")
    written = {}
    for master in own or masters():
        target = Path(folder) / master.name
        if target.resolve() == master.resolve() and own:
            raise InputError(f"{master} is the master itself. Name another folder for its copy.")
        written[target] = not target.exists() and not target.is_symlink()
        if written[target]:
            notebook = read_master(master)
            with whole_file(target) as draft:
                nbformat.write(notebook if solutions else for_students(notebook), draft)
    return written
