"""The marker's page: answers whose automatic score a person should look at."""

from collections.abc import Iterable, Iterator
from html import escape
from pathlib import Path

from labkit.grading.feedback import section, write_html
from labkit.grading.grades import Grade, Mark
from labkit.grading.marking import ClassMarks

PAGE = "review.html"
ADVICE = (
    "These answers ran but earned nothing, or have a criterion that could not "
    "be checked. To change a score, give the student and the test a row in "
    "marks.csv, and run <code>labkit marks</code>. Your mark replaces the "
    "test's whole score."
)


def needs_review(mark: Mark) -> bool:
    earned_nothing = mark.is_started and mark.score == 0 and mark.points > 0
    return earned_nothing or bool(mark.unchecked)


def count(grades: Iterable[Grade]) -> int:
    return sum(needs_review(mark) for grade in grades for mark in grade.marks)


def write(grades: Iterable[Grade], marks: ClassMarks, folder: Path) -> None:
    write_html(folder / PAGE, "Answers to review", _page(grades, marks))


def _page(grades: Iterable[Grade], marks: ClassMarks) -> Iterator[str]:
    yield f"<p>{ADVICE}</p>"
    for grade in grades:
        for mark in filter(needs_review, grade.marks):
            title = f"{grade.name}, {mark.name}"
            given = marks.get(grade.name, {}).get(mark.name)
            yield section(title, mark.score, mark.points, mark.feedback, given)
            if mark.unchecked:
                yield f"<p><b>{escape(mark.remark)}</b></p>"
            for name in mark.answers:
                if name in grade.answers:
                    yield f"<p>The code of {escape(name)}:</p>"
                    yield f"<pre>{escape(grade.answers[name])}</pre>"
