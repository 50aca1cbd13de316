"""Whose file is this? Each course system has its own way to say it.

docs/grading.md lists the ways.
"""

import os
import re
from collections import defaultdict
from collections.abc import Collection
from datetime import datetime
from pathlib import Path
from typing import NamedTuple

import yaml

from labkit.errors import InputError, MissingFile
from labkit.grading.grades import Student
from labkit.grading.inbox import File, Parts, files_in
from labkit.grading.times import Stamp, blackboard_stamp, read_stamp

MOODLE = re.compile(
    r"(?P<name>.+?)"
    r"(?:_(?P<id>\d+))?"  # a default group has no number
    r"_assignsubmission_[a-z]+(_.*)?"
)
BLACKBOARD = re.compile(
    r"(?!gradebook_)"  # that is the name of the whole download
    r"(?P<prefix>.+?)"  # the assignment, and then the user
    r"_(?P<word>[^_\d]+)"  # "attempt", in the course's language
    r"_(?P<time>\d{4}(?:-\d\d){5})"
    r"(?P<ending>_.*|\.txt)?"
)
BLACKBOARD_RECEIPT = re.compile(
    r"\s*[^:：\n]+[:：]"  # "Name:", in the course's language
    r"(?P<name>[^\r\n]*)[(（](?P<user>\S+)[)）](\s|$)"
)
CANVAS_ENDING = r"_(?:(?P<number>[1-9]\d{2,})_.*|(?:text|link)\.html)"
CANVAS_ID = r"(?P<late>LATE_|late_)?(?P<id>[1-9]\d+)" + CANVAS_ENDING
CANVAS = re.compile(r"(?P<name>.+?)_" + CANVAS_ID)
CANVAS_NUMBERED_GROUP = re.compile(r"(?P<name>.+?_\d+)_" + CANVAS_ID)
CANVAS_ANONYMOUS = re.compile(
    r"(?P<name>)(?P<late>LATE_|late_)?(?P<id>anon_[A-Za-z0-9]{5})"
    + CANVAS_ENDING
)
GRADESCOPE = re.compile(r"submission_\d+")
GRADESCOPE_LIST = "submission_metadata.yml"
NBGRADER_EXCHANGE = re.compile(
    r"(?P<name>[^+]+)\+[^+]+\+"  # the student and the assignment
    r"(?P<time>[^+]*\d\d[^+]*?(\+\d\d(:?\d\d)?)?)"  # its zone may be +03
    r"(\+[^+]*)?"  # random letters
)
NBGRADER_TIME = "timestamp.txt"

# A name that is further above what the user gave says nothing about a file.
LEVELS_ABOVE = 4


class Attempt(NamedTuple):
    file: File
    stamp: Stamp | None = None  # None if the course system writes no times
    late: bool = False
    number: int = 0  # a later one has a higher number
    remarks: tuple[str, ...] = ()  # on a name that was not understood

    @property
    def time(self) -> datetime | None:
        """The earliest moment at which it may have been handed in."""
        if self.stamp and self.stamp.moments:
            return self.stamp.moments[0]
        return None

    @property
    def when(self) -> list[float]:
        """This orders attempts, as far as the course system tells."""
        seconds = self.time.timestamp() if self.time else 0
        return [seconds, self.number]


class Origin(NamedTuple):
    """What a course system says about a file."""

    students: list[Student]  # several for a group's work
    attempt: Attempt


class GradescopeEntry(NamedTuple):
    submitters: list[dict[str, str]]
    created: str

    @property
    def students(self) -> list[Student]:
        students = []
        for person in self.submitters:
            email = person.get(":email", "")
            name = person.get(":name") or email
            student_id = person.get(":sid") or email
            students.append(Student(name, "gradescope", student_id, email))
        return students


class Download:
    """All files that were given. Some of them explain the names of others.

    `canvas_ids` are those on the roster.
    """

    def __init__(
        self, files: list[File], canvas_ids: Collection[str] = ()
    ) -> None:
        self.files = {file.parts: file for file in files}
        self.canvas_ids = canvas_ids
        self.canvas_names: dict[str, set[str]] = defaultdict(set)  # by id
        # For each of Blackboard's prefixes, the words that follow it.
        self.blackboard_words: dict[str, set[str]] = defaultdict(set)
        for file in files:
            for part in file.parts:
                match = self._match_canvas(part)
                if match:
                    self.canvas_names[match["id"]].add(match["name"])
                match = _match_blackboard(part)
                if match:
                    self.blackboard_words[match["prefix"]].add(match["word"])
        prefixes = list(self.blackboard_words)
        shared = os.path.commonprefix(prefixes)
        self.blackboard_assignment, _, _ = shared.rpartition("_")

        self.gradescope: dict[str, GradescopeEntry] = {}  # by folder
        # Blackboard's, by prefix. None stands for one that names nobody.
        self.receipts: dict[str, Student | None] = {}
        for file in _gradescope_lists_beside(files) + files:
            if file.name == GRADESCOPE_LIST:
                self.gradescope |= _read_gradescope_list(file)
            else:
                self._read_receipt(file)

    def _read_receipt(self, file: File) -> None:
        prefix = _receipt_prefix(file)
        if not prefix:
            return
        match = BLACKBOARD_RECEIPT.match(self._text(file.parts))
        if match:
            name = match["name"].strip() or match["user"]
            self.receipts[prefix] = Student(name, "blackboard", match["user"])
        else:
            self.receipts.setdefault(prefix, None)

    def _text(self, parts: Parts) -> str:
        """Read a system's note, which may lie beside what was given."""
        try:
            file = self.files.get(parts) or files_in([Path(*parts)])[0]
            return file.read().decode("utf-8-sig", errors="replace")
        except (IndexError, InputError, MissingFile):
            return ""

    def origin(self, file: File) -> Origin | None:
        """Read the outermost name in the file's path that a system wrote."""
        top = max(file.given - LEVELS_ABOVE, 0)
        for depth in range(top, len(file.parts)):
            part = file.parts[depth]
            origin = (
                self._moodle(file, part)
                or self._blackboard(file, part)
                or self._canvas(file, part)
                or self._gradescope(file, part)
                or self._nbgrader_exchange(file, depth)
                or self._nbgrader_folder(file, depth)
            )
            if origin:
                return origin
        return None

    def _moodle(self, file: File, part: str) -> Origin | None:
        match = MOODLE.fullmatch(part)
        if not match:
            return None
        student = Student(match["name"], "moodle", match["id"] or "")
        return Origin([student], Attempt(file))

    def _blackboard(self, file: File, part: str) -> Origin | None:
        match = _match_blackboard(part)
        if not match:
            return None
        prefix = match["prefix"]
        is_certain = match["word"] == "attempt" or self.receipts.get(prefix)
        if not is_certain and len(self.blackboard_words[prefix]) > 1:
            return None  # a word that varies is no "attempt", but a student
        user = prefix
        if self.blackboard_assignment:
            user = user.removeprefix(f"{self.blackboard_assignment}_")
        unnamed = Student(user, "blackboard", user)
        student = self.receipts.get(prefix, unnamed)
        attempt = Attempt(file, blackboard_stamp(match["time"]))
        if student is None:
            remark = "The name in Blackboard's .txt note is not understood."
            return Origin([unnamed], attempt._replace(remarks=(remark,)))
        return Origin([student], attempt)

    def _match_canvas(self, name: str) -> re.Match[str] | None:
        if "." not in name:
            return None
        match = CANVAS_ANONYMOUS.fullmatch(name) or CANVAS.fullmatch(name)
        if match and match["id"] not in self.canvas_ids:
            # In team_12_101_5001_lab.ipynb, only the roster tells the id.
            other = CANVAS_NUMBERED_GROUP.fullmatch(name)
            if other and other["id"] in self.canvas_ids:
                return other
        return match

    def _canvas(self, file: File, part: str) -> Origin | None:
        match = self._match_canvas(part)
        if not match:
            return None
        # A number that comes with several names is a year or a course's
        # number, unless the roster has it as an id.
        has_several_names = len(self.canvas_names[match["id"]]) > 1
        if has_several_names and match["id"] not in self.canvas_ids:
            return None
        if match["name"]:
            student = Student(match["name"], "canvas", match["id"])
        else:
            student = Student(match["id"], "canvas")
        number = int(match["number"] or 0)
        attempt = Attempt(file, late=bool(match["late"]), number=number)
        return Origin([student], attempt)

    def _gradescope(self, file: File, part: str) -> Origin | None:
        if not GRADESCOPE.fullmatch(part):
            return None
        entry = self.gradescope.get(part, GradescopeEntry([], ""))
        students = entry.students or [Student(part, "gradescope")]
        return Origin(students, Attempt(file, read_stamp(entry.created)))

    def _nbgrader_exchange(self, file: File, depth: int) -> Origin | None:
        match = NBGRADER_EXCHANGE.fullmatch(file.parts[depth])
        if not match:
            return None
        note = self._text((*file.parts[: depth + 1], NBGRADER_TIME))
        stamp = read_stamp(note or match["time"])
        has_date = re.match(r"\d{4}-\d\d-\d\d ", match["time"])
        if not (note or has_date):
            return None  # such as ann+bo+lab01
        student = Student(match["name"], "nbgrader")
        return Origin([student], Attempt(file, stamp))

    def _nbgrader_folder(self, file: File, depth: int) -> Origin | None:
        """Recognize submitted/STUDENT/ASSIGNMENT/, with STUDENT at `depth`."""
        end = depth + 2  # of the assignment's folder
        if depth == 0 or end >= len(file.parts):
            return None
        if self._nbgrader_exchange(file, depth + 1):
            return None  # the note is of one of the exchange's folders
        note = (*file.parts[:end], NBGRADER_TIME)
        is_in_course = file.parts[depth - 1] == "submitted"
        has_note = note in self.files and end >= file.given
        if not (is_in_course or has_note):
            return None
        student = Student(file.parts[depth], "nbgrader")
        return Origin([student], Attempt(file, read_stamp(self._text(note))))


def is_system_note(file: File) -> bool:
    """Tell whether the course system wrote this file, and not the student."""
    return file.name == NBGRADER_TIME or bool(_receipt_prefix(file))


def _receipt_prefix(file: File) -> str:
    """Return the start of the name, if the file is a Blackboard receipt."""
    match = _match_blackboard(file.name)
    if match and match["ending"] == ".txt":
        return match["prefix"]
    return ""


def _match_blackboard(name: str) -> re.Match[str] | None:
    """Ask more of a name whose word for "attempt" we do not know."""
    match = BLACKBOARD.fullmatch(name)
    if not match or match["word"] == "attempt":
        return match
    has_assignment_and_user = "_" in match["prefix"]
    return match if has_assignment_and_user and match["ending"] else None


def gradescope_students(file: File) -> list[Student]:
    """Return everyone on Gradescope's list."""
    students = []
    for entry in _read_gradescope_list(file).values():
        students += entry.students
    return students


def _read_gradescope_list(file: File) -> dict[str, GradescopeEntry]:
    # This loader reads every value as a string: Ruby writes tags of its own.
    loader = getattr(yaml, "CBaseLoader", yaml.BaseLoader)
    entries = {}
    try:
        for folder, entry in yaml.load(file.read(), loader).items():
            created = entry.get(":created_at", "")
            entries[folder] = GradescopeEntry(entry[":submitters"], created)
    except (yaml.YAMLError, AttributeError, KeyError, TypeError):
        raise InputError(
            f"{file.source} is not as Gradescope writes it. Export it again."
        ) from None
    return entries


def _gradescope_lists_beside(files: list[File]) -> list[File]:
    """Find Gradescope's list, where only some of its folders were given."""
    paths = set()
    for file in files:
        for depth in range(file.given):
            if GRADESCOPE.fullmatch(file.parts[depth]):
                paths.add(Path(*file.parts[:depth], GRADESCOPE_LIST))
    return files_in(filter(Path.is_file, sorted(paths)))
