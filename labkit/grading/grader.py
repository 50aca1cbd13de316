"""Executing a grafted notebook so that it always finishes, and marking its tests.

Every cell has a deadline. A cell that passes it, or kills the kernel, is left out, and a new kernel
is brought to where the old one was. So a mistake costs the exercise that it is in, and no other.
This is no sandbox: it guards against accidents, not against attacks.
"""

from __future__ import annotations

import contextlib
import re
import threading
from collections.abc import Iterator
from typing import Any

import nbformat
from nbclient.exceptions import CellTimeoutError, DeadKernelError

from labkit.errors import RunError, RunTimeout
from labkit.grading import headless
from labkit.grading.grades import Mark
from labkit.grading.submissions import LESSON, role
from labkit.runtime.host.machine import memory_allowance
from labkit.runtime.worker.supervisor import Supervisor

SHOWN = 4000  # characters of feedback for each test
START_SECONDS = 30  # for a check's own process, on top of the time that the student's code gets
DIED = "The kernel died: compiled code crashed, or something called exit."
PREAMBLE = (
    "__import__('labkit.grading.kernel_setup').grading.kernel_setup.prepare()"
)


def is_test(cell: Any) -> bool:
    return (
        cell.cell_type == "code"
        and bool(role(cell).get("grade"))
        and not role(cell).get("solution")
    )


def marks_of(notebook: Any, seconds: float) -> Iterator[Mark]:
    troubles: list[str] = []
    with contextlib.closing(Kernel(seconds)) as kernel:
        for cell in notebook.cells:
            if cell.cell_type != "code" or LESSON in cell.metadata.get(
                "tags", []
            ):
                continue
            if not is_test(cell):
                for source in filter(
                    None, [cell.metadata.get("labkit_helpers"), cell.source]
                ):
                    _, trouble = kernel.run(
                        source,
                        keep=True,
                        answer=bool(role(cell).get("solution")),
                    )
                    if trouble:
                        troubles.append(
                            f"In a cell before this test: {trouble}"
                        )
                continue
            outputs, trouble = kernel.run(cell.source, keep=False)
            points = role(cell).get("points", 0)
            text = "".join(output.get("text", "") for output in outputs)
            feedback = "\n".join(
                filter(None, [*troubles, text[:SHOWN], trouble])
            )
            yield Mark(
                role(cell)["grade_id"],
                0 if trouble else _score(outputs, points),
                points,
                feedback,
            )
            troubles = []


def _score(outputs: list[Any], points: float) -> float:
    """By nbgrader's rule, a last value that is a number is partial credit, and any other is full.

    We first read NumPy's numbers as numbers, and False, NaN and anything below 0 as 0.
    """
    from nbgrader.utils import get_partial_grade

    results = [
        o.data.get("text/plain", "")
        for o in outputs
        if o.output_type == "execute_result"
    ]
    value = re.sub(
        r"^(?:np\.\w+|array)\(\[?([^,\]]*)\]?(, dtype=\w+)?\)$",
        r"\1",
        "".join(results[-1:]),
    )
    if value in ("False", "np.False_"):
        return 0
    with contextlib.suppress(ValueError):
        value = str(min(float(value), points) if float(value) > 0 else 0)
    return get_partial_grade({"data": {"text/plain": value or "None"}}, points)


class KernelSupervisor(Supervisor):
    watches_grandchildren = (
        False  # the notebook's kernel supervises its own worker
    )

    def require_healthy(self) -> None:
        if not self.alive:
            raise RunError(DIED)


class Kernel:
    """A kernel that is replaced whenever a cell costs it its life."""

    def __init__(self, seconds: float) -> None:
        self.seconds = seconds
        self.history = [PREAMBLE]
        self.stack = contextlib.ExitStack()
        self.client: Any = None

    def close(self) -> None:
        self.client = None
        self.stack.close()

    def run(
        self, source: str, keep: bool, answer: bool = False
    ) -> tuple[list[Any], str]:
        """The cell's outputs, and what went wrong, if anything. `keep` is for cells that define."""
        while self.client is None:
            settings = {
                "LABKIT_SMALL": "1",
                "LABKIT_CHECK_SECONDS": str(self.seconds),
            }
            notebook = nbformat.v4.new_notebook(
                cells=[nbformat.v4.new_code_cell()]
            )
            self.supervisor = KernelSupervisor()
            self.client = self.stack.enter_context(
                headless.kernel_for(notebook, None, settings, self.supervisor)
            )
            self.client.allow_errors = self.client.raise_on_iopub_timeout = True
            self.client.iopub_timeout = (
                START_SECONDS  # never read a mark from half an output
            )
            for earlier in list(self.history):
                self._execute(earlier, self.seconds + START_SECONDS)
                if self.client is None and earlier == PREAMBLE:
                    raise RunError(
                        "No kernel could be started for grading. Run `labkit doctor`."
                    )
                if self.client is None:
                    self.history.remove(earlier)
                    break
        outputs, trouble = self._execute(
            source, self.seconds + START_SECONDS * (not answer)
        )
        if keep and self.client is not None:
            self.history.append(source)
        return outputs, trouble

    def _execute(self, source: str, seconds: float) -> tuple[list[Any], str]:
        cell = self.client.nb.cells[0] = nbformat.v4.new_code_cell(source)
        over, died = threading.Event(), False
        causes: list[str] = []

        def supervise() -> None:
            try:
                self.supervisor.wait(over.wait, seconds, memory_allowance())
            except RunTimeout:
                causes.append(
                    f"It was stopped after {seconds:g} s. Look for a loop that never ends."
                )
            except RunError as error:
                causes.append(str(error).strip())

        watcher = threading.Thread(target=supervise, daemon=True)
        watcher.start()
        try:
            self.client.execute_cell(cell, 0)
        except (DeadKernelError, CellTimeoutError):
            died = True
        finally:
            over.set()
            watcher.join()
        if died:  # perhaps of the watcher's stop, so its reason comes first
            causes.append(DIED)
        if causes:
            self.close()
        errors = [
            f"{o.ename}: {o.evalue}"[:SHOWN]
            for o in cell.outputs
            if o.output_type == "error"
        ]
        return cell.outputs, headless.without_colors(
            next(iter(causes + errors), "")
        )
