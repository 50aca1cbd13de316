"""A student's working copy of the labs."""

import copy
import re
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import nbformat

from labkit.errors import InputError
from labkit.files import PathLike, atomic_write, bundled
from labkit.grading.headless import read_notebook
from labkit.grading.submissions import role

STEPS = (
    *("LockCells", "ClearSolutions", "ClearOutput"),
    *("ClearHiddenTests", "ClearMarkScheme", "ComputeChecksums"),
)
DEFAULTS = dict.fromkeys(("grade", "solution", "locked", "task"), False) | {
    "schema_version": 3
}
AUTOTEST = re.compile(r"^\s*#.*AUTOTEST", re.MULTILINE)
MARKER = re.compile(  # a line that was meant as one of nbgrader's, however it is spelt
    r"^\W*(begin|start|end)[\W_]*(of[\W_]*)?(solutions?|hid+en[\W_]*(tests?)?|mark(ing)?[\W_]*schemes?)\W*$",
    re.IGNORECASE,
)
STUDENTS_COPY = {
    "students_copy": 1
}  # in a notebook's metadata, with the format's version


def masters() -> list[Path]:
    """The labs, with their solutions."""
    return sorted(bundled("notebooks").glob("*.ipynb"))


def read_master(path: Path, graded: bool = True) -> Any:
    """The notebook, with nbgrader's metadata complete and any of its autotests written out."""
    master = read_notebook(path)
    if graded and not any(role(cell).get("grade") for cell in master.cells):
        raise InputError(
            f"{path} has no graded cell. A test cell needs nbgrader's metadata, as in: "
            '"nbgrader": {"grade": true, "grade_id": "my-test", "points": 5}. See docs/instructors.md.'
        )
    for number, cell in enumerate(master.cells):
        if its := role(cell):
            its |= DEFAULTS | {"grade_id": f"cell-{number}"} | its
            if its["grade"] or its["task"]:
                its.setdefault("points", 0)
    if any(
        cell.cell_type == "code" and AUTOTEST.search(cell.source)
        for cell in master.cells
    ):
        return _with_autotests(master, path)
    return master


def _with_autotests(master: Any, path: Path) -> Any:
    from nbgrader.preprocessors import InstantiateTests

    above = path.resolve().parents
    if not (
        templates := [
            each for each in above[:3] if (each / "autotests.yml").is_file()
        ]
    ):
        raise InputError(
            f"{path} has autotests, and nbgrader writes those from a file autotests.yml. Put that "
            "beside the master or in the course's folder; `nbgrader quickstart --autotest` makes one."
        )
    master.metadata.setdefault(
        "kernelspec", {"name": "python3", "display_name": "Python 3"}
    )
    step = InstantiateTests(
        autotest_filename=str(templates[0] / "autotests.yml")
    )
    try:
        return step.preprocess(master, {"metadata": {"path": str(above[0])}})[0]
    except (
        Exception
    ) as error:  # whatever the instructor's code or templates raise
        raise InputError(
            f"nbgrader cannot write the autotests of {path}: {error}"
        ) from None


def for_students(master: Any) -> Any:
    """The master without its solutions, hidden tests and mark schemes, as nbgrader releases it."""
    from nbgrader import preprocessors

    notebook = copy.deepcopy(master)
    if notebook.metadata.get("labkit") == STUDENTS_COPY:
        return notebook
    for name in STEPS:
        try:
            notebook, _ = getattr(preprocessors, name)().preprocess(
                notebook, {}
            )
        except (
            RuntimeError
        ) as error:  # a marker with no end, or in a cell without its metadata
            raise InputError(
                f"No students' copy can be made of this master: {error}"
            ) from None
    for number, cell in enumerate(notebook.cells, 1):
        if line := next(filter(MARKER.match, cell.source.splitlines()), None):
            raise InputError(
                f"Cell {number} of this master would be handed out with {line.strip()!r} in it. The "
                "markers are BEGIN and END, followed by SOLUTION, HIDDEN TESTS or MARK SCHEME."
            )
    for (
        cell
    ) in notebook.cells:  # a picture in a written answer is a solution too
        for name in [
            each
            for each in cell.get("attachments", {})
            if each not in cell.source
        ]:
            del cell.attachments[name]
    notebook.metadata.pop("widgets", None)
    notebook.metadata["labkit"] = STUDENTS_COPY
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
            raise InputError(
                f"{master} is the master itself. Name another folder for its copy."
            )
        written[target] = not target.exists() and not target.is_symlink()
        if written[target]:
            notebook = read_master(master, graded=False)
            with atomic_write(target) as draft:
                nbformat.write(
                    notebook if solutions else for_students(notebook), draft
                )
    return written
