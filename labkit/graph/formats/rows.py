"""Lines of whole numbers, split fast, with every line's number kept for error messages.

Adjacency lists have lines of any length, and their blank lines mean something: pandas can read
neither. So the formats made of numbers share this one compiled scanner.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from labkit.compiling import Array, kernel
from labkit.graph.formats.source import Source
from labkit.graph.formats.text_tables import refuse_error_cells, separator_of

WORD = -(2**63)  # stands for a field that is no whole number of up to 18 digits
SPACE, TAB, NEWLINE, QUOTE, MINUS, PLUS, POINT, ZERO = b' \t\n"-+.0'


@dataclass
class Rows:
    """Row i has the fields values[starts[i]:starts[i + 1]]. Comment lines make no row."""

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
        return Rows(
            self.source, values, starts - starts[0], self.lines[first:end]
        )

    @property
    def widths(self) -> Array:
        return np.diff(self.starts)

    def row(self, i: int) -> list[int]:
        return self.values[self.starts[i] : self.starts[i + 1]].tolist()

    def filled(self) -> Rows:
        """Without the blank rows."""
        if (keep := self.widths > 0).all():
            return self
        return Rows(
            self.source,
            self.values,
            self.starts[np.append(keep, True)],
            self.lines[keep],
        )

    def refuse(self, bad: Array, cause: str) -> None:
        """Raise an error for the first row that is marked bad, if any."""
        if bad.any():
            raise self.source.error(cause, int(self.lines[bad.argmax()]))

    def refuse_values(self, bad: Array, cause: str) -> None:
        if bad.any():
            row = self.starts.searchsorted(bad.argmax(), side="right") - 1
            raise self.source.error(cause, int(self.lines[row]))

    def column(
        self, i: int, low: int, high: int, what: str = "vertex"
    ) -> Array:
        """Field i of every row, which must lie in low..high."""
        self.refuse(
            self.widths <= i,
            f"the line is cut short: field {i + 1} is missing.",
        )
        found = self.values[self.starts[:-1] + i]
        self.refuse(found == WORD, f"field {i + 1} should be a whole number.")
        self.refuse(
            (found < low) | (found > high),
            f"a {what} must lie in {low}..{high}.",
        )
        return found

    @staticmethod
    def join(source: Source, pieces: list[Rows]) -> Rows:
        none = np.empty(0, np.int64)
        widths = np.concatenate(
            [[0], *(piece.widths for piece in pieces)]
        ).astype(np.int64)
        values = np.concatenate([none, *(piece.values for piece in pieces)])
        return Rows(
            source,
            values,
            widths.cumsum(),
            np.concatenate([none, *(p.lines for p in pieces)]),
        )


def stream_rows(
    source: Source, separator: str | None = None, comments: bytes = b"#%"
) -> Iterator[Rows]:
    """The file's rows, a few megabytes at a time."""
    mark, line = ord(separator or separator_of(source)), 1
    is_comment = np.zeros(256, np.bool_)
    is_comment[list(comments)] = True
    for block in source.blocks():
        refuse_error_cells(source, block, line)
        values, starts, lines, line = _scan(
            np.frombuffer(block, np.uint8), mark, is_comment, line
        )
        yield Rows(source, values, starts, lines)


def read_rows(
    source: Source, separator: str | None = None, comments: bytes = b"#%"
) -> Rows:
    return Rows.join(source, list(stream_rows(source, separator, comments)))


@kernel
def _scan(
    text: Array, separator: int, is_comment: Array, line: int
) -> tuple[Array, Array, Array, int]:
    newlines = (text == NEWLINE).sum()
    values, starts = (
        np.empty(len(text), np.int64),
        np.zeros(newlines + 1, np.int64),
    )
    lines = np.empty(newlines, np.int64)
    at = size = rows = 0
    while at < len(text):
        while text[at] == SPACE or (text[at] == TAB and separator != TAB):
            at += 1
        comment = is_comment[text[at + (text[at] == QUOTE)]]
        kept = size  # empty fields at the end of a line are dropped
        while text[at] != NEWLINE and not comment:
            if (
                text[at] == 35 and separator == SPACE
            ):  # "#" starts a remark after the numbers
                break
            at, values[size], empty = _field(text, at, separator)
            size += 1
            kept = kept if empty else size
        while text[at] != NEWLINE:
            at += 1
        size = kept
        if not comment:
            starts[rows + 1], lines[rows] = size, line
            rows += 1
        at, line = at + 1, line + 1
    return values[:size].copy(), starts[: rows + 1], lines[:rows], line


@kernel
def _field(text: Array, at: int, separator: int) -> tuple[int, int, bool]:
    """Read one field, such as `12`, `"12"` or `12.0`. Return where the next begins, too."""
    quoted = text[at] == QUOTE
    at += quoted
    sign = -1 if text[at] == MINUS else 1
    first, value = at, 0
    at += text[at] == MINUS or text[at] == PLUS
    digits = at
    while ZERO <= text[at] <= ZERO + 9:
        value = 10 * value + (text[at] - ZERO)
        at += 1
    whole = 0 < at - digits <= 18
    if text[at] == POINT:
        at += 1
        while text[at] == ZERO:
            at += 1
    empty = at == first
    while (
        text[at] != NEWLINE
    ):  # anything else before the separator makes it a word
        letter, blank = text[at], text[at] == SPACE or text[at] == TAB
        if not quoted and (
            letter == separator or (blank and separator == SPACE)
        ):
            at += 1
            break
        if letter == QUOTE:
            quoted = not quoted
        elif not blank:
            whole = empty = False
        at += 1
    while text[at] == SPACE or (text[at] == TAB and separator != TAB):
        at += 1
    return at, sign * value if whole else WORD, empty
