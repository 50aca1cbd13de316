"""What a notebook's cell is for, as its nbgrader metadata and its tags say.

A *master* is the instructor's notebook, with the solutions and the tests.
"""

from typing import Any, TypeAlias

from nbformat import NotebookNode

Notebook: TypeAlias = NotebookNode
Cell: TypeAlias = NotebookNode
Output: TypeAlias = NotebookNode
Masters: TypeAlias = dict[str, Notebook]  # by the lab's name

# In an answer's metadata: the student's other code that must run before it.
HELPERS = "labkit_helpers"


def role(cell: Cell) -> dict[str, Any]:
    """Return a cell's nbgrader metadata."""
    found = cell.get("metadata", {}).get("nbgrader")
    return found if isinstance(found, dict) else {}


def name_of(cell: Cell) -> str:
    """Return the name of a master's answer, test or question."""
    return role(cell)["grade_id"]


def is_code(cell: Cell) -> bool:
    return cell.cell_type == "code"


def is_answer(cell: Cell) -> bool:
    """Tell whether students write in this cell, be it code or text."""
    return bool(role(cell).get("solution"))


def is_graded(cell: Cell) -> bool:
    return bool(role(cell).get("grade"))


def is_task(cell: Cell) -> bool:
    """Tell whether this is a question with no cell for its answer."""
    return bool(role(cell).get("task"))


def is_test(cell: Cell) -> bool:
    return is_code(cell) and is_graded(cell) and not is_answer(cell)


def is_question(cell: Cell) -> bool:
    """Tell whether a person gives the mark for this cell."""
    return is_task(cell) or (is_answer(cell) and is_graded(cell))


def is_lesson(cell: Cell) -> bool:
    """Tell whether no exercise needs this cell, so that the grader skips it."""
    return "lesson" in cell.metadata.get("tags", [])


def same_jupyter_id(one: Cell, other: Cell) -> bool:
    return "id" in one and one.id == other.get("id")
