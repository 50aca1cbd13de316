"""Whose file is this? Each course system has its own way to say it; docs/instructors.md lists them."""

import os
import re
from collections import Counter, defaultdict
from dataclasses import dataclass, field
from datetime import UTC, datetime
from pathlib import Path
from typing import Any, NamedTuple

import yaml

from labkit.errors import InputError, MissingFile
from labkit.grading.grades import Student
from labkit.grading.inbox import File, files_in
from labkit.grading.roster import Roster

MOODLE = re.compile(
    r"(.+?)(?:_(\d+))?_assignsubmission_[a-z]+(_.*)?"
)  # a default group has no number
BLACKBOARD = re.compile(r"(.+)_attempt_(\d{4}(?:-\d\d){5})(_.*|\.txt)?")
CANVAS = re.compile(  # with anonymous grading, there is no name
    r"(?:(?!LATE_anon_)(.+?)_)??(LATE_|late_)?([1-9]\d+|anon_[A-Za-z0-9]{5})_([1-9]\d{2,}_.*|(?:text|link)\.html)"
)
GRADESCOPE = re.compile(r"submission_\d+")
EXCHANGE = re.compile(
    r"([^+]+)\+[^+]+\+(\d{4}-\d\d-\d\d [^+]+)(\+.*)?"
)  # nbgrader's
NOBODYS_NAME = re.compile(  # what any student may call a file or a folder
    r"(my|copy.of)?[\W_]*(labs?|hw|ps|homework|assignment|untitled|submission|solution|notebooks?|answers?)"
    r"[\W\d_]*",
    re.IGNORECASE,
)
GRADESCOPE_LIST, NBGRADER_TIME = "submission_metadata.yml", "timestamp.txt"


class Attempt(NamedTuple):
    file: File
    time: datetime | None = None
    late: bool = False
    number: int = 0  # a later one has a higher number

    @property
    def when(self) -> list[float]:
        """For comparing attempts, as far as the course system tells."""
        return [self.time.timestamp() if self.time else 0, self.number]


@dataclass
class Submission:
    student: Student
    attempts: list[Attempt] = field(default_factory=list)


def by_student(
    files: list[File], labs: list[str], roster: Roster | None = None
) -> list[Submission]:
    roster = roster or Roster([])
    layout = Layout(files, labs, roster)
    found: dict[tuple[str, str], Submission] = {}
    for file in files:
        for named, attempt in layout.identify(file):
            for student in roster.authors(named):
                submission = found.setdefault(student.key, Submission(student))
                submission.attempts += [attempt] if attempt else []
    return list(found.values())


def _time(text: str) -> datetime | None:
    """Gradescope and nbgrader name a zone. Blackboard's time is taken as this machine's."""
    if re.fullmatch(r"\d{4}(-\d\d){5}", text):
        text = f"{text[:10]} {text[11:].replace('-', ':')}"
    text = re.sub(r"\s*(UTC|Z)$", "+00:00", text.strip())
    try:
        return datetime.fromisoformat(
            re.sub(r"\s+(?=[+-]\d)", "", text)
        ).astimezone(UTC)
    except ValueError:
        return None


def _canvas(name: str) -> re.Match[str] | None:
    match = CANVAS.fullmatch(name)
    return (
        match
        if match and "." in name and (match[1] or match[3].startswith("anon"))
        else None
    )


def _submitter(person: dict[str, str]) -> Student:
    email = person.get(":email", "")
    return Student(
        person.get(":name") or email,
        "gradescope",
        person.get(":sid") or email,
        email,
    )


def _stem(name: str) -> str:
    return re.sub(r"(\.tar)?\.[A-Za-z]\w{0,5}$", "", name).strip()


def _is_notebook(file: File) -> bool:
    return ".ipynb" in file.name.lower()


def _lists_beside(files: list[File]) -> list[File]:
    """Gradescope's list, where only some of its folders were given."""
    paths = {
        Path(*file.parts[:depth], GRADESCOPE_LIST)
        for file in files
        for depth, part in enumerate(file.parts[: file.given])
        if GRADESCOPE.fullmatch(part)
    }
    return files_in(filter(Path.is_file, sorted(paths)))


class Layout:
    def __init__(
        self, files: list[File], labs: list[str], roster: Roster
    ) -> None:
        self.labs, self.roster = tuple(labs), roster
        self.files = {file.parts: file for file in files}
        self.gradescope: dict[str, Any] = {}
        self.receipts: dict[str, Student] = {}
        # A number that comes with several names is no id, but a year or a course's number.
        self.canvas_names: dict[str, set[str]] = defaultdict(set)
        for found in filter(
            None, (_canvas(part) for parts in self.files for part in parts)
        ):
            self.canvas_names[found[3]].add(found[1])
        for beside in _lists_beside(files):
            self.gradescope |= self._read_list(beside)
        for file in files:
            match = BLACKBOARD.fullmatch(file.name)
            if file.name == GRADESCOPE_LIST:
                self.gradescope |= self._read_list(file)
            elif match and match[3] == ".txt":
                if who := re.match(
                    r"\W*Name: *(.*?) *\((\S+)\)\s", self._text(file.parts)
                ):
                    self.receipts[match[1]] = Student(
                        who[1] or who[2], "blackboard", who[2]
                    )
        names = [
            match[1]
            for parts in self.files
            for match in map(BLACKBOARD.fullmatch, parts)
            if match
        ]
        self.assignment = os.path.commonprefix(names).rpartition("_")[0]
        self.notebooks: dict[tuple[str, ...], list[File]] = defaultdict(
            list
        )  # under each folder
        for file in filter(_is_notebook, files):
            for end in range(1, len(file.parts)):
                self.notebooks[file.parts[:end]].append(file)
        self.homes = self._homes(
            [file for file in files if not self._by_system(file)]
        )

    def _text(self, parts: tuple[str, ...]) -> str:
        try:  # a system's note may lie beside what was given
            file = self.files.get(parts) or files_in([Path(*parts)])[0]
            return file.read().decode(errors="replace")
        except (IndexError, InputError, MissingFile):
            return ""

    def _read_list(self, file: File) -> dict[str, Any]:
        try:  # as mere strings, since Ruby writes tags of its own
            entries = yaml.load(
                file.read(), getattr(yaml, "CBaseLoader", yaml.BaseLoader)
            ).items()
            return {
                key: (its[":submitters"], its.get(":created_at", ""))
                for key, its in entries
            }
        except (yaml.YAMLError, AttributeError, KeyError, TypeError):
            raise InputError(
                f"{file.source} is not as Gradescope writes it. Export it again."
            ) from None

    def identify(self, file: File) -> list[tuple[Student, Attempt | None]]:
        """Its students: several for a group's work. A system's own note is no attempt."""
        if (
            file.name == GRADESCOPE_LIST
        ):  # so that even one whose folder is missing gets a row
            entries = self._read_list(file).values()
            return [
                (_submitter(person), None)
                for people, _ in entries
                for person in people
            ]
        if found := self._by_system(file):
            match = BLACKBOARD.fullmatch(file.name)
            is_note = file.name == NBGRADER_TIME or bool(
                match and match[3] == ".txt"
            )
            return [
                (student, None if is_note else found[1]) for student in found[0]
            ]
        # A folder's name and a file's look alike. The roster tells which of them is a student's.
        ends = range(len(file.parts), file.given - 1, -1)
        names = [
            self.homes[file.parts],
            *(self._called(file.parts[:end]) for end in ends),
        ]
        known = (
            name
            for name in names
            if self.roster.find(Student(name)) is not None
        )
        return [(Student(next(known, names[0])), Attempt(file))]

    def _by_system(self, file: File) -> tuple[list[Student], Attempt] | None:
        for depth, part in enumerate(file.parts):
            if (
                depth < file.given - 4
            ):  # far above what was given, a name means nothing
                continue
            if match := MOODLE.fullmatch(part):
                return [Student(match[1], "moodle", match[2] or "")], Attempt(
                    file
                )
            if match := BLACKBOARD.fullmatch(part):
                user = (
                    match[1].removeprefix(f"{self.assignment}_")
                    if self.assignment
                    else match[1]
                )
                student = self.receipts.get(
                    match[1], Student(user, "blackboard", user)
                )
                return [student], Attempt(file, _time(match[2]))
            if (match := _canvas(part)) and len(
                self.canvas_names[match[3]]
            ) == 1:
                name, its_id = (
                    (match[1], match[3]) if match[1] else (match[3], "")
                )
                number = int(re.sub(r"\D.*", "", match[4]) or 0)
                return [Student(name, "canvas", its_id)], Attempt(
                    file, None, bool(match[2]), number
                )
            if GRADESCOPE.fullmatch(part):
                people, created = self.gradescope.get(part, ([], ""))
                students = [_submitter(person) for person in people]
                return students or [Student(part, "gradescope")], Attempt(
                    file, _time(created)
                )
            if match := EXCHANGE.fullmatch(part):
                return [Student(match[1], "nbgrader")], Attempt(
                    file, _time(match[2])
                )
            stamp = (*file.parts[: depth + 2], NBGRADER_TIME)
            in_course = (
                file.parts[depth - 1] == "submitted"
                and len(file.parts) > depth + 2
            )
            if in_course or (stamp in self.files and depth + 2 >= file.given):
                return [Student(part, "nbgrader")], Attempt(
                    file, _time(self._text(stamp))
                )
        return None

    def _is_nobodys(self, name: str) -> bool:
        stem = re.sub(
            r"(?i)^copy of |([\s_-]*(\(\d+\)|copy\s*\d*|final|v?\d))+$",
            "",
            _stem(name),
        )
        return (
            stem in self.labs
            or _stem(name) in self.labs
            or bool(NOBODYS_NAME.fullmatch(_stem(name)))
        )

    def _homes(self, files: list[File]) -> dict[tuple[str, ...], str]:
        """With no system, a file is named after itself, or after a folder that is one student's."""
        homes = {file.parts: self._home(file) for file in files}
        for _ in range(
            3
        ):  # as in alice/week1 and bob/week1: go up until the names differ
            shared = Counter(home[-1] for home in set(homes.values()))
            folders = {home for parts, home in homes.items() if home != parts}
            for parts, home in homes.items():
                if (
                    shared[home[-1]] > 1
                    and home in folders
                    and len(home) > self.files[parts].given + 1
                ):
                    homes[parts] = home[:-1]
        places = {(home[:-1], self._called(home)) for home in homes.values()}
        shared = Counter(name for _, name in places)
        names = {}
        for parts, home in homes.items():
            name = self._called(home)
            names[parts] = (
                name if shared[name] == 1 else f"{_stem(home[-2])}-{name}"
            )
        return names

    def _called(self, home: tuple[str, ...]) -> str:
        is_file = home in self.files or home[-1].lower().endswith(".zip")
        return re.sub(
            r"\s*\(\d+\)$", "", _stem(home[-1]) if is_file else home[-1]
        )

    def _home(self, file: File) -> tuple[str, ...]:
        for end in range(file.given + 1, len(file.parts)):
            inside = self.notebooks[file.parts[:end]]
            named = {
                _stem(each.name)
                for each in inside
                if not self._is_nobodys(each.name)
            }
            folders = {each.parts[:-1] for each in inside}
            is_ones = (
                len(named) < 2
                and len(folders) < 2
                and not self._is_nobodys(file.parts[end - 1])
            )
            if is_ones and (
                end > file.given + 1
                or len(self.notebooks[file.parts[: file.given]]) != 1
                or not named
            ):
                return file.parts[:end]
        if not self._is_nobodys(file.name):
            return file.parts
        end = len(file.parts) - 1
        while end > max(file.given, 2) and self._is_nobodys(
            file.parts[end - 1]
        ):
            end -= 1
        return file.parts[:end]
