"""Notebooks and files that several of these tests share. All students are made up."""

import copy
import io
import zipfile

from nbformat.v4 import new_code_cell, new_markdown_cell, new_notebook

from labkit.grading import student_copies
from labkit.grading.cells import role

LAB = "00-first-steps"
FIRST = student_copies.read_master(student_copies.masters()[0])  # two exercises of 6 points each


def zipped(files):
    with zipfile.ZipFile(data := io.BytesIO(), "w", zipfile.ZIP_DEFLATED) as archive:
        for name, content in files.items():
            archive.writestr(name, content)
    return data.getvalue()


def put(folder, files):
    for name, content in files.items():
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
        (folder / name).write_bytes(content if isinstance(content, bytes) else content.encode())
    return folder


def answered(change):
    notebook = student_copies.for_students(FIRST)
    at = [role(cell).get("grade_id") for cell in notebook.cells].index("one-rank-collective")
    change(notebook.cells, at)
    return notebook


TEXT = "It hangs, since every rank must call it."
WAYS = {
    "in place": lambda cells, at: cells[at].update(source=TEXT),
    "after the stub": lambda cells, at: cells[at].update(source=f"YOUR ANSWER HERE\n{TEXT}"),
    "below": lambda cells, at: cells.insert(at + 1, new_markdown_cell(TEXT)),
    "above": lambda cells, at: cells.insert(at, new_markdown_cell(TEXT)),
    "as a comment": lambda cells, at: cells.__setitem__(at, new_code_cell(f"# {TEXT}")),
    "in the question": lambda cells, at: cells[at - 1].update(
        source=f"{cells[at - 1].source}\n{TEXT}"
    ),
    "at the end": lambda cells, at: cells.append(new_markdown_cell(TEXT)),
    "nowhere": lambda cells, at: None,
}


def marked(kind, source, name, **flags):
    return kind(source, metadata={"nbgrader": {"grade_id": name, **flags}})


MASTER = new_notebook(
    cells=[
        marked(new_code_cell, "def double(x):\n    return 2 * x", "double", solution=True),
        marked(new_code_cell, "assert double(2) == 4", "test", grade=True, points=4),
        new_markdown_cell("Why does it work?"),
        marked(new_markdown_cell, "By definition.", "why", solution=True, grade=True, points=3),
    ]
)


def cell(notebook, name):
    return next(c for c in notebook.cells if role(c).get("grade_id") == name)


def edited(*edits, start=FIRST):
    """A copy in which, for each (cell, old, new), old is replaced; or new is appended."""
    notebook = copy.deepcopy(start)
    for name, old, new in edits:
        target = cell(notebook, name)
        assert old is None or old in target.source
        target.source = (
            f"{target.source}\n{new}" if old is None else target.source.replace(old, new)
        )
    return notebook


THREADS, RANKS = "peaks-threads", "peaks-mpi"
