"""Totals in the tables that Canvas's gradebook and Moodle's grading worksheet import."""

import re
from collections.abc import Iterable
from html import escape
from pathlib import Path
from typing import Any

from labkit.files import write_csv
from labkit.grading.assignments import Assignments
from labkit.grading.grades import Grade
from labkit.grading.marking import Given, as_cell

CANVAS = ["Student", "ID", "SIS User ID", "SIS Login ID", "Section"]
MOODLE = ["Identifier", "Full name", "Email address", "Grade", "Maximum Grade"]
MOODLE += [
    "Last modified (grade)",
    "Feedback comments",
]  # Moodle refuses a table without the first


def write(
    folder: Path, grades: Iterable[Grade], totals: dict[str, str],
    marks: dict[str, dict[str, Given]], assignments: Assignments, labs: list[str],
) -> None:  # fmt: skip
    """Canvas has a column for each of the `labs`. Moodle has a worksheet for each."""
    canvas: dict[Any, tuple[tuple[str, ...], dict[str, Any]]] = {}
    moodle: dict[str, list[list[Any]]] = {lab: [] for lab in labs or [""]}
    most = {}
    for grade in grades:
        person, total = _person(grade, assignments), as_cell(totals[grade.name])
        who = tuple(
            person.get(k, "")
            for k in ("name", "canvas", "id", "login", "section")
        )
        unique = person.get("canvas") or (
            who if any(who[2:4]) else grade.student.key
        )
        fullest, scores = canvas.get(
            unique, (who, {})
        )  # only some labs may have had a roster
        canvas[unique] = (
            min(fullest, who, key=lambda each: each.count("")),
            scores | {grade.lab: total},
        )
        if grade.lab:
            most[grade.lab] = f"{grade.max_total:g}"
        identifier = (
            f"Participant {person['moodle']}" if person.get("moodle") else ""
        )
        comments = _comments(grade, marks.get(grade.name, {}))
        row = [
            identifier,
            person["name"],
            person["email"],
            total,
            f"{grade.max_total:g}",
        ]
        if grade.lab in moodle:
            moodle[grade.lab].append([*row, "-", comments])
    rows = [["Points Possible", "", "", "", "", *most.values()]]
    rows += [
        [*who, *(its.get(lab, "") for lab in most)]
        for who, its in canvas.values()
    ]
    write_csv(folder / "canvas.csv", [*CANVAS, *most], rows, overwrite=True)
    if len(moodle) > 1:
        (folder / "moodle.csv").unlink(
            missing_ok=True
        )  # ours, from when there was one lab
    for lab, rows in moodle.items():
        name = (
            re.sub(r"[^\w-]", "_", f"moodle-{lab}")
            if len(moodle) > 1
            else "moodle"
        )
        write_csv(folder / f"{name}.csv", MOODLE, rows, overwrite=True)


def _person(grade: Grade, assignments: Assignments) -> dict[str, str]:
    student, roster = grade.student, assignments.roster(grade.lab)
    person = {"name": student.name, "email": student.email}
    if (place := roster.find(student)) is not None:
        person |= {
            name: value for name, value in roster.people[place].items() if value
        }
    elif student.system == "moodle" and ("moodle", student.id) in roster.index:
        return person  # a group that was graded before there was a roster
    return person | {student.system: student.id}


def _comments(grade: Grade, given: dict[str, Given]) -> str:
    """Moodle shows these as HTML."""
    lines = [
        f"{m.name}: {m.score:g} of {m.points:g}"
        for m in grade.marks
        if m.name not in given
    ]
    for name, (mark, comment, _) in given.items():
        lines.append(
            f"{name}: {comment}"
            if mark is None
            else f"{name}: {mark:g}. {comment}"
        )
    return "<br>".join(escape(line.strip()) for line in lines)
