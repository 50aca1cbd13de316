"""Finding written answers, wherever a student has typed them."""

import difflib
import itertools
from typing import Any

from labkit.grading.submissions import role

STUB = "YOUR ANSWER HERE"
DOUBT = "[Not in the answer's place. This text was found elsewhere in the notebook:]"
LONGEST = 20_000  # characters
SHORT = (
    100  # an answer with fewer may only point elsewhere, as in "See the end."
)


def is_question(cell: Any) -> bool:
    its = role(cell)
    return bool(its.get("task") or (its.get("solution") and its.get("grade")))


def question_texts(master: Any) -> dict[str, str]:
    """A task holds its own text. Any other question stands in the cell above its answer."""
    texts = {}
    for above, cell in itertools.pairwise(master.cells):
        if role(cell).get("task"):
            texts[role(cell)["grade_id"]] = cell.source.partition("=== BEGIN")[
                0
            ]
        elif (
            is_question(cell)
            and above.cell_type == "markdown"
            and not is_question(above)
        ):
            texts[role(cell)["grade_id"]] = above.source.partition("=== BEGIN")[
                0
            ]
    return texts


def written_answers(
    master: Any, submission: Any
) -> list[tuple[str, float, str]]:
    """For each question: its name, its points, and the answer, which is empty if there is none."""
    questions = [i for i, cell in enumerate(master.cells) if is_question(cell)]
    texts: dict[int, list[str]] = {i: [] for i in questions}
    stray, latest = [], -1
    for cell in submission.cells:
        place = _place(cell, master, latest)
        latest = latest if place is None else place
        if place is not None and not (
            place in texts and role(master.cells[place]).get("solution")
        ):
            if (
                latest in texts or latest + 1 in texts
            ):  # an answer may be typed into the question
                stray += _added_lines(cell, master.cells[place])
        elif text := _text(cell):
            question = latest if latest in texts else latest + 1
            if question in texts:
                texts[question].append(text)
            elif cell.cell_type != "code":
                stray.append(text)
    for parts in texts.values():
        if stray and sum(map(len, set(parts))) < SHORT:
            parts.append("\n".join([DOUBT, *stray]))
    answers = (
        "\n\n".join(dict.fromkeys(texts[i]))[:LONGEST] for i in questions
    )
    roles = (role(master.cells[i]) for i in questions)
    return [
        (its["grade_id"], its.get("points", 0), a)
        for its, a in zip(roles, answers, strict=True)
    ]


def _text(cell: Any) -> str:
    text = cell.source.replace(STUB, "").replace("# YOUR CODE HERE", "")
    text = text.replace("raise NotImplementedError()", "").strip()
    if cell.get("attachments") or "data:image" in text:
        text = f"[It has a picture: open the notebook.]\n{text}"
    return text


def _place(cell: Any, master: Any, latest: int) -> int | None:
    """Which of the master's cells this is: by nbgrader's id, by Jupyter's, or by its text."""
    for i, theirs in enumerate(master.cells):
        if role(cell).get("grade_id", i) == role(theirs).get("grade_id", "?"):
            return i
    for i, theirs in enumerate(master.cells):
        if cell.get("id", i) == theirs.get("id", "?"):
            return i
    order = sorted(range(len(master.cells)), key=lambda i: (i <= latest, i))
    for i in order:
        theirs = master.cells[i]
        if theirs.cell_type == cell.cell_type and not (
            role(theirs).get("solution") and is_question(theirs)
        ):
            start = theirs.source.partition("### BEGIN")[0].partition(
                "=== BEGIN"
            )[0][:160]
            if start.strip() and _alike(cell.source[: len(start)], start):
                return i
    return None


def _alike(one: str, other: str) -> bool:
    matcher = difflib.SequenceMatcher(None, one, other, autojunk=False)
    return matcher.quick_ratio() > 0.75 and matcher.ratio() > 0.75


def _added_lines(cell: Any, original: Any) -> list[str]:
    if cell.cell_type == "code":
        return []
    given = original.source.splitlines()
    lines = (
        line
        for line in _text(cell).splitlines()
        if line.strip() and line not in given
    )
    return [
        line for line in lines if not any(_alike(line, each) for each in given)
    ]
