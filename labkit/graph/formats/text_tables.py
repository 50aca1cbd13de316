"""Text in columns, as people and spreadsheets write it: what separates them, and what is an id."""

import csv
import re
from collections.abc import Iterable, Iterator
from decimal import Decimal
from typing import Any

from labkit.graph.formats.source import Source

Record = tuple[int, list[str]]  # a line's number, and its fields
SPACED_NUMBERS = re.compile(r"\s*-?\d+(\.0*)?( +| *\t\s*)-?\d+(\.0*)?(\s|$)")
WHOLE = re.compile(r"([-+]?\d+)(\.0*|,00?)?")
NUMERIC = re.compile(r"[-+]?\d[\d.,' ]*([eE][-+]?\d{1,2})?")
ERROR_CELL = re.compile(
    rb'^[ "]*#(N/A|(REF|VALUE|DIV/0|NUM|NULL)!|NAME\?)', re.MULTILINE
)
COMMENT = re.compile(r'\s*"?([#%](\s|$|[#%])|//)')


def separator_of(source: Source) -> str:
    """One character; or a space, which stands for any white space."""
    lines = [
        line
        for line in source.head
        if line.strip(' \t,;"') and line.lstrip(' "')[0] not in "#%"
    ]
    lines = [re.sub(r'"[^"]*"', "x", line) for line in lines[-50:]]
    lines = lines[min(2, len(lines) // 2) :]  # a title may hold anything
    spaced = [line for line in lines if SPACED_NUMBERS.match(line)]
    if spaced and not all(
        "\t" in line and not re.search(r"\d +-?\d|^\t|\d\t\t+\d", line)
        for line in spaced
    ):
        return " "
    return next(
        (
            mark
            for mark in "\t;,|"
            if sum(mark in line for line in lines) > 0.6 * len(lines)
        ),
        " ",
    )


def split(line: str, separator: str) -> list[str]:
    if separator != " ":
        fields = next(
            csv.reader([line], delimiter=separator, skipinitialspace=True), []
        )
    elif '"' in line:
        fields = [a or b for a, b in re.findall(r'"([^"]*)"|(\S+)', line)]
    else:
        return line.split()
    fields = [field.strip() for field in fields]
    while fields and not fields[-1]:
        fields.pop()
    return fields


def records(source: Source, separator: str) -> Iterator[Record]:
    """The lines that hold something. `#python` in a column is a name; `# a remark` is not."""
    refuse_error_cells(source, (text := source.text()).encode(), 1)
    lines = text.split("\n")
    if separator != " " and any(line.count('"') % 2 for line in lines):
        lines = _rejoined(source, lines, separator)
    for number, line in enumerate(lines, 1):
        try:
            fields = [] if COMMENT.match(line) else split(line, separator)
        except csv.Error as error:
            raise source.error(
                f"it cannot be split into columns ({error}).", number
            ) from None
        if fields and not (
            fields[0].startswith(("#", "%")) and len(fields) < 2
        ):
            yield number, fields


def _rejoined(source: Source, lines: list[str], separator: str) -> list[str]:
    """A quoted cell may hold line breaks. Put it on its first line, and leave the others blank."""
    reader, joined = (
        csv.reader(lines, delimiter=separator, strict=True),
        [""] * len(lines),
    )
    first = 0
    try:
        for _ in reader:
            joined[first], first = (
                " ".join(lines[first : reader.line_num]),
                reader.line_num,
            )
    except csv.Error:
        raise source.error("a quote is not closed.", first + 1) from None
    return joined


def refuse_error_cells(source: Source, block: bytes, first_line: int) -> None:
    """A spreadsheet's #N/A or #REF! at the start of a line would pass for a comment."""
    if b"#" in block and (found := ERROR_CELL.search(block)):
        line = first_line + block.count(b"\n", 0, found.start())
        raise source.error(
            "this is a spreadsheet's error, where a vertex should be.", line
        )


def whole_number(text: str) -> int | None:
    """`12`, `12.0` and `1.2e+01` are 12. A spreadsheet's rounded `1.23457E+11` is not a number."""
    if found := WHOLE.fullmatch(text) if len(text) < 1000 else None:
        return int(found[1])
    if re.fullmatch(r"[-+]?\d(\.\d+)?[eE]\+?\d{1,2}", text):
        number = Decimal(text)
        _, digits, exponent = number.as_tuple()
        exact = int(exponent) <= 0 or (len(digits) == 1 and number < 10**9)
        return int(number) if exact and number == int(number) else None
    return None


def as_values(texts: Iterable[str]) -> list[Any]:
    """Numbers if all are whole numbers, and otherwise the words as they are."""
    words = list(texts)
    numbers = {word: whole_number(word) for word in set(words)}
    return (
        words if None in numbers.values() else [numbers[word] for word in words]
    )
