"""Carrying an exception from another process to the student, with the lines that matter."""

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

HINTS = {  # a pattern in an error and its line, and what a beginner most likely meant
    r"truth value of an array.*\.(all)?reduce\(": (
        "For arrays, use the capitalized call: comm.Allreduce(MPI.IN_PLACE, array, op=MPI.MIN)."
    ),
    r"(argument: 'recvbuf'|takes (at least|exactly) 2 positional).*comm\.[A-Z]": (
        "A capitalized call fills an array that you give it. The lower-case one, such as "
        "comm.allreduce(x), returns its result."
    ),
}


class Frame(NamedTuple):
    file: str
    line: int
    function: str
    text: str


def students_frames(stack: Iterable[traceback.FrameSummary]) -> list[Frame]:
    """The frames of a stack that are not just the way in to the student's code."""
    kept = (frame for frame in stack if is_worth_quoting(frame.filename))
    return [
        Frame(f.filename, f.lineno or 0, f.name, f.line or "") for f in kept
    ][-12:]


def place(frame: Frame) -> str:
    """For example `line 4 of ring: comm.Recv(token, source=left)`."""
    text = frame.text or linecache.getline(frame.file, frame.line).strip()
    in_cell = "ipykernel_" in frame.file or frame.file.startswith("<")
    name = Path(frame.file).name
    if frame.function == TOP_LEVEL:
        where = "the cell" if in_cell else name
    else:
        where = frame.function if in_cell else f"{frame.function} ({name})"
    return f"line {frame.line} of {where}" + (f": {text}" if text else "")


@dataclass
class Failure:
    """An exception, in a form that any process can read."""

    frames: list[Frame]
    summary: str
    explained: LabError | None  # labkit's own errors need no traceback

    @classmethod
    def of(cls, error: BaseException) -> Failure:
        frames = students_frames(traceback.extract_tb(error.__traceback__))
        summary = "".join(traceback.format_exception_only(error)).strip()[:4000]
        if isinstance(error, LabError | Aborted):
            summary = f"an error: {error}"
        elif short := compile_errors.explain(error):
            return cls([], summary, RunError(short))
        return cls(
            frames, summary, error if isinstance(error, InputError) else None
        )

    def error(self, who: str, kind: type[RunError] = RunError) -> LabError:
        trail = "".join(f"\n  at {place(frame)}" for frame in self.frames)
        text = f"{who} raised {self.summary}{trail}"
        hints = [
            hint
            for pattern, hint in HINTS.items()
            if re.search(pattern, text, re.DOTALL)
        ]
        return self.explained or kind("\n".join([text, *hints]))


def frames_in(report: str) -> list[Frame]:
    """The student's frames in a stack that `faulthandler` wrote, the innermost last."""
    found = re.findall(r'File "(.*)", line (\d+) in (.*)', report)
    return students_frames(
        traceback.FrameSummary(f, int(n), name) for f, n, name in found[::-1]
    )


class Crash(RunError):
    """A process ended without raising an error."""

    memory_fault = False  # whether a bad index could be the cause
    bad_index = ""  # if the process found one: what it was, and where

    def with_cause(self, cause: str) -> RunError:
        error = RunError(f"{str(self).splitlines()[0]}\n{cause}")
        for note in getattr(self, "__notes__", []):
            error.add_note(note)
        return error


def crash(who: str, report: str) -> Crash:
    """Explain the end of a process from its crash report, which may be empty."""
    if cause := re.search(r"Fatal Python error: (.*)", report):
        frames = frames_in(report)
        error = Crash(
            f"{who} crashed ({cause[1]}){f' at {place(frames[-1])}' if frames else '.'}\n"
            "Compiled code does not check its indices: look for one that is outside its array."
        )
    else:
        error = Crash(
            f"{who} died without raising an error. It was killed, as happens when memory runs out "
            "(try a smaller problem), or it called os._exit or comm.Abort."
        )
    error.memory_fault = bool(cause)
    if found := re.search(rf"{BAD_INDEX} (-?\d+) (\d+) (.*)", report):
        error.bad_index = (
            f"Index {int(found[1]):,} is outside an array of size {int(found[2]):,}, at {found[3]}\n"
            "Compiled code does not check its indices, so a bad one can damage any memory."
        )
    return error
