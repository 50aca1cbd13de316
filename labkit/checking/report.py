"""What a check says, for a student to read and a grader to score."""

import re
import textwrap
from dataclasses import dataclass, field

CORRECT, PARALLEL, RACE_FREE = "right answers", "a parallel loop", "races handled"
SHARES, COMMUNICATES = "work shared among ranks", "data exchanged by MPI"
PASSED, FAILED, UNSOLVED = OUTCOMES = ("passed", "not there yet", "not solved yet")


def summary(printed: str) -> list[str]:
    """From what a notebook printed: a line for each outcome, with the exercises that had it."""
    latest = dict(re.findall(rf"^(\S+): ({'|'.join(OUTCOMES)})", printed, re.MULTILINE))
    names = {outcome: [name for name in latest if latest[name] == outcome] for outcome in OUTCOMES}
    return [f"{outcome}: {', '.join(its)}" for outcome, its in names.items() if its]


@dataclass
class Verdict:
    passed: bool
    why: str = ""


@dataclass(repr=False)
class Report:
    """True if every criterion was met. With no verdicts, the exercise has not been started."""

    name: str
    verdicts: dict[str, Verdict] = field(default_factory=dict)
    printed: str = ""

    def __bool__(self) -> bool:
        return self.score(1) == 1

    def score(self, points: float) -> float:
        """Equal shares of the points for each criterion. As a cell's last value, it is the mark."""
        passed = sum(verdict.passed for verdict in self.verdicts.values())
        return round(points * passed / max(len(self.verdicts), 1), 2)

    def __repr__(self) -> str:
        if not self.verdicts:
            return f"{self.name}: {UNSOLVED}. Replace `raise NotImplementedError()` with your code."
        lines = [f"{self.name}: {PASSED if self else FAILED}"]
        for criterion, verdict in self.verdicts.items():
            lines.append(f"  {'✓' if verdict.passed else '✗'} {criterion}")
            lines += [textwrap.indent(verdict.why, " " * 6)] * bool(verdict.why)
        if self.printed:
            lines.append(
                "  The start of what it printed:\n" + textwrap.indent(self.printed[:400], " " * 6)
            )
        return "\n".join(lines)
