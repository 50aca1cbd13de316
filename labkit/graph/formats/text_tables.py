"""Text in columns, as people and spreadsheets write it.

This file decides what separates the columns, and which fields are numbers.
"""

import csv
import re
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from decimal import Decimal

from labkit.graph.convert import Id
from labkit.graph.formats.source import Source

SPACED_NUMBERS = re.compile(r"\s*-?\d+(\.0*)?( +| *\t\s*)-?\d+(\.0*)?(\s|$)")
# A space between numbers, a tab at the start, or several tabs in a row.
LOOSE_SPACING = re.compile(r"\d +-?\d|^\t|\d\t\t+\d")
WHOLE = re.compile(r"([-+]?\d+)(\.0*|,00?)?")
SCIENTIFIC = re.compile(r"[-+]?\d(\.\d+)?[eE]\+?\d{1,2}")
NUMERIC = re.compile(r"[-+]?\d[\d.,' ]*([eE][-+]?\d{1,2})?")
ERROR_CELL = re.compile(
    rb'^[ "]*#(N/A|(REF|VALUE|DIV/0|NUM|NULL)!|NAME\?)', re.MULTILINE
)
COMMENT = re.compile(r'\s*"?([#%](\s|$|[#%])|//)')
COMMENT_MARKS = ("#", "%")

SAMPLE_LINES = 50  # enough to find the separator
TITLE_LINES = 2  # left out of that sample, since a title may hold anything
SEPARATOR_SHARE = 0.6  # a separator is on most lines, though not on all
MAX_DIGITS = 1000  # Python refuses to convert very long numbers
MAY_BE_ROUNDED = 10**9  # from here on, a spreadsheet's 1E+09 may hide digits


@dataclass(slots=True)
class Record:
    """A line of a table, split into its fields."""

    line: int  # its number in the file, from 1
    fields: list[str]


def separator_of(source: Source) -> str:
    """One character; or a space, which stands for any white space."""
    lines = _sample(source)
    for line in lines:
        if SPACED_NUMBERS.match(line):
            if "\t" not in line or LOOSE_SPACING.search(line):
                return " "
    for mark in "\t;,|":
        if sum(mark in line for line in lines) > SEPARATOR_SHARE * len(lines):
            return mark
    return " "


def _sample(source: Source) -> list[str]:
    """Some lines of data, with an x in place of each quoted text."""
    lines = []
    for line in source.head:
        if line.strip(' \t,;"') and line.lstrip(' "')[0] not in COMMENT_MARKS:
            lines.append(line)
    lines = lines[-SAMPLE_LINES:]
    titles = min(TITLE_LINES, len(lines) // 2)
    return [re.sub(r'"[^"]*"', "x", line) for line in lines[titles:]]


def split(line: str, separator: str) -> list[str]:
    """A line's fields, without the empty ones at its end."""
    if separator != " ":
        reader = csv.reader([line], delimiter=separator, skipinitialspace=True)
        fields = next(reader, [])
    elif '"' in line:
        matches = re.findall(r'"([^"]*)"|(\S+)', line)
        fields = [quoted or bare for quoted, bare in matches]
    else:
        return line.split()
    fields = [field.strip() for field in fields]
    while fields and not fields[-1]:
        fields.pop()
    return fields


def records(source: Source, separator: str) -> Iterator[Record]:
    """The lines that hold something.

    `#python` in a column is a name, and `# a remark` is not.
    """
    text = source.text()
    refuse_error_cells(source, text.encode(), first_line=1)
    lines = text.split("\n")
    if separator != " " and any(line.count('"') % 2 for line in lines):
        lines = _rejoined(source, lines, separator)
    for number, line in enumerate(lines, 1):
        if COMMENT.match(line):
            continue
        try:
            fields = split(line, separator)
        except csv.Error as error:
            raise source.error(
                f"it cannot be split into columns ({error}).", number
            ) from None
        if len(fields) == 1 and fields[0].startswith(COMMENT_MARKS):
            continue
        if fields:
            yield Record(number, fields)


def without_comments(table: list[Record]) -> list[Record]:
    """Where ids are numbers, every line that starts with # is a comment."""
    return [
        record
        for record in table
        if not record.fields[0].startswith(COMMENT_MARKS)
    ]


def _rejoined(source: Source, lines: list[str], separator: str) -> list[str]:
    """Join the lines of each quoted cell that holds line breaks.

    The cell goes on its first line. The others stay blank, so that all lines
    keep their numbers.
    """
    reader = csv.reader(lines, delimiter=separator, strict=True)
    joined = [""] * len(lines)
    first = 0
    try:
        for _ in reader:
            joined[first] = " ".join(lines[first : reader.line_num])
            first = reader.line_num
    except csv.Error:
        raise source.error("a quote is not closed.", first + 1) from None
    return joined


def refuse_error_cells(source: Source, block: bytes, first_line: int) -> None:
    """Refuse a spreadsheet's #N/A or #REF!, which would pass for a comment."""
    if b"#" not in block:  # much quicker than the search
        return
    found = ERROR_CELL.search(block)
    if found:
        line = first_line + block.count(b"\n", 0, found.start())
        raise source.error(
            "this is a spreadsheet's error, where a vertex should be.", line
        )


def column_named(source: Source, names: list[str], wanted: object) -> int:
    """The number, from 0, of the column that has the wanted name."""
    if wanted not in names:
        raise source.error(
            f"there is no column {wanted!r}. "
            f"Its columns are: {', '.join(names) or 'unnamed'}."
        )
    return names.index(str(wanted))


def is_number(field: str) -> bool:
    """Whether a field looks like a number of any kind, whole or not."""
    return NUMERIC.fullmatch(field) is not None


def whole_number(text: str) -> int | None:
    """`12`, `12.0` and `1.2e+01` are all 12.

    A spreadsheet's `1.23457E+11` has been rounded, so it gives None.
    """
    if len(text) < MAX_DIGITS:
        found = WHOLE.fullmatch(text)
        if found:
            return int(found[1])
    if not SCIENTIFIC.fullmatch(text):
        return None
    number = Decimal(text)
    _, digits, exponent = number.as_tuple()
    has_all_digits = int(exponent) <= 0
    is_small_and_round = len(digits) == 1 and number < MAY_BE_ROUNDED
    if (has_all_digits or is_small_and_round) and number == int(number):
        return int(number)
    return None


def as_values(texts: Iterable[str]) -> list[Id]:
    """Numbers if all are whole numbers, and otherwise the words as they are."""
    words = list(texts)
    numbers = {}
    for word in set(words):
        number = whole_number(word)
        if number is None:
            return list(words)
        numbers[word] = number
    return [numbers[word] for word in words]
