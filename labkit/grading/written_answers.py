"""Finding written answers, wherever a student has typed them."""

import difflib
import itertools

from labkit.grading.cells import (
    Cell,
    Notebook,
    is_answer,
    is_code,
    is_question,
    is_task,
    name_of,
    role,
    same_jupyter_id,
)
from labkit.grading.grades import WrittenAnswer

STUBS = ("YOUR ANSWER HERE", "# YOUR CODE HERE", "raise NotImplementedError()")
DOUBT = (
    "[Not in the answer's place. "
    "This text was found elsewhere in the notebook:]"
)
LONGEST = 20_000  # characters
# An answer with fewer characters may only point elsewhere: "See the end."
SHORT = 100
OPENING = 160  # characters, by which a cell that has lost its id is known
ALIKE = 0.75  # texts that are more similar are one text with small edits


def question_texts(master: Notebook) -> dict[str, str]:
    """Return the text of each question.

    A task holds its own text. Any other question stands in the cell above its
    answer.
    """
    texts = {}
    for above, cell in itertools.pairwise(master.cells):
        if is_task(cell):
            texts[name_of(cell)] = _before_marker(cell.source)
        elif is_question(cell):
            if above.cell_type == "markdown" and not is_question(above):
                texts[name_of(cell)] = _before_marker(above.source)
    return texts


def _before_marker(source: str, marker: str = "=== BEGIN") -> str:
    """Cut a text off where its solution or its mark scheme begins."""
    return source.partition(marker)[0]


def written_answers(
    master: Notebook, submission: Notebook
) -> list[WrittenAnswer]:
    """Return the answer to each question. Its text may be empty."""
    texts: dict[int, list[str]] = {}  # by the question's place in the master
    for index, cell in enumerate(master.cells):
        if is_question(cell):
            texts[index] = []
    stray = []  # text that is in no answer's place
    latest = -1  # the place of the last cell that was recognized
    for cell in submission.cells:
        place = _place(cell, master, latest)
        if place is not None:
            latest = place
        # This is the question that the cell stands beside, if there is one.
        question = latest if latest in texts else latest + 1
        if place is not None and not _is_for_writing(master.cells[place]):
            if question in texts:  # an answer may be typed into the question
                stray += _added_lines(cell, master.cells[place])
            continue
        text = _text(cell)
        if text and question in texts:
            texts[question].append(text)
        elif text and not is_code(cell):
            stray.append(text)

    answers = []
    for index, found in texts.items():
        parts = list(dict.fromkeys(found))  # without repeats
        if stray and sum(map(len, parts)) < SHORT:
            parts.append("\n".join([DOUBT, *stray]))
        cell = master.cells[index]
        points = role(cell).get("points", 0)
        text = "\n\n".join(parts)[:LONGEST]
        answers.append(WrittenAnswer(name_of(cell), points, text))
    return answers


def empty_places(notebook: Notebook) -> list[str]:
    """Name the cells for written answers in which nothing is written."""
    names = []
    for number, cell in enumerate(notebook.cells, 1):
        if _is_for_writing(cell) and not _text(cell):
            name = role(cell).get("grade_id") or f"cell {number}"
            names.append(str(name))
    return names


def _is_for_writing(cell: Cell) -> bool:
    return is_answer(cell) and is_question(cell)


def _text(cell: Cell) -> str:
    text = cell.source
    for stub in STUBS:
        text = text.replace(stub, "")
    text = text.strip()
    if cell.get("attachments") or "data:image" in text:
        text = f"[It has a picture: open the notebook.]\n{text}"
    return text


def _place(cell: Cell, master: Notebook, latest: int) -> int | None:
    """Find a cell in the master: by nbgrader's id, Jupyter's, or its text."""
    name = role(cell).get("grade_id")
    if name is not None:
        for place, original in enumerate(master.cells):
            if role(original).get("grade_id") == name:
                return place
    for place, original in enumerate(master.cells):
        if same_jupyter_id(cell, original):
            return place
    # The cells below the latest one are the likeliest.
    places = range(len(master.cells))
    for place in [*places[latest + 1 :], *places[: latest + 1]]:
        if _opens_like(cell, master.cells[place]):
            return place
    return None


def _opens_like(cell: Cell, original: Cell) -> bool:
    if cell.cell_type != original.cell_type or _is_for_writing(original):
        return False
    handed_out = _before_marker(original.source, "### BEGIN")
    opening = _before_marker(handed_out)[:OPENING]
    if not opening.strip():
        return False
    return _alike(cell.source[: len(opening)], opening)


def _alike(one: str, other: str) -> bool:
    matcher = difflib.SequenceMatcher(None, one, other, autojunk=False)
    # The quick ratio is an upper bound, which mostly saves the slow one.
    return matcher.quick_ratio() > ALIKE and matcher.ratio() > ALIKE


def _added_lines(cell: Cell, original: Cell) -> list[str]:
    if is_code(cell):
        return []
    given = original.source.splitlines()
    added = []
    for line in _text(cell).splitlines():
        if not line.strip() or line in given:
            continue
        if not any(_alike(line, each) for each in given):
            added.append(line)
    return added
