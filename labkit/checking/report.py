"""What a check says, for a student to read and a grader to score."""

import html
import re
import textwrap
from dataclasses import dataclass, field
from typing import Any

from labkit.compat.ipython import in_notebook
from labkit.errors import LabError

CORRECT, PARALLEL, RACE_FREE = (
    "right answers",
    "a parallel loop",
    "races handled",
)
SHARES, COMMUNICATES = "work shared among ranks", "data exchanged by MPI"
PASSED, FAILED, UNSOLVED = OUTCOMES = (
    "passed",
    "not there yet",
    "not solved yet",
)
MARKS = {  # a sign, a word and a color that shows on light and on dark
    True: ("✓", "passed", "#00875f"),
    False: ("✗", "failed", "#d55e00"),
    None: ("–", "not tested", "#808080"),
}
Story = list[tuple[str, str]]  # in the order of time: who, and what they did


def summary(printed: str) -> list[str]:
    """From what a notebook printed: a line for each outcome, with the exercises that had it."""
    latest = dict(
        re.findall(rf"^(\S+): ({'|'.join(OUTCOMES)})", printed, re.MULTILINE)
    )
    names = {
        outcome: [name for name in latest if latest[name] == outcome]
        for outcome in OUTCOMES
    }
    return [
        f"{outcome}: {', '.join(its)}" for outcome, its in names.items() if its
    ]


def _rows(story: Story) -> list[list[str]]:
    actors = sorted({who for who, _ in story})
    return [
        actors,
        *(
            [what if who == actor else "" for actor in actors]
            for who, what in story
        ),
    ]


def columns(story: Story) -> str:
    """A column for each thread, with time running down."""
    rows = _rows(story)
    width = max((len(cell) for row in rows for cell in row[:-1]), default=0)
    return "\n".join(
        " | ".join(cell.ljust(width) for cell in row).rstrip() for row in rows
    )


class NoPoints(LabError):
    """No criterion can be met: the function borrows a solution, or does not do the exercise."""


@dataclass
class Verdict:
    passed: bool | None  # None: not tested
    why: str = ""
    story: Story = field(default_factory=list)
    is_race: bool = False


@dataclass(repr=False)
class Report:
    """True if every criterion was met. With no verdicts, the exercise has not been started."""

    name: str
    verdicts: dict[str, Verdict] = field(default_factory=dict)
    printed: str = ""
    worth: float | None = None

    def __bool__(self) -> bool:
        return bool(self.verdicts) and all(
            verdict.passed for verdict in self.verdicts.values()
        )

    def score(self, points: float | None = None) -> float:
        """Equal shares of the points for each criterion. As a cell's last value, it is the mark."""
        if points is None:
            points = 1 if self.worth is None else self.worth
        passed = sum(bool(verdict.passed) for verdict in self.verdicts.values())
        return round(points * passed / max(len(self.verdicts), 1), 2)

    @property
    def heading(self) -> str:
        points = (
            ""
            if self.worth is None
            else f" ({self.score():g} of {self.worth:g} points)"
        )
        if not self.verdicts:
            advice = "Replace `raise NotImplementedError()` with your code."
            return f"{self.name}: {UNSOLVED}{points}. {advice}"
        return f"{self.name}: {PASSED if self else FAILED}{points}"

    def _line(self, criterion: str) -> str:
        passed = self.verdicts[criterion].passed
        sign, word, _ = MARKS[passed]
        if self.worth is None:
            return f"{sign} {criterion}: {word}"
        share = round(self.worth / len(self.verdicts), 2)
        return f"{sign} {criterion}: {word} ({share if passed else 0:g} of {share:g})"

    def __repr__(self) -> str:
        lines = [self.heading]
        for criterion, verdict in self.verdicts.items():
            lines.append(f"  {self._line(criterion)}")
            for text in filter(None, (columns(verdict.story), verdict.why)):
                lines.append(textwrap.indent(text, " " * 6))
        if self.printed:
            lines += [
                "  The start of what it printed:",
                textwrap.indent(self.printed, " " * 6),
            ]
        return "\n".join(lines)

    def html(self) -> str:
        color = MARKS[bool(self) if self.verdicts else None][2]
        parts = [
            f'<b style="font-size:1.15em;color:{color}">{html.escape(self.heading)}</b>'
        ]
        for criterion, verdict in self.verdicts.items():
            style = f"color:{MARKS[verdict.passed][2]};font-weight:bold;margin-top:.4em"
            parts.append(
                f'<div style="{style}">{html.escape(self._line(criterion))}</div>'
            )
            parts += [_table(verdict.story), _text(verdict.why)]
        if self.printed:
            parts += [
                "<div>The start of what it printed:</div>",
                _text(self.printed),
            ]
        return f'<div style="border-left:4px solid {color};padding:.3em .8em">{"".join(parts)}</div>'

    def show(self) -> None:
        if not in_notebook():
            return print(self)
        from IPython.display import display

        return display(
            {"text/plain": repr(self), "text/html": self.html()}, raw=True
        )

    def _repr_mimebundle_(self, **_: Any) -> dict[str, str]:
        """As a cell's last value. nbgrader would give full marks for anything but a number."""
        if self.worth is None:
            return {"text/plain": PASSED if self else "0"}
        return {"text/plain": str(self.score())}


def _text(text: str) -> str:
    style = "white-space:pre-wrap;word-break:normal;margin:.2em 1.2em"
    return f'<pre style="{style}">{html.escape(text)}</pre>' if text else ""


def _table(story: Story) -> str:
    if not story:
        return ""
    rows = []
    for number, row in enumerate(_rows(story)):
        tag, style = (
            "td" if number else "th",
            "text-align:left;font-family:monospace",
        )
        rows.append(
            "".join(
                f'<{tag} style="{style}">{html.escape(c)}</{tag}>' for c in row
            )
        )
    return f'<table style="margin:.3em 1.2em"><tr>{"</tr><tr>".join(rows)}</tr></table>'
