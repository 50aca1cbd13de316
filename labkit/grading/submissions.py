"""Grafting a student's answers into a clean master.

Students copy, retype, reorder and delete cells. So nothing is taken from a submission but its
answers, and the statements of other cells that those answers depend on.
"""

import ast
import copy
from typing import Any

from labkit.grading.slicing import binds, needed, statements

LESSON = "lesson"  # the tag of a cell that no exercise needs, and that the grader skips
STUBS = ("raise NotImplementedError", "YOUR ANSWER HERE")


def role(cell: Any) -> dict[str, Any]:
    """A cell's nbgrader metadata."""
    found = cell.get("metadata", {}).get("nbgrader")
    return found if isinstance(found, dict) else {}


def _functions(cell: Any) -> set[str]:
    return {s.name for s in statements(cell) if isinstance(s, ast.FunctionDef)}


def _last_function(answer: Any) -> set[str]:
    return {
        *[s.name for s in statements(answer) if isinstance(s, ast.FunctionDef)][
            -1:
        ]
    }


def _is_stub(source: str) -> bool:
    return any(stub in source for stub in STUBS)


def _is_unwritten(statement: ast.stmt) -> bool:
    """A function that, apart from its docstring, is only the stub's `raise`."""
    if not isinstance(statement, ast.FunctionDef):
        return False
    body = statement.body[bool(ast.get_docstring(statement)) :]
    return len(body) == 1 and isinstance(body[0], ast.Raise)


def _candidates(answer: Any, submission: Any) -> list[Any]:
    """The cells that may be this answer: by nbgrader's id or Jupyter's, or by defining its last function."""
    wanted = _last_function(answer)
    return [
        cell
        for cell in submission.cells
        if role(cell).get("grade_id") == role(answer)["grade_id"]
        or (not role(cell) and cell.get("id", 0) == answer.get("id", 1))
        or (not role(cell).get("solution") and _functions(cell) & wanted)
    ]


def matching(master: Any, submission: Any) -> int:
    """For how many of the master's answers the submission has a cell."""
    return sum(
        bool(_candidates(c, submission))
        for c in master.cells
        if role(c).get("solution")
    )


def attempted(master: Any, submission: Any) -> set[str]:
    """The exercises and questions whose answer is more than its stub."""
    return {
        role(answer)["grade_id"]
        for answer in master.cells
        if role(answer).get("solution")
        and any(
            not _is_stub(cell.source)
            for cell in _candidates(answer, submission)
        )
    }


def graft(master: Any, submission: Any) -> tuple[Any, list[str]]:
    """The master with the submission's answers in it, and remarks on choices that were made."""
    grafted, remarks = copy.deepcopy(master), []
    given = {  # the grader runs these anyway
        ast.dump(statement)
        for cell in master.cells
        if not role(cell).get("solution")
        and LESSON not in cell.metadata.get("tags", [])
        for statement in statements(cell)
    }
    for place, cell in enumerate(grafted.cells):
        if not role(cell).get("solution") or cell.cell_type != "code":
            continue
        found, name = _candidates(cell, submission), role(cell)["grade_id"]
        if not found:
            remarks.append(f"{name}: the answer's cell is missing.")
            cell.source = ""
            continue
        # A cell that was split in two has its last function in only one half.
        whole = [
            c
            for c in found
            if _last_function(cell) <= _functions(c) or not statements(c)
        ]
        tried = (
            [c for c in whole or found if not _is_stub(c.source)]
            or whole
            or found
        )
        seen = _seen_by_test(master.cells[place:], submission)
        answer = ([c for c in tried if _is_among(c, seen)] or tried)[-1]
        if len({c.source for c in tried}) > 1:
            which = (
                "the last one"
                if answer is tried[-1]
                else "the last one before its check"
            )
            remarks.append(f"{name} has several answers: {which} was graded.")
        try:
            before, cell.source = _with_what_it_needs(
                cell, answer, found, submission.cells, seen, given
            )
        except (
            RecursionError
        ):  # some cell has an expression of a thousand terms
            before, cell.source = "", answer.source
        if before:
            cell.metadata["labkit_helpers"] = before
    return grafted, remarks


def _is_among(cell: Any, cells: list[Any]) -> bool:
    return any(
        cell is other for other in cells
    )  # a copy of a cell is equal to it


def _turn(cell: Any) -> int:
    """When Jupyter last ran it: 0 if never."""
    return count if isinstance(count := cell.get("execution_count"), int) else 0


def _seen_by_test(from_answer_on: list[Any], submission: Any) -> list[Any]:
    """The student's cells that had run when the answer's test ran; none if the test is gone."""
    test = next(
        (
            role(c)["grade_id"]
            for c in from_answer_on[1:]
            if role(c).get("grade")
        ),
        None,
    )
    places = [
        i
        for i, c in enumerate(submission.cells)
        if role(c).get("grade_id", 0) == test
    ]
    if not places:
        return []
    above, below = (
        submission.cells[: places[-1] + 1],
        submission.cells[places[-1] + 1 :],
    )
    if ran := _turn(above[-1]):
        return above + [c for c in below if 0 < _turn(c) < ran]
    return above + [
        c for c in below if role(c).get("solution")
    ]  # a later copy of the answer


def _with_what_it_needs(
    exercise: Any,
    answer: Any,
    attempts: list[Any],
    cells: list[Any],
    seen: list[Any],
    given: set[str],
) -> tuple[str, str]:
    """The code to run before the answer; and the answer, with what must follow it."""
    before: list[ast.stmt] = []
    after: list[ast.stmt] = []
    below: list[
        ast.stmt
    ] = []  # these count only for names that nothing else gives a value
    done, part = [], before
    for cell in cells:
        if cell is answer:
            part = after
            continue
        is_seen = part is before or (
            _is_among(cell, seen) and _is_among(answer, seen)
        )
        is_another_answer = role(cell).get("solution") and not _is_among(
            cell, attempts
        )
        for statement in statements(cell):
            if not _is_unwritten(statement):
                (part if is_seen else below).append(statement)
                if is_another_answer or ast.dump(statement) in given:
                    done.append(statement)
    before = below + before
    source = _without_stubs(
        answer, {name for s in before + after for name in binds(s)}
    )
    middle = statements({**answer, "source": source})
    names = {
        name for statement in statements(exercise) for name in binds(statement)
    }
    chosen = needed(before + middle + after, middle, names, done)
    first, last = (
        [ast.unparse(s) for s in part if s in chosen]
        for part in (before, after)
    )
    return "\n".join(first), "\n".join([source, *last])


def _without_stubs(cell: Any, defined_elsewhere: set[str]) -> str:
    """A student may leave a function's stub alone, and write that function in a new cell."""
    lines = cell.source.split("\n")
    for s in reversed(statements(cell)):
        if _is_unwritten(s) and binds(s) <= defined_elsewhere:
            first = min(
                getattr(node, "lineno", s.lineno) for node in ast.walk(s)
            )  # a decorator's
            del lines[first - 1 : s.end_lineno]
    return "\n".join(lines)
