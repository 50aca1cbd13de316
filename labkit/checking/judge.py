"""A function is judged by what it computes and how, and never by the clock.

First `inspect_form` watches it as plain Python, where it cannot crash. Then
`try_compiled` runs the real thing. Both run in the worker that has virtual
threads, and every step is seeded: the same code gets the same verdicts on any
machine.

Both return a NoPoints, and do not raise it: the worker would pass it on like
any other error.
"""

import contextlib
import io
import warnings
from collections.abc import Iterator

from labkit import output_cap
from labkit.checking import correctness, inspection, sample_graphs
from labkit.checking.exercise import Exercise
from labkit.checking.inspection import Findings
from labkit.checking.report import NoPoints, Verdict
from labkit.runtime.host.threads import using_threads
from labkit.simulator import threads


def prepare() -> None:
    """Load what a check needs, before the student's time limit starts."""
    threads.install()
    sample_graphs.tiny(directed=False)


def inspect_form(exercise: Exercise) -> Findings | NoPoints:
    with _quietly() as printed:
        try:
            findings = inspection.inspect(exercise)
        except NoPoints as failure:
            return failure
    findings.printed = printed.getvalue()
    return findings


def try_compiled(exercise: Exercise, findings: Findings) -> Verdict | NoPoints:
    with _quietly():
        try:
            return correctness.judge(exercise, findings)
        except NoPoints as failure:
            return failure


class _CappedOutput(io.StringIO):
    def __init__(self) -> None:
        super().__init__()
        self.cap = output_cap.OutputCap(
            output_cap.FROM_CHECKED_FUNCTION, notice=""
        )

    def write(self, text: str) -> int:
        super().write(self.cap.let_through(text))
        return len(text)


@contextlib.contextmanager
def _quietly() -> Iterator[io.StringIO]:
    printed = _CappedOutput()
    with (
        contextlib.redirect_stdout(printed),
        contextlib.redirect_stderr(printed),
        using_threads(1),
        warnings.catch_warnings(action="ignore"),
    ):
        yield printed
