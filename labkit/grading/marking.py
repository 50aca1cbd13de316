"""`marks.csv`: the table in which people give marks and comments.

labkit only adds to it.
"""

import difflib
import hashlib
import re
from collections.abc import Collection, Iterable
from itertools import chain
from pathlib import Path
from typing import NamedTuple

from labkit.errors import InputError
from labkit.files import write_csv
from labkit.grading.grades import Grade
from labkit.grading.spreadsheets import Row, number, read_rows

HEADER = [
    "name",
    "question",
    "points",
    "mark",
    "comment",
    "note",
    "answer",
    "answer_id",
    "format_version",
]
CHANGED = "The answer has changed since it was marked."
LONGEST_ANSWER = 1000  # characters in a cell; the question's page has more
ID_DIGITS = 8  # enough to tell an answer from the one before it
MISSPELT = 0.8  # a name that is this similar to a question's was meant as it


class HandMark(NamedTuple):
    """What a person gave for one test or question."""

    mark: float | None
    comment: str
    stale: bool = False  # it was given for an earlier answer


HandMarks = dict[str, HandMark]  # by test or question
ClassMarks = dict[str, HandMarks]  # by the name of a row of grades.csv


def as_cell(text: str) -> str | float:
    """Make a negative number a number, so that it is not taken as a formula."""
    return float(text) if re.fullmatch(r"-\d+(\.\d+)?", text) else text


def headings(rows: Iterable[Row]) -> list[str]:
    """List the rows' columns, in the order in which they first appear."""
    return list(dict.fromkeys(chain.from_iterable(rows)))


def write_rows(path: Path, header: list[str], rows: list[Row]) -> None:
    cells = []
    for row in rows:
        cells.append([as_cell(row.get(heading, "")) for heading in header])
    write_csv(path, header, cells, overwrite=True)


def update(
    path: Path, grades: Iterable[Grade], names: Collection[str]
) -> ClassMarks:
    """Add a row for each new answer to mark, and return what people gave."""
    rows = read_rows(path, HEADER, names)
    if rows and not {"name", "question", "mark"} <= rows[0].keys():
        raise InputError(
            f"{path} needs the columns name, question and mark. "
            "Put their headings in its first row."
        )
    before = [dict(row) for row in rows]
    existing = {(row["name"], row["question"]): row for row in rows}
    questions: dict[str, set[str]] = {}  # of each grade, with its tests
    for grade in grades:
        questions[grade.name] = set()
        for test in grade.marks:
            questions[grade.name].add(test.name)
            row = existing.get((grade.name, test.name))
            if not row and test.unchecked:
                row = {"name": grade.name, "question": test.name, "mark": ""}
                rows.append(row)
            if row:
                code = "\n\n".join(grade.answers.values())
                _describe(row, test.points, code)
        for question, points, answer in grade.written:
            questions[grade.name].add(question)
            row = existing.get((grade.name, question))
            if not row and answer:
                row = {"name": grade.name, "question": question, "mark": ""}
                rows.append(row)
            if row:
                _describe(row, points, answer)
    if rows != before or not path.exists():
        added = [name for name in headings(rows) if name not in HEADER]
        write_rows(path, HEADER + added, rows)
    return _hand_marks(path, rows, questions)


def _describe(row: Row, points: float, answer: str) -> None:
    """Fill in what a row's mark is for, and add a note if that has changed."""
    digest = hashlib.sha256(answer.encode(errors="replace")).hexdigest()
    answer_id = "a" + digest[:ID_DIGITS]
    earlier_id = row.get("answer_id")
    if earlier_id != answer_id:
        if earlier_id and row["mark"]:
            note = row.get("note", "").replace(CHANGED, "")
            row["note"] = f"{note} {CHANGED}".strip()
        row["answer"] = answer[:LONGEST_ANSWER]
        row["answer_id"] = answer_id
    row["points"] = f"{points:g}"
    row["format_version"] = "1"


def _hand_marks(
    path: Path, rows: list[Row], questions: dict[str, set[str]]
) -> ClassMarks:
    """Read people's marks. One error names every row that has a fault."""
    marks: ClassMarks = {}
    of_any_lab = set().union(*questions.values())
    faults = []
    for row in rows:
        comment = row.get("comment", "")
        if not row["mark"] and not comment:
            continue
        name = row["name"]
        question = row["question"]
        given = marks.setdefault(name, {})
        if question in given:
            fault = "is there twice. Delete one, or give it another name."
        else:
            fault = _fault(row, questions.get(name), of_any_lab)
        if fault:
            faults.append(
                f"In {path}, the row of {name} and {question} {fault}"
            )
        # A person confirms a stale mark by deleting this note.
        stale = CHANGED in row.get("note", "")
        given[question] = HandMark(number(row["mark"]), comment, stale)
    if faults:
        raise InputError("\n".join(faults))
    return marks


def _fault(row: Row, questions: set[str] | None, of_any_lab: set[str]) -> str:
    question = row["question"]
    if questions is None:
        return (
            "is for nobody whose work was graded. "
            "Use the name of such a row in grades.csv."
        )
    if question in of_any_lab - questions:
        return "mixes two labs. Use the name of that lab's row in grades.csv."
    if not row["mark"]:
        return ""

    mark = number(row["mark"])
    most = number(row.get("points", ""))
    if mark is None or (most is not None and not 0 <= mark <= most):
        allowed = "a number" if most is None else f"a number from 0 to {most:g}"
        return f"has the mark {row['mark']!r}. Give {allowed}."
    if question and question not in questions and mark >= 0:
        meant = _similar(question.casefold(), questions)
        if meant:
            return (
                f"would add points. To replace a score, write {meant[0]}. "
                "For a bonus, write bonus."
            )
    return ""


def _similar(typed: str, questions: set[str]) -> list[str]:
    """List the questions that a person may have meant, the likeliest first."""
    close = difflib.get_close_matches(typed, questions, cutoff=MISSPELT)
    longer = [name for name in questions if name.startswith(f"{typed}-")]
    return close + sorted(longer)
