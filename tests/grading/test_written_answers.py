"""Finding written answers, wherever a student has typed them."""

import nbformat
import pytest
from grading.samples import FIRST, TEXT, WAYS, answered

from labkit.grading.written_answers import DOUBT, written_answers


@pytest.mark.parametrize("stripped", [False, True])
@pytest.mark.parametrize("way", WAYS)
def test_a_written_answer_is_found(way, stripped):
    notebook = answered(WAYS[way])
    for number, cell in enumerate(notebook.cells if stripped else []):
        cell.metadata, cell.id = nbformat.from_dict({}), f"new{number}"
    [(_, points, text)] = written_answers(FIRST, notebook)
    assert (DOUBT in text) == (way in ("in the question", "at the end")) and points == 3
    assert text.replace(DOUBT, "").strip("#\n ") == ("" if way == "nowhere" else TEXT)


@pytest.mark.parametrize("way", ["in the question", "at the end"])
@pytest.mark.parametrize("in_place, in_doubt", [("Answer:", True), (TEXT * 3, False)])
def test_other_text_is_shown_beside_an_answer_that_may_only_point_to_it(way, in_place, in_doubt):
    notebook = answered(lambda cells, at: (cells[at].update(source=in_place), WAYS[way](cells, at)))
    [(_, _, text)] = written_answers(FIRST, notebook)
    assert text == (f"{in_place}\n\n{DOUBT}\n{TEXT}" if in_doubt else in_place)
