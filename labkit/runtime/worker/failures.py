"""Carrying an exception to another process, with the lines that matter."""

from __future__ import annotations

import linecache
import re
import traceback
from collections.abc import Iterable
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

from labkit.errors import Aborted, InputError, LabError, RunError
from labkit.runtime.worker import compile_errors
from labkit.user_code import TOP_LEVEL, is_worth_quoting

BAD_INDEX = "Bad index:"  # begins a line of a crash report

# A deep recursion or a huge message must not flood the screen.
MOST_FRAMES = 12
LONGEST_SUMMARY = 4000  # characters

# A pattern in an error and its line, and what a beginner most likely meant.
HINTS = {
    r"truth value of an array.*\.(all)?reduce\(": (
        "For arrays, use the capitalized call: "
        "comm.Allreduce(MPI.IN_PLACE, array, op=MPI.MIN)."
    ),
    (
        r"(argument: 'recvbuf'|takes (at least|exactly) 2 positional)"
        r".*comm\.[A-Z]"
    ): (
        "A capitalized call fills an array that you give it. The lower-case "
        "one, such as comm.allreduce(x), returns its result."
    ),
    r"Can't (pickle|get) (<function|<class|local object|attribute)": (
        "A pool of processes finds a function by its name, and here that is "
        "a copy with no name. Call lk.protect(False) first, and give no "
        "timeout=. Or use prange, or a ThreadPoolExecutor."
    ),
}


class Frame(NamedTuple):
    file: str
    line: int
    function: str
    text: str


def students_frames(stack: Iterable[traceback.FrameSummary]) -> list[Frame]:
    """The frames of a stack, without those that only lead to a user's code."""
    frames = [
        Frame(each.filename, each.lineno or 0, each.name, each.line or "")
        for each in stack
        if is_worth_quoting(each.filename)
    ]
    return frames[-MOST_FRAMES:]


def place(frame: Frame) -> str:
    """For example `line 4 of ring: comm.Recv(token, source=left)`."""
    text = frame.text or linecache.getline(frame.file, frame.line).strip()
    in_cell = "ipykernel_" in frame.file or frame.file.startswith("<")
    name = Path(frame.file).name
    if frame.function == TOP_LEVEL:
        where = "the cell" if in_cell else name
    else:
        where = frame.function if in_cell else f"{frame.function} ({name})"
    if text:
        return f"line {frame.line} of {where}: {text}"
    return f"line {frame.line} of {where}"


@dataclass
class Failure:
    """An exception, in a form that any process can read."""

    frames: list[Frame]
    summary: str
    explained: LabError | None  # labkit's own errors need no traceback

    @classmethod
    def of(cls, error: BaseException) -> Failure:
        frames = students_frames(traceback.extract_tb(error.__traceback__))
        lines = traceback.format_exception_only(error)
        summary = "".join(lines).strip()[:LONGEST_SUMMARY]
        if isinstance(error, LabError | Aborted):
            explained = error if isinstance(error, InputError) else None
            return cls(frames, f"an error: {error}", explained)
        explanation = compile_errors.explain(error)
        if explanation:
            return cls([], summary, RunError(explanation))
        return cls(frames, summary, None)

    def error(self, who: str, kind: type[RunError] = RunError) -> LabError:
        if self.explained:
            return self.explained
        trail = "".join(f"\n  at {place(frame)}" for frame in self.frames)
        text = f"{who} raised {self.summary}{trail}"
        hints = [
            hint
            for pattern, hint in HINTS.items()
            if re.search(pattern, text, re.DOTALL)
        ]
        return kind("\n".join([text, *hints]))


def frames_in(report: str) -> list[Frame]:
    """The student's frames in a stack from `faulthandler`, innermost last."""
    found = re.findall(r'File "(.*)", line (\d+) in (.*)', report)
    return students_frames(
        traceback.FrameSummary(file, int(line), function)
        for file, line, function in reversed(found)
    )


class Crash(RunError):
    """A process ended without raising an error."""

    memory_fault = False  # whether a bad index could be the cause
    bad_index = ""  # if the process found one: what it was, and where

    def with_cause(self, cause: str) -> RunError:
        headline = str(self).splitlines()[0]
        error = RunError(f"{headline}\n{cause}")
        for note in getattr(self, "__notes__", []):
            error.add_note(note)
        return error


def crash(who: str, report: str) -> Crash:
    """Explain the end of a process by its crash report, which may be empty."""
    cause = re.search(r"Fatal Python error: (.*)", report)
    if cause:
        frames = frames_in(report)
        where = f" at {place(frames[-1])}" if frames else "."
        error = Crash(
            f"{who} crashed ({cause[1]}){where}\n"
            "The usual causes are an index outside its array, which compiled "
            "code does not check; a race, such as threads that append to one "
            "list; and a recursion that never ends."
        )
        error.memory_fault = True
    else:
        error = Crash(
            f"{who} died without raising an error. It was killed, as happens "
            "when memory runs out (try a smaller problem), or it called "
            "os._exit or comm.Abort."
        )
    found = re.search(rf"{BAD_INDEX} (-?\d+) (\d+) (.*)", report)
    if found:
        index, size, line = found.groups()
        error.bad_index = (
            f"Index {int(index):,} is outside an array of size {int(size):,}, "
            f"at {line}\n"
            "Compiled code does not check its indices, so a bad one can "
            "damage any memory."
        )
    return error
