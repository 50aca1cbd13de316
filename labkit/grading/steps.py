"""A lab as a row of steps. A *step* is some answers, and the tests below."""

import ast
from typing import NamedTuple

from labkit.grading.cells import (
    HELPERS,
    Cell,
    Notebook,
    is_answer,
    is_code,
    is_lesson,
    is_test,
)
from labkit.grading.slicing import needed, statements


class Step(NamedTuple):
    earlier: list[Cell]  # all the code above it
    cells: list[Cell]  # from its first answer to its last test

    @property
    def answers(self) -> list[Cell]:
        return list(filter(is_answer, self.cells))

    @property
    def tests(self) -> list[Cell]:
        return list(filter(is_test, self.cells))


def steps_of(notebook: Notebook) -> list[Step]:
    """Split the cells that the grader runs. The first step has the setup."""
    steps = [Step([], [])]
    for cell in notebook.cells:
        if not is_code(cell) or is_lesson(cell):
            continue
        last = steps[-1]
        if is_answer(cell) and last.tests:
            steps.append(Step(last.earlier + last.cells, []))
        steps[-1].cells.append(cell)
    return steps


def parse(source: str) -> list[ast.stmt]:
    return statements({"cell_type": "code", "source": source})


def helpers_of(cell: Cell) -> list[ast.stmt]:
    return parse(cell.metadata.get(HELPERS, ""))


def without_checks(cell: Cell) -> list[ast.stmt]:
    """Return a cell's statements, but for the slow ones that call a check."""
    return [each for each in statements(cell) if not _calls_check(each)]


def _calls_check(statement: ast.stmt) -> bool:
    if isinstance(statement, ast.FunctionDef | ast.ClassDef):
        return False
    for node in ast.walk(statement):
        if isinstance(node, ast.Call):
            if ast.unparse(node.func) in ("check", "lk.check", "labkit.check"):
                return True
    return False


def used_by(test: Cell, program: list[ast.stmt]) -> list[ast.stmt]:
    """Return the statements of the program that the test depends on."""
    own = statements(test)
    chosen = needed(program + own, own, set(), [])
    return [each for each in chosen if each not in own]
