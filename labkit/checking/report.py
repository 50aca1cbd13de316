"""What a check says, for a student to read and a grader to score."""

import html
import re
import textwrap
from dataclasses import dataclass, field
from typing import NamedTuple

from labkit.compat.ipython import in_notebook
from labkit.errors import LabError

# The criteria.
CORRECT = "right answers"
PARALLEL = "a parallel loop"
RACE_FREE = "races handled"
SHARES = "work shared among ranks"
COMMUNICATES = "data exchanged by MPI"

# The outcomes of a whole check.
PASSED = "passed"
FAILED = "not there yet"
UNSOLVED = "not solved yet"
OUTCOMES = (PASSED, FAILED, UNSOLVED)

PRINTED_TITLE = "The start of what it printed:"
INDENT = " " * 6


class Mark(NamedTuple):
    sign: str
    word: str
    color: str  # it shows on a light background and on a dark one


MARKS = {
    True: Mark("✓", "passed", "#00875f"),
    False: Mark("✗", "failed", "#d55e00"),
    None: Mark("–", "not tested", "#808080"),
}
UNCHECKED = Mark("?", "could not be checked", "#b8860b")
FOR_A_PERSON = (
    "That need not be your mistake. The grader lists this answer, so that a "
    "person can give these points."
)


class Action(NamedTuple):
    who: str
    what: str


Story = list[Action]  # in the order of time


class NoPoints(LabError):
    """The function borrows a solution, or does not do the exercise.

    So it can meet no criterion.
    """


@dataclass
class Verdict:
    """Whether a function meets one criterion, and why."""

    passed: bool | None  # None: not tested
    why: str = ""
    story: Story = field(default_factory=list)
    is_race: bool = False
    is_deadlock: bool = False
    is_unchecked: bool = False  # the checker cannot tell, so a person must

    @classmethod
    def unchecked(cls, why: str) -> "Verdict":
        return cls(None, f"{why}\n{FOR_A_PERSON}", is_unchecked=True)

    @property
    def mark(self) -> Mark:
        return UNCHECKED if self.is_unchecked else MARKS[self.passed]


@dataclass(repr=False)
class Report:
    """The feedback on an exercise. It is true if every criterion was met.

    With no verdicts, the exercise has not been started.
    """

    name: str
    verdicts: dict[str, Verdict] = field(default_factory=dict)
    printed: str = ""
    worth: float | None = None

    def __bool__(self) -> bool:
        if not self.verdicts:
            return False
        return all(verdict.passed for verdict in self.verdicts.values())

    @property
    def _unchecked(self) -> list[str]:
        verdicts = self.verdicts.items()
        return [name for name, verdict in verdicts if verdict.is_unchecked]

    def score(self, points: float | None = None) -> float:
        """Give an equal share of the points for each criterion that was met.

        As a cell's last value, this is the mark.
        """
        if points is None:
            points = 1 if self.worth is None else self.worth
        passed = sum(bool(verdict.passed) for verdict in self.verdicts.values())
        return round(points * passed / max(len(self.verdicts), 1), 2)

    @property
    def heading(self) -> str:
        points = ""
        if self.worth is not None:
            points = f" ({self.score():g} of {self.worth:g} points)"
        if not self.verdicts:
            advice = "Replace raise NotImplementedError() with your code."
            return f"{self.name}: {UNSOLVED}{points}. {advice}"
        return f"{self.name}: {PASSED if self else FAILED}{points}"

    def _line(self, criterion: str) -> str:
        passed = self.verdicts[criterion].passed
        mark = self.verdicts[criterion].mark
        line = f"{mark.sign} {criterion}: {mark.word}"
        if self.worth is None:
            return line
        share = round(self.worth / len(self.verdicts), 2)
        earned = share if passed else 0
        return f"{line} ({earned:g} of {share:g})"

    def __repr__(self) -> str:
        lines = [self.heading]
        for criterion, verdict in self.verdicts.items():
            lines.append(f"  {self._line(criterion)}")
            for text in (columns(verdict.story), verdict.why):
                if text:
                    lines.append(textwrap.indent(text, INDENT))
        if self.printed:
            lines.append(f"  {PRINTED_TITLE}")
            lines.append(textwrap.indent(self.printed, INDENT))
        return "\n".join(lines)

    def html(self) -> str:
        passed = bool(self) if self.verdicts else None
        color = MARKS[passed].color
        parts = [_element("b", f"font-size:1.15em;color:{color}", self.heading)]
        for criterion, verdict in self.verdicts.items():
            style = (
                f"color:{verdict.mark.color};font-weight:bold;margin-top:.4em"
            )
            parts.append(_element("div", style, self._line(criterion)))
            parts.append(_table(verdict.story))
            parts.append(_preformatted(verdict.why))
        if self.printed:
            parts.append(f"<div>{PRINTED_TITLE}</div>")
            parts.append(_preformatted(self.printed))
        style = f"border-left:4px solid {color};padding:.3em .8em"
        return f'<div style="{style}">{"".join(parts)}</div>'

    def show(self) -> None:
        if not in_notebook():
            print(self)
            return
        from IPython.display import display

        forms = {"text/plain": repr(self), "text/html": self.html()}
        for_the_grader = {
            "is_started": bool(self.verdicts),
            "is_passed": bool(self),
            "unchecked": self._unchecked,
        }
        display(forms, metadata={"labkit": for_the_grader}, raw=True)

    def _repr_mimebundle_(self, **_: object) -> dict[str, str]:
        """What a cell shows if this is its last value.

        nbgrader would give full marks for anything but a number.
        """
        if self.worth is None:
            return {"text/plain": PASSED if self else "0"}
        return {"text/plain": str(self.score())}


def summary(printed: str) -> list[str]:
    """List the exercises that had each outcome, from a notebook's output."""
    heading = rf"^(\S+): ({'|'.join(OUTCOMES)})"
    latest = dict(re.findall(heading, printed, re.MULTILINE))
    lines = []
    for outcome in OUTCOMES:
        names = [name for name in latest if latest[name] == outcome]
        if names:
            lines.append(f"{outcome}: {', '.join(names)}")
    return lines


def columns(story: Story) -> str:
    """A column for each thread, with time running down."""
    rows = _rows(story)
    width = max((len(cell) for row in rows for cell in row[:-1]), default=0)
    lines = []
    for row in rows:
        cells = [cell.ljust(width) for cell in row]
        lines.append(" | ".join(cells).rstrip())
    return "\n".join(lines)


def _rows(story: Story) -> list[list[str]]:
    """A row of headings, and then a row for each action."""
    actors = sorted({action.who for action in story})
    rows = [actors]
    for who, what in story:
        rows.append([what if actor == who else "" for actor in actors])
    return rows


def _element(tag: str, style: str, text: str) -> str:
    return f'<{tag} style="{style}">{html.escape(text)}</{tag}>'


def _preformatted(text: str) -> str:
    style = "white-space:pre-wrap;word-break:normal;margin:.2em 1.2em"
    return _element("pre", style, text) if text else ""


def _table(story: Story) -> str:
    if not story:
        return ""
    style = "text-align:left;font-family:monospace"
    rows = ""
    for number, row in enumerate(_rows(story)):
        tag = "th" if number == 0 else "td"
        cells = "".join(_element(tag, style, cell) for cell in row)
        rows += f"<tr>{cells}</tr>"
    return f'<table style="margin:.3em 1.2em">{rows}</table>'
