"""Numba's compile errors in a few lines: where, what, and how to fix it."""

import linecache
import re
import traceback
from typing import NamedTuple

from labkit.compat import numba as numba_compat
from labkit.runtime.worker.compile_advice import ADVICE, FALLBACK
from labkit.user_code import TOP_LEVEL, function_at, is_worth_quoting

# Patterns in Numba's messages.
COLOR_CODE = r"\x1b\[[\d;]*m"
BAD_LIST = "cannot compute fingerprint|cannot reflect|can't unbox hetero"
LOCATION = re.compile(
    r'File "([^"\n]+)", line (\d+):'
    r"|(?:Raised from|During: .*? at) (.+) \((\d+)\)"
)
NOISE = ("Failed in ", "During: ", "File ", "- Resolution failure")

LONGEST_QUOTE = 200  # characters: Numba's names for types can fill a screen


class Location(NamedTuple):
    file: str
    line: int


def explain(error: BaseException) -> str | None:
    """What a student needs to know about a compile error; None for others."""
    message = re.sub(COLOR_CODE, "", str(error))
    if not _from_compiler(error, message):
        return None
    return f"Numba cannot compile {_place(error, message)}\n{_advice(message)}"


def _from_compiler(error: BaseException, message: str) -> bool:
    if numba_compat.is_numba_error(error):
        return not isinstance(error, Warning)
    if not isinstance(error, Exception):
        return False  # an interrupt that came during compilation
    # Some steps of the compiler raise a plain ValueError or TypeError.
    frames = [frame for frame, _ in traceback.walk_tb(error.__traceback__)]
    is_bad_list = bool(re.match(BAD_LIST, message))
    return numba_compat.was_compiling(frames) or is_bad_list


def _advice(message: str) -> str:
    for pattern, advice in ADVICE.items():
        found = re.search(pattern, message, re.DOTALL)
        if found:
            groups = [group for group in found.groups() if group]
            return _plain_types(advice.format(*groups))
    quote = _plain_types(_first_useful_line(message))[:LONGEST_QUOTE]
    return f"{quote}\n{FALLBACK}".strip()


def _first_useful_line(message: str) -> str:
    for line in message.splitlines():
        line = line.strip()
        if line and not line.startswith(NOISE):
            return line.split(". Raised from")[0]
    return ""


def _plain_types(text: str) -> str:
    text = re.sub(r"array\((\w+), (\d)d, \w\)", r"\2-D array of \1", text)
    text = re.sub(r"Literal\[(\w+)\]\([^)]*\)", r"\1", text)
    text = re.sub(r"<iv=[^>]*>|readonly ", "", text)
    return text.replace("unicode_type", "str")


def _place(error: BaseException, message: str) -> str:
    """For example `line 4 of count: total += a[i / 2]`."""
    for file, line in _locations(error, message):
        text = linecache.getline(file, line).strip()
        if text and is_worth_quoting(file):
            function = function_at(file, line)
            where = "your code" if function == TOP_LEVEL else function
            return f"line {line} of {where}: {text}"
    return "this function."


def _locations(error: BaseException, message: str) -> list[Location]:
    """The lines that the error may be about, the most exact first."""
    stack = list(traceback.walk_tb(error.__traceback__))
    stack.reverse()
    callers = [
        Location(frame.f_code.co_filename, line) for frame, line in stack
    ]
    if "caused by the following argument" in message:
        return callers

    # The message names the innermost function first, but by a shortened path.
    named = []
    for found in LOCATION.finditer(message):
        file, line = filter(None, found.groups())
        named.append(Location(file, int(line)))
    own = getattr(error, "loc", None)
    if own:
        named.append(Location(own.filename, own.line))
    named = [Location(_full_path(file, named), line) for file, line in named]

    # If the message has no line, the compiler's variables say where it was.
    frames = [frame for frame, _ in stack]
    for place in numba_compat.places_in_compiler(frames):
        named.append(Location(place.filename, place.line))
    return named + callers


def _full_path(file: str, named: list[Location]) -> str:
    ending = file.lstrip("./")
    for other in named:
        if other.file.startswith("/") and other.file.endswith(ending):
            return other.file
    return file
