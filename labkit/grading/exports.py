"""Totals in the tables that Canvas's gradebook and Moodle's grading worksheet import."""

from collections.abc import Iterable
from html import escape
from pathlib import Path
from typing import Any

from labkit.files import write_csv
from labkit.grading.grades import Grade
from labkit.grading.marking import Given, as_cell
from labkit.grading.roster import Roster

CANVAS = ["Student", "ID", "SIS User ID", "SIS Login ID", "Section"]
MOODLE = ["Identifier", "Full name", "Email address", "Grade", "Maximum Grade"]
MOODLE += ["Last modified (grade)", "Feedback comments"]  # Moodle refuses a table without the first


def write(
    folder: Path, grades: Iterable[Grade], totals: dict[str, str],
    marks: dict[str, dict[str, Given]], roster: Roster,
) -> None:  # fmt: skip
    canvas: dict[tuple[str, ...], dict[str, Any]] = {}
    moodle, most = [], {}
    for grade in grades:
        student, total = grade.student, as_cell(totals[grade.name])
        place = roster.find(student)
        person = {"name": student.name, "email": student.email}
        person |= {k: v for k, v in roster.people[place].items() if v} if place is not None else {}
        person[student.system] = student.id
        points = grade.max_total
        who = tuple(person.get(k, "") for k in ("name", "canvas", "id", "login", "section"))
        canvas.setdefault(who, {})[grade.lab] = total
        if grade.lab:
            most[grade.lab] = f"{points:g}"
        identifier = f"Participant {person['moodle']}" if person.get("moodle") else ""
        comments = _comments(grade, marks.get(grade.name, {}))
        moodle.append(
            [identifier, person["name"], person["email"], total, f"{points:g}", "-", comments]
        )
    rows = [["Points Possible", "", "", "", "", *most.values()]]
    rows += [[*who, *(scores.get(lab, "") for lab in most)] for who, scores in canvas.items()]
    write_csv(folder / "canvas.csv", [*CANVAS, *most], rows, overwrite=True)
    write_csv(folder / "moodle.csv", MOODLE, moodle, overwrite=True)


def _comments(grade: Grade, given: dict[str, Given]) -> str:
    """Moodle shows these as HTML."""
    lines = [f"{m.name}: {m.score:g} of {m.points:g}" for m in grade.marks if m.name not in given]
    for name, (mark, comment) in given.items():
        lines.append(f"{name}: {comment}" if mark is None else f"{name}: {mark:g}. {comment}")
    return "<br>".join(escape(line.strip()) for line in lines)
