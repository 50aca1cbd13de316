"""A row of grades.csv: its columns, its sums, and what people have typed."""

import unicodedata

from labkit.grading.grades import VERSION, Grade
from labkit.grading.marking import HandMarks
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
FIXED = FIRST + LAST  # between these, each test has a column
STALE = "Changed since it was marked:"


def _format(points: float) -> str:
    return f"{round(points, 2):g}"


def row_of(grade: Grade, hand_marks: HandMarks) -> Row:
    by_hand = {}
    for name, given in hand_marks.items():
        if given.mark is not None:
            by_hand[name] = given.mark
    to_mark = {}
    for answer in grade.written:
        if answer.text and answer.name not in by_hand:
            to_mark[answer.name] = answer.points
    # A person's mark for a test replaces its score. Any other is added.
    scores = {}
    for test in grade.marks:
        scores[test.name] = by_hand.pop(test.name, test.score)
    score = sum(scores.values())
    marked = sum(by_hand.values())

    row = {name: _format(points) for name, points in scores.items()}
    return row | {
        "score": _format(score),
        "max_score": _format(grade.points),
        "points_to_mark": _format(sum(to_mark.values())),
        "marked": _format(marked),
        "total": _format(score + marked),
        "max_total": _format(grade.max_total),
        "name": grade.name,
        "lab": grade.lab,
        "to_mark": " ".join(to_mark),
        "remarks": _remarks(grade, hand_marks),
        "student": grade.student.name,
        "student_id": grade.student.id,
        "source": grade.source,
        "format_version": str(VERSION),
    }


def _remarks(grade: Grade, hand_marks: HandMarks) -> str:
    remarks = list(grade.remarks)
    for old in grade.replaced:
        remarks.append(f"Replaces {old.source}, which had {old.score:g}.")
    for test in grade.marks:
        given = hand_marks.get(test.name)
        if test.unchecked and (not given or given.mark is None):
            remarks.append(test.remark)
    stale = [name for name, given in hand_marks.items() if given.stale]
    if stale:
        remarks.append(f"{STALE} {', '.join(stale)}.")
    return " ".join(remarks)


def is_above_maximum(row: Row) -> bool:
    total = number(row.get("total", ""))
    most = number(row.get("max_total", ""))
    return total is not None and most is not None and total > most


def add_up(row: Row, edits: Row) -> list[str]:
    """Correct the row's sums for numbers that were typed; describe those."""
    # For each column, the sums that it counts in. Parts come before sums.
    counts_in = {test: ["score", "total"] for test in row if test not in FIXED}
    counts_in["score"] = ["total"]
    counts_in["marked"] = ["total"]
    counts_in["total"] = []
    lines = []
    for heading, sums in counts_in.items():
        typed = number(edits.get(heading, ""))
        ours = number(row.get(heading, ""))
        if typed is None or ours is None or typed == ours:
            continue
        lines.append(f"{row['name']}: {heading} is {typed:g}, and not {ours:g}")
        for column in sums:
            row[column] = _format(float(row[column]) + typed - ours)
    return lines


def edits_in(found: Row, written: list[Row]) -> Row:
    """Return the cells that differ from every version that we have written."""
    edits = {}
    for heading, cell in found.items():
        if not any(_same_cell(cell, row.get(heading, "")) for row in written):
            edits[heading] = cell
    return edits


def _same_cell(found: str, ours: str) -> bool:
    """Compare two cells, allowing for what a spreadsheet does to them.

    It may write a number in another way, and lose letters that its encoding
    lacks.
    """
    if number(found) is not None:
        return number(found) == number(ours)
    forms = (
        unicodedata.normalize("NFKC", form).strip()
        for form in (ours, in_windows(ours))
    )
    return unicodedata.normalize("NFKC", found) in forms
