"""Whose file is this? Each course system has its own way to say it.

docs/instructors.md lists the ways.
"""

import os
import re
from collections import defaultdict
from datetime import UTC, datetime
from pathlib import Path
from typing import NamedTuple

import yaml

from labkit.errors import InputError, MissingFile
from labkit.grading.grades import Student
from labkit.grading.inbox import File, Parts, files_in

MOODLE = re.compile(
    r"(?P<name>.+?)"
    r"(?:_(?P<id>\d+))?"  # a default group has no number
    r"_assignsubmission_[a-z]+(_.*)?"
)
BLACKBOARD = re.compile(
    r"(?P<prefix>.+)"  # the assignment, and then the user
    r"_attempt_(?P<time>\d{4}(?:-\d\d){5})"
    r"(?P<ending>_.*|\.txt)?"
)
BLACKBOARD_RECEIPT = re.compile(r"\W*Name: *(?P<name>.*?) *\((?P<user>\S+)\)\s")
CANVAS = re.compile(
    r"(?:(?!LATE_anon_)(?P<name>.+?)_)??"  # anonymous grading gives no name
    r"(?P<late>LATE_|late_)?"
    r"(?P<id>[1-9]\d+|anon_[A-Za-z0-9]{5})_"
    r"(?:(?P<number>[1-9]\d{2,})_.*|(?:text|link)\.html)"
)
GRADESCOPE = re.compile(r"submission_\d+")
GRADESCOPE_LIST = "submission_metadata.yml"
NBGRADER_EXCHANGE = re.compile(
    r"(?P<name>[^+]+)\+[^+]+\+(?P<time>\d{4}-\d\d-\d\d [^+]+)(\+.*)?"
)
NBGRADER_TIME = "timestamp.txt"

# A name that is further above what the user gave says nothing about a file.
LEVELS_ABOVE = 4


class Attempt(NamedTuple):
    file: File
    time: datetime | None = None
    late: bool = False
    number: int = 0  # a later one has a higher number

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
    """All files that were given. Some of them explain the names of others."""

    def __init__(self, files: list[File]) -> None:
        self.files = {file.parts: file for file in files}
        self.canvas_names: dict[str, set[str]] = defaultdict(set)  # by id
        prefixes = []
        for file in files:
            for part in file.parts:
                match = _match_canvas(part)
                if match:
                    self.canvas_names[match["id"]].add(match["name"])
                match = BLACKBOARD.fullmatch(part)
                if match:
                    prefixes.append(match["prefix"])
        shared = os.path.commonprefix(prefixes)
        self.blackboard_assignment, _, _ = shared.rpartition("_")

        self.gradescope: dict[str, GradescopeEntry] = {}  # by folder
        self.receipts: dict[str, Student] = {}  # Blackboard's, by prefix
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
            name = match["name"] or match["user"]
            self.receipts[prefix] = Student(name, "blackboard", match["user"])

    def _text(self, parts: Parts) -> str:
        """Read a system's note, which may lie beside what was given."""
        try:
            file = self.files.get(parts) or files_in([Path(*parts)])[0]
            return file.read().decode(errors="replace")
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
                or self._nbgrader_exchange(file, part)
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
        match = BLACKBOARD.fullmatch(part)
        if not match:
            return None
        user = match["prefix"]
        if self.blackboard_assignment:
            user = user.removeprefix(f"{self.blackboard_assignment}_")
        unnamed = Student(user, "blackboard", user)
        student = self.receipts.get(match["prefix"], unnamed)
        return Origin([student], Attempt(file, _parse_time(match["time"])))

    def _canvas(self, file: File, part: str) -> Origin | None:
        match = _match_canvas(part)
        # A number that comes with several names is no id, but a year or a
        # course's number.
        if not match or len(self.canvas_names[match["id"]]) != 1:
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
        return Origin(students, Attempt(file, _parse_time(entry.created)))

    def _nbgrader_exchange(self, file: File, part: str) -> Origin | None:
        match = NBGRADER_EXCHANGE.fullmatch(part)
        if not match:
            return None
        student = Student(match["name"], "nbgrader")
        return Origin([student], Attempt(file, _parse_time(match["time"])))

    def _nbgrader_folder(self, file: File, depth: int) -> Origin | None:
        """Recognize submitted/STUDENT/ASSIGNMENT/, with STUDENT at `depth`."""
        end = depth + 2  # of the assignment's folder
        stamp = (*file.parts[:end], NBGRADER_TIME)
        is_submitted = file.parts[depth - 1] == "submitted"
        is_in_course = is_submitted and len(file.parts) > end
        has_stamp = stamp in self.files and end >= file.given
        if not (is_in_course or has_stamp):
            return None
        student = Student(file.parts[depth], "nbgrader")
        return Origin([student], Attempt(file, _parse_time(self._text(stamp))))


def is_system_note(file: File) -> bool:
    """Tell whether the course system wrote this file, and not the student."""
    return file.name == NBGRADER_TIME or bool(_receipt_prefix(file))


def _receipt_prefix(file: File) -> str:
    """Return the start of the name, if the file is a Blackboard receipt."""
    match = BLACKBOARD.fullmatch(file.name)
    if match and match["ending"] == ".txt":
        return match["prefix"]
    return ""


def _match_canvas(name: str) -> re.Match[str] | None:
    match = CANVAS.fullmatch(name)
    if not match or "." not in name:
        return None
    if match["name"] or match["id"].startswith("anon"):
        return match
    return None


def _parse_time(text: str) -> datetime | None:
    """Read a time as any of the systems writes it.

    Gradescope and nbgrader name a zone. Blackboard's time is taken as this
    machine's.
    """
    if re.fullmatch(r"\d{4}(-\d\d){5}", text):
        text = "{}-{}-{} {}:{}:{}".format(*text.split("-"))
    text = re.sub(r"\s*(UTC|Z)$", "+00:00", text.strip())
    text = re.sub(r"\s+(?=[+-]\d)", "", text)  # a space before the zone
    try:
        return datetime.fromisoformat(text).astimezone(UTC)
    except ValueError:
        return None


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
