"""What people read: a page per student, a page per question, and a summary."""

import re
from collections import Counter, defaultdict
from collections.abc import Callable, Iterable, Iterator
from html import escape
from pathlib import Path
from typing import NamedTuple

from labkit.errors import DEADLOCK_WORDS
from labkit.files import atomic_write
from labkit.grading.grades import Grade
from labkit.grading.marking import CHANGED, ClassMarks, HandMark, HandMarks

UNREAD = "No notebook could be graded"
MOST_FAILURES = 3  # that the summary names for each exercise
LONGEST_FAILURE = 80  # characters: about one line of a terminal
STYLE = (
    "body { font: 17px/1.5 system-ui, sans-serif; max-width: 56em; "
    "margin: 2em auto; padding: 0 1em }\n"
    "pre { background: #f4f4f4; padding: .8em; white-space: pre-wrap; "
    "overflow-wrap: anywhere }\n"
    "h3 { border-left: .4em solid #D55E00; padding-left: .5em } "
    "h3.full { border-color: #009E73 }\n"
    "h3.person { border-color: #999 }"
)


class Exercise(NamedTuple):
    lab: str
    name: str
    points: float


def write_html(path: Path, title: str, body: Iterable[str]) -> None:
    with (
        atomic_write(path, overwrite=True) as draft,
        draft.open("w", encoding="utf-8", errors="replace") as out,
    ):
        out.write('<!doctype html><html lang="en"><meta charset="utf-8">')
        out.write(f"<title>{escape(title)}</title>\n")
        out.write(f"<style>{STYLE}</style><h1>{escape(title)}</h1>\n")
        out.writelines(f"{line}\n" for line in body)
        out.write("</html>\n")


def section(
    name: str,
    score: float | None,
    points: float | None,
    text: str,
    given: HandMark | None,
    has_failed: bool = False,
) -> str:
    if given and given.mark is not None:
        score = given.mark
    if score is None:
        style = "person"
        marks = f"{points:g} points, not marked yet" if points else "a comment"
    else:
        style = "full" if score == points else "short"
        marks = f"{score:g}" if points is None else f"{score:g} of {points:g}"
    if has_failed and points == 0:
        style = "short"
        marks += ", failed"
    html = f'<h3 class="{style}">{escape(name)}: {marks}</h3>'
    if text:
        html += f"<pre>{escape(text)}</pre>"
    if given and given.stale:
        html += f"<p><b>{CHANGED}</b></p>"
    if given and given.comment:
        html += f"<p><b>Comment:</b> {escape(given.comment)}</p>"
    return html


def _why_no_answer(grade: Grade) -> str:
    return UNREAD if grade.is_unread else "Left blank"


def write_page(grade: Grade, marks: HandMarks, total: str, path: Path) -> None:
    """Write the page that one student gets."""
    title = f"{grade.name}: {grade.lab}" if grade.lab else grade.name
    write_html(path, title, _student_page(grade, marks, total))


def _student_page(grade: Grade, marks: HandMarks, total: str) -> Iterator[str]:
    yield f"<p><b>{escape(total)} of {grade.max_total:g}</b> points in all."
    yield f"The checks gave {grade.score:g} of {grade.points:g}.</p>"
    for remark in grade.remarks:
        yield f"<p>{escape(remark)}</p>"

    not_shown = dict(marks)
    for mark in grade.marks:
        text = mark.feedback.strip()
        if not text and mark.is_passed:
            text = "Passed."
        given = not_shown.pop(mark.name, None)
        yield section(
            mark.name, mark.score, mark.points, text, given, mark.has_failed
        )
        if mark.unchecked and not given:
            yield f"<p>{escape(mark.remark)}</p>"

    if grade.written:
        yield "<h2>Written answers</h2>"
    for name, points, text in grade.written:
        given = not_shown.pop(name, None)
        if text:
            yield section(name, None, points, text, given)
        else:
            yield section(name, 0, points, f"{_why_no_answer(grade)}.", given)
    for name, given in not_shown.items():  # such as a bonus
        yield section(name, None, None, "", given)

    if grade.answers:
        yield "<h2>The code that was graded</h2>"
    for name, source in grade.answers.items():
        yield (
            f"<details><summary>{escape(name)}</summary>"
            f"<pre>{escape(source)}</pre></details>"
        )


def write_questions(
    read_grades: Callable[[], Iterable[Grade]], marks: ClassMarks, folder: Path
) -> None:
    """Write a page for each question, with all students' answers to it."""
    texts: dict[tuple[str, str], str] = {}
    for grade in read_grades():
        for answer in grade.written:
            key = (grade.lab, answer.name)
            texts[key] = grade.questions.get(answer.name) or texts.get(key, "")
    for (lab, question), text in texts.items():
        name = re.sub(r"[^\w-]", "_", f"{lab}-{question}")
        grades = (grade for grade in read_grades() if grade.lab == lab)
        body = _question_page(question, text, grades, marks)
        write_html(folder / f"{name}.html", f"{lab}: {question}", body)


def _question_page(
    question: str, text: str, grades: Iterable[Grade], marks: ClassMarks
) -> Iterator[str]:
    if text:
        yield f"<pre>{escape(text)}</pre>"
    without_answer = defaultdict(list)
    for grade in grades:
        for name, points, answer in grade.written:
            if name != question:
                continue
            if answer:
                given = marks.get(grade.name, {}).get(name)
                yield section(grade.name, None, points, answer, given)
            else:
                without_answer[_why_no_answer(grade)].append(grade.name)
    for why, names in without_answer.items():
        yield f"<h2>{why}</h2><p>{escape(', '.join(names))}</p>"


def summary(grades: Iterable[Grade]) -> Iterator[str]:
    """Tell how the class did in each exercise, and its commonest failures."""
    scores: dict[Exercise, Counter[float]] = defaultdict(Counter)
    failures: dict[Exercise, Counter[str]] = defaultdict(Counter)
    passes: Counter[Exercise] = Counter()
    for grade in grades:
        for mark in grade.marks:
            exercise = Exercise(grade.lab, mark.name, mark.points)
            scores[exercise][mark.score] += 1
            if mark.is_passed:
                passes[exercise] += 1
            elif mark.answers and not mark.is_started:
                failures[exercise]["not begun"] += 1
            elif mark.unchecked:
                failures[exercise]["could not be checked"] += 1
            else:
                failures[exercise].update(_failures(mark.feedback))
    for exercise, counts in scores.items():
        lab, name, points = exercise
        mean = sum(counts.elements()) / counts.total()
        yield (
            f"{lab}, {name}: mean {mean:.1f} of {points:g}; "
            f"full marks for {passes[exercise]} of {counts.total()}"
        )
        for failure, times in failures[exercise].most_common(MOST_FAILURES):
            yield f"    {times} x {failure}"


def _failures(feedback: str) -> list[str]:
    """Say what failed. Of a test, results.json has only what it printed."""
    if "not solved yet" in feedback:  # before version 3, only this tells
        return ["not begun"]
    if DEADLOCK_WORDS in feedback:
        return ["a deadlock"]
    criteria = re.findall(r"✗ ([^:\n]+)", feedback)
    if criteria:
        return [f"failed: {name}" for name in criteria]
    lines = feedback.strip().splitlines()
    if lines:
        return [lines[-1][:LONGEST_FAILURE]]
    return ["failed"]
