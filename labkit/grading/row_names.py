"""Which row of the gradebook a piece of work belongs in.

A student has one row per lab, and keeps it from run to run, since people's
marks refer to its name. That is also the name of the row's folder.
"""

import re
import unicodedata
from collections.abc import Iterable
from pathlib import Path
from typing import NamedTuple

from labkit.grading.grades import Grade, Student
from labkit.grading.roster import Roster

RESERVED = {
    "",
    "grades.csv",
    "marks.csv",
    "canvas.csv",
    "moodle.csv",
    "roster.json",
    "questions",
}
LONGEST_NAME = 150  # bytes, well below the 255 that file systems allow
LONGEST_PREFIX = 40  # characters, so that a lab or an id fits behind it


class Work(NamedTuple):
    """What a row holds."""

    student: Student
    lab: str  # empty if it is not known
    source: str  # empty in a row of version 1
    gradable: bool  # whether it has a notebook


class Rows:
    def __init__(self, grades: Iterable[Grade]) -> None:
        self.work: dict[str, Work] = {}  # by the row's name
        for grade in grades:
            gradable = bool(grade.fingerprint)
            work = Work(grade.student, grade.lab, grade.source, gradable)
            self.work[grade.name] = work
        self.claimed: set[str] = set()  # rows that this run has given away

    def row_for(self, work: Work, roster: Roster) -> str:
        """Put the work in its student's row or a new one, and return its name.

        The row may know the student or the lab better than `work` does.
        """
        free = {
            name: held
            for name, held in self.work.items()
            if name not in self.claimed
        }

        # Alone, a file may suggest another name than among the class's files.
        # The earlier name stays, unless only the new one is on the roster, or
        # is a course system's.
        earlier = _earlier_owner(work, free)
        stays = earlier in roster or work.student not in roster
        if stays and not work.student.system:
            work = work._replace(student=earlier)

        own = _rows_of_student(work, earlier, free)
        name = _row_to_reuse(work.lab, own) or self._new_name(work)
        if not work.lab and name in self.work:
            # A file that is no notebook keeps the lab that its row had.
            work = work._replace(lab=self.work[name].lab)
        self.work[name] = work
        self.claimed.add(name)
        return name

    def _new_name(self, work: Work) -> str:
        """Find a name that is free, even where a file system ignores case."""
        student = work.student
        taken = RESERVED | {name.casefold() for name in self.work}
        base = _folder_name(student.name)
        if base.casefold() not in taken:
            return base

        if any(held.student.key == student.key for held in self.work.values()):
            suffix = work.lab  # the same student, with another lab
        else:
            suffix = student.id or "2"  # another student of the same name
        name = _folder_name(f"{base[:LONGEST_PREFIX]}-{suffix}")
        number = 2
        while name.casefold() in taken:
            name = f"{base}-{number}"
            number += 1
        return name


def _earlier_owner(work: Work, rows: dict[str, Work]) -> Student:
    """Return whose file this was in an earlier run.

    What a course system says in both runs needs no such help.
    """
    for held in rows.values():
        is_named_twice = work.student.system and held.student.system
        if held.source == work.source and not is_named_twice:
            return held.student
    return work.student


def _rows_of_student(
    work: Work, earlier: Student, rows: dict[str, Work]
) -> dict[str, Work]:
    keys = (work.student.key, earlier.key)
    names = (work.student.name, Path(work.source).stem)
    own = {}
    for name, held in rows.items():
        if held.source:
            is_own = held.student.key in keys
        else:  # version 1 knew no more than a name
            is_own = name in names
        if is_own:
            own[name] = held
    return own


def _row_to_reuse(lab: str, own: dict[str, Work]) -> str | None:
    """Prefer the row of this lab, and then one whose file was no notebook."""
    for name, held in own.items():
        if held.lab == lab:
            return name
    for name, held in own.items():
        if lab and held.lab:
            continue  # this row is another lab's
        if held.source and not held.gradable:
            return name
    return None


def _folder_name(name: str) -> str:
    """Make a name safe for a folder."""
    name = unicodedata.normalize("NFC", name)
    name = re.sub(r"[/\\\x00-\x1f\ud800-\udfff]", "_", name)
    name = name.encode()[:LONGEST_NAME].decode(errors="ignore")
    return name.strip(". ")
