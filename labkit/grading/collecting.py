"""Choosing what to grade among a student's files, and accounting for all the others."""

import os
from collections.abc import Callable, Iterator
from datetime import UTC, datetime
from typing import Any, NamedTuple

from labkit.errors import InputError
from labkit.grading.course_systems import Attempt, Submission
from labkit.grading.headless import parse_notebook
from labkit.grading.submissions import attempted, matching

MOST_NAMED = 12  # files in one remark
COPYING = (
    300  # seconds: files this close in time may just have been copied together
)


class Choice(NamedTuple):
    lab: str
    notebook: Any  # None if there is nothing to grade
    source: str
    remarks: list[str]
    when: list[float]
    begun: bool = False  # whether it has any answer


def choose(
    submission: Submission,
    masters: dict[str, Any],
    known: dict[str, Any],
    due_of: Callable[[str], datetime | None],
) -> Iterator[Choice]:
    """One for each lab of `masters` that the student has worked on, and at least one.

    `known` are all the labs that a notebook may be recognized as.
    """
    notebooks: dict[str, list[tuple[set[str], Attempt]]] = {}
    faults = []
    for attempt in _in_order(submission.attempts):
        try:
            lab, notebook = _recognize(attempt, masters, known)
            notebooks.setdefault(lab, []).append(
                (attempted(masters[lab], notebook), attempt)
            )
        except InputError as error:
            faults.append(str(error))
    if len(faults) > MOST_NAMED:
        faults[MOST_NAMED:] = [
            f"And {len(faults) - MOST_NAMED} more files were not graded."
        ]
    if not notebooks:
        source = "; ".join(
            attempt.file.source for attempt in submission.attempts[:MOST_NAMED]
        )
        only = next(iter(masters)) if len(masters) == 1 else ""
        late = (
            _lateness(submission.attempts[-1], due_of(only))
            if submission.attempts
            else []
        )
        yield Choice(
            only,
            None,
            source,
            late + (faults or ["No file was handed in."]),
            [],
        )
        return
    labs = [
        lab for lab, its in notebooks.items() if any(tried for tried, _ in its)
    ] or [min(notebooks)]
    if untouched := [
        its[0][1].file.name for lab, its in notebooks.items() if lab not in labs
    ]:
        faults.append(
            f"Not graded, as no exercise was begun: {', '.join(untouched)}."
        )
    for lab in labs:
        *others, (answered, best) = sorted(
            notebooks[lab], key=lambda each: bool(each[0])
        )
        remarks = _lateness(best, due_of(lab))
        if others:
            names = ", ".join(
                _short(other, best) for _, other in others[:MOST_NAMED]
            )
            remarks.append(
                f"Several attempts: {best.file.name} was graded, and not {names}."
            )
        if missing := set().union(*(its for its, _ in others)) - answered:
            remarks.append(
                f"Only another attempt answers {', '.join(sorted(missing))}."
            )
        notebook = parse_notebook(best.file.read(), best.file.name)
        yield Choice(
            lab,
            notebook,
            best.file.source,
            remarks + faults,
            best.when,
            bool(answered),
        )


def _in_order(attempts: list[Attempt]) -> list[Attempt]:
    """By the course system's word; then by the files' times; then `lab (2)` comes after `lab`."""
    newest = max((attempt.file.modified for attempt in attempts), default=0)

    def order(attempt: Attempt) -> tuple[Any, ...]:
        stem = os.path.splitext(attempt.file.source)[0]
        return (
            attempt.when,
            attempt.file.modified > newest - COPYING,
            len(stem),
            stem,
        )

    return sorted(attempts, key=order)


def _short(attempt: Attempt, beside: Attempt) -> str:
    return os.path.relpath(
        attempt.file.source, os.path.dirname(beside.file.source)
    )


def _lateness(attempt: Attempt, due: datetime | None) -> list[str]:
    if due and attempt.time and attempt.time > due.astimezone(UTC):
        return [f"Late: handed in {attempt.time.astimezone():%Y-%m-%d %H:%M}."]
    return ["Late."] if attempt.late else []


def _recognize(
    attempt: Attempt, masters: dict[str, Any], known: dict[str, Any]
) -> tuple[str, Any]:
    name = attempt.file.name
    if attempt.file.fault:
        raise InputError(f"{name} {attempt.file.fault}.")
    data = attempt.file.read()
    try:
        notebook = parse_notebook(data, name)  # whatever its name ends in
    except InputError:
        if not name.lower().endswith(".ipynb"):
            raise InputError(
                f"{name} is not a notebook, so it was not graded."
            ) from None
        state = "damaged or cut short" if data.strip() else "empty"
        raise InputError(
            f"{name} is not a notebook: it is {state}. Hand it in again."
        ) from None
    for labs in (masters, known):
        lab = max(
            labs,
            key=lambda lab: (matching(labs[lab], notebook), lab in name),
            default="",
        )
        if lab in masters and matching(labs[lab], notebook):
            return lab, notebook
        if lab and matching(labs[lab], notebook):
            raise InputError(f"{name} is the wrong lab: it is {lab}.")
    wanted = next(iter(masters)) if len(masters) == 1 else "any lab"
    raise InputError(f"{name} has none of the exercises of {wanted}.")
