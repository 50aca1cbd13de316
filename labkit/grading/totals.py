"""A row of grades.csv: its columns, and its sums of marks and of what people have typed."""

import unicodedata

from labkit.grading import marking
from labkit.grading.grades import VERSION, Grade
from labkit.grading.spreadsheets import Row, in_windows, number

FIRST = [
    "name",
    "lab",
    "score",
    "max_score",
    "points_to_mark",
    "to_mark",
    "remarks",
]
LAST = [
    "marked",
    "total",
    "max_total",
    "student",
    "student_id",
    "source",
    "format_version",
]
STALE = "Changed since it was marked:"


def row_of(grade: Grade, given: dict[str, marking.Given]) -> Row:
    marks = {
        name: each.mark for name, each in given.items() if each.mark is not None
    }
    to_mark = {
        name: points
        for name, points, answer in grade.written
        if answer and name not in marks
    }
    scores = {
        mark.name: marks.pop(mark.name, mark.score) for mark in grade.marks
    }
    numbers = scores | {
        "score": sum(scores.values()),
        "max_score": grade.points,
        "points_to_mark": sum(to_mark.values()),
        "marked": sum(marks.values()),
        "total": sum(scores.values()) + sum(marks.values()),
        "max_total": grade.max_total,
    }
    remarks = [
        *grade.remarks,
        *(f"Replaces {old}, which had {n:g}." for old, n in grade.replaced),
    ]
    if stale := [name for name, each in given.items() if each.stale]:
        remarks.append(f"{STALE} {', '.join(stale)}.")
    return {name: f"{round(value, 2):g}" for name, value in numbers.items()} | {
        "name": grade.name,
        "lab": grade.lab,
        "to_mark": " ".join(to_mark),
        "remarks": " ".join(remarks),
        "student": grade.student.name,
        "student_id": grade.student.id,
        "source": grade.source,
        "format_version": str(VERSION),
    }


def is_above_maximum(row: Row) -> bool:
    total, most = number(row.get("total", "")), number(row.get("max_total", ""))
    return total is not None and most is not None and total > most


def add_up(row: Row, edits: Row) -> list[str]:
    """Bring the row's sums in line with the numbers that a person has typed, and describe those."""
    counts_in = {
        test: ["score", "total"] for test in row if test not in FIRST + LAST
    }
    counts_in |= {
        "score": ["total"],
        "marked": ["total"],
        "total": [],
    }  # parts before their sums
    typed = []
    for heading, sums in counts_in.items():
        value, ours = (
            number(edits.get(heading, "")),
            number(row.get(heading, "")),
        )
        if value is None or ours is None or value == ours:
            continue
        typed.append(f"{row['name']}: {heading} is {value:g}, and not {ours:g}")
        for each in sums:
            row[each] = f"{round(float(row[each]) + value - ours, 2):g}"
    return typed


def same_cell(found: str, ours: str) -> bool:
    """A spreadsheet may write a number in another way, and lose letters that its encoding lacks."""
    if number(found) is not None:
        return number(found) == number(ours)
    forms = (
        unicodedata.normalize("NFKC", form).strip()
        for form in (ours, in_windows(ours))
    )
    return unicodedata.normalize("NFKC", found) in forms
