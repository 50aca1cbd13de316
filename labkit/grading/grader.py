"""Executing a grafted notebook so that it always ends, and marking its tests.

Every cell has a deadline. A cell that passes it, or kills Jupyter's kernel, is
left out, and a new kernel is brought to where the old one was. So a mistake
costs the exercise that it is in, and no other. This is no sandbox: it guards
against accidents, not against attacks.
"""

from __future__ import annotations

import ast
import contextlib
import re
import threading
import time
from collections.abc import Iterator
from typing import NamedTuple

from nbclient import NotebookClient
from nbclient.exceptions import CellTimeoutError, DeadKernelError
from nbformat.v4 import new_code_cell, new_notebook

from labkit.errors import RunError, RunTimeout
from labkit.grading import headless
from labkit.grading.cells import (
    HELPERS,
    Cell,
    Notebook,
    Output,
    is_answer,
    is_test,
    name_of,
    role,
)
from labkit.grading.grades import Mark
from labkit.grading.lab_files import Files
from labkit.grading.slicing import DEFINITIONS
from labkit.grading.steps import Step, parse, steps_of
from labkit.grading.submissions import is_stub
from labkit.grading.workspace import workspace
from labkit.runtime.host.machine import memory_allowance
from labkit.runtime.worker.supervisor import Supervisor

LONGEST_FEEDBACK = 4000  # characters for each test
# For a check's own process, on top of the time that the student's code gets.
START_SECONDS = 30
DIED = "The kernel died: compiled code crashed, or something called exit."
PREAMBLE = (
    "__import__('labkit.grading.kernel_setup').grading.kernel_setup.prepare()"
)
# As in np.int64(3) or array([3], dtype=int8).
NUMPY_NUMBER = re.compile(
    r"^(?:np\.\w+|array)\(\[?(?P<number>[^,\]]*)\]?(, dtype=\w+)?\)$"
)


class Execution(NamedTuple):
    outputs: list[Output]
    trouble: str  # what went wrong, if anything


def marks_of(
    notebook: Notebook, seconds: float, files: Files | None = None
) -> Iterator[Mark]:
    """Run the notebook beside its files, and yield a mark for each test."""
    troubles: list[str] = []  # since the last test
    with contextlib.closing(Kernel(seconds, files)) as kernel:
        for step in steps_of(notebook):
            for cell in step.cells:
                if is_test(cell):
                    execution = kernel.run_test(cell.source)
                    yield _mark(cell, step, execution, troubles)
                    troubles = []
                else:
                    troubles += _run_code(cell, kernel)


def _run_code(cell: Cell, kernel: Kernel) -> list[str]:
    """Run a cell that is no test, after its helpers. Return its troubles."""
    troubles = []
    for source in filter(None, [cell.metadata.get(HELPERS), cell.source]):
        _, trouble = kernel.run(source, keep=True, answer=is_answer(cell))
        if trouble:
            troubles.append(f"In a cell before this test: {trouble}")
    return troubles


def _mark(
    test: Cell, step: Step, execution: Execution, troubles: list[str]
) -> Mark:
    outputs, trouble = execution
    points = role(test).get("points", 0)
    printed = "".join(output.get("text", "") for output in outputs)
    parts = [*troubles, printed[:LONGEST_FEEDBACK], trouble]
    checks = _checks(outputs)
    if checks:
        is_started = any(check["is_started"] for check in checks)
    else:
        is_started = any(map(_is_written, step.answers))
    unchecked = [name for check in checks for name in check["unchecked"]]
    return Mark(
        name_of(test),
        score=0 if trouble else _score(outputs, points),
        points=points,
        feedback="\n".join(filter(None, parts)),
        has_failed=bool(trouble) or not _has_passed(outputs, points),
        is_started=is_started,
        unchecked=list(dict.fromkeys(unchecked)),  # without repeats
        answers=[name_of(cell) for cell in step.answers],
    )


def _is_written(answer: Cell) -> bool:
    return bool(answer.source.strip()) and not is_stub(answer)


def _checks(outputs: list[Output]) -> list[dict]:
    """Return what each `lk.check` in a cell has told the grader."""
    metadata = [output.get("metadata", {}) for output in outputs]
    return [each["labkit"] for each in metadata if "labkit" in each]


def _has_passed(outputs: list[Output], points: float) -> bool:
    """Tell whether a test that raised nothing has passed."""
    if points > 0:
        return _score(outputs, points) == points
    checks = _checks(outputs)
    if checks and all("is_passed" in check for check in checks):
        return all(check["is_passed"] for check in checks)
    return _score(outputs, 1) == 1


def _score(outputs: list[Output], points: float) -> float:
    """Score a test that raised nothing by its last value.

    By nbgrader's rule, a number is partial credit, and any other value is full
    credit. We first read NumPy's numbers as numbers, and False, NaN and
    anything below 0 as 0.
    """
    from nbgrader.utils import get_partial_grade

    value = ""
    for output in outputs:
        if output.output_type == "execute_result":
            value = output.data.get("text/plain", "")
    value = NUMPY_NUMBER.sub(r"\g<number>", value)
    if value in ("False", "np.False_"):
        return 0
    with contextlib.suppress(ValueError):
        number = float(value)
        value = str(min(number, points)) if number > 0 else "0"
    return get_partial_grade({"data": {"text/plain": value or "None"}}, points)


class KernelSupervisor(Supervisor):
    # The notebook's kernel supervises its own worker.
    watches_grandchildren = False

    def require_healthy(self) -> None:
        if not self.alive:
            raise RunError(DIED)


class Kernel:
    """A Jupyter kernel that is replaced whenever a cell kills it.

    The new one starts in fresh folders, and runs the earlier cells again. So
    it has their names and their files, and nothing that the killer left.
    """

    def __init__(self, seconds: float, files: Files | None = None) -> None:
        self.seconds = seconds
        self.files = files or {}
        self.history = [PREAMBLE]  # what a new kernel must run first
        self.stack = contextlib.ExitStack()
        self.client: NotebookClient = None  # while no kernel is running

    def close(self) -> None:
        self.client = None
        self.stack.close()

    def run(self, source: str, keep: bool, answer: bool = False) -> Execution:
        """Run a cell. `keep` is for one whose definitions later cells need."""
        self._revive()
        seconds = self.seconds if answer else self.seconds + START_SECONDS
        execution = self._execute(source, seconds)
        if keep and self.client is not None:
            self.history.append(source)
        return execution

    def run_test(self, source: str) -> Execution:
        """Run a test. Later cells may need what it defines."""
        self._revive()
        began = time.monotonic()
        execution = self.run(source, keep=False)
        is_slow = time.monotonic() - began >= self.seconds
        if self.client is None or is_slow:  # do not wait for it again
            self.history += _definitions(source)
        else:
            self.history.append(source)
        return execution

    def _revive(self) -> None:
        while self.client is None:
            self._start()
            self._replay()

    def _start(self) -> None:
        folder, environment = self.stack.enter_context(workspace(self.files))
        settings = environment | {
            "LABKIT_SMALL": "1",
            "LABKIT_CHECK_SECONDS": str(self.seconds),
        }
        notebook = new_notebook(cells=[new_code_cell()])
        self.supervisor = KernelSupervisor()
        self.client = self.stack.enter_context(
            headless.kernel_for(notebook, folder, settings, self.supervisor)
        )
        self.client.allow_errors = True
        # Never read a mark from half an output.
        self.client.raise_on_iopub_timeout = True
        self.client.iopub_timeout = START_SECONDS

    def _replay(self) -> None:
        """Run the history. If a cell kills the kernel, forget it and stop."""
        for source in self.history:
            self._execute(source, self.seconds + START_SECONDS)
            if self.client is None:
                if source == PREAMBLE:
                    raise RunError(
                        "No kernel could be started for grading. "
                        "Run `labkit doctor`."
                    )
                self.history.remove(source)
                return

    def _execute(self, source: str, seconds: float) -> Execution:
        cell = new_code_cell(source)
        self.client.nb.cells[0] = cell
        finished = threading.Event()
        causes: list[str] = []  # of the kernel's end

        def supervise() -> None:
            try:
                self.supervisor.wait(finished.wait, seconds, memory_allowance())
            except RunTimeout:
                causes.append(
                    f"It was stopped after {seconds:g} s. "
                    "Look for a loop that never ends."
                )
            except RunError as error:
                causes.append(str(error).strip())

        watcher = threading.Thread(target=supervise, daemon=True)
        watcher.start()
        died = False
        try:
            self.client.execute_cell(cell, 0)
        except (DeadKernelError, CellTimeoutError):
            died = True
        finally:
            finished.set()
            watcher.join()
        if died:  # perhaps the watcher stopped it, so its reason comes first
            causes.append(DIED)
        if causes:
            self.close()
            trouble = causes[0]
        else:
            trouble = _first_error(cell.outputs)
        return Execution(cell.outputs, headless.without_colors(trouble))


def _definitions(source: str) -> list[str]:
    """Return the statements that give names a value, and call nothing."""
    found = []
    for statement in parse(source):
        calls = any(isinstance(node, ast.Call) for node in ast.walk(statement))
        if isinstance(statement, DEFINITIONS | ast.Import | ast.ImportFrom):
            found.append(ast.unparse(statement))
        elif isinstance(statement, ast.Assign) and not calls:
            found.append(ast.unparse(statement))
    return found


def _first_error(outputs: list[Output]) -> str:
    for output in outputs:
        if output.output_type == "error":
            return f"{output.ename}: {output.evalue}"[:LONGEST_FEEDBACK]
    return ""
