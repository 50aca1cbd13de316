"""A folder of grades, which builds up from run to run.

Each student's `results.json` is the record. The tables and pages are made from
those, and from what people have typed into the tables, which is never lost.
docs/formats.md lists the files.
"""

import contextlib
import fcntl
import json
from collections.abc import Iterator
from datetime import datetime
from pathlib import Path

from labkit.errors import InputError
from labkit.files import atomic_write, refuse_existing
from labkit.grading import exports, feedback, marking, review
from labkit.grading.assignments import Assignment, Assignments
from labkit.grading.grades import VERSION, Grade
from labkit.grading.roster import without_test_student
from labkit.grading.row_names import Rows
from labkit.grading.spreadsheets import Row, number, read_rows
from labkit.grading.totals import (
    FIRST,
    FIXED,
    LAST,
    add_up,
    edits_in,
    row_of,
)

ROSTER = "roster.json"
ROSTER_VERSION = 2
WRITTEN = ".written.json"  # what we last wrote into grades.csv
OUTDATED = "An outdated row, kept for what was typed into it."


class Gradebook:
    def __init__(self, folder: Path) -> None:
        self.folder = folder
        self.table = folder / "grades.csv"
        self.rows = Rows(self.grades())
        # A line for each number in grades.csv that a person has typed.
        self.typed: list[str] = []
        self.stale: list[str] = []  # rows that changed since they were marked
        self.absent: list[Row] = []  # of those who handed in nothing
        self.assignments = self._load_assignments()

    @classmethod
    @contextlib.contextmanager
    def opened(
        cls, folder: Path, overwrite: bool = False
    ) -> Iterator["Gradebook"]:
        try:
            folder.mkdir(parents=True, exist_ok=True)
            lock = (folder / ".lock").open("w")
        except OSError as error:
            raise InputError(
                f"Cannot write to {folder}: {error.strerror}. "
                "Choose another place."
            ) from None
        with lock:
            try:
                fcntl.flock(lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
            except BlockingIOError:
                raise InputError(
                    f"Another labkit is writing to {folder}. "
                    "Wait until it ends."
                ) from None
            book = cls(folder)
            book._adopt(overwrite)
            yield book

    def _adopt(self, overwrite: bool) -> None:
        """Make sure that writing to the folder destroys nobody's work."""
        rows = read_rows(self.table, FIXED)
        is_ours = (self.folder / WRITTEN).exists()
        for row in rows:
            version = number(row.get("format_version", ""))
            if version and version > VERSION:
                raise InputError(
                    f"{self.table} was written by a newer labkit. Use that one."
                )
        if rows and not {"name", "score"} <= rows[0].keys():
            if is_ours:  # it may hold somebody's edits
                raise InputError(
                    f"{self.table} needs the columns name and score. Put their "
                    "headings in its first row, or move it away to get a "
                    "fresh one."
                )
            if not overwrite:
                refuse_existing(self.table)
            self.table.unlink()
        if is_ours:
            return

        # This is a new folder, or one of version 1.
        if not overwrite:
            refuse_existing(self.folder / "canvas.csv")
            refuse_existing(self.folder / "moodle.csv")
        ours = {
            grade.name: row_of(grade, {}) | {"format_version": "1"}
            for grade in self.grades()
        }
        self._save(WRITTEN, tables=[ours])

    def _load(self, name: str) -> dict:
        path = self.folder / name
        return json.loads(path.read_bytes()) if path.exists() else {}

    def _load_assignments(self) -> Assignments:
        stored = self._load(ROSTER)
        version = stored.get("version", ROSTER_VERSION)
        if version > ROSTER_VERSION:
            raise InputError(
                f"{self.folder / ROSTER} was written by a newer labkit. "
                "Use that one."
            )
        people = stored.get("people", [])
        labs = {
            lab: Assignment(**fields)
            for lab, fields in stored.get("labs", {}).items()
        }
        if version == 1:  # it could list Canvas's Test Student
            people = without_test_student(people)
            for assignment in labs.values():
                assignment.people = without_test_student(assignment.people)
        return Assignments(people, labs)

    def _save(self, name: str, version: int = 1, **content: object) -> None:
        with atomic_write(self.folder / name, overwrite=True) as draft:
            draft.write_text(json.dumps({"version": version} | content))

    def note(
        self,
        lab: str,
        people: list[Row] | None,
        due: datetime | None,
        asked: bool,
    ) -> None:
        """Store what the instructor has said about a lab."""
        self.assignments.note(lab, people, due, asked)
        labs = {
            name: vars(assignment)
            for name, assignment in self.assignments.labs.items()
        }
        people = self.assignments.people
        self._save(ROSTER, ROSTER_VERSION, people=people, labs=labs)

    def _results(self) -> list[Path]:
        return sorted(self.folder.glob("*/results.json"))

    def grades(self) -> Iterator[Grade]:
        return map(Grade.read, self._results())

    def read(self, name: str) -> Grade | None:
        path = self.folder / name / "results.json"
        if name and path.exists():
            return Grade.read(path)
        return None

    def store(self, grade: Grade) -> None:
        grade.write(self.folder / grade.name / "results.json")

    def publish(self) -> list[Row]:
        """Merge people's marks with ours, and write every table and page."""
        names = {path.parent.name for path in self._results()}
        marks = marking.update(self.folder / "marks.csv", self.grades(), names)
        self.stale = [
            name
            for name, hand_marks in marks.items()
            if any(given.stale for given in hand_marks.values())
        ]
        rows = self._write_table(marks)
        totals = {row["name"]: row.get("total", "") for row in rows}

        for grade in self.grades():
            page = self.folder / grade.name / "feedback.html"
            hand_marks = marks.get(grade.name, {})
            if grade.version > 1 or hand_marks or not page.exists():
                feedback.write_page(grade, hand_marks, totals[grade.name], page)
        feedback.write_questions(self.grades, marks, self.folder / "questions")
        review.write(self.grades(), marks, self.folder)

        handed_in = [work.lab for work in self.rows.work.values()]
        labs = self.assignments.expected(handed_in)
        exports.write(
            self.folder, self.grades(), totals, marks, self.assignments, labs
        )
        return rows

    def _write_table(self, marks: marking.ClassMarks) -> list[Row]:
        """Write grades.csv, and return its rows."""
        ours = {
            grade.name: row_of(grade, marks.get(grade.name, {}))
            for grade in self.grades()
        }
        students = {name: work.student for name, work in self.rows.work.items()}
        self.assignments.compare(ours, students)
        self.absent = list(filter(_is_absent, ours.values()))
        earlier = self._load(WRITTEN).get("tables", [])
        rows = self._with_edits(ours, earlier)

        middle = [name for name in marking.headings(rows) if name not in FIXED]
        # A kill between these writes must not make our own numbers look like
        # somebody's edits.
        self._save(WRITTEN, tables=[*earlier, ours])
        marking.write_rows(self.table, [*FIRST, *middle, *LAST], rows)
        self._save(WRITTEN, tables=[ours])
        return rows

    def _with_edits(
        self, ours: dict[str, Row], earlier: list[dict[str, Row]]
    ) -> list[Row]:
        """Keep whatever differs in grades.csv from the tables that we wrote."""
        headings = {*FIXED, *marking.headings(ours.values())}
        rows = dict(ours)
        added = []  # rows of a person's own, such as a mean
        self.typed = []
        for found in read_rows(self.table, headings, ours):
            name = found["name"]
            written = [table[name] for table in earlier if name in table]
            edits = edits_in(found, written)
            if name in ours:
                self.typed += add_up(ours[name], edits)
                rows[name] = ours[name] | edits
            elif not any(map(_is_absent, written)):
                added.append(found)
            elif edits:  # the student has handed something in since
                emptied = {"score": "", "total": "", "remarks": OUTDATED}
                added.append(found | emptied | edits)
        return [*rows.values(), *added]


def _is_absent(row: Row) -> bool:
    """Tell whether a row that we made comes from the roster alone."""
    return "source" not in row
