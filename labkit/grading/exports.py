"""Tables of totals, for Canvas's gradebook and Moodle's grading worksheet."""

import re
from collections.abc import Hashable, Iterable
from html import escape
from pathlib import Path
from typing import NamedTuple

from labkit.files import write_csv
from labkit.grading.assignments import Assignments
from labkit.grading.grades import Grade
from labkit.grading.marking import ClassMarks, HandMarks, as_cell
from labkit.grading.spreadsheets import Row

CANVAS = ["Student", "ID", "SIS User ID", "SIS Login ID", "Section"]
# What a roster's row calls those columns.
CANVAS_FIELDS = ["name", "canvas", "id", "login", "section"]
MOODLE = [
    "Identifier",
    "Full name",
    "Email address",
    "Grade",
    "Maximum Grade",
    "Last modified (grade)",  # Moodle refuses a table without it
    "Feedback comments",
]


class Total(NamedTuple):
    """What the course systems are told about one grade."""

    person: Row
    student_key: tuple[str, str]
    lab: str
    points: str | float
    maximum: str
    comments: str


def write(
    folder: Path,
    grades: Iterable[Grade],
    points: dict[str, str],
    marks: ClassMarks,
    assignments: Assignments,
    labs: list[str],
) -> None:
    """Write a table for Canvas, and one for each of the `labs` for Moodle."""
    totals = [
        Total(
            _person(grade, assignments),
            grade.student.key,
            grade.lab,
            as_cell(points[grade.name]),
            f"{grade.max_total:g}",
            _comments(grade, marks.get(grade.name, {})),
        )
        for grade in grades
    ]
    _write_canvas(folder / "canvas.csv", totals)
    if len(labs) > 1:
        # This one is ours, from when there was one lab.
        (folder / "moodle.csv").unlink(missing_ok=True)
        for lab in labs:
            name = re.sub(r"[^\w-]", "_", f"moodle-{lab}")
            _write_moodle(folder / f"{name}.csv", totals, lab)
    else:
        _write_moodle(folder / "moodle.csv", totals, labs[0] if labs else "")


def _write_canvas(path: Path, totals: list[Total]) -> None:
    """Write a row for each student, with a column for each lab."""
    people: dict[Hashable, tuple[str, ...]] = {}
    points: dict[tuple[Hashable, str], str | float] = {}  # by student and lab
    for total in totals:
        person = total.person
        details = tuple(person.get(name, "") for name in CANVAS_FIELDS)
        key: Hashable
        if person.get("canvas"):
            key = person["canvas"]
        elif person.get("id") or person.get("login"):
            key = details
        else:
            key = total.student_key
        # Only some labs may have had a roster: keep the fullest details.
        if key not in people or details.count("") < people[key].count(""):
            people[key] = details
        points[key, total.lab] = total.points

    maxima = {total.lab: total.maximum for total in totals if total.lab}
    rows: list[list[object]] = [
        ["Points Possible", "", "", "", "", *maxima.values()]
    ]
    for key, details in people.items():
        cells = [points.get((key, lab), "") for lab in maxima]
        rows.append([*details, *cells])
    write_csv(path, [*CANVAS, *maxima], rows, overwrite=True)


def _write_moodle(path: Path, totals: list[Total], lab: str) -> None:
    rows = [_moodle_row(total) for total in totals if total.lab == lab]
    write_csv(path, MOODLE, rows, overwrite=True)


def _moodle_row(total: Total) -> list[object]:
    number = total.person.get("moodle")
    return [
        f"Participant {number}" if number else "",
        total.person["name"],
        total.person["email"],
        total.points,
        total.maximum,
        # Moodle skips a row whose grade has changed there since this time.
        total.person.get("modified", "-"),
        total.comments,
    ]


def _person(grade: Grade, assignments: Assignments) -> Row:
    """Join what the course system and the roster say about the student."""
    student = grade.student
    roster = assignments.roster(grade.lab)
    person = {"name": student.name, "email": student.email}
    place = roster.find(student)
    if place is not None:
        for column, value in roster.people[place].items():
            if value:
                person[column] = value
    elif student.system == "moodle" and ("moodle", student.id) in roster.index:
        return person  # a group that was graded before there was a roster
    person[student.system] = student.id
    return person


def _comments(grade: Grade, hand_marks: HandMarks) -> str:
    """List the marks in HTML, which is how Moodle shows them."""
    lines = []
    for mark in grade.marks:
        if mark.name not in hand_marks:
            lines.append(f"{mark.name}: {mark.score:g} of {mark.points:g}")
    for name, given in hand_marks.items():
        if given.mark is None:
            lines.append(f"{name}: {given.comment}")
        else:
            lines.append(f"{name}: {given.mark:g}. {given.comment}")
    return "<br>".join(escape(line.strip()) for line in lines)
