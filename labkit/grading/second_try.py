"""One slip is paid once: trying a step on top of the master's earlier steps.

The second try has a Jupyter kernel and a folder of its own. What it prints is
never shown, since an error could quote the master's solutions.
"""

import ast
from dataclasses import replace
from typing import NamedTuple

from nbformat.v4 import new_code_cell, new_notebook

from labkit.grading import grader
from labkit.grading.cells import (
    HELPERS,
    Cell,
    Notebook,
    is_answer,
    is_test,
    name_of,
)
from labkit.grading.grades import Mark
from labkit.grading.lab_files import Files
from labkit.grading.slicing import binds, needed, statements, without_wrappers
from labkit.grading.steps import (
    Step,
    helpers_of,
    steps_of,
    used_by,
    without_checks,
)
from labkit.grading.submissions import has_stub

# What counts as work, beside calls.
OPERATIONS = (
    ast.For
    | ast.While
    | ast.comprehension
    | ast.BinOp
    | ast.AugAssign
    | ast.Compare
    | ast.Subscript
)
# This many operations can convert a result, as in np.array(result)[mine].
WRAPPING = 3


class Dependencies(NamedTuple):
    """The statements that one test depends on."""

    own: list[ast.stmt]  # from the step's answers and their helpers
    earlier: list[ast.stmt]  # from earlier answers and tests


def best_marks(
    notebook: Notebook, master: Notebook, seconds: float, files: Files
) -> list[Mark]:
    """Mark a grafted notebook. Each test gets the better of its tries."""
    first = grader.marks_of(notebook, seconds, files)
    marks = list(first)
    done = 0  # the number of tests in the earlier steps
    for step, solved in zip(steps_of(notebook), steps_of(master), strict=True):
        end = done + len(step.tests)
        has_slipped = not all(mark.is_passed for mark in marks[:done])
        if has_slipped:
            marks[done:end] = _retry(
                step, solved, marks[done:end], seconds, files
            )
        done = end
    return marks


def _retry(
    step: Step, solved: Step, marks: list[Mark], seconds: float, files: Files
) -> list[Mark]:
    if all(mark.is_passed for mark in marks):
        return marks
    try:
        mixed = _on_top_of_master(step, solved)
        deserving = set()
        for test, mark in zip(step.tests, marks, strict=True):
            if not mark.is_passed and _deserves_retry(
                test, step, mixed, solved
            ):
                deserving.add(mark.name)
        cells = _cells_to_run(mixed)
    except RecursionError:  # some expression has a thousand terms
        return marks
    if not deserving:
        return marks

    notebook = new_notebook()
    notebook.cells = cells
    better = []
    again = list(grader.marks_of(notebook, seconds, files))
    for first, second in zip(marks, again, strict=True):
        is_deserved = first.name in deserving
        better.append(_better(first, second) if is_deserved else first)
    return better


def _better(first: Mark, second: Mark) -> Mark:
    if second.score < first.score:
        return first
    if second.score == first.score and not second.is_passed:
        return replace(
            first,
            is_started=first.is_started or second.is_started,
            unchecked=first.unchecked or second.unchecked,
        )
    feedback = (
        "This step was also tried on top of the instructor's earlier steps, "
        f"where it earns {second.score:g} of {second.points:g} points. "
        "That score counts, so that an earlier mistake is paid only once.\n"
        f"On top of your own earlier steps, it earned {first.score:g}:\n\n"
        f"{first.feedback}"
    )
    return replace(second, feedback=feedback, answers=first.answers)


def _on_top_of_master(step: Step, solved: Step) -> Step:
    """Put the master's earlier answers in place of the student's.

    A helper of this step stays, even if it stands in an earlier answer.
    """
    replaced = _defined_in(solved.earlier)

    def without_replaced(program: list[ast.stmt]) -> list[ast.stmt]:
        return [each for each in program if not binds(each) & replaced]

    written = []
    for cell in filter(is_answer, step.earlier):
        written += without_replaced(helpers_of(cell) + statements(cell))
    cells = []
    own = []
    for cell in step.cells:
        helpers = without_replaced(helpers_of(cell))
        if is_answer(cell):
            own += helpers + statements(cell)
        cells.append(_with_helpers(cell, helpers))
    kept = []
    for statement in needed(written + own, own, set(), []):
        if statement in written:
            kept.append(_as_cell(statement, is_an_answer=True))
    return Step(solved.earlier + kept, cells)


def _defined_in(cells: list[Cell]) -> set[str]:
    """Return the names that answers define, other than by importing them."""
    names = set()
    for cell in filter(is_answer, cells):
        for statement in statements(cell):
            if not isinstance(statement, ast.Import | ast.ImportFrom):
                names |= binds(statement)
    return names


def _with_helpers(cell: Cell, helpers: list[ast.stmt]) -> Cell:
    copy = new_code_cell(cell.source)
    copy.metadata.update(cell.metadata)
    copy.metadata[HELPERS] = "\n".join(map(ast.unparse, helpers))
    return copy


def _as_cell(statement: ast.stmt, is_an_answer: bool = False) -> Cell:
    role = {"solution": is_an_answer, "grade_id": "helper"}
    return new_code_cell(ast.unparse(statement), metadata={"nbgrader": role})


def _cells_to_run(step: Step) -> list[Cell]:
    """List the step and all above it. Earlier tests only define things."""
    cells: list[Cell] = []
    for cell in step.earlier:
        if is_test(cell):
            cells += map(_as_cell, without_checks(cell))
        else:
            cells.append(new_code_cell(without_wrappers(cell.source)))
    return cells + step.cells


def _dependencies(test: Cell, step: Step) -> Dependencies:
    program = []
    earlier = []
    for cell in step.earlier:
        code = helpers_of(cell) + without_checks(cell)
        program += code
        if is_answer(cell) or is_test(cell):
            earlier += code
    own = []
    for cell in step.cells:
        if is_test(cell) and name_of(cell) == name_of(test):
            break
        code = helpers_of(cell) + without_checks(cell)
        program += code
        if is_answer(cell):
            own += code
    used = used_by(test, program)
    return Dependencies(
        own=[each for each in used if each in own],
        earlier=[each for each in used if each in earlier],
    )


def _deserves_retry(test: Cell, step: Step, mixed: Step, solved: Step) -> bool:
    """Tell whether the test judges work of this step, and needs another's."""
    students = _dependencies(test, mixed)
    if not students.own or has_stub(students.own):
        return False
    # An earlier answer may also have overwritten a name that was given.
    if not students.earlier and not _dependencies(test, step).earlier:
        return False
    masters = _dependencies(test, solved)
    return not _only_passes_on(students, masters, _defined_in(solved.earlier))


def _only_passes_on(
    students: Dependencies, masters: Dependencies, earlier_names: set[str]
) -> bool:
    """Tell whether the answer leaves its work to an earlier step."""
    # What both have in common was handed out, or is right.
    common = set(map(ast.dump, students.own)) & set(map(ast.dump, masters.own))

    def work(program: list[ast.stmt]) -> int:
        written = [each for each in program if ast.dump(each) not in common]
        return sum(_operations(each, earlier_names) for each in written)

    # The master's solution does without these earlier answers.
    borrowed = binds(*students.earlier) - binds(*masters.earlier)
    if borrowed & earlier_names:
        return work(students.own) <= min(WRAPPING, work(masters.own) / 2)
    return work(students.own) == 0 and work(masters.own) > 0


def _operations(statement: ast.stmt, earlier_names: set[str]) -> int:
    """Count what it does, other than calling earlier steps."""
    decorators = getattr(statement, "decorator_list", [])
    count = 0
    for node in ast.walk(statement):
        if isinstance(node, OPERATIONS):
            count += 1
        elif isinstance(node, ast.Call) and node not in decorators:
            if ast.unparse(node.func) not in {"print", *earlier_names}:
                count += 1
    return count
