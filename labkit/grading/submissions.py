"""Grafting a student's answers into a clean master.

Students copy, retype, reorder and delete cells. So nothing is taken from a
submission but its answers, and the statements of other cells that those
answers depend on.

Here, an *exercise* is the master's cell, and an *answer* is the student's.
"""

import ast
import copy
import re
from typing import NamedTuple

from labkit.grading.cells import (
    HELPERS,
    Cell,
    Notebook,
    is_answer,
    is_code,
    is_graded,
    is_lesson,
    name_of,
    role,
    same_jupyter_id,
)
from labkit.grading.slicing import binds, needed, statements, without_wrappers

CODE_STUB = re.compile(r"^\s*raise NotImplementedError", re.MULTILINE)
TEXT_STUB = "YOUR ANSWER HERE"


class Surroundings(NamedTuple):
    """The statements of a submission, other than those of one answer."""

    before: list[ast.stmt]
    after: list[ast.stmt]
    done: list[ast.stmt]  # those of both lists that the grader runs anyway


def _functions(cell: Cell) -> list[str]:
    return [s.name for s in statements(cell) if isinstance(s, ast.FunctionDef)]


def _last_function(cell: Cell) -> str | None:
    names = _functions(cell)
    return names[-1] if names else None


def is_stub(cell: Cell) -> bool:
    """Tell whether some of the answer is still to be written."""
    if cell.source.strip() == TEXT_STUB:
        return True
    program = statements(cell)
    if program:
        return has_stub(program)
    return bool(CODE_STUB.search(cell.source))


def has_stub(program: list[ast.stmt]) -> bool:
    """Look for the stub's `raise`, unless it is left below a `return`."""
    for statement in program:
        stubs = []
        returns = []
        for node in ast.walk(statement):
            if isinstance(node, ast.Return):
                returns.append(node.lineno)
            elif isinstance(node, ast.Raise):
                if CODE_STUB.match(ast.unparse(node)):
                    stubs.append(node.lineno)
        if stubs and (not returns or min(stubs) < min(returns)):
            return True
    return False


def _is_unwritten(statement: ast.stmt) -> bool:
    """Tell whether this is a function with only the stub's `raise` in it."""
    if not isinstance(statement, ast.FunctionDef):
        return False
    body = statement.body
    if ast.get_docstring(statement):
        body = body[1:]
    return len(body) == 1 and isinstance(body[0], ast.Raise)


def _is_among(cell: Cell, cells: list[Cell]) -> bool:
    """Look for this very cell. `in` would find a copy of it too."""
    return any(cell is other for other in cells)


def _candidates(exercise: Cell, submission: Notebook) -> list[Cell]:
    """Find the cells that may be the answer.

    Such a cell has the exercise's id, be it nbgrader's or Jupyter's, or
    defines the exercise's last function.
    """
    name = name_of(exercise)
    function = _last_function(exercise)
    found = []
    for cell in submission.cells:
        if role(cell).get("grade_id") == name:
            found.append(cell)
        elif not role(cell) and same_jupyter_id(cell, exercise):
            found.append(cell)
        elif not is_answer(cell) and function in _functions(cell):
            found.append(cell)
    return found


def matching(master: Notebook, submission: Notebook) -> int:
    """Count the master's exercises for which the submission has a cell."""
    exercises = filter(is_answer, master.cells)
    return sum(1 for each in exercises if _candidates(each, submission))


def attempted(master: Notebook, submission: Notebook) -> set[str]:
    """Name the exercises and questions whose answer is more than its stub."""
    names = set()
    for exercise in filter(is_answer, master.cells):
        if not all(map(is_stub, _candidates(exercise, submission))):
            names.add(name_of(exercise))
    return names


def graft(master: Notebook, submission: Notebook) -> tuple[Notebook, list[str]]:
    """Return the master with the answers in it, and remarks on our choices."""
    provided: set[str] = set()  # statements that the grader runs anyway
    for cell in master.cells:
        if not is_answer(cell) and not is_lesson(cell):
            provided.update(map(ast.dump, statements(cell)))

    grafted = copy.deepcopy(master)
    remarks = []
    for place, exercise in enumerate(grafted.cells):
        if not is_answer(exercise) or not is_code(exercise):
            continue
        name = name_of(exercise)
        candidates = _candidates(exercise, submission)
        if not candidates:
            remarks.append(f"{name}: the answer's cell is missing.")
            exercise.source = ""
            continue

        attempts = _best_candidates(exercise, candidates)
        seen = _seen_by_test(master.cells[place + 1 :], submission)
        tested = [cell for cell in attempts if _is_among(cell, seen)]
        answer = tested[-1] if tested else attempts[-1]
        if len({cell.source for cell in attempts}) > 1:
            which = "the last one"
            if answer is not attempts[-1]:
                which += " before its check"
            remarks.append(f"{name} has several answers: {which} was graded.")

        try:
            around = _around(answer, submission, candidates, seen, provided)
            _fill_in(exercise, answer, around)
        except RecursionError:  # some expression has a thousand terms
            exercise.source = without_wrappers(answer.source)
    return grafted, remarks


def _best_candidates(exercise: Cell, candidates: list[Cell]) -> list[Cell]:
    """Prefer cells that hold a whole answer, and then those with no stub."""
    # A cell that was split in two has its last function in only one half.
    function = _last_function(exercise)
    whole = [
        cell
        for cell in candidates
        if not function or function in _functions(cell) or not statements(cell)
    ]
    candidates = whole or candidates
    written = [cell for cell in candidates if not is_stub(cell)]
    return written or candidates


def _execution_count(cell: Cell) -> int:
    """Tell when Jupyter last ran the cell: 0 if never."""
    count = cell.get("execution_count")
    return count if isinstance(count, int) else 0


def _seen_by_test(following: list[Cell], submission: Notebook) -> list[Cell]:
    """Return the student's cells that had run when an exercise's test ran.

    `following` are the master's cells below the exercise. If the test is gone,
    it has seen nothing.
    """
    test = next(filter(is_graded, following), None)
    if test is None:
        return []
    end = 0  # just below the last copy of the test
    for number, cell in enumerate(submission.cells, 1):
        if role(cell).get("grade_id") == name_of(test):
            end = number
    if not end:
        return []
    above = submission.cells[:end]
    below = submission.cells[end:]
    tested_at = _execution_count(above[-1])
    if tested_at:
        return above + [c for c in below if 0 < _execution_count(c) < tested_at]
    # The test has never run, so a later copy of the answer counts too.
    return above + list(filter(is_answer, below))


def _around(
    answer: Cell,
    submission: Notebook,
    candidates: list[Cell],
    seen: list[Cell],
    provided: set[str],
) -> Surroundings:
    before: list[ast.stmt] = []
    after: list[ast.stmt] = []
    unseen: list[ast.stmt] = []
    done = []
    is_above = True
    for cell in submission.cells:
        if cell is answer:
            is_above = False
            continue
        written = [s for s in statements(cell) if not _is_unwritten(s)]
        if is_above:
            before += written
        elif _is_among(cell, seen) and _is_among(answer, seen):
            after += written
        else:
            unseen += written
        if is_answer(cell) and not _is_among(cell, candidates):
            done += written  # the answer to another exercise
        else:
            done += [s for s in written if ast.dump(s) in provided]
    # What the test did not see goes first. So it counts only for names that
    # nothing else gives a value.
    return Surroundings(unseen + before, after, done)


def _fill_in(exercise: Cell, answer: Cell, around: Surroundings) -> None:
    """Put the answer into the exercise, with the statements that it needs."""
    source = _without_stubs(answer, binds(*around.before, *around.after))
    own = statements({**answer, "source": source})
    program = around.before + own + around.after
    chosen = needed(program, own, binds(*statements(exercise)), around.done)
    before = [ast.unparse(s) for s in around.before if s in chosen]
    after = [ast.unparse(s) for s in around.after if s in chosen]
    exercise.source = "\n".join([source, *after])
    if before:
        exercise.metadata[HELPERS] = "\n".join(before)


def _without_stubs(cell: Cell, defined_elsewhere: set[str]) -> str:
    """Remove the stubs of functions that the student wrote in a new cell."""
    lines = without_wrappers(cell.source).split("\n")
    for statement in reversed(statements(cell)):
        if _is_unwritten(statement) and binds(statement) <= defined_elsewhere:
            # A decorator stands above the statement's own first line.
            first = min(
                getattr(node, "lineno", statement.lineno)
                for node in ast.walk(statement)
            )
            del lines[first - 1 : statement.end_lineno]
    return "\n".join(lines)
