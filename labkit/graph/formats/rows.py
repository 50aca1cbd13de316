"""Lines of whole numbers, split fast, with their line numbers kept for errors.

Adjacency lists have lines of any length, and their blank lines mean something:
pandas can read neither. So the formats made of numbers share this one compiled
scanner.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from labkit.compiling import Array, kernel
from labkit.graph.formats.source import Source
from labkit.graph.formats.text_tables import refuse_error_cells, separator_of

MAX_DIGITS = 18  # any number of this length fits in 64 bits
WORD = -(2**63)  # stands for a field that is not such a whole number
LARGEST = 2**63 - 1

SPACE = ord(" ")
TAB = ord("\t")
NEWLINE = ord("\n")
QUOTE = ord('"')
HASH = ord("#")
MINUS = ord("-")
PLUS = ord("+")
POINT = ord(".")
ZERO = ord("0")
NINE = ord("9")


@dataclass
class Rows:
    """Row i has the fields `values[starts[i]:starts[i + 1]]`.

    It stands on line `lines[i]` of the file. Comment lines make no row.
    """

    source: Source
    values: Array
    starts: Array
    lines: Array

    def __len__(self) -> int:
        return len(self.lines)

    def __getitem__(self, which: slice) -> Rows:
        first, end, _ = which.indices(len(self))
        end = max(first, end)
        starts = self.starts[first : end + 1]
        values = self.values[starts[0] : starts[-1]]
        lines = self.lines[first:end]
        return Rows(self.source, values, starts - starts[0], lines)

    @property
    def widths(self) -> Array:
        """How many fields each row has."""
        return np.diff(self.starts)

    def row(self, i: int) -> list[int]:
        return self.values[self.starts[i] : self.starts[i + 1]].tolist()

    def filled(self) -> Rows:
        """The rows that are not blank."""
        keep = self.widths > 0
        if keep.all():
            return self
        starts = self.starts[np.append(keep, True)]
        return Rows(self.source, self.values, starts, self.lines[keep])

    def refuse(self, bad: Array, cause: str) -> None:
        """Raise an error for the first row that is marked bad, if any."""
        if bad.any():
            raise self.source.error(cause, int(self.lines[bad.argmax()]))

    def refuse_values(self, bad: Array, cause: str) -> None:
        """Raise an error for the first value that is marked bad, if any."""
        if bad.any():
            row = self.starts.searchsorted(bad.argmax(), side="right") - 1
            raise self.source.error(cause, int(self.lines[row]))

    def column(self, i: int, low: int = -LARGEST, high: int = LARGEST) -> Array:
        """Field i of every row, which must be a number in low..high."""
        self.refuse(
            self.widths <= i,
            f"the line is cut short: field {i + 1} is missing.",
        )
        found = self.values[self.starts[:-1] + i]
        self.refuse(found == WORD, f"field {i + 1} should be a whole number.")
        outside = (found < low) | (found > high)
        self.refuse(outside, f"a vertex must lie in {low}..{high}.")
        return found

    @staticmethod
    def join(source: Source, pieces: list[Rows]) -> Rows:
        empty = np.empty(0, np.int64)  # NumPy cannot concatenate nothing
        values = np.concatenate([empty] + [piece.values for piece in pieces])
        lines = np.concatenate([empty] + [piece.lines for piece in pieces])
        widths = [piece.widths for piece in pieces]
        starts = np.concatenate([[0], *widths]).cumsum(dtype=np.int64)
        return Rows(source, values, starts, lines)


def stream_rows(
    source: Source, separator: str | None = None, comments: bytes = b"#%"
) -> Iterator[Rows]:
    """The file's rows, a few megabytes at a time."""
    mark = ord(separator or separator_of(source))
    is_comment = np.zeros(256, np.bool_)
    is_comment[list(comments)] = True
    line = 1
    for block in source.blocks():
        refuse_error_cells(source, block, line)
        text = np.frombuffer(block, np.uint8)
        values, starts, lines, line = _scan(text, mark, is_comment, line)
        yield Rows(source, values, starts, lines)


def read_rows(
    source: Source, separator: str | None = None, comments: bytes = b"#%"
) -> Rows:
    return Rows.join(source, list(stream_rows(source, separator, comments)))


@kernel
def _scan(
    text: Array, separator: int, is_comment: Array, line: int
) -> tuple[Array, Array, Array, int]:
    """Split whole lines. Return the arrays of Rows, and the next line."""
    newlines = (text == NEWLINE).sum()
    values = np.empty(len(text), np.int64)
    starts = np.zeros(newlines + 1, np.int64)
    lines = np.empty(newlines, np.int64)
    at = 0
    size = 0
    rows = 0
    while at < len(text):
        while text[at] == SPACE or (text[at] == TAB and separator != TAB):
            at += 1
        first = at + 1 if text[at] == QUOTE else at
        if not is_comment[text[first]]:
            kept = size  # empty fields at the end of a line are dropped
            while text[at] != NEWLINE:
                if text[at] == HASH and separator == SPACE:
                    break  # a remark after the numbers
                at, value, empty = _field(text, at, separator)
                values[size] = value
                size += 1
                if not empty:
                    kept = size
            size = kept
            starts[rows + 1] = size
            lines[rows] = line
            rows += 1
        while text[at] != NEWLINE:
            at += 1
        at += 1
        line += 1
    return values[:size].copy(), starts[: rows + 1], lines[:rows], line


@kernel
def _field(text: Array, at: int, separator: int) -> tuple[int, int, bool]:
    """Read one field, such as `12`, `"12"` or `12.0`.

    Return where the next field begins, the value, and whether this is empty.
    """
    quoted = text[at] == QUOTE
    if quoted:
        at += 1
    first = at
    sign = -1 if text[at] == MINUS else 1
    if text[at] == MINUS or text[at] == PLUS:
        at += 1

    first_digit = at
    value = 0
    while ZERO <= text[at] <= NINE:
        value = 10 * value + (text[at] - ZERO)
        at += 1
    whole = 0 < at - first_digit <= MAX_DIGITS
    if text[at] == POINT:
        at += 1
        while text[at] == ZERO:
            at += 1
    empty = at == first

    # Anything else before the separator makes the field a word.
    while text[at] != NEWLINE:
        letter = text[at]
        at += 1
        blank = letter == SPACE or letter == TAB
        separates = letter == separator or (blank and separator == SPACE)
        if separates and not quoted:
            break
        if letter == QUOTE:
            quoted = not quoted
        elif not blank:
            whole = False
            empty = False
    while text[at] == SPACE or (text[at] == TAB and separator != TAB):
        at += 1
    if whole:
        return at, sign * value, empty
    return at, WORD, empty
