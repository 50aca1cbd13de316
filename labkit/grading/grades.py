"""One student's grade for one lab, and the `results.json` that stores it.

That file has Gradescope's format, with our own fields under `extra_data`.
"""

from __future__ import annotations

import json
from dataclasses import dataclass, field
from pathlib import Path
from typing import NamedTuple

from labkit.errors import InputError
from labkit.files import atomic_write

FORMAT = "labkit-grades"
VERSION = 2  # of grades.csv
RESULTS_VERSION = 3
TO_MARK = "To be marked by a person: "
LEFT_BLANK = "Left blank: "


class Student(NamedTuple):
    name: str
    # "canvas", "moodle", "blackboard", "gradescope", "nbgrader", or none
    system: str = ""
    id: str = ""  # in that system
    email: str = ""

    @property
    def key(self) -> tuple[str, str]:
        return (self.system, self.id) if self.id else ("", self.name)


@dataclass
class Mark:
    """The result of one test."""

    name: str
    score: float
    points: float
    feedback: str
    has_failed: bool = False  # which a score of 0 out of 0 cannot tell
    is_started: bool = False  # the answer is more than its stub
    unchecked: list[str] = field(default_factory=list)  # criteria
    answers: list[str] = field(default_factory=list)  # their names

    @property
    def is_passed(self) -> bool:
        return self.score == self.points and not self.has_failed

    @property
    def remark(self) -> str:
        """What to say of a test with unchecked criteria."""
        return (
            f"{self.name} could not be checked for: "
            f"{', '.join(self.unchecked)}. A person can give those points."
        )


class WrittenAnswer(NamedTuple):
    name: str  # of the question
    points: float
    text: str  # empty if there is no answer


class Replaced(NamedTuple):
    """Other work that a row has held."""

    source: str
    score: float


@dataclass
class Grade:
    name: str  # of its row and its folder
    lab: str = ""
    marks: list[Mark] = field(default_factory=list)
    written: list[WrittenAnswer] = field(default_factory=list)
    answers: dict[str, str] = field(default_factory=dict)  # the code
    remarks: list[str] = field(default_factory=list)
    student: Student = Student("")
    source: str = ""
    fingerprint: str = ""  # of the master and the code that was run
    handed_in: list[float] = field(default_factory=list)  # see `Attempt.when`
    replaced: list[Replaced] = field(default_factory=list)
    questions: dict[str, str] = field(default_factory=dict)  # their texts
    version: int = RESULTS_VERSION

    @property
    def score(self) -> float:
        return round(sum(mark.score for mark in self.marks), 2)

    @property
    def points(self) -> float:
        return sum(mark.points for mark in self.marks)

    @property
    def max_total(self) -> float:
        """The points of the tests and of the written answers."""
        return self.points + sum(answer.points for answer in self.written)

    @property
    def is_unread(self) -> bool:
        """Whether there was no notebook to grade."""
        return self.version > 1 and not self.fingerprint

    def write(self, path: Path) -> None:
        lines = list(self.remarks)
        lines += [mark.remark for mark in self.marks if mark.unchecked]
        for name, points, text in self.written:
            notice = TO_MARK if text else LEFT_BLANK
            lines.append(f"{notice}{name} ({points:g} points)")
        ours = {"format": FORMAT} | vars(self)
        del ours["name"]
        del ours["marks"]
        results = {
            "score": self.score,
            "output": "\n".join(lines),
            "output_format": "text",
            "tests": [_as_test(mark) for mark in self.marks],
            "extra_data": ours,
        }
        with atomic_write(path, overwrite=True) as draft:
            draft.write_text(json.dumps(results, indent=1) + "\n")

    @classmethod
    def read(cls, path: Path) -> Grade:
        """Read a file of any version.

        Version 1 knew only the folder's name, the lab and the written answers.
        """
        try:
            return cls._parse(path)
        except InputError:
            raise
        except (ValueError, KeyError, TypeError, AttributeError):
            raise InputError(
                f"{path} is damaged, or not labkit's. "
                "Move it away, or choose another --output."
            ) from None

    @classmethod
    def _parse(cls, path: Path) -> Grade:
        results = json.loads(path.read_bytes())
        ours = results["extra_data"]
        if ours.pop("format") != FORMAT:
            raise ValueError
        if ours["version"] > RESULTS_VERSION:
            raise InputError(
                f"{path} was written by a newer labkit. Use that one."
            )
        marks = [_as_mark(test) for test in results["tests"]]
        grade = cls(path.parent.name, marks=marks, **ours)
        # JSON has made lists of these records.
        grade.student = Student(*ours.get("student", [grade.name]))
        grade.written = [WrittenAnswer(*each) for each in grade.written]
        grade.replaced = [Replaced(*each) for each in grade.replaced]
        if grade.version == 1:
            grade.remarks = [
                line
                for line in results["output"].splitlines()
                if not line.startswith((TO_MARK, LEFT_BLANK))
            ]
        return grade


def _as_test(mark: Mark) -> dict[str, object]:
    return {
        "name": mark.name,
        "score": mark.score,
        "max_score": mark.points,
        "status": "passed" if mark.is_passed else "failed",
        "output": mark.feedback,
        "output_format": "text",
        "visibility": "visible",
        "extra_data": {
            "is_started": mark.is_started,
            "unchecked": mark.unchecked,
            "answers": mark.answers,
        },
    }


def _as_mark(test: dict) -> Mark:
    return Mark(
        test["name"],
        test["score"],
        test["max_score"],
        test["output"],
        has_failed=test.get("status") == "failed",
        **test.get("extra_data", {}),  # since version 3
    )
