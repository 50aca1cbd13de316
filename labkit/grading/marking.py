"""`marks.csv`: the table in which people give marks and comments. labkit only adds to it."""

import difflib
import hashlib
import re
from collections.abc import Collection, Iterable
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


class Given(NamedTuple):
    mark: float | None
    comment: str
    stale: bool = False  # it was given for an earlier answer


def as_cell(text: str) -> str | float:
    """A negative number is a number, and needs no guard against being run as a formula."""
    return float(text) if re.fullmatch(r"-\d+(\.\d+)?", text) else text


def _describe(row: Row, points: float, answer: str) -> None:
    """Fill in what a row's mark is for, and leave a note if that has changed."""
    digest = (
        "a" + hashlib.sha256(answer.encode(errors="replace")).hexdigest()[:8]
    )
    if row["mark"] and row.get("answer_id", "") not in ("", digest):
        row["note"] = (
            f"{row.get('note', '').replace(CHANGED, '')} {CHANGED}".strip()
        )
    if row.get("answer_id") != digest:
        row |= {"answer": answer[:1000], "answer_id": digest}
    row |= {"points": f"{points:g}", "format_version": "1"}


def update(
    path: Path, grades: Iterable[Grade], names: Collection[str]
) -> dict[str, dict[str, Given]]:
    """Add a row for each written answer that has none. Return what people gave, by name and question."""
    rows = read_rows(path, HEADER, names)
    if rows and not {"name", "question", "mark"} <= rows[0].keys():
        raise InputError(
            f"{path} needs the columns name, question and mark. Put their headings in its first row."
        )
    before = [dict(row) for row in rows]
    places = {(row["name"], row["question"]): row for row in rows}
    asks: dict[str, set[str]] = {}  # each row's tests and questions
    for grade in grades:
        asks[grade.name] = {test.name for test in grade.marks} | {
            each[0] for each in grade.written
        }
        for test in grade.marks:
            if row := places.get((grade.name, test.name)):
                _describe(row, test.points, "\n\n".join(grade.answers.values()))
        for question, points, answer in grade.written:
            row = places.get((grade.name, question))
            if row is None and answer:
                rows.append(
                    row := {
                        "name": grade.name,
                        "question": question,
                        "mark": "",
                    }
                )
            if row is not None:
                _describe(row, points, answer)
    if rows != before or not path.exists():
        header = list(
            dict.fromkeys([*HEADER, *(name for row in rows for name in row)])
        )
        write_csv(
            path,
            header,
            ([as_cell(row.get(k, "")) for k in header] for row in rows),
            True,
        )
    return _given(path, rows, asks)


def _given(
    path: Path, rows: list[Row], asks: dict[str, set[str]]
) -> dict[str, dict[str, Given]]:
    given: dict[str, dict[str, Given]] = {}
    of_any_lab, faults = set().union(*asks.values()), []
    for row in rows:
        if not row["mark"] and not row.get("comment"):
            continue
        name, question = row["name"], row["question"]
        fault = _fault(row, asks.get(name), of_any_lab)
        if question in given.setdefault(name, {}):
            fault = "is there twice. Delete one, or give it another name."
        if fault:
            faults.append(
                f"In {path}, the row of {name} and {question} {fault}"
            )
        stale = CHANGED in row.get("note", "")
        given[name][question] = Given(
            number(row["mark"]), row.get("comment", ""), stale
        )
    if faults:
        raise InputError("\n".join(faults))
    return given


def _fault(row: Row, asks: set[str] | None, of_any_lab: set[str]) -> str:
    question, mark, most = (
        row["question"],
        number(row["mark"]),
        number(row.get("points", "")),
    )
    if asks is None:
        return "is for nobody whose work was graded. Use the name of such a row in grades.csv."
    if question in of_any_lab - asks:
        return "mixes two labs. Use the name of that lab's row in grades.csv."
    if row["mark"] and (
        mark is None or (most is not None and not 0 <= mark <= most)
    ):
        allowed = "a number" if most is None else f"a number from 0 to {most:g}"
        return f"has the mark {row['mark']!r}. Give {allowed}."
    if question and question not in asks and mark is not None and mark >= 0:
        meant = difflib.get_close_matches(question.casefold(), asks, cutoff=0.8)
        meant += sorted(
            each for each in asks if each.startswith(f"{question.casefold()}-")
        )
        if meant:
            return f"would add points. To replace a score, write {meant[0]}. For a bonus, write bonus."
    return ""
