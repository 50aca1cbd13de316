"""Sorting the files that were handed in by student."""

from dataclasses import dataclass, field

from labkit.grading.course_systems import (
    GRADESCOPE_LIST,
    Attempt,
    Download,
    gradescope_students,
    is_system_note,
)
from labkit.grading.grades import Student
from labkit.grading.groups import authors
from labkit.grading.inbox import File
from labkit.grading.plain_folders import Layout
from labkit.grading.roster import Roster


@dataclass
class Submission:
    student: Student
    attempts: list[Attempt] = field(default_factory=list)


def by_student(
    files: list[File], labs: list[str], roster: Roster | None = None
) -> list[Submission]:
    """Give each file to its student, or to each member of its group."""
    roster = roster or Roster([])
    canvas_ids = {person.get("canvas", "") for person in roster.people}
    download = Download(files, canvas_ids)
    origins = {file: download.origin(file) for file in files}
    plain_files = [file for file in files if origins[file] is None]
    layout = Layout(files, plain_files, labs)

    submissions: dict[tuple[str, str], Submission] = {}

    def add(students: list[Student], attempt: Attempt | None) -> None:
        for named in students:
            members, remarks = authors(named, roster)
            for member in members:
                own = submissions.setdefault(member.key, Submission(member))
                if attempt:
                    remarked = attempt.remarks + remarks
                    own.attempts.append(attempt._replace(remarks=remarked))

    for file, origin in origins.items():
        if file.name == GRADESCOPE_LIST:
            # Even a student whose folder is missing gets a row.
            add(gradescope_students(file), None)
        elif origin is None:
            add([layout.owner(file, roster)], Attempt(file))
        elif is_system_note(file):
            add(origin.students, None)
        else:
            add(origin.students, origin.attempt)
    return list(submissions.values())
