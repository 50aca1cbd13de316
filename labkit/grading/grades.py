"""One student's grade for one lab, and the `results.json` that stores it: Gradescope's format."""

from __future__ import annotations

import json
from dataclasses import dataclass, field
from pathlib import Path
from typing import NamedTuple

from labkit.errors import InputError
from labkit.files import atomic_write

FORMAT, VERSION = "labkit-grades", 2


class Student(NamedTuple):
    name: str
    system: str = ""  # "canvas", "moodle", "blackboard", "gradescope", "nbgrader", or none
    id: str = ""  # there
    email: str = ""

    @property
    def key(self) -> tuple[str, str]:
        return (self.system, self.id) if self.id else ("", self.name)


@dataclass
class Mark:
    name: str
    score: float
    points: float
    feedback: str


@dataclass
class Grade:
    name: str  # of its row and its folder
    lab: str = ""
    marks: list[Mark] = field(default_factory=list)
    written: list[tuple[str, float, str]] = field(
        default_factory=list
    )  # name, points, text or ""
    answers: dict[str, str] = field(default_factory=dict)
    remarks: list[str] = field(default_factory=list)
    student: Student = Student("")
    source: str = ""
    fingerprint: str = ""  # of the master and the code that was run
    handed_in: list[float] = field(default_factory=list)  # see `Attempt.when`
    replaced: list[tuple[str, float]] = field(
        default_factory=list
    )  # earlier sources and scores
    questions: dict[str, str] = field(
        default_factory=dict
    )  # the text of each written one
    version: int = VERSION

    @property
    def score(self) -> float:
        return round(sum(mark.score for mark in self.marks), 2)

    @property
    def points(self) -> float:
        return sum(mark.points for mark in self.marks)

    @property
    def max_total(self) -> float:
        """The points of the tests and of the written answers."""
        return self.points + sum(points for _, points, _ in self.written)

    @property
    def is_unread(self) -> bool:
        """Whether there was no notebook to grade."""
        return self.version > 1 and not self.fingerprint

    def write(self, path: Path) -> None:
        tests = [
            {"name": mark.name, "score": mark.score, "max_score": mark.points}
            | {"status": "passed" if mark.score == mark.points else "failed"}
            | {
                "output": mark.feedback,
                "output_format": "text",
                "visibility": "visible",
            }
            for mark in self.marks
        ]
        written = [
            f"{'To be marked by a person' if answer else 'Left blank'}: {name} ({points:g} points)"
            for name, points, answer in self.written
        ]
        ours = {
            name: value
            for name, value in vars(self).items()
            if name not in ("name", "marks")
        }
        results = {
            "score": self.score,
            "output": "\n".join(self.remarks + written),
            "output_format": "text",
            "tests": tests,
            "extra_data": {"format": FORMAT, **ours},
        }
        with atomic_write(path, overwrite=True) as draft:
            draft.write_text(json.dumps(results, indent=1) + "\n")

    @classmethod
    def read(cls, path: Path) -> Grade:
        """Of any version. Version 1 knew only the folder's name, the lab and the written answers."""
        try:
            results = json.loads(path.read_bytes())
            ours = results["extra_data"]
            if ours.pop("format") != FORMAT:
                raise ValueError
            if ours["version"] > VERSION:
                raise InputError(
                    f"{path} was written by a newer labkit. Use that one."
                )
            marks = [
                Mark(t["name"], t["score"], t["max_score"], t["output"])
                for t in results["tests"]
            ]
            if ours["version"] == 1:
                notices = ("To be marked by a person: ", "Left blank: ")
                lines = results["output"].splitlines()
                ours["remarks"] = [
                    line for line in lines if not line.startswith(notices)
                ]
            ours["student"] = Student(*ours.get("student", [path.parent.name]))
            return cls(path.parent.name, marks=marks, **ours)
        except InputError:
            raise
        except (ValueError, KeyError, TypeError, AttributeError):
            raise InputError(
                f"{path} is damaged, or not labkit's. Move it away, or choose another --output."
            ) from None
