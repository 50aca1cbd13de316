"""A folder of grades, which builds up from run to run. docs/formats.md lists its files.

Each student's `results.json` is the record. The tables and pages are made from those, and from what
people have typed into the tables, which is never lost.
"""

import contextlib
import fcntl
import json
import re
import unicodedata
from collections.abc import Iterator
from datetime import datetime
from pathlib import Path

from labkit.errors import InputError
from labkit.files import atomic_write, refuse_existing, write_csv
from labkit.grading import exports, feedback, marking
from labkit.grading.assignments import NOTHING, Assignments
from labkit.grading.grades import VERSION, Grade, Student
from labkit.grading.spreadsheets import Row, number, read_rows
from labkit.grading.totals import FIRST, LAST, add_up, row_of, same_cell

RESERVED = {
    "",
    "grades.csv",
    "marks.csv",
    "canvas.csv",
    "moodle.csv",
    "roster.json",
    "questions",
}
OUTDATED = "An outdated row, kept for what was typed into it."


class Gradebook:
    def __init__(self, folder: Path) -> None:
        self.folder, self.table = folder, folder / "grades.csv"
        self.rows = {
            g.name: (g.student, g.lab, g.source, bool(g.fingerprint))
            for g in self.grades()
        }
        self.claimed: set[str] = (
            set()
        )  # rows that this run has given to somebody
        self.typed: list[
            str
        ] = []  # each number in grades.csv that is a person's, and not ours
        self.assignments = Assignments(self._load("roster.json"))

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
                f"Cannot write to {folder}: {error.strerror}. Choose another place."
            ) from None
        with lock:
            try:
                fcntl.flock(lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
            except BlockingIOError:
                raise InputError(
                    f"Another labkit is writing to {folder}. Wait until it ends."
                ) from None
            book = cls(folder)
            book._adopt(overwrite)
            yield book

    def _adopt(self, overwrite: bool) -> None:
        rows, is_ours = (
            read_rows(self.table, FIRST + LAST),
            (self.folder / ".written.json").exists(),
        )
        if any(
            (number(row.get("format_version", "")) or 0) > VERSION
            for row in rows
        ):
            raise InputError(
                f"{self.table} was written by a newer labkit. Use that one."
            )
        if rows and not {"name", "score"} <= rows[0].keys():
            if is_ours:  # it may hold somebody's edits
                raise InputError(
                    f"{self.table} needs the columns name and score. Put their headings in its first "
                    "row, or move it away to get a fresh one."
                )
            if not overwrite:
                refuse_existing(self.table)
            self.table.unlink()
        if not is_ours:  # a new folder, or one of version 1
            for name in ("canvas.csv", "moodle.csv") if not overwrite else ():
                refuse_existing(self.folder / name)
            ours = {
                grade.name: row_of(grade, {}) | {"format_version": "1"}
                for grade in self.grades()
            }
            self._save(".written.json", tables=[ours])

    def _load(self, name: str) -> dict:
        return (
            json.loads((self.folder / name).read_bytes())
            if (self.folder / name).exists()
            else {}
        )

    def _save(self, name: str, **content: object) -> None:
        with atomic_write(self.folder / name, overwrite=True) as draft:
            draft.write_text(json.dumps({"version": 1} | content))

    def note(
        self,
        lab: str,
        people: list[Row] | None,
        due: datetime | None,
        asked: bool,
    ) -> None:
        self.assignments.note(lab, people, due, asked)
        self._save(
            "roster.json",
            people=self.assignments.people,
            labs=self.assignments.labs,
        )

    def grades(self) -> Iterator[Grade]:
        return map(Grade.read, sorted(self.folder.glob("*/results.json")))

    def read(self, name: str) -> Grade | None:
        path = self.folder / name / "results.json"
        return Grade.read(path) if name and path.exists() else None

    def store(self, grade: Grade) -> None:
        grade.write(self.folder / grade.name / "results.json")

    def row_for(
        self, student: Student, lab: str, source: str, gradable: bool
    ) -> tuple[str, Student]:
        """The name of this student's row for this lab: the one that they have, or a new one."""
        free = {
            name: row
            for name, row in self.rows.items()
            if name not in self.claimed
        }
        before, roster = student, self.assignments.roster(lab)
        if (
            not student.system
        ):  # alone, a file may suggest another name than among the class's
            before = next(
                (row[0] for row in free.values() if row[2] == source), student
            )
            if roster.find(student) is None or roster.find(before) is not None:
                student = before
        old_names = (
            student.name,
            Path(source).stem,
        )  # version 1 knew no more than a name
        theirs = [
            name
            for name, (who, _, its_source, _) in free.items()
            if (
                who.key in (student.key, before.key)
                if its_source
                else name in old_names
            )
        ]
        same = [name for name in theirs if self.rows[name][1] == lab]
        faulty = [
            name
            for name in theirs
            if self.rows[name][2] and not self.rows[name][3]
        ]
        faulty = [
            name for name in faulty if not (lab and self.rows[name][1])
        ]  # not another lab's
        name = next(iter(same + faulty), None) or self._new_name(student, lab)
        lab = lab or self.rows.get(name, (student, ""))[1]
        self.rows[name] = student, lab, source, gradable
        self.claimed.add(name)
        return name, student

    def _new_name(self, student: Student, lab: str) -> str:
        """Safe as a folder's name, also where upper and lower case are the same."""

        def safe(name: str) -> str:
            text = re.sub(
                r"[/\\\x00-\x1f\ud800-\udfff]",
                "_",
                unicodedata.normalize("NFC", name),
            )
            return text.encode()[:150].decode(errors="ignore").strip(". ")

        taken = RESERVED | {name.casefold() for name in self.rows}
        has_a_row = any(
            who.key == student.key for who, *_ in self.rows.values()
        )
        base = safe(student.name)
        names = [
            base,
            safe(f"{base[:40]}-{lab if has_a_row else student.id or 2}"),
        ]
        names += [f"{base}-{n}" for n in range(2, len(taken) + 2)]
        return next(name for name in names if name.casefold() not in taken)

    def write_table(
        self, marks: dict[str, dict[str, marking.Given]]
    ) -> list[Row]:
        """Write grades.csv. Whatever differs there from what we wrote is a person's, and stays."""
        ours = {
            grade.name: row_of(grade, marks.get(grade.name, {}))
            for grade in self.grades()
        }
        self.assignments.compare(
            ours, {name: row[0] for name, row in self.rows.items()}
        )
        tests = {heading for row in ours.values() for heading in row} - {
            *FIRST,
            *LAST,
        }
        earlier, rows = (
            self._load(".written.json").get("tables", []),
            dict(ours),
        )
        added = []  # rows of a person's own, such as a mean
        self.typed = []
        for found in read_rows(self.table, [*FIRST, *LAST, *tests], ours):
            name = found["name"]
            wrote = [table[name] for table in earlier if name in table]
            edits = {
                k: v
                for k, v in found.items()
                if not any(same_cell(v, row.get(k, "")) for row in wrote)
            }
            if name in rows:
                self.typed += add_up(ours[name], edits)
                rows[name] = ours[name] | edits
            elif found.get("remarks") != NOTHING:
                added.append(found)
            elif edits:  # the student has handed something in since
                added.append(
                    found
                    | {"score": "", "total": "", "remarks": OUTDATED}
                    | edits
                )
        table = [*rows.values(), *added]
        middle = dict.fromkeys(
            k for row in table for k in row if k not in FIRST + LAST
        )
        header = [*FIRST, *middle, *LAST]
        # A kill between these writes must not make our own numbers look like somebody's edits.
        self._save(".written.json", tables=[*earlier, ours])
        cells = (
            [marking.as_cell(row.get(k, "")) for k in header] for row in table
        )
        write_csv(self.table, header, cells, overwrite=True)
        self._save(".written.json", tables=[ours])
        return table

    def publish(self) -> list[Row]:
        """Merge people's marks with the automatic ones, and write every table and page."""
        names = {
            path.parent.name for path in self.folder.glob("*/results.json")
        }
        marks = marking.update(self.folder / "marks.csv", self.grades(), names)
        rows = self.write_table(marks)
        totals = {row["name"]: row.get("total", "") for row in rows}
        for grade in self.grades():
            page = self.folder / grade.name / "feedback.html"
            if grade.version > 1 or marks.get(grade.name) or not page.exists():
                feedback.write_page(
                    grade, marks.get(grade.name, {}), totals[grade.name], page
                )
        feedback.write_questions(self.grades, marks, self.folder / "questions")
        expected = self.assignments.expected(
            [lab for _, lab, _, _ in self.rows.values()]
        )
        exports.write(
            self.folder,
            self.grades(),
            totals,
            marks,
            self.assignments,
            expected,
        )
        return rows
