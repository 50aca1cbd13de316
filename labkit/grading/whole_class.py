"""Grading a whole class.

Only what is new or changed is graded, several notebooks at a time. Each grade
is stored as soon as it is known.
"""

import hashlib
import json
import queue
import threading
from collections.abc import Iterator
from dataclasses import replace
from datetime import datetime
from enum import StrEnum
from typing import NamedTuple

from labkit.grading.cells import (
    HELPERS,
    Masters,
    Notebook,
    is_answer,
    is_code,
    is_question,
    is_test,
    name_of,
    role,
)
from labkit.grading.collecting import Choice, choose
from labkit.grading.gradebook import Gradebook
from labkit.grading.grades import (
    RESULTS_VERSION,
    Grade,
    Mark,
    Replaced,
    Student,
    WrittenAnswer,
)
from labkit.grading.lab_files import Files
from labkit.grading.owners import Submission
from labkit.grading.row_names import Work
from labkit.grading.second_try import best_marks
from labkit.grading.submissions import graft
from labkit.grading.written_answers import question_texts, written_answers


class Status(StrEnum):
    """How a grade came about."""

    GRADED = "graded"
    REUSED = "same code as another"
    UNCHANGED = "unchanged"
    FROM_RELEASE = "kept from an older labkit: --overwrite grades it again"
    KEPT = "kept: what was given now has no answers, or is older"


class Outcome(NamedTuple):
    grade: Grade
    status: Status


class Finished(NamedTuple):
    """What a thread reports when it has run a notebook."""

    fingerprint: str
    marks: list[Mark]
    error: BaseException | None = None


class Grading:
    """One run of the grader.

    `versions` has a digest of each master with its files, and `files` has
    those files. `again` grades even what has not changed.
    """

    def __init__(
        self,
        book: Gradebook,
        masters: Masters,
        versions: dict[str, str],
        seconds: float,
        again: bool,
        files: dict[str, Files],
    ) -> None:
        self.book = book
        self.masters = masters
        self.versions = versions
        self.seconds = seconds
        self.again = again
        self.files = files
        # Checks are seeded, so the same code earns the same marks, and needs
        # to run only once. For each fingerprint, these are a row that has its
        # marks, and the grades that wait for them.
        self.graded: dict[str, str] = {}
        self.running: dict[str, list[Grade]] = {}
        self.finished: queue.Queue[Finished] = queue.Queue()
        if not again:
            for grade in book.grades():
                if grade.version == RESULTS_VERSION:
                    self.graded[grade.fingerprint] = grade.name

    def run(
        self,
        submissions: list[Submission],
        known: Masters,
        due: datetime | None,
        jobs: int,
    ) -> Iterator[Outcome]:
        """Yield each grade once it is stored."""

        def due_of(lab: str) -> datetime | None:
            return due or self.book.assignments.due(lab)

        for submission in submissions:
            for choice in choose(submission, self.masters, known, due_of):
                yield from self._grade(submission.student, choice, jobs)
        while self.running:
            yield from self._wait_for_one()

    def _grade(
        self, student: Student, choice: Choice, jobs: int
    ) -> Iterator[Outcome]:
        """Grade one choice, or start to. Yield all that ends meanwhile."""
        grade = self._new_grade(student, choice)
        notebook = None
        if choice.notebook is not None:
            notebook = self._read_answers(grade, choice)
        elif grade.lab in self.masters:
            _give_no_points(grade, self.masters[grade.lab])

        stored = self.book.read(grade.name)
        if stored and self._outranks(stored, choice):
            yield self._keep(stored, choice)
            return
        if stored:
            grade.replaced = _replaced(stored, grade)
        outcome = self._without_running(grade, stored)
        if outcome:
            yield outcome
            return

        if grade.fingerprint not in self.running:
            while len(self.running) >= jobs:
                yield from self._wait_for_one()
            self.running[grade.fingerprint] = []
            thread = threading.Thread(
                target=self._mark,
                args=(grade.fingerprint, choice.lab, notebook),
                daemon=True,
            )
            thread.start()
        self.running[grade.fingerprint].append(grade)

    def _mark(self, fingerprint: str, lab: str, notebook: Notebook) -> None:
        master = self.masters[lab]
        try:
            marks = best_marks(notebook, master, self.seconds, self.files[lab])
            self.finished.put(Finished(fingerprint, marks))
        except BaseException as error:
            self.finished.put(Finished(fingerprint, [], error))

    def _wait_for_one(self) -> Iterator[Outcome]:
        finished = self.finished.get()
        if finished.error is not None:
            raise finished.error
        status = Status.GRADED
        for grade in self.running.pop(finished.fingerprint):
            yield self._store(replace(grade, marks=finished.marks), status)
            status = Status.REUSED

    def _new_grade(self, student: Student, choice: Choice) -> Grade:
        gradable = choice.notebook is not None
        work = Work(student, choice.lab, choice.source, gradable)
        roster = self.book.assignments.roster(choice.lab)
        name = self.book.rows.row_for(work, roster)
        work = self.book.rows.work[name]
        return Grade(
            name,
            work.lab,
            remarks=list(choice.remarks),
            student=work.student,
            source=work.source,
        )

    def _read_answers(self, grade: Grade, choice: Choice) -> Notebook:
        """Fill in all but the marks. Return the notebook that gives those."""
        master = self.masters[choice.lab]
        notebook, remarks = graft(master, choice.notebook)
        grade.remarks += remarks
        grade.handed_in = choice.when
        grade.questions = question_texts(master)
        grade.written = written_answers(master, choice.notebook)
        code = []
        for cell in filter(is_answer, notebook.cells):
            if not is_question(cell):
                parts = [cell.metadata.get(HELPERS), cell.source]
                grade.answers[name_of(cell)] = "\n\n".join(filter(None, parts))
            if is_code(cell):
                code.append(cell.source)
        version = self.versions[choice.lab]
        everything = json.dumps([version, self.seconds, grade.answers, code])
        grade.fingerprint = hashlib.sha256(everything.encode()).hexdigest()
        return notebook

    def _outranks(self, stored: Grade, choice: Choice) -> bool:
        """Across runs as within one, the last attempt with answers counts."""
        if not stored.fingerprint or stored.source == choice.source:
            return False
        if choice.notebook is None:
            return True
        if self.again:
            return False
        is_older = any(choice.when) and choice.when < stored.handed_in
        would_lose_points = stored.score > 0 and not choice.begun
        return is_older or would_lose_points

    def _keep(self, stored: Grade, choice: Choice) -> Outcome:
        remark = f"Not graded: {choice.source}."
        if choice.source and remark not in stored.remarks:
            stored.remarks.append(remark)
            self.book.store(stored)
        return Outcome(stored, Status.KEPT)

    def _without_running(
        self, grade: Grade, stored: Grade | None
    ) -> Outcome | None:
        """Finish the grade, if that needs no notebook to be run."""
        if stored and stored.version == 1 and not self.again:
            return Outcome(stored, Status.FROM_RELEASE)
        status = Status.GRADED
        if not grade.is_unread:
            twin = self._with_same_code(grade.fingerprint, stored)
            if not twin:
                return None
            grade = replace(grade, marks=twin.marks, version=twin.version)
            status = Status.REUSED
        if stored and _as_json(stored) == _as_json(grade):
            return Outcome(stored, Status.UNCHANGED)
        return self._store(grade, status)

    def _with_same_code(
        self, fingerprint: str, stored: Grade | None
    ) -> Grade | None:
        if stored and stored.fingerprint == fingerprint and not self.again:
            return stored
        other = self.book.read(self.graded.get(fingerprint, ""))
        if other and other.fingerprint == fingerprint:
            return other
        return None

    def _store(self, grade: Grade, status: Status) -> Outcome:
        self.book.store(grade)
        self.graded[grade.fingerprint] = grade.name
        return Outcome(grade, status)


def _as_json(grade: Grade) -> str:
    return json.dumps(grade, default=vars, sort_keys=True)


def _give_no_points(grade: Grade, master: Notebook) -> None:
    for cell in filter(is_test, master.cells):
        points = role(cell)["points"]
        mark = Mark(name_of(cell), 0, points, "Not run.", has_failed=True)
        grade.marks.append(mark)
    for cell in filter(is_question, master.cells):
        points = role(cell)["points"]
        grade.written.append(WrittenAnswer(name_of(cell), points, ""))


def _replaced(stored: Grade, grade: Grade) -> list[Replaced]:
    """List the other work that this row has held.

    With no course system, it may be from another student of the same name.
    """
    if not stored.fingerprint or stored.source == grade.source:
        return stored.replaced
    old_texts = [answer.text for answer in stored.written]
    new_texts = [answer.text for answer in grade.written]
    if stored.answers == grade.answers and old_texts == new_texts:
        return stored.replaced
    return [*stored.replaced, Replaced(stored.source, stored.score)]
