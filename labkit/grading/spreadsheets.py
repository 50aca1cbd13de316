"""Reading a table that a person has saved from a spreadsheet."""

import csv
import io
import math
import re
import sys
import unicodedata
from collections import defaultdict
from collections.abc import Collection
from pathlib import Path

from labkit.errors import InputError, MissingFile

Row = dict[str, str]


def read_cells(path: Path) -> list[list[str]]:
    """In any usual encoding, with commas, semicolons or tabs. Empty rows are left out."""
    if not path.is_file():
        raise MissingFile(f"There is no file {path}.")
    data = path.read_bytes()
    if data.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0")):
        raise InputError(
            f"{path} is a workbook. In your spreadsheet, save it as CSV."
        )
    try:
        text = data.decode(
            "utf-16" if data[:2] in (b"\xff\xfe", b"\xfe\xff") else "utf-8-sig"
        )
    except UnicodeDecodeError:
        text = re.sub(
            "[\udc80-\udcff]",
            _as_windows,
            data.decode("utf-8-sig", "surrogateescape"),
        )
        advice = "If names look wrong, save it as CSV UTF-8."
        print(
            f"{path} is not UTF-8, and was read as Windows-1252. {advice}",
            file=sys.stderr,
        )
    first, *rest = text.lstrip().splitlines(keepends=True) or [""]
    if first.lower().startswith("sep=") and len(first) > 4:
        delimiter, text = first[4], "".join(rest)
    else:
        # The first line that has columns decides: there may be a title above it.
        heading = next(
            (line for line in [first, *rest] if re.search("[,;\t]", line)),
            first,
        )
        delimiter = max(
            ",;\t",
            key=lambda each: len(
                next(csv.reader([heading], delimiter=each), [])
            ),
        )
    try:
        rows = list(
            csv.reader(
                io.StringIO(text, newline=""), delimiter=delimiter, strict=True
            )
        )
    except csv.Error as error:
        raise InputError(
            f"{path} cannot be read ({error}). Save it again as CSV."
        ) from None
    return [
        [*map(_as_typed, row)]
        for row in rows
        if any(cell.strip() for cell in row)
    ]


def _as_windows(match: re.Match[str]) -> str:
    byte = match[0].encode(errors="surrogateescape")
    return byte.decode("cp1252", "ignore") or byte.decode("latin-1")


def in_windows(text: str) -> str:
    """What Excel's plain CSV keeps of a text: a letter that Windows-1252 lacks becomes `?`."""
    return text.encode("cp1252", "replace").decode("cp1252")


def _as_typed(cell: str) -> str:
    """Without the apostrophe that keeps a spreadsheet from running the text as a formula."""
    is_guarded = cell.startswith("'") and cell[1:].lstrip().startswith(
        ("=", "+", "-", "@")
    )
    return (cell[1:] if is_guarded else cell).strip()


def _as_retyped(text: str) -> str:
    """What is left of a text when a person or a spreadsheet writes it again: 007 becomes 7."""
    text = " ".join(unicodedata.normalize("NFKC", text).casefold().split())
    return re.sub(r"^0*(\d+?)([.,]0+)?$", r"\1", text)


def _restored(texts: list[str], ours: Collection[str]) -> list[str]:
    """Each text as we wrote it, if it can be only one of ours."""
    meanings = defaultdict(list)
    for each in ours:
        for form in {_as_retyped(each), _as_retyped(in_windows(each))}:
            meanings[form].append(each)
    found = (meanings[_as_retyped(text)] for text in texts)
    return [
        its[0] if len(its) == 1 else text
        for text, its in zip(texts, found, strict=True)
    ]


def read_rows(
    path: Path, headings: Collection[str], names: Collection[str] = ()
) -> list[Row]:
    """A table that labkit wrote, with those headings and rows' names. Nothing if it is absent."""
    header, *rows = (read_cells(path) if path.exists() else []) or [[]]
    width = max(map(len, [header, *rows]))
    header = _restored(header + [""] * (width - len(header)), headings)
    header = [heading or f"column {i + 1}" for i, heading in enumerate(header)]
    table = [
        dict(zip(header, row + [""] * width, strict=False)) for row in rows
    ]
    if "name" in header:
        for row, name in zip(
            table, _restored([row["name"] for row in table], names), strict=True
        ):
            row["name"] = name
    return table


def number(text: str) -> float | None:
    """With a decimal point or comma."""
    try:
        value = float(
            unicodedata.normalize("NFKC", text)
            .replace(",", ".")
            .replace("−", "-")
        )
    except ValueError:
        return None
    return value if math.isfinite(value) else None
