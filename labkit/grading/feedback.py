"""What people read: a page for each student, a page for each question, and a summary of the class."""

import re
from collections import Counter
from collections.abc import Callable, Iterable, Iterator
from html import escape
from itertools import chain
from pathlib import Path

from labkit.errors import DEADLOCK_WORDS
from labkit.files import atomic_write
from labkit.grading.grades import Grade
from labkit.grading.marking import CHANGED, Given

UNREAD = "No notebook could be graded"
STYLE = """body { font: 17px/1.5 system-ui, sans-serif; max-width: 56em; margin: 2em auto; padding: 0 1em }
pre { background: #f4f4f4; padding: .8em; white-space: pre-wrap; overflow-wrap: anywhere }
h3 { border-left: .4em solid #D55E00; padding-left: .5em } h3.full { border-color: #009E73 }
h3.person { border-color: #999 }"""


def _write(path: Path, title: str, body: Iterable[str]) -> None:
    head = f'<!doctype html><html lang="en"><meta charset="utf-8"><title>{escape(title)}</title>'
    lines = chain(
        [head, f"<style>{STYLE}</style><h1>{escape(title)}</h1>"],
        body,
        ["</html>"],
    )
    with (
        atomic_write(path, overwrite=True) as draft,
        draft.open("w", encoding="utf-8", errors="replace") as out,
    ):
        out.writelines(f"{line}\n" for line in lines)


def _section(
    name: str,
    score: float | None,
    points: float | None,
    text: str,
    given: Given | None,
) -> str:
    if given and given.mark is not None:
        score = given.mark
    if score is None:
        look, marks = (
            "person",
            f"{points:g} points, not marked yet" if points else "a comment",
        )
    else:
        look = "full" if score == points else "short"
        marks = f"{score:g}" if points is None else f"{score:g} of {points:g}"
    parts = [f'<h3 class="{look}">{escape(name)}: {marks}</h3>']
    if text:
        parts.append(f"<pre>{escape(text)}</pre>")
    if given and given.stale:
        parts.append(f"<p><b>{CHANGED}</b></p>")
    if given and given.comment:
        parts.append(f"<p><b>Comment:</b> {escape(given.comment)}</p>")
    return "".join(parts)


def write_page(
    grade: Grade, marks: dict[str, Given], total: str, path: Path
) -> None:
    given, most = dict(marks), grade.max_total
    page = [
        f"<p><b>{escape(total)} of {most:g}</b> points in all.",
        f"The checks gave {grade.score:g} of {grade.points:g}.</p>",
    ]
    page += [f"<p>{escape(remark)}</p>" for remark in grade.remarks]
    for mark in grade.marks:
        text = mark.feedback.strip() or (
            "Passed." if mark.score == mark.points else ""
        )
        page.append(
            _section(
                mark.name,
                mark.score,
                mark.points,
                text,
                given.pop(mark.name, None),
            )
        )
    if grade.written:
        page.append("<h2>Written answers</h2>")
    blank = f"{UNREAD}." if grade.is_unread else "Left blank."
    for name, points, answer in grade.written:
        page.append(
            _section(
                name,
                None if answer else 0,
                points,
                answer or blank,
                given.pop(name, None),
            )
        )
    page += [
        _section(name, None, None, "", other) for name, other in given.items()
    ]
    if grade.answers:
        page.append("<h2>The code that was graded</h2>")
    for name, source in grade.answers.items():
        page.append(
            f"<details><summary>{escape(name)}</summary><pre>{escape(source)}</pre></details>"
        )
    _write(
        path, f"{grade.name}: {grade.lab}" if grade.lab else grade.name, page
    )


def write_questions(
    grades: Callable[[], Iterable[Grade]],
    marks: dict[str, dict[str, Given]],
    folder: Path,
) -> None:
    def answers(lab: str, question: str, text: str) -> Iterator[str]:
        if text:
            yield f"<pre>{escape(text)}</pre>"
        without: dict[str, list[str]] = {}
        for grade in grades():
            for name, points, answer in grade.written:
                if (grade.lab, name) == (lab, question) and answer:
                    given = marks.get(grade.name, {}).get(name)
                    yield _section(grade.name, None, points, answer, given)
                elif (grade.lab, name) == (lab, question):
                    why = UNREAD if grade.is_unread else "Left blank"
                    without.setdefault(why, []).append(grade.name)
        for why, names in without.items():
            yield f"<h2>{why}</h2><p>{escape(', '.join(names))}</p>"

    texts: dict[tuple[str, str], str] = {}
    for grade in grades():
        for name, _, _ in grade.written:
            texts[grade.lab, name] = grade.questions.get(name) or texts.get(
                (grade.lab, name), ""
            )
    for (lab, question), text in texts.items():
        name = re.sub(r"[^\w-]", "_", f"{lab}-{question}")
        _write(
            folder / f"{name}.html",
            f"{lab}: {question}",
            answers(lab, question, text),
        )


def summary(grades: Iterable[Grade]) -> Iterator[str]:
    """For each exercise: how the class did, and its commonest failures."""
    scores: dict[tuple[str, str, float], Counter[float]] = {}
    failures: dict[tuple[str, str, float], Counter[str]] = {}
    for grade in grades:
        for mark in grade.marks:
            key = grade.lab, mark.name, mark.points
            scores.setdefault(key, Counter())[mark.score] += 1
            if mark.score < mark.points:
                failures.setdefault(key, Counter()).update(
                    _failures(mark.feedback)
                )
    for key, its in scores.items():
        (lab, name, points), count = key, its.total()
        mean = sum(its.elements()) / count
        yield f"{lab}, {name}: mean {mean:.1f} of {points:g}; full marks for {its[points]} of {count}"
        for failure, times in failures.get(key, Counter()).most_common(3):
            yield f"    {times} x {failure}"


def _failures(feedback: str) -> list[str]:
    if "not solved yet" in feedback:
        return ["not begun"]
    criteria = re.findall(r"✗ ([^:\n]+)", feedback)
    if DEADLOCK_WORDS in feedback:
        return ["a deadlock"]
    return [f"failed: {name}" for name in criteria] or [
        (feedback.strip().splitlines() or ["failed"])[-1][:80]
    ]
