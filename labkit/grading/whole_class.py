"""Grading a whole class: only what is new or changed, several at a time, each stored as it ends."""

import hashlib
import json
import queue
import threading
from collections.abc import Callable, Iterator
from dataclasses import replace
from datetime import datetime
from typing import Any

from labkit.grading import grader
from labkit.grading.collecting import Choice, choose
from labkit.grading.course_systems import Submission
from labkit.grading.gradebook import Gradebook
from labkit.grading.grades import Grade, Mark
from labkit.grading.submissions import graft, role
from labkit.grading.written_answers import (
    is_question,
    question_texts,
    written_answers,
)

GRADED, REUSED, UNCHANGED = "graded", "same code as another", "unchanged"
FROM_RELEASE = "kept from an older labkit: --overwrite grades it again"
KEPT = "kept: what was given now has no answers, or is older"


class Grading:
    """`versions` has a digest of each master's file. `again` grades even what has not changed."""

    def __init__(
        self, book: Gradebook, masters: dict[str, Any], versions: dict[str, str],
        seconds: float, again: bool,
    ) -> None:  # fmt: skip
        self.book, self.masters, self.versions = book, masters, versions
        self.seconds, self.again = seconds, again
        # Checks are seeded, so the same code earns the same marks, and needs to run only once.
        self.graded = (
            {}
            if again
            else {grade.fingerprint: grade.name for grade in book.grades()}
        )

    def run(
        self,
        submissions: list[Submission],
        known: dict[str, Any],
        due: datetime | None,
        jobs: int,
    ) -> Iterator[tuple[Grade, str]]:
        """Each grade once it is stored, and how it came about."""
        finished: queue.Queue[Any] = queue.Queue()
        running: dict[
            str, list[Grade]
        ] = {}  # by fingerprint: all that wait for those marks

        def due_of(lab: str) -> datetime | None:
            return due or self.book.assignments.due(lab)

        def wait() -> Iterator[tuple[Grade, str]]:
            fingerprint, marks = finished.get()
            if isinstance(marks, BaseException):
                raise marks
            for turn, grade in enumerate(running.pop(fingerprint)):
                yield (
                    self._store(replace(grade, marks=marks)),
                    REUSED if turn else GRADED,
                )

        for submission in submissions:
            for choice in choose(submission, self.masters, known, due_of):
                grade, notebook = self._prepare(submission, choice)
                stored = self.book.read(grade.name)
                if stored and self._outranks(stored, choice):
                    yield self._keep(stored, choice), KEPT
                    continue
                grade.replaced = _replaced(stored, grade)
                if outcome := self._without_running(grade, notebook, stored):
                    yield outcome
                    continue
                if grade.fingerprint not in running:
                    while len(running) >= jobs:
                        yield from wait()
                    work = grade.fingerprint, notebook, finished.put
                    threading.Thread(
                        target=self._mark, args=work, daemon=True
                    ).start()
                running.setdefault(grade.fingerprint, []).append(grade)
        while running:
            yield from wait()

    def _mark(
        self, fingerprint: str, notebook: Any, done: Callable[[Any], None]
    ) -> None:
        try:
            done((fingerprint, list(grader.marks_of(notebook, self.seconds))))
        except BaseException as error:
            done((fingerprint, error))

    def _prepare(
        self, submission: Submission, choice: Choice
    ) -> tuple[Grade, Any]:
        """The grade without its marks, and the notebook that gives them."""
        name, student = self.book.row_for(
            submission.student, choice.lab, choice.source, bool(choice.notebook)
        )
        lab = self.book.rows[name][
            1
        ]  # a file that is no notebook keeps the lab that its row had
        grade = Grade(
            name,
            lab,
            remarks=choice.remarks,
            student=student,
            source=choice.source,
        )
        master = self.masters.get(lab)
        if choice.notebook is None:
            cells = master.cells if master else []
            tests = [role(cell) for cell in cells if grader.is_test(cell)]
            grade.marks = [
                Mark(test["grade_id"], 0, test["points"], "Not run.")
                for test in tests
            ]
            grade.written = [
                (role(c)["grade_id"], role(c)["points"], "")
                for c in cells
                if is_question(c)
            ]
            return grade, None
        grade.handed_in, grade.questions = choice.when, question_texts(master)
        notebook, remarks = graft(master, choice.notebook)
        grade.remarks, grade.written = (
            grade.remarks + remarks,
            written_answers(master, choice.notebook),
        )
        for cell in notebook.cells:
            if role(cell).get("solution") and not is_question(cell):
                parts = [cell.metadata.get("labkit_helpers"), cell.source]
                grade.answers[role(cell)["grade_id"]] = "\n\n".join(
                    filter(None, parts)
                )
        code = [
            cell.source
            for cell in notebook.cells
            if role(cell).get("solution") and cell.cell_type == "code"
        ]
        everything = json.dumps(
            [self.versions[choice.lab], self.seconds, grade.answers, code]
        )
        grade.fingerprint = hashlib.sha256(everything.encode()).hexdigest()
        return grade, notebook

    def _outranks(self, stored: Grade, choice: Choice) -> bool:
        """Across runs as within one, the last attempt with answers counts."""
        if not stored.fingerprint or stored.source == choice.source:
            return False
        if choice.notebook is None:
            return True
        is_older = any(choice.when) and choice.when < stored.handed_in
        return not self.again and (
            is_older or (stored.score > 0 and not choice.begun)
        )

    def _keep(self, stored: Grade, choice: Choice) -> Grade:
        if (
            choice.source
            and (remark := f"Not graded: {choice.source}.")
            not in stored.remarks
        ):
            stored.remarks.append(remark)
            self.book.store(stored)
        return stored

    def _without_running(
        self, grade: Grade, notebook: Any, stored: Grade | None
    ) -> tuple[Grade, str] | None:
        if stored and stored.version == 1 and not self.again:
            return stored, FROM_RELEASE
        how = GRADED
        if notebook is not None:
            twin = self.book.read(self.graded.get(grade.fingerprint, ""))
            if (
                stored
                and stored.fingerprint == grade.fingerprint
                and not self.again
            ):
                twin = stored
            if not twin or twin.fingerprint != grade.fingerprint:
                return None
            grade, how = replace(grade, marks=twin.marks), REUSED
        if stored and json.dumps(
            vars(stored), default=vars, sort_keys=True
        ) == json.dumps(vars(grade), default=vars, sort_keys=True):
            return stored, UNCHANGED
        return self._store(grade), how

    def _store(self, grade: Grade) -> Grade:
        self.book.store(grade)
        self.graded[grade.fingerprint] = grade.name
        return grade


def _replaced(stored: Grade | None, grade: Grade) -> list[tuple[str, float]]:
    """Other work that this row has held. With no course system, it may be a namesake's."""
    if stored is None:
        return []
    texts = [
        [answer for _, _, answer in each.written] for each in (stored, grade)
    ]
    is_other = stored.answers != grade.answers or texts[0] != texts[1]
    if stored.fingerprint and stored.source != grade.source and is_other:
        return [*stored.replaced, (stored.source, stored.score)]
    return stored.replaced
