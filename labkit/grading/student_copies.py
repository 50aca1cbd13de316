"""A student's working copy of the labs."""

import copy
import re
import shutil
from collections.abc import Sequence
from pathlib import Path

import nbformat

from labkit.errors import InputError
from labkit.files import PathLike, atomic_write, bundled
from labkit.grading import lab_files
from labkit.grading.cells import Cell, Notebook, is_code, is_graded, role
from labkit.grading.headless import read_notebook

STEPS = (  # nbgrader's preprocessors
    "LockCells",
    "ClearSolutions",
    "ClearOutput",
    "ClearHiddenTests",
    "ClearMarkScheme",
    "ComputeChecksums",
)
DEFAULTS = {
    "grade": False,
    "solution": False,
    "locked": False,
    "task": False,
    "schema_version": 3,
}
AUTOTEST = re.compile(r"^\s*#.*AUTOTEST", re.MULTILINE)
COURSE_LEVELS = 3  # nbgrader keeps a master in COURSE/source/ASSIGNMENT/
# A line that was meant as one of nbgrader's markers, however it is spelt.
MARKER = re.compile(
    r"^\W*(begin|start|end)[\W_]*(of[\W_]*)?"
    r"(solutions?|hid+en[\W_]*(tests?)?|mark(ing)?[\W_]*schemes?)\W*$",
    re.IGNORECASE,
)
START_PAGE = "START.md"
GUIDE = (  # the pages of the manual that students get
    "students",
    "glossary",
    "reference",
    "measuring",
    "formats",
    "clusters",
    "performance",
)
# This goes into a notebook's metadata. The number is the format's version.
STUDENTS_COPY = {"students_copy": 1}


def masters() -> list[Path]:
    """List the labs, with their solutions."""
    return sorted(bundled("notebooks").glob("*.ipynb"))


def read_master(path: Path, graded: bool = True) -> Notebook:
    """Read a master, complete nbgrader's metadata, and write out autotests."""
    master = read_notebook(path)
    if graded and not any(map(is_graded, master.cells)):
        raise InputError(
            f"{path} has no graded cell. A test cell needs nbgrader's "
            'metadata, as in: "nbgrader": {"grade": true, "grade_id": '
            '"my-test", "points": 5}. See docs/writing-labs.md.'
        )
    for number, cell in enumerate(master.cells):
        metadata = role(cell)
        if not metadata:
            continue
        for key, value in DEFAULTS.items():
            metadata.setdefault(key, value)
        metadata.setdefault("grade_id", f"cell-{number}")
        if metadata["grade"] or metadata["task"]:
            metadata.setdefault("points", 0)
    for cell in master.cells:
        if is_code(cell) and AUTOTEST.search(cell.source):
            return _with_autotests(master, path)
    return master


def _autotest_templates(path: Path) -> Path:
    for folder in path.resolve().parents[:COURSE_LEVELS]:
        templates = folder / "autotests.yml"
        if templates.is_file():
            return templates
    raise InputError(
        f"{path} has autotests, and nbgrader writes those from a file "
        "autotests.yml. Put that beside the master or in the course's folder; "
        "`nbgrader quickstart --autotest` makes one."
    )


def _with_autotests(master: Notebook, path: Path) -> Notebook:
    from nbgrader.preprocessors import InstantiateTests

    step = InstantiateTests(autotest_filename=str(_autotest_templates(path)))
    python = {"name": "python3", "display_name": "Python 3"}
    master.metadata.setdefault("kernelspec", python)
    resources = {"metadata": {"path": str(path.resolve().parent)}}
    try:
        master, _ = step.preprocess(master, resources)
    except Exception as error:  # from the instructor's code or templates
        raise InputError(
            f"nbgrader cannot write the autotests of {path}: {error}"
        ) from None
    return master


def for_students(master: Notebook) -> Notebook:
    """Copy the master as nbgrader releases it.

    The copy has no solutions, hidden tests or mark schemes.
    """
    from nbgrader import preprocessors

    notebook = copy.deepcopy(master)
    if notebook.metadata.get("labkit") == STUDENTS_COPY:
        return notebook
    for name in STEPS:
        step = getattr(preprocessors, name)()
        try:
            notebook, _ = step.preprocess(notebook, {})
        except RuntimeError as error:
            # A marker has no end, or is in a cell without its metadata.
            raise InputError(
                f"No students' copy can be made of this master: {error}"
            ) from None
    for number, cell in enumerate(notebook.cells, 1):
        _refuse_markers(cell, number)
        # A picture in a written answer is a solution too.
        for name in list(cell.get("attachments", {})):
            if name not in cell.source:
                del cell.attachments[name]
    notebook.metadata.pop("widgets", None)
    notebook.metadata["labkit"] = STUDENTS_COPY
    return notebook


def _refuse_markers(cell: Cell, number: int) -> None:
    for line in cell.source.splitlines():
        if MARKER.match(line):
            raise InputError(
                f"Cell {number} of this master would be handed out with "
                f"{line.strip()!r} in it. The markers are BEGIN and END, "
                "followed by SOLUTION, HIDDEN TESTS or MARK SCHEME."
            )


def _guide() -> dict[str, Path]:
    """The pages that go beside the labs, where Jupyter can reach them."""
    files = {START_PAGE: bundled("handout") / START_PAGE}
    for page in GUIDE:
        files[f"guide/{page}.md"] = bundled("docs") / f"{page}.md"
    return files


def write_copies(
    folder: PathLike, solutions: bool = False, own: Sequence[Path] = ()
) -> dict[Path, bool]:
    """Write the labs, or `own` masters, and files that `folder` lacks.

    Return each path, and whether it is new. A file that is there is never
    touched: to get a fresh one, rename or delete it first.
    """
    if Path(folder).is_file():
        raise InputError(f"{folder} is a file. Name a folder for the labs.")
    files = lab_files.for_class(own or masters())
    if not own:
        files |= _guide()
    is_new = {}
    for master in own or masters():
        target = Path(folder) / master.name
        if own and target.resolve() == master.resolve():
            raise InputError(
                f"{master} is the master itself. "
                "Name another folder for its copy."
            )
        is_new[target] = not target.exists() and not target.is_symlink()
        if is_new[target]:
            notebook = read_master(master, graded=False)
            with atomic_write(target) as draft:
                if not solutions:
                    notebook = for_students(notebook)
                nbformat.write(notebook, draft)
    for name, source in files.items():
        target = Path(folder) / name
        is_new[target] = not target.exists() and not target.is_symlink()
        if is_new[target]:
            with atomic_write(target) as draft:
                shutil.copyfile(source, draft)
    return is_new
