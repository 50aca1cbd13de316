"""Grafting a student's answers into a clean master.

Students copy, retype, reorder and delete cells. So nothing is taken from a submission but its
answers, and the definitions from cells of the student's own that those answers use.
"""

import ast
import copy
from collections.abc import Iterable
from typing import Any

STUBS = ("raise NotImplementedError", "YOUR ANSWER HERE")


def role(cell: Any) -> dict[str, Any]:
    """A cell's nbgrader metadata."""
    found = cell.get("metadata", {}).get("nbgrader")
    return found if isinstance(found, dict) else {}


def _statements(cell: Any) -> list[ast.stmt]:
    if cell.get("cell_type") != "code" or cell.source.startswith("%%"):
        return []
    try:
        lines = ["" if line.startswith(("%", "!")) else line for line in cell.source.split("\n")]
        return ast.parse("\n".join(lines)).body
    except (SyntaxError, ValueError, RecursionError, MemoryError):
        return []


def _defines(statement: ast.stmt) -> set[str]:
    if isinstance(statement, ast.FunctionDef | ast.ClassDef):
        return {statement.name}
    if isinstance(statement, ast.Import | ast.ImportFrom):
        return {(alias.asname or alias.name).partition(".")[0] for alias in statement.names}
    if isinstance(statement, ast.Assign | ast.AnnAssign):
        return _stored(statement)
    return set()


def _stored(statement: ast.stmt) -> set[str]:
    names = (node for node in ast.walk(statement) if isinstance(node, ast.Name))
    return {name.id for name in names if isinstance(name.ctx, ast.Store)}


def _functions(cell: Any) -> set[str]:
    return {s.name for s in _statements(cell) if isinstance(s, ast.FunctionDef)}


def _free_names(statements: Iterable[ast.stmt]) -> set[str]:
    """The names that statements use, other than their own arguments and local variables."""
    free = set()
    for statement in statements:
        nodes = list(ast.walk(statement))
        local = {node.arg for node in nodes if isinstance(node, ast.arg)} | _stored(statement)
        free |= {node.id for node in nodes if isinstance(node, ast.Name)} - local
    return free


def _last_function(answer: Any) -> set[str]:
    return {*[s.name for s in _statements(answer) if isinstance(s, ast.FunctionDef)][-1:]}


def _is_stub(source: str) -> bool:
    return any(stub in source for stub in STUBS)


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
    return sum(bool(_candidates(c, submission)) for c in master.cells if role(c).get("solution"))


def attempted(master: Any, submission: Any) -> bool:
    """Whether any answer is more than its stub."""
    answers = (cell for cell in master.cells if role(cell).get("solution"))
    found = (cell for answer in answers for cell in _candidates(answer, submission))
    return any(not _is_stub(cell.source) for cell in found)


def graft(master: Any, submission: Any) -> tuple[Any, list[str]]:
    """The master with the submission's answers in it, and remarks on choices that were made."""
    grafted, remarks = copy.deepcopy(master), []
    given = {
        ast.dump(s)
        for cell in master.cells
        if not role(cell).get("solution")
        for s in _statements(cell)
    }
    for cell in grafted.cells:
        if not role(cell).get("solution") or cell.cell_type != "code":
            continue
        found, name = _candidates(cell, submission), role(cell)["grade_id"]
        # A cell that was split in two has its last function in only one half.
        whole = [c for c in found if _last_function(cell) <= _functions(c) or not _statements(c)]
        tried = [c for c in whole or found if not _is_stub(c.source)] or whole or found
        if len({c.source for c in tried}) > 1:
            remarks.append(f"{name} has several answers: the last one was graded.")
        if not found:
            remarks.append(f"{name}: the answer's cell is missing.")
        spare = [
            statement
            for other in submission.cells
            if other in found or not (role(other).get("solution") or role(other).get("grade"))
            for statement in _statements(other)
            if _defines(statement)
            and ast.dump(statement) not in given
            and not _is_stub(ast.unparse(statement))
        ]
        cell.source = _without_stubs_defined_elsewhere(tried[-1], spare) if tried else ""
        if helpers := _helpers(_statements(cell), spare):
            cell.metadata["labkit_helpers"] = helpers
    return grafted, remarks


def _without_stubs_defined_elsewhere(cell: Any, spare: list[ast.stmt]) -> str:
    """A student may leave a function's stub alone, and write that function in a new cell."""
    lines, elsewhere = cell.source.split("\n"), {name for s in spare for name in _defines(s)}
    for s in reversed(_statements(cell)):
        if isinstance(s, ast.FunctionDef) and s.name in elsewhere and _is_stub(ast.unparse(s)):
            del lines[min([s.lineno, *(d.lineno for d in s.decorator_list)]) - 1 : s.end_lineno]
    return "\n".join(lines)


def _helpers(answer: list[ast.stmt], spare: list[ast.stmt]) -> str:
    chosen: list[ast.stmt] = []
    while True:
        defined = {name for statement in answer + chosen for name in _defines(statement)}
        needed = _free_names(answer + chosen) - defined
        latest = next((s for s in reversed(spare) if _defines(s) & needed), None)
        if latest is None:
            return "\n".join(ast.unparse(statement) for statement in spare if statement in chosen)
        chosen.append(latest)
