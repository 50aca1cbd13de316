"""Choosing which of a student's files to grade, and remarking on the rest."""

import os
from collections.abc import Callable, Iterator
from datetime import datetime
from typing import NamedTuple

from labkit.errors import InputError
from labkit.grading.cells import Masters, Notebook
from labkit.grading.course_systems import Attempt
from labkit.grading.headless import parse_notebook
from labkit.grading.inbox import File
from labkit.grading.owners import Submission
from labkit.grading.submissions import attempted, matching
from labkit.grading.times import lateness

MOST_NAMED = 12  # files in one remark
# Files this close in time may just have been copied together.
COPYING_SECONDS = 300


class Choice(NamedTuple):
    lab: str
    notebook: Notebook | None  # None if there is nothing to grade
    source: str
    remarks: list[str]
    when: list[float]  # see `Attempt.when`
    begun: bool = False  # whether it has any answer


class Candidate(NamedTuple):
    """An attempt that is a notebook of one of the labs."""

    attempt: Attempt
    answered: set[str]  # the names of exercises and questions


def choose(
    submission: Submission,
    masters: Masters,
    known: Masters,
    due_of: Callable[[str], datetime | None],
) -> Iterator[Choice]:
    """Choose a notebook for each lab that the student has worked on.

    There is always at least one choice. Only the labs of `masters` are graded.
    `known` are all the labs that a notebook may be recognized as.
    """
    candidates: dict[str, list[Candidate]] = {}
    faults = []
    for attempt in _oldest_first(submission.attempts):
        try:
            notebook = _parse(attempt.file)
            lab = _recognize(notebook, attempt.file.name, masters, known)
        except InputError as error:
            faults.append(str(error))
            continue
        candidate = Candidate(attempt, attempted(masters[lab], notebook))
        candidates.setdefault(lab, []).append(candidate)
    unnamed = len(faults) - MOST_NAMED
    if unnamed > 0:
        faults[MOST_NAMED:] = [f"And {unnamed} more files were not graded."]

    if not candidates:
        lab = _only_lab(masters)
        yield _nothing_to_grade(lab, submission.attempts, due_of(lab), faults)
        return

    labs = [lab for lab in candidates if _is_begun(candidates[lab])]
    if not labs:
        labs = [min(candidates)]
    untouched = [candidates[lab][0] for lab in candidates if lab not in labs]
    if untouched:
        names = ", ".join(each.attempt.file.name for each in untouched)
        faults.append(f"Not graded, as no exercise was begun: {names}.")
    for lab in labs:
        yield _last_with_answers(lab, candidates[lab], due_of(lab), faults)


def _only_lab(masters: Masters) -> str:
    return next(iter(masters)) if len(masters) == 1 else ""


def _is_begun(candidates: list[Candidate]) -> bool:
    return any(each.answered for each in candidates)


def _nothing_to_grade(
    lab: str, attempts: list[Attempt], due: datetime | None, faults: list[str]
) -> Choice:
    if not attempts:
        return Choice(lab, None, "", ["No file was handed in."], when=[])
    source = "; ".join(each.file.source for each in attempts[:MOST_NAMED])
    remarks = _remarks_on(attempts[-1], due) + faults
    return Choice(lab, None, source, remarks, when=[])


def _last_with_answers(
    lab: str,
    candidates: list[Candidate],
    due: datetime | None,
    faults: list[str],
) -> Choice:
    # The sort is stable, so those with answers stay in the order of time.
    *others, best = sorted(candidates, key=lambda each: bool(each.answered))
    file = best.attempt.file
    remarks = _remarks_on(best.attempt, due)
    if others:
        folder = os.path.dirname(file.source)
        names = ", ".join(
            os.path.relpath(other.attempt.file.source, folder)
            for other in others[:MOST_NAMED]
        )
        remarks.append(
            f"Several attempts: {file.name} was graded, and not {names}."
        )
    for other in others[:MOST_NAMED]:
        stamp = other.attempt.stamp
        if stamp and stamp.text and not stamp.moments:
            remarks.append(
                f"Another attempt may be newer: its time {stamp.text!r} "
                "is not understood."
            )
    missing: set[str] = set()
    for other in others:
        missing |= other.answered - best.answered
    if missing:
        names = ", ".join(sorted(missing))
        remarks.append(f"Only another attempt answers {names}.")
    return Choice(
        lab,
        _parse(file),
        file.source,
        remarks + faults,
        best.attempt.when,
        begun=bool(best.answered),
    )


def _oldest_first(attempts: list[Attempt]) -> list[Attempt]:
    """Sort by the course system's times, by the files' times, and by name.

    A longer name comes later, as `lab (2)` comes after `lab`.
    """
    newest = max((attempt.file.modified for attempt in attempts), default=0)

    def order(attempt: Attempt) -> tuple[object, ...]:
        is_recent = attempt.file.modified > newest - COPYING_SECONDS
        stem, _ = os.path.splitext(attempt.file.source)
        return attempt.when, is_recent, len(stem), stem

    return sorted(attempts, key=order)


def _remarks_on(attempt: Attempt, due: datetime | None) -> list[str]:
    remarks = ["Late."] if attempt.late else []
    if attempt.stamp:
        remarks += lateness(attempt.stamp, due)
    return [*remarks, *attempt.remarks]


def _parse(file: File) -> Notebook:
    """Read the file as a notebook, whatever its name ends in."""
    if file.fault:
        raise InputError(f"{file.name} {file.fault}.")
    data = file.read()
    try:
        return parse_notebook(data, file.name)
    except InputError:
        if not file.name.lower().endswith(".ipynb"):
            raise InputError(
                f"{file.name} is not a notebook, so it was not graded."
            ) from None
        state = "damaged or cut short" if data.strip() else "empty"
        raise InputError(
            f"{file.name} is not a notebook: it is {state}. Hand it in again."
        ) from None


def _recognize(
    notebook: Notebook, name: str, masters: Masters, known: Masters
) -> str:
    """Return the lab of `masters` that the notebook is a copy of."""
    lab = _closest(notebook, name, masters) or _closest(notebook, name, known)
    if lab in masters:
        return lab
    if lab:
        raise InputError(f"{name} is the wrong lab: it is {lab}.")
    wanted = _only_lab(masters) or "any lab"
    raise InputError(f"{name} has none of the exercises of {wanted}.")


def _closest(notebook: Notebook, name: str, labs: Masters) -> str:
    """Find the lab with the most answers in common. The name breaks a tie."""
    common = {lab: matching(labs[lab], notebook) for lab in labs}
    if not any(common.values()):
        return ""
    return max(labs, key=lambda lab: (common[lab], lab in name))
